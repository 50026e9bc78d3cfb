"""Abstract base classes for the initial state of a run, including that of a continued run.

The state has d = `dimension` unknowns. A method marked local sends no MPI message.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path

import numpy as np

from ..base.arrays import Array, length
from ..base.checks import differ
from ..base.errors import InputError, bad
from .components import component_span
from .history import History

# A function from a slice of n global particle indices to those particles, as the columns of a d×n
# array.
Source = Callable[[slice], Array]


def block_width(rows: int) -> int:
    """Return the number of particles that a sampler of so many rows draws in each call."""
    return max(2, min(256, (1 << 20) // rows))


def in_blocks(block: Callable[[int], Array], width: int) -> Source:
    """Return the source whose particles are those of `block(0)`, `block(1)` and so on."""
    block = lru_cache(maxsize=1)(block)

    def read(span: slice) -> Array:
        first = span.start // width
        blocks = [
            block(number) for number in range(first, max(first, (span.stop - 1) // width) + 1)
        ]
        blocks[0] = blocks[0][:, span.start - first * width :]
        return np.hstack(blocks)[:, : length(span)]

    return read


def ignores_generator(draw: Callable[[int], Array], round_off: bool = False) -> bool:
    """Whether the particles `draw(seed)` differ for one seed, or vary but not with the seed.

    With `round_off`, particles that differ by no more than that count as equal.
    """
    first = draw(0)
    alike = np.broadcast_to(first[:, :1], first.shape)
    varies = differ(first, alike) if round_off else not np.array_equal(first, alike)
    # Several seeds are tried, as draws from a discrete distribution can agree by chance.
    repeats = varies and all(np.array_equal(first, draw(seed)) for seed in range(1, 9))
    return bool(repeats) or differ(first, draw(0))


class Start(ABC):
    """An initial distribution, from which the particles of a run are drawn or read."""

    def _check(self, dimension: int) -> None:  # noqa: B027
        """Raise InputError unless the start fits a model with this number of unknowns."""

    @abstractmethod
    def _source(self, dimension: int, particles: int, seed: int) -> Source:
        """Return the function that reads the initial particles of an ensemble of this size."""


class EarlierRun(Start):
    """The state of an earlier run that this run continues.

    An MPI process may be able to read only its own share of the particles.
    """

    dimension: int
    particles: int
    components: dict[str, int]  # the size of each named part of the state, in order
    # The number of shadows, which are particles that are also integrated in full order to measure
    # the error. It is 0 if the earlier run had none, did not store them, or dropped them all
    # because one became non-finite or made the model raise an error.
    shadow_count: int
    history: History  # the times, seeds and errors of the runs so far
    folder: Path | None = None  # the folder that the state is read from, if it is stored
    parameter_count = 0  # the number of parameters that each particle has
    sampler_mark: str | None = None  # as in `parameters.ParameterLaw`

    def _check(self, dimension: int) -> None:
        if dimension != self.dimension:
            raise InputError(
                f"the run to continue has {self.dimension} unknowns, and this model has "
                f"{dimension}: continue a run on the same unknowns"
            )

    def require_components(self, components: dict[str, int]) -> None:
        """Raise InputError if a named part of the state has moved or changed size.

        Unknowns are carried over from the earlier run by index, not by name.
        """
        for name in (name for name in components if name in self.components):
            if component_span("", name, components) != component_span("", name, self.components):
                fix = f"the run to continue has {self.components}; give them in that order and size"
                raise bad("components", components, fix)

    @abstractmethod
    def parameters(self, span: slice) -> Array:
        """Return the parameters of any range of particles, if `parameter_count` is not 0. Local."""

    @abstractmethod
    def moments(self) -> tuple[Array, Array]:
        """Return the ensemble's mean and variance for each unknown. Local.

        The earlier run has already computed them over the particles of all processes.
        """


class Continuable(ABC):
    """What a run can continue from.

    That is a `Result` (a run's last state, in memory), a `Snapshot` (a state on disk), or a `Run`
    (a folder of snapshots, of which the last is taken).
    """

    @abstractmethod
    def _as_start(self) -> EarlierRun:
        """Return the state as the start of a continued run. Local."""
