"""The state of an earlier run, as the start of a new one."""

from abc import abstractmethod

import numpy as np

from ..base.arrays import Array
from ..base.parallel.team import Team
from ..base.state.ensemble import State
from ..base.state.units import over_scale, times_scale
from ..models.starts import EarlierRun
from .shadows import Shadows


class EarlierState(EarlierRun):
    """What it gives is in the model's units, and belongs to the earlier run: change none of it."""

    @abstractmethod
    def require(self, team: Team) -> None:
        """See that each process can read its particles, and that they are whole. Collective."""

    @abstractmethod
    def factors(self, team: Team) -> State | None:
        """None in full order. U need not be orthonormal. Collective."""

    @abstractmethod
    def shadows(self, team: Team) -> tuple[Shadows, Array | None]:
        """The shadows, and the scale that they are divided by. Collective."""


def carried_shadows(team: Team, earlier: EarlierState, scale: Array | None) -> Shadows:
    """A copy of the earlier run's shadows, of X / scale. Collective."""
    found, then = earlier.shadows(team)
    factor = over_scale(times_scale(np.ones(earlier.dimension), then), scale)
    rows, halves = (None if part is None else part * factor for part in (found.rows, found.halves))
    return Shadows(
        found.members,
        rows,
        halves,
        since=found.since,
        late=found.late,
        note=found.note,
        weights=found.weights,
    )
