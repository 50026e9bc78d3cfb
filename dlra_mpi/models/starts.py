"""What every start is, and what one is that comes from an earlier run."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path

from ..base.arrays import Array
from ..base.errors import InputError, bad
from .components import component_span
from .history import History

Source = Callable[[slice], Array]  # a range of global indices → those particles, d×n


class Start(ABC):
    def _check(self, dimension: int) -> None:  # noqa: B027
        """Check the shapes against d."""

    @abstractmethod
    def _source(self, dimension: int, particles: int, seed: int) -> Source: ...


class EarlierRun(Start):
    """The state of an earlier run. A process can read only its own share of the particles."""

    dimension: int
    particles: int
    components: dict[str, int]
    shadow_count: int  # 0 if none are left to measure the error
    history: History
    folder: Path | None = None  # that it is read from

    def _check(self, dimension: int) -> None:
        if dimension != self.dimension:
            raise InputError(
                f"the run to continue has {self.dimension} unknowns, and this model has "
                f"{dimension}: continue a run on the same unknowns"
            )

    def require_components(self, components: dict[str, int]) -> None:
        """Unknowns are taken by their place, so a name must not have moved."""
        for name in (name for name in components if name in self.components):
            if component_span("", name, components) != component_span("", name, self.components):
                fix = f"the run to continue has {self.components}; give them in that order and size"
                raise bad("components", components, fix)

    @abstractmethod
    def moments(self) -> tuple[Array, Array]:
        """The mean and the variance. Local."""


class Continuable(ABC):
    """A `Result` or a `Snapshot`, or a `Run` for its last one."""

    @abstractmethod
    def _as_start(self) -> EarlierRun:
        """Local."""
