"""Record statistics of the user's r outputs C X at every step, and measure their error.

The error is measured on the shadows, a few particles that are also integrated in full order. C is a
fixed r×d matrix. An output's gap is the root mean square distance between its values in low rank
and on the shadows. An output's spread is its standard deviation over the particles. All MPI
processes must call every method, unless it is marked as local (it sends no message).
"""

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

OVER_TIME = ("minimum", "maximum", "average")  # statistics over time, for each particle
# Statistics over the particles, for each step. The last is the standard error of the variance.
AT_EACH_STEP = ("mean", "variance", "variance_error")
# × an output's largest spread: the least spread by which an earlier gap is divided. Without this
# floor, a spread that starts from 0 would make any early gap look large.
_SPREAD_FLOOR = 0.1


class Observer:
    """Accumulates the statistics of the outputs over a run that begins at the time `start`.

    The states that it is given hold X / `scale`. It reads only the unknowns for which C has a
    nonzero column, so its work does not grow with d.
    """

    over_time: Array  # 3×r×n: the statistics OVER_TIME, for this process's n particles
    # 4×3×r: each output's gap, spread and |mean| at the four times that `_measure` keeps. It is
    # None if the error is not measured.
    worst: Array | None = None

    def __init__(
        self, team: Team, outputs: Outputs, scale: Array | None, particles: int, start: float
    ) -> None:
        self._team, self._names, self._particles = team, outputs.names, particles
        self._start = self._time = start
        C = outputs.C if scale is None else outputs.C @ sp.diags_array(scale)
        # The first applies all of C, and the second this process's share of its d columns.
        self._whole, self._of_slab = Readout(C), Readout(C[:, team.share(C.shape[1])])

    def begin(
        self, state: RunState, t: float, over_time: Array | None = None, worst: Array | None = None
    ) -> Array:
        """Take in the first state, at the time t, and return its statistics as `advance` does.

        A resumed run passes the stored values of the attributes `over_time` and `worst`.
        """
        row, self._time, self.worst = self._evaluate(state.ensemble), t, worst
        self._measure(state.shadows)
        self.over_time = np.array([self._values] * 3) if over_time is None else over_time
        return row

    def advance(self, state: RunState, t: float) -> Array:
        """Take in the state after a step. Returns r values for each of AT_EACH_STEP."""
        middle, row = self._values, self._evaluate(state.ensemble)
        self._measure(state.shadows)
        minimum, maximum, average = self.over_time
        np.minimum(minimum, self._values, out=minimum)
        np.maximum(maximum, self._values, out=maximum)
        middle += self._values  # update the time average in place, by the trapezoidal rule
        middle /= 2
        middle -= average
        middle *= (t - self._time) / (t - self._start)
        average += middle
        self._time = t
        return row

    def _evaluate(self, state: Ensemble) -> Array:
        """Compute and keep the particles' outputs, and return the statistics AT_EACH_STEP."""
        self._values, centre, spread = state.outputs(self._team, self._whole, self._of_slab)
        # Moments about an estimate of the mean avoid cancellation, and dividing by an estimate of
        # the spread avoids overflow. The floors keep that divisor above round-off and above 0.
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
        """Return each output's largest low-rank error so far, relative to its spread. Local."""
        if self.worst is None:
            return {}
        return dict(zip(self._names, _rel_errors(self.worst).max(axis=0).tolist(), strict=True))

    def _measure(self, shadows: Shadows) -> None:
        """Measure the gaps, and keep in `worst` the times that may yet give the largest error.

        The relative error at an earlier time depends on the largest spread of the whole run, which
        is not known yet. So several candidates are kept.
        """
        if shadows.error is None or shadows.rows is None:
            self.worst = None
            return
        team, count = self._team, shadows.count
        own = team.pick(self._values, self._particles, shadows.members)[:, team.share(count)]
        squares = np.square(own - self._whole(shadows.rows)) @ shadows.shares[team.share(count)]
        sums = team.sum(squares, self._whole.bound(shadows.rows))
        # A gap within the round-off of C x counts as 0, as does a spread within that of the mean.
        gaps, floors = np.sqrt(sums[0]), SAFE_ROUND_OFF * sums[1] / count
        varies = self._variance > SUMMED_ROUND_OFF**2 * self._mean**2
        now = [gaps * (gaps > floors), np.sqrt(self._variance) * varies, np.abs(self._mean)]
        known = np.array([now] * 4 if self.worst is None else [*self.worst[:3], now])
        # Keep the times of the largest spread, gap and relative error, and the present time.
        places = [known[:, 1].argmax(0), known[:, 0].argmax(0), _rel_errors(known, False).argmax(0)]
        self.worst = np.array([*(np.choose(place, known) for place in places), now])


def _rel_errors(known: Array, at_end: bool = True) -> Array:
    """Return the relative error gap / spread for each time and each output.

    The axes of `known` are the time, (gap, spread, |mean|), and the output. A spread counts as at
    least `_SPREAD_FLOOR` times the output's largest, except at the last time if `at_end` says that
    the run ends there. Where the spread is still 0, |mean| replaces it, or else 1.
    """
    gaps, spreads, sizes = known.transpose(1, 0, 2)
    references = np.maximum(spreads, _SPREAD_FLOOR * spreads.max(axis=0))
    references[-1] = spreads[-1] if at_end else references[-1]
    references = np.where(references > 0, references, sizes)
    return gaps / np.where(references > 0, references, 1.0)
