"""Questions for the leader. Those that are open at once share one message there, and one back."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from ..arrays import Array

T = TypeVar("T")
Merge = Callable[[Any, Any], Any]  # of the items of earlier processes, and of later ones


@dataclass
class Answer(Generic[T]):
    """A call gives it, or raises the leader's error. Collective."""

    _send: Callable[[], None]
    outcome: tuple[Any, BaseException | None] | None = None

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
    item: Any
    merge: Merge
    decision: Callable[[Any], Any]
    answer: Answer[Any]


@dataclass(frozen=True)
class Summands:
    """Arrays to add up, and the processes that were first to send a non-finite value."""

    arrays: Sequence[Array]
    when: float = math.inf
    guilty: tuple[int, ...] = ()

    def __add__(self, other: "Summands") -> "Summands":
        when = min(self.when, other.when)
        guilty = (index for part in (self, other) if part.when == when for index in part.guilty)
        sums = [a + b for a, b in zip(self.arrays, other.arrays, strict=True)]
        return Summands(sums, when, tuple(guilty))
