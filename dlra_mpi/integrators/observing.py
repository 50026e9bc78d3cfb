"""Follow the outputs C X from step to step. Every method is collective unless marked."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..base.arrays import Array, Matrix, apply, squared_norms, tile_width, tiles
from ..base.parallel.team import Team
from ..base.state.ensemble import AnyState, FullState, State
from ..models.outputs import Outputs
from .shadows import Shadows, spread_or_size

OVER_TIME = ("minimum", "maximum", "average")  # of each particle
AT_EACH_STEP = ("mean", "variance", "variance_error")
_ROUND_OFF = 1e-12  # of the terms that an output adds up


class Observer:
    """`scale` is what the states that it sees are divided by, and `start` their first time.

    It reads only the unknowns that C reads, so its work does not grow with d.
    """

    over_time: Array  # 3×r×n, as in OVER_TIME

    def __init__(
        self, team: Team, outputs: Outputs, scale: Array | None, particles: int, start: float
    ) -> None:
        self._team, self._names, self._particles = team, outputs.names, particles
        self._start = self._time = start
        C = outputs.C if scale is None else outputs.C @ sp.diags_array(scale)
        self._used, self._C = _narrowed(C)
        self._mine = team.share(C.shape[1])
        self._used_here, self._C_here = _narrowed(C[:, self._mine])

    def begin(self, state: AnyState, t: float, over_time: Array | None = None) -> Array:
        """Start from the first state, or from a stored one. Returns as `advance` does."""
        row, self._time = self._look(state), t
        self.over_time = np.array([self._values] * 3) if over_time is None else over_time
        return row

    def advance(self, state: AnyState, t: float) -> Array:
        """Take in the state after a step. Returns r values for each of AT_EACH_STEP."""
        middle, row = self._values, self._look(state)
        minimum, maximum, average = self.over_time
        np.minimum(minimum, self._values, out=minimum)
        np.maximum(maximum, self._values, out=maximum)
        middle += self._values  # the trapezoidal rule
        middle /= 2
        middle -= average
        middle *= (t - self._time) / (t - self._start)
        average += middle
        self._time = t
        return row

    def _look(self, state: AnyState) -> Array:
        if isinstance(state, FullState):
            self._values = self._of_rows(state.rows)
            centre = self._C @ state.mean[self._used]
            spread = abs(self._C) @ np.sqrt(state.variance[self._used])
        else:
            weights, shift = self._team.sum(*self._of_slab(state))
            self._values = weights @ state.Y
            self._values += shift[:, None]
            centre = weights @ state.moments.mean + shift
            spread = np.linalg.norm(weights @ state.moments.root, axis=1)
        # Powers about the centre keep their digits, and in this unit they cannot overflow.
        unit = np.maximum(np.maximum(spread, _ROUND_OFF * np.abs(centre)), 1e-150)
        z = self._values - centre[:, None]
        z /= unit[:, None]
        first = z.sum(axis=1)
        z *= z
        sums = self._team.sum([first, z.sum(axis=1), squared_norms(z)])
        first, second, fourth = sums[0] / self._particles
        self._mean = centre + unit * first
        self._variance = unit**2 * np.maximum(second - first**2, 0)
        error = unit**2 * np.sqrt(np.maximum(fourth - second**2, 0) / self._particles)
        return np.concatenate([self._mean, self._variance, error])

    def _of_slab(self, state: State) -> tuple[Array, Array]:
        """This process's summands of C Uᵀ and of C offset. Local."""
        C, used = self._C_here, self._used_here
        shift = np.zeros(C.shape[0]) if state.offset is None else C @ state.offset[self._mine][used]
        return apply(C, state.U[:, used]).T, shift

    def _of_rows(self, rows: Array) -> Array:
        """r×n, for particles that are held in full. Local."""
        values = np.empty((len(self._names), len(rows)))
        for span in tiles(len(rows), tile_width(self._C.shape[1])):
            values[:, span] = apply(self._C, rows[span][:, self._used]).T
        return values

    def errors(self, shadows: Shadows) -> dict[str, float]:
        """The error of the rank in each output as last seen, over that output's own spread."""
        if shadows.error is None or shadows.rows is None:
            return {}
        team, count = self._team, shadows.count
        own = team.pick(self._values, self._particles, shadows.members)[:, team.share(count)]
        sizes = np.abs(shadows.rows[:, self._used]).sum(axis=0)
        squares = np.square(own - self._of_rows(shadows.rows)) @ shadows.shares[team.share(count)]
        sums = team.sum(squares, abs(self._C) @ sizes)
        gaps, floors = np.sqrt(sums[0]), _ROUND_OFF * sums[1] / count
        spreads = map(spread_or_size, self._variance, self._mean**2)
        return {
            name: float(gap > floor) * gap / spread
            for name, gap, floor, spread in zip(self._names, gaps, floors, spreads, strict=True)
        }


def _narrowed(C: Matrix) -> tuple[Any, Matrix]:
    """The columns that are not all 0, and C without the others."""
    used = np.unique(C.indices) if sp.issparse(C) else np.flatnonzero(C.any(axis=0))
    return (slice(None), C) if len(used) > C.shape[1] // 2 else (used, C[:, used])
