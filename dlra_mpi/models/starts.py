"""Abstract base classes for the initial state of a run, including that of a continued run.

The state has d = `dimension` unknowns. A method marked local sends no MPI message.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path

from ..base.arrays import Array
from ..base.errors import InputError, bad
from .components import component_span
from .history import History

# A function from a slice of n global particle indices to those particles, as the columns of a d×n
# array.
Source = Callable[[slice], Array]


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
