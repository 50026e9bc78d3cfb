"""The parameters of the particles: p numbers for each, which stay fixed during a run.

They are kept apart from the state, and so are never truncated. A particle's parameters depend only
on the seed and its global index. Nothing here communicates between MPI processes.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..base import checks
from ..base.arrays import Array, dense
from ..base.errors import InputError
from ..base.keyed import Purpose, generator
from ..base.parallel.faults import describe
from .calls import require_callable
from .starts import Source, block_width, ignores_generator, in_blocks

_EXAMPLES = 8
_RESULT = "the result of `parameters`"


class ParameterLaw(ABC):
    count: int  # p
    size: int | None = None  # the number of particles, if their parameters are given
    # A few digits that tell which sampler drew them, in this run or an earlier one; None if none
    sampler_mark: str | None = None

    @abstractmethod
    def source(self, seed: int) -> Source:
        """Return the function that reads the parameters of a range of particles, p×n."""

    @abstractmethod
    def _examples(self) -> Array:
        """Return the parameters of a few particles."""

    @cached_property
    def _held(self) -> Array:
        return self._examples()

    def checked(self) -> Array:
        """Return the numbers by which a resume tells whether the parameters have changed."""
        return self._held

    def examples(self, count: int) -> Array:
        """Return valid parameters, p×count, for trials of the model. They are always the same."""
        return self._held[:, np.arange(count) % self._held.shape[1]]


class Given(ParameterLaw):
    """Those of an array, or of an earlier run. `read` returns them for a range of particles."""

    size: int

    def __init__(self, read: Source, count: int, size: int, mark: str | None = None) -> None:
        self.read, self.count, self.size, self.sampler_mark = read, count, size, mark

    def source(self, seed: int) -> Source:
        return self.read

    def _examples(self) -> Array:
        chosen = np.linspace(0, self.size - 1, _EXAMPLES).astype(int).tolist()
        return np.hstack([self.read(slice(j, j + 1)) for j in chosen])


class _OfArray(Given):
    def __init__(self, array: Array) -> None:
        super().__init__(lambda span: array[:, span], *array.shape)

    def checked(self) -> Array:
        return self.read(slice(0, self.size))


class Drawn(ParameterLaw):
    """Those of the user's `function(rng, n)`, which draws a block of particles at a time."""

    def __init__(self, function: Callable[[np.random.Generator, int], Any], count: int) -> None:
        self.function, self.count = function, count
        self.purpose, self.width = Purpose.PARAMETERS, block_width(count)

    def draw(self, random: np.random.Generator, count: int) -> Array:
        # A sampler may mistake a single particle for a vector, so it is asked for at least two.
        found = _as_rows(self.function(random, max(2, count)), _RESULT)
        if found.shape != (self.count, max(2, count)):
            wanted = f"(p, n) = ({self.count}, {max(2, count)}), with a column for each particle"
            raise checks.wrong_shape(_RESULT, found.shape, wanted)
        return found[:, :count]

    def source(self, seed: int) -> Source:
        def block(number: int) -> Array:
            return self.draw(generator(seed, self.purpose, 0, number), self.width)

        return in_blocks(block, self.width)

    def _examples(self) -> Array:
        return self.source(0)(slice(0, _EXAMPLES))


def _as_rows(given: Any, setting: str) -> Array:
    """Return a checked copy. A vector is one parameter."""
    array = dense(checks.floats(setting, given))
    if array.ndim not in (1, 2) or not array.size:
        raise checks.wrong_shape(setting, array.shape, "p×n, with a column for each particle")
    return np.atleast_2d(array)


def as_parameters(given: Any) -> Any:
    """Return the argument `parameters` of an SDE as None, a sampler or a checked array."""
    if callable(given):
        require_callable("parameters", given, ("rng", "n"))
    return given if given is None or callable(given) else _as_rows(given, "parameters")


def parameter_law(given: Any, inherited: Given | None) -> ParameterLaw | None:
    """Return the law for a result of `as_parameters`, and the parameters of a run to continue.

    Those belong to the particles' states, so their sampler does not draw them again.
    """
    if given is None:
        return inherited
    if not callable(given):
        return _OfArray(given)
    law = _checked_sampler(given)
    if inherited is not None and inherited.sampler_mark != law.sampler_mark:
        raise InputError(
            "the particles of the run to continue have parameters that this sampler did not draw. "
            "Leave `parameters` out to keep them, or give a p×M array to replace them"
        )
    return inherited or law


def _checked_sampler(function: Any) -> Drawn:
    try:
        found = [_as_rows(function(generator(0, Purpose.PARAMETERS), n), _RESULT) for n in (5, 7)]
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"parameters(rng, n) failed with {describe(error)}") from error
    if found[0].shape != (len(found[1]), 5) or found[1].shape[1] != 7:
        raise InputError(
            f"parameters(rng, 5) returned shape {found[0].shape}: it must return (p, n), with a "
            "column for each particle, as rng.random((3, n)) does"
        )
    law = Drawn(function, len(found[0]))

    def draw(seed: int) -> Array:
        return law.source(seed)(slice(0, law.width))

    if ignores_generator(draw):
        raise InputError(
            "`parameters` does not draw from the generator that it is given. It is called a block "
            "at a time, so it must use `rng` alone. For chosen values, give a p×M array"
        )
    checksum = np.linspace(1, 2, law.count) @ draw(0) @ np.linspace(1, 2, law.width)
    law.sampler_mark = f"{law.count} {checksum:.9g}"
    return law
