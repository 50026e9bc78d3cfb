"""The state of an earlier run, used as the initial condition of a run that continues it.

*Shadows* are the few particles that are also integrated in full order, to measure the error. A
*scale* has one positive number for each unknown; a low-rank run with a scale stores X / scale.

A function marked collective must be called by all MPI processes.
"""

from abc import abstractmethod

import numpy as np

from ..base.arrays import Array
from ..base.parallel.team import Team
from ..base.state.ensemble import State
from ..base.state.units import over_scale, times_scale
from ..models.starts import EarlierRun
from .shadows import Shadows


class EarlierState(EarlierRun):
    """Access to an earlier run's particles and shadows.

    The particles are X itself, not divided by a scale. The arrays belong to the earlier run and
    must not be modified.
    """

    @abstractmethod
    def require(self, team: Team) -> None:
        """Raise an error unless every process can read its particles intact. Collective."""

    @abstractmethod
    def factors(self, team: Team) -> State | None:
        """Return the factors of X = UᵀY, or None if the run was in full order. Collective.

        The rows of U need not be orthonormal.
        """

    @abstractmethod
    def shadows(self, team: Team) -> tuple[Shadows, Array | None]:
        """Return the shadows, and the scale by which they are divided, if any. Collective."""


def carried_shadows(team: Team, earlier: EarlierState, scale: Array | None) -> Shadows:
    """Return a copy of the earlier run's shadows, in the new run's `scale`. Collective."""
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
