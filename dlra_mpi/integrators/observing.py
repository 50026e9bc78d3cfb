"""Follow the outputs C X from step to step. Every method is collective unless marked."""

import numpy as np
import scipy.sparse as sp

from ..base.arrays import Array, squared_norms
from ..base.parallel.team import Team
from ..base.round_off import SAFE_ROUND_OFF, SUMMED_ROUND_OFF, UNDERFLOW
from ..base.state.ensemble import Ensemble
from ..base.state.readout import Readout
from ..models.outputs import Outputs
from .run_state import RunState
from .shadows import Shadows

OVER_TIME = ("minimum", "maximum", "average")  # of each particle
AT_EACH_STEP = ("mean", "variance", "variance_error")
_LEAST_SPREAD = 0.1  # of an output's largest, to which its earlier errors refer at least


class Observer:
    """`scale` is what the states that it sees are divided by, and `start` their first time.

    It reads only the unknowns that C reads, so its work does not grow with d.
    """

    over_time: Array  # 3×r×n, as in OVER_TIME
    worst: Array | None = None  # 4×3×r, of a few times as in `_relative`; None if not measured

    def __init__(
        self, team: Team, outputs: Outputs, scale: Array | None, particles: int, start: float
    ) -> None:
        self._team, self._names, self._particles = team, outputs.names, particles
        self._start = self._time = start
        C = outputs.C if scale is None else outputs.C @ sp.diags_array(scale)
        self._whole, self._of_slab = Readout(C), Readout(C[:, team.share(C.shape[1])])

    def begin(
        self, state: RunState, t: float, over_time: Array | None = None, worst: Array | None = None
    ) -> Array:
        """Start from the first state, or from a stored one. Returns as `advance` does."""
        row, self._time, self.worst = self._look(state.ensemble), t, worst
        self._measure(state.shadows)
        self.over_time = np.array([self._values] * 3) if over_time is None else over_time
        return row

    def advance(self, state: RunState, t: float) -> Array:
        """Take in the state after a step. Returns r values for each of AT_EACH_STEP."""
        middle, row = self._values, self._look(state.ensemble)
        self._measure(state.shadows)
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

    def _look(self, state: Ensemble) -> Array:
        self._values, centre, spread = state.outputs(self._team, self._whole, self._of_slab)
        # Powers about the centre keep their digits, and in this unit they cannot overflow.
        unit = np.maximum(np.maximum(spread, SAFE_ROUND_OFF * np.abs(centre)), UNDERFLOW**0.5)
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

    def errors(self) -> dict[str, float]:
        """The largest error of the rank so far in each output, over its own spread. Local."""
        if self.worst is None:
            return {}
        return dict(zip(self._names, _relative(self.worst).max(axis=0).tolist(), strict=True))

    def _measure(self, shadows: Shadows) -> None:
        """Keep those of the errors so far that may yet be the worst."""
        if shadows.error is None or shadows.rows is None:
            self.worst = None
            return
        team, count = self._team, shadows.count
        own = team.pick(self._values, self._particles, shadows.members)[:, team.share(count)]
        squares = np.square(own - self._whole(shadows.rows)) @ shadows.shares[team.share(count)]
        sums = team.sum(squares, self._whole.bound(shadows.rows))
        gaps, floors = np.sqrt(sums[0]), SAFE_ROUND_OFF * sums[1] / count
        varies = self._variance > SUMMED_ROUND_OFF**2 * self._mean**2
        now = [gaps * (gaps > floors), np.sqrt(self._variance) * varies, np.abs(self._mean)]
        known = np.array([now] * 4 if self.worst is None else [*self.worst[:3], now])
        # The largest spread, the largest distance, the largest ratio of the two, and the newest
        places = [known[:, 1].argmax(0), known[:, 0].argmax(0), _relative(known, False).argmax(0)]
        self.worst = np.array([*(np.choose(place, known) for place in places), now])


def _relative(known: Array, at_end: bool = True) -> Array:
    """Errors from several times × (distance, spread, size of the mean) × outputs.

    An output's spread may start from nothing, and then any error is large beside it. So a spread
    counts as at least a share of the largest, except at the last time if the run ends there.
    """
    gaps, spreads, sizes = known.transpose(1, 0, 2)
    yardsticks = np.maximum(spreads, _LEAST_SPREAD * spreads.max(axis=0))
    yardsticks[-1] = spreads[-1] if at_end else yardsticks[-1]
    yardsticks = np.where(yardsticks > 0, yardsticks, sizes)
    return gaps / np.where(yardsticks > 0, yardsticks, 1.0)
