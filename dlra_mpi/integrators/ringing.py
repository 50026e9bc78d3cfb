"""Detect when stiff modes would ring (oscillate spuriously) under the trapezoidal rule.

A mode that decays at a rate λ with λ dt ≫ 1 should reach its equilibrium with the forcing within a
step. Under the trapezoidal rule its distance from the equilibrium changes sign in every step
instead, and hardly decays. Such a distance comes from a rough initial state or from a jump in the
forcing. So a few particles are examined at the start and after each jump, and if they would ring,
the next steps use the `Damped` rule, if the user allows that.

The spread is the square root of the trace of the covariance. Shadows are a few particles that are
also integrated in full order. Some of them take half steps too, to measure the time-step error.

The linear part of the model is E dX = A X dt. A function marked local sends no MPI message; a
collective one must be called by all processes.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from ..base.arrays import Array, Indices
from ..base.parallel.questions import Answer
from ..base.round_off import SUMMED_ROUND_OFF
from ..base.state.ensemble import Ensemble
from ..base.state.units import over_scale
from ..evaluation.step import Step
from ..evaluation.unusual import farthest
from ..models.calls import Parameters
from ..models.inspection import trial_states
from .shadows import choose, spread_or_size
from .stiff_modes import StiffModes, filtered

T = TypeVar("T")
Reader = Callable[[Indices], Array]  # returns the particles of these indices, d×n, on every process
# The size of the drift's second difference in time, and whether the drift was constant before
_Bend = tuple[float, bool]

_DAMPED_STEPS = 2  # after each detection, since a jump enters two steps of a formula of order 2
# Maps a number of particles to examine to the largest dimension d for which it is used. The root
# process holds eight copies of these particles, so a larger d gets fewer.
_D_LIMITS = {8: 1 << 14, 4: 1 << 18, 2: np.inf}
# A second difference of the drift is a jump if it is this many times the usual one. A smooth sine
# reaches 7 near its zeros.
_JUMP_RATIO = 8.0
# Ringing is reported only if it is this many times both the time-step error that the shadows
# measure and the change of the equilibrium in a step. A stiff mode may lag by that change without
# ringing.
_REPORT_RATIO = 2.0
# × the spread: larger ringing is reported as the cause even if the shadows' error includes it
_SEVERE_RINGING = 0.1


@dataclass(frozen=True)
class Ringing:
    """What a run remembers about ringing from step to step."""

    steps: int = 0  # how many more steps are to be damped, if `decays` and the user allows it
    decays: bool = False  # whether the stiff modes found should decay; else they oscillate fast
    damped: bool = False  # whether the ensemble's last step was damped
    ignored: bool = False  # whether modes that should decay were ever left to ring
    read_at: tuple[float, ...] = ()  # the last two times at which `JumpWatch` evaluated the drift
    bends: tuple[float, ...] = ()  # the sizes of the drift's last four second differences in time


def examined(step: Step, state: Ensemble, before: Ringing, read: Reader | None = None) -> Ringing:
    """Return `before`, with the next steps marked for damping if `state` would ring. Collective.

    Stiff modes that oscillate instead of decaying are recorded too, but are not damped. If `read`
    is given, it supplies the particles to examine in place of `state`.
    """
    sample = _sample(step, state, read)
    with step.team.clock("solves"):
        found = step.team.decide(_or_none, StiffModes(step, *sample).out_of_equilibrium)
    return replace(before, steps=_DAMPED_STEPS, decays=found.decays) if found else before


def stiff_errors(step: Step, now: float, state: Ensemble, known: float) -> tuple[float, float]:
    """Return two errors in stiff modes that the shadows' half steps may miss. Collective.

    They are the ringing of `state`, which belongs to the time `now`, and the spread that the noise
    sustains in its stiff modes. Both are relative to the ensemble's spread, and are 0 if `known`,
    the measured error of the time step, accounts for them.
    """
    sample = _sample(step, state, None)

    def measure() -> tuple[float, float]:
        modes = StiffModes(
            step, *sample, spread_or_size(*state.variance_and_size(step.model.scale))
        )
        found, ringing = modes.out_of_equilibrium(min(_REPORT_RATIO * known, _SEVERE_RINGING)), 0.0
        if found and found.decays:
            # Stop just short of `now`, as a forcing need not be defined at the end of the run.
            lag = modes.change_of_equilibrium(found.filters, now - step.dt / 1e6)
            ringing = found.size * (found.size > _REPORT_RATIO * lag)
        return ringing, modes.sustained_spread(known)

    return step.team.decide(_or_none, measure) or (0.0, 0.0)


def _sample(
    step: Step, state: Ensemble, read: Reader | None
) -> tuple[Array, Indices, Parameters, int]:
    """Return the particles to examine as rows, their indices, their parameters, and a count n.

    The first n rows are a fair sample. Any further rows are particles far from the mean.
    """
    count = min(step.particles, max(n for n in _D_LIMITS if step.model.dimension <= _D_LIMITS[n]))
    chosen = choose(step.model, step.particles, count, step.seed)
    if not step.model.initial.is_exchangeable:  # a few particles may be rough, and the others not
        chosen = np.append(chosen, np.setdiff1d(farthest(step, state, max(1, count // 4)), chosen))
    X = read(chosen) if read else state.pick(step.team, step.particles, chosen)
    return np.ascontiguousarray(X.T), chosen, step.pick_parameters(chosen), count


class JumpWatch:
    """Finds jumps of the forcing by evaluating the drift on one fixed state at each step's time."""

    def __init__(self, damps: bool) -> None:
        self._damps = damps  # whether the user allows damped steps
        # The deferred result of `_bend` for the next step, keyed by that step's t and dt
        self._pending: dict[tuple[float, float], Answer[_Bend | None]] = {}
        # The fixed state, and the drift on it at recent times. Only the root process has them.
        self._state: Array | None = None
        self._drift_at: dict[float, Array] = {}

    def updated(
        self, step: Step, following: float | None, state: Ensemble, ringing: Ringing
    ) -> Ringing:
        """Return `ringing`, updated to say whether this step is damped. Collective.

        `following` is the time at which the next step starts, or None if there is none.
        """
        if step.model.drifts:
            jumped, ringing = self._jumped(step, following, ringing)
            ringing = examined(step, state, ringing) if jumped else ringing
        needed = ringing.steps > 0 and ringing.decays
        damped = needed and self._damps
        return replace(ringing, damped=damped, ignored=ringing.ignored or needed != damped)

    def _jumped(
        self, step: Step, following: float | None, ringing: Ringing
    ) -> tuple[bool, Ringing]:
        """Return whether the forcing has just jumped, and the updated `ringing`. Collective."""
        times = (*ringing.read_at, step.t)
        asked = self._pending.pop((step.t, step.dt), None) or self._defer(step, times)
        bend, was_constant = asked() or (0.0, False)
        # Defer the next step's test here, so that it travels with this step's messages for free.
        if following is not None:
            self._pending = {(following, step.dt): self._defer(step, (*times[-2:], following))}
        # One jump makes two large second differences, so take the second smallest of the last four
        # as the usual size.
        bends = ringing.bends
        usual = 0.0 if was_constant or not bends else sorted(bends)[len(bends) // 3]
        bends = (*bends[-3:], bend) if ringing.read_at else ()
        return bend > _JUMP_RATIO * usual, replace(ringing, read_at=times[-2:], bends=bends)

    def _defer(self, step: Step, times: tuple[float, ...]) -> Answer[_Bend | None]:
        """Have the root process compute `_bend`, as part of the next batch of reductions."""
        # The reduction of 0 is a dummy; only the function that follows it matters.
        return step.team.ask(0, max, lambda _: _or_none(self._bend, step, times))

    def _bend(self, step: Step, times: tuple[float, ...]) -> _Bend:
        """Measure the drift's second difference δ over three `times`, in the stiff modes. Local.

        The size is the norm of the step's response L⁻¹ δ dt, with L = E − ½ dt A, after filtering
        out the slow modes, so that a large forcing of those hides no jump. Two times give a first
        difference. Also returns whether the drift was the same at the first two times.
        """
        model, known = step.model, self._drift_at
        if self._state is None:
            self._state = trial_states(model)[:, :1].copy()
        state, p = self._state, model.example_parameters(1)
        self._drift_at = {
            t: known[t]
            if t in known
            else sum(f.values(t, state, p) for f in model.drifts) + 0 * state
            for t in times
        }
        values = [self._drift_at[t] for t in times]
        is_constant = [np.array_equal(*pair) for pair in pairwise(values)]
        if all(is_constant):
            return 0.0, True
        bend = np.nan_to_num(np.diff(values, len(values) - 1, axis=0)[0], posinf=0, neginf=0)
        # Ignore differences that are only round-off of the drift's values.
        bend *= np.abs(bend) > SUMMED_ROUND_OFF * np.abs(values[-1])
        response = filtered(step.rule, step.rule.solve(step.dt * bend.T))
        size = np.linalg.norm(over_scale(response, model.scale))
        return float(size), is_constant[0]


def _or_none(task: Callable[..., T], *arguments: Any) -> T | None:
    """Return the task's result, or None if it raises.

    If the model fails on these particles, the run itself will fail too, with a better message.
    """
    try:
        with np.errstate(all="ignore"):
            return task(*arguments)
    except Exception:
        return None
