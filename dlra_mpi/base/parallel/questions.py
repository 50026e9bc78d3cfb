"""The records behind `Team.ask`, which defers a reduction over the MPI processes.

A `Question` is a deferred reduction: an item from every process, to be merged and passed to a
function on the root process (process 0). Its `Answer` gives the result on every process. All
reductions that are pending when a result is first needed share one reduce and one broadcast.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from ..arrays import Array

T = TypeVar("T")
# Merges two items. The first comes from processes of lower rank than the second.
Merge = Callable[[Any, Any], Any]


@dataclass
class Answer(Generic[T]):
    """The future result of a deferred reduction.

    Calling it returns the result, or raises the error that the root process met in computing it.
    The call is collective: all processes must make it.
    """

    _send: Callable[[], None]  # carries out all pending reductions, which sets `outcome`
    outcome: tuple[Any, BaseException | None] | None = None  # (result, error), once known

    def __call__(self) -> T:
        if self.outcome is None:
            self._send()
        assert self.outcome is not None
        value, error = self.outcome
        if error is not None:
            raise error
        return value


@dataclass(frozen=True)
class Question:
    """A pending reduction. The root process applies `decision` to the merged items."""

    item: Any
    merge: Merge
    decision: Callable[[Any], Any]
    answer: Answer[Any]


@dataclass(frozen=True)
class Summands:
    """Arrays to sum over the processes, with a record of where a non-finite value came from.

    An exchange is a collective sum or redistribution of arrays. Each process numbers the exchanges
    in `Team._note_sent`, and the numbers agree because all make the same calls. `when` is the first
    exchange in which a process sent an infinity or a NaN, or ∞ if none did. `guilty` holds the
    ranks that sent one then; a later sender may only have passed it on.
    """

    arrays: Sequence[Array]
    when: float
    guilty: tuple[int, ...]

    def __add__(self, other: "Summands") -> "Summands":
        when = min(self.when, other.when)
        guilty = (index for part in (self, other) if part.when == when for index in part.guilty)
        sums = [a + b for a, b in zip(self.arrays, other.arrays, strict=True)]
        return Summands(sums, when, tuple(guilty))
