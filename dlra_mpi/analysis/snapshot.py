"""One stored state of a run."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..base.arrays import Array, Indices
from ..base.parallel.team import Team
from ..models.starts import Continuable, EarlierRun
from ..storage.earlier_state import StoredEarlierState
from ..storage.snapshot import StoredSnapshot, no_particles
from .statistics import Statistics


class Snapshot(Statistics, Continuable):
    """The ensemble at one time, on disk. X is never held whole.

    Its statistics are collective if the run was opened with a communicator. No attribute is.
    """

    def __init__(self, path: Path, team: Team) -> None:
        self._stored, self._team = team.decide(StoredSnapshot, path), team
        self._verified = False
        case = self._stored.record["case"]
        self.path = path
        self.time: float = self._stored.time
        self.step: int = self._stored.step
        self.dimension: int = case["model"]["dimension"]
        self.size: int = case["ensemble"]["particles"]  # M
        self.has_particles: bool = self._stored.has_particles
        self.components: dict[str, int] = dict(case["model"].get("components", {}))
        self.rank: int = self.dimension if self._full else self._stored.shapes["U"][0]
        # As on a Result. Format 1 measured neither.
        self.error: float | None = self._stored.record["summary"].get("error")
        self.step_error: float | None = self._stored.record["summary"].get("step_error")

    def __repr__(self) -> str:
        return f"<Snapshot at t = {self.time:g}, step {self.step}, rank {self.rank}>"

    @property
    def _full(self) -> bool:
        return self._stored.full_order

    @cached_property
    def mean(self) -> Array:
        return self._stored.array("mean")

    @cached_property
    def variance(self) -> Array:
        """With divisor M."""
        return self._stored.array("variance")

    @cached_property
    def standard_error(self) -> Array:
        """Of the mean."""
        return np.sqrt(self._stored.array("variance") / self.size)

    @cached_property
    def coordinates(self) -> Array | None:
        """Of every unknown: d, d×2 or d×3."""
        axes = [self._stored.array(name) for name in self._stored.space_axes]
        return None if not axes else axes[0] if len(axes) == 1 else np.column_stack(axes)

    @cached_property
    def _cells(self) -> Indices | None:
        """Of a mesh: the unknowns of each triangle or tetrahedron, in the first component on it."""
        return self._stored.array("cells") if self._stored.has_cells else None

    @cached_property
    def _mean(self) -> Array:
        return self._stored.array("mean")

    @cached_property
    def _U(self) -> Array:
        return self._stored.array("U")

    @cached_property
    def _offset(self) -> Array:
        return self._stored.array("offset")

    @cached_property
    def _scale(self) -> Array | None:
        return self._stored.scale()

    @property
    def _Y_root(self) -> Array:
        return self._stored.array("checkpoint/Y_root")

    def _check(self) -> None:
        """See once that Y, or X, is there and whole. Collective."""
        if not self.has_particles:
            raise no_particles(self.path)
        if not self._verified:
            self._stored.verify(self._team)
            self._verified = True

    def _block(self, rows: Any, particles: Any) -> Array:
        return self._stored.block(rows, particles)

    def _leading_modes(self, count: int) -> tuple[Array, Array]:
        """All of them in low rank. In full order so many, or none without particles. Collective."""
        if self._full and not self.has_particles:
            return np.zeros(0), np.zeros((self.dimension, 0))
        return self.modes(count if self._full else None)

    def _as_start(self) -> EarlierRun:
        return StoredEarlierState(self._stored)
