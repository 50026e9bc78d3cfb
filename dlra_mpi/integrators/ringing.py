"""Notice when the trapezoidal rule would let stiff modes ring.

A mode with λ dt ≫ 1 should reach its equilibrium with the forcing within a step. Under the
trapezoidal rule its distance from there changes sign in every step instead, and hardly decays.
Such a distance comes from a rough start or from a jump in the forcing. So a few particles are
examined at the start and after each jump, and the next steps are `Damped` if they would ring.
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
from ..models.inspection import trial_states
from .shadows import choose, spread_or_size
from .stiff_modes import StiffModes, filtered

T = TypeVar("T")
Reader = Callable[[Indices], Array]  # gives chosen particles, d×n, on every process
_Bend = tuple[float, bool]  # a second difference of the drift, and whether it was constant before

_DAMPED_STEPS = 2  # since a step of order 2 feels a jump twice
# Particles to examine → up to how many unknowns. The first process holds eight copies of them.
_PARTICLES = {8: 1 << 14, 4: 1 << 18, 2: np.inf}
_JUMP = 8.0  # times the drift's usual second difference; a sine reaches 7 near its zeros
# Ringing is reported once it is so many times the error of the step that the shadows show, and
# the move of the equilibrium in a step, by which a stiff mode may lag without ringing.
_CLEAR = 2.0
_GRAVE = 0.1  # of the spread: more ringing is named as the cause even if the shadows show it too


@dataclass(frozen=True)
class Ringing:
    """What a run remembers of it from step to step."""

    steps: int = 0  # that are still to be damped
    decays: bool = False  # whether those modes should decay; else they are fast oscillations
    damped: bool = False  # whether the ensemble's last step was
    ignored: bool = False  # whether modes that should decay were ever left to ring
    read_at: tuple[float, ...] = ()  # the last two times at which the drift was read
    bends: tuple[float, ...] = ()  # the sizes of its last four second differences in time


def examined(step: Step, state: Ensemble, before: Ringing, read: Reader | None = None) -> Ringing:
    """With the next steps to be damped, if this state would ring. Collective."""
    sample = _sample(step, state, read)
    with step.team.clock("solves"):
        found = step.team.decide(_or_none, StiffModes(step, *sample).out_of_equilibrium)
    return replace(before, steps=_DAMPED_STEPS, decays=found.decays) if found else before


def stiff_errors(step: Step, now: float, state: Ensemble, known: float) -> tuple[float, float]:
    """What half steps may miss in the state at the time `now`. Collective.

    That is its ringing, and the spread that the noise sustains in its stiff modes. Both are over
    the ensemble's spread, and are 0 where the `known` error of the step covers them.
    """
    sample = _sample(step, state, None)

    def measure() -> tuple[float, float]:
        modes = StiffModes(
            step, *sample, spread_or_size(*state.variance_and_size(step.model.scale))
        )
        found, ringing = modes.out_of_equilibrium(min(_CLEAR * known, _GRAVE)), 0.0
        if found and found.decays:
            # A forcing need not be defined at the end of the run itself.
            lag = modes.change_of_equilibrium(found.filters, now - step.dt / 1e6)
            ringing = found.size * (found.size > _CLEAR * lag)
        return ringing, modes.sustained_spread(known)

    return step.team.decide(_or_none, measure) or (0.0, 0.0)


def _sample(step: Step, state: Ensemble, read: Reader | None) -> tuple[Array, Indices, int]:
    """Particles as rows, their indices, and how many are a fair sample. The rest lie far out."""
    count = min(step.particles, max(n for n in _PARTICLES if step.model.dimension <= _PARTICLES[n]))
    chosen = choose(step.model, step.particles, count, step.seed)
    if step.model.initial.gaussian() is None:  # a few particles may be rough, and the others not
        chosen = np.append(chosen, np.setdiff1d(farthest(step, state, max(1, count // 4)), chosen))
    X = read(chosen) if read else state.pick(step.team, step.particles, chosen)
    return np.ascontiguousarray(X.T), chosen, count


class JumpWatch:
    """Finds jumps of the forcing, by reading the drift on one fixed state at every step's time."""

    def __init__(self, damps: bool) -> None:
        self._damps = damps  # the user allows damped steps
        self._asked: dict[tuple[float, float], Answer[_Bend | None]] = {}  # by a step's t and dt
        self._state: Array | None = None  # only the first process has it, and the readings
        self._readings: dict[float, Array] = {}

    def updated(
        self, step: Step, following: float | None, state: Ensemble, ringing: Ringing
    ) -> Ringing:
        """Decide whether this step is damped. A next step starts at `following`. Collective."""
        if step.model.drifts:
            jumped, ringing = self._jumped(step, following, ringing)
            ringing = examined(step, state, ringing) if jumped else ringing
        needed = ringing.steps > 0 and ringing.decays
        damped = needed and self._damps
        return replace(ringing, damped=damped, ignored=ringing.ignored or needed != damped)

    def _jumped(
        self, step: Step, following: float | None, ringing: Ringing
    ) -> tuple[bool, Ringing]:
        """Whether the forcing has just jumped, and `ringing` with the new reading. Collective."""
        times = (*ringing.read_at, step.t)
        asked = self._asked.pop((step.t, step.dt), None) or self._ask(step, times)
        bend, was_constant = asked() or (0.0, False)
        # The next step's question goes along with this step's messages, and so costs none.
        if following is not None:
            self._asked = {(following, step.dt): self._ask(step, (*times[-2:], following))}
        # One jump makes two large second differences, so the second smallest of four is usual.
        bends = ringing.bends
        usual = 0.0 if was_constant or not bends else sorted(bends)[len(bends) // 3]
        bends = (*bends[-3:], bend) if ringing.read_at else ()
        return bend > _JUMP * usual, replace(ringing, read_at=times[-2:], bends=bends)

    def _ask(self, step: Step, times: tuple[float, ...]) -> Answer[_Bend | None]:
        return step.team.ask(0, max, lambda _: _or_none(self._bend, step, times))

    def _bend(self, step: Step, times: tuple[float, ...]) -> _Bend:
        """The size of the drift's difference over these times, in the stiff modes. Local.

        It is that of the response L⁻¹ f dt, so that a large forcing of slow modes hides nothing.
        """
        model, known = step.model, self._readings
        if self._state is None:
            self._state = trial_states(model)[:, :1].copy()
        state = self._state
        self._readings = {
            t: known[t] if t in known else sum(f.values(t, state) for f in model.drifts) + 0 * state
            for t in times
        }
        values = [self._readings[t] for t in times]
        is_constant = [np.array_equal(*pair) for pair in pairwise(values)]
        if all(is_constant):
            return 0.0, True
        bend = np.nan_to_num(np.diff(values, len(values) - 1, axis=0)[0], posinf=0, neginf=0)
        bend *= np.abs(bend) > SUMMED_ROUND_OFF * np.abs(values[-1])
        response = filtered(step.rule, step.rule.solve(step.dt * bend.T))
        size = np.linalg.norm(over_scale(response, model.scale))
        return float(size), is_constant[0]


def _or_none(task: Callable[..., T], *arguments: Any) -> T | None:
    """If the model fails on these particles, the run meets that too, and reports it better."""
    try:
        with np.errstate(all="ignore"):
            return task(*arguments)
    except Exception:
        return None
