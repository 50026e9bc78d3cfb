"""Notice when the trapezoidal rule would let stiff modes ring.

A mode with λ dt ≫ 1 should reach its equilibrium with the forcing within a step. Under the
trapezoidal rule its distance from there changes sign in every step instead, and hardly decays.
Such a distance comes from a rough start or from a jump in the forcing. So a few particles are
examined at the start and after each jump, and the next steps are `Damped` if they would ring.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from ..base.arrays import Array, Indices
from ..base.keyed import Purpose, generator
from ..base.parallel.questions import Answer
from ..base.times import time_after
from ..evaluation.step import Step
from ..models.inspection import trial_states
from ..models.model import Model
from .shadows import choose, spread_or_size

T = TypeVar("T")

_DAMPED_STEPS = 2  # since a step of order 2 feels a jump twice
_PARTICLES, _ENTRIES = 8, 1 << 19  # that are examined: fewer particles if they are long
_STIFF = 0.25  # an eigenvalue of P below this has λ dt > 6, and S < −½
_MOST_FILTERS = 24  # they bring a mode with λ dt = 2 down to 1e-7
_NEGLIGIBLE = 1e-5  # of the spread
_SOLVER_ERROR = 1e-10  # of the state, or of a vector that was solved for
_OVER_NOISE = 10.0  # times the variance that the noise sustains; a few particles scatter so much
_JUMP = 6.0  # times the drift's usual change in a step; a sine reaches 5 near its extremes


@dataclass(frozen=True)
class Ringing:
    """What a run remembers of it from step to step."""

    steps: int = 0  # that are still to be damped
    decays: bool = False  # whether those modes should decay; else they are fast oscillations
    damped: bool = False  # whether the ensemble's last step was
    ignored: bool = False  # whether modes that should decay were ever left to ring
    read_at: float | None = None  # the time at which the drift was last read
    changes: tuple[float, ...] = (0.0, 0.0, 0.0)  # of the drift at a fixed state, in the last steps


@dataclass(frozen=True)
class StiffPart:
    """The particles' distance from equilibrium in the modes that ring."""

    size: float  # over their spread
    decays: bool


class RingingWatch:
    """For a run up to t = `ends`, whose steps have the trapezoidal rule. All is collective."""

    def __init__(self, ends: float) -> None:
        self._ends = ends
        self._asked: tuple[int, Answer[float | None]] | None = None  # a step, and its change
        self._state: Array | None = None  # on which the first process reads the drift
        self._last: Array | None = None  # its last reading

    def examine(self, step: Step, read: Callable[[Indices], Array]) -> StiffPart | None:
        """`read` gives chosen particles, d×n, on every process. None if they would not ring."""
        count = min(step.particles, _PARTICLES, max(2, _ENTRIES // step.model.dimension))
        X = read(choose(step.model, step.particles, count, step.seed))
        with step.team.clock("solves"):
            return step.team.decide(_or_none, _stiff_part, step, X)

    def examined(self, step: Step, read: Callable[[Indices], Array], before: Ringing) -> Ringing:
        found = self.examine(step, read)
        return replace(before, steps=_DAMPED_STEPS, decays=found.decays) if found else before

    def before(self, step: Step, read: Callable[[Indices], Array], ringing: Ringing) -> Ringing:
        """Examine the particles if the forcing has jumped since the last step."""
        if not step.model.drifts:
            return ringing
        if self._asked is None or self._asked[0] != step.index:
            self._asked = step.index, self._ask(step, ringing.read_at, step.t)
        change = self._asked[1]() or 0.0
        # The next step's question goes along with this step's messages, and so costs none.
        if (later := time_after(step.t, step.dt, 1)) < self._ends - step.dt / 1e6:
            self._asked = step.index + 1, self._ask(step, step.t, later)
        jumped = change > _JUMP * sorted(ringing.changes)[1]
        ringing = replace(ringing, read_at=step.t, changes=(*ringing.changes[1:], change))
        return self.examined(step, read, ringing) if jumped else ringing

    def _ask(self, step: Step, since: float | None, until: float) -> Answer[float | None]:
        return step.team.ask(0, max, lambda _: _or_none(self._change, step.model, since, until))

    def _change(self, model: Model, since: float | None, until: float) -> float:
        """Of the drift at one fixed state, between these times. Local."""
        if self._state is None:
            self._state = trial_states(model)[:, :1].copy()

        def drift(t: float) -> Array:
            assert self._state is not None
            return sum((term.values(t, self._state) for term in model.drifts), np.zeros(1))

        last, self._last = self._last, drift(until)
        if since is None:
            return 0.0
        then = last if last is not None else drift(since)  # there is none after a resume
        return float(np.linalg.norm(np.nan_to_num(self._last - then, posinf=0, neginf=0)))


def _or_none(task: Callable[..., T], *arguments: Any) -> T | None:
    """If the model fails on these particles, the run meets that too, and reports it better."""
    try:
        with np.errstate(all="ignore"):
            return task(*arguments)
    except Exception:
        return None


def _stiff_part(step: Step, X: Array) -> StiffPart | None:
    """Of the particles X, d×n, unless it is negligible or no more than the noise sustains. Local.

    With P = L⁻¹E, half a step without noise is (I − P) times the distance from equilibrium. More
    factors of I − P remove the modes that the step resolves, as P is near 1 on those.
    """
    model, rule, rows = step.model, step.rule, np.ascontiguousarray(X.T)
    weights = 1.0 if model.scale is None else model.scale**-2

    def inner(a: Array, b: Array) -> float:
        return float(np.vdot(a * weights, b)) / len(a)

    def filtered(vectors: Array) -> Array:
        """(I − P) v, as S = 2P − I."""
        advanced = vectors.copy()
        rule.advance(advanced)
        return (vectors - advanced) / 2

    def stiffness(vectors: Array) -> Array:
        """−½ dt E⁻¹A v, which is P⁻¹ v − v."""
        A, mass = model.linear.A, model.linear.mass_solver
        assert A is not None
        images = -step.dt / 2 * A.of_rows(vectors)
        return images if mass is None else mass.solve(images)

    dW = generator(step.seed, Purpose.RINGING).normal(0, step.dt**0.5, (model.noises, len(rows)))
    kick = step.only(model.noise_terms).increment(step.stage(), X, dW)
    kicks = np.zeros(rows.shape) if kick is None else rule.solve(np.ascontiguousarray(kick.T))
    drift, moved = step.only(step.drifts).increment(step.stage(), X, dW), rows.copy()
    rule.advance(moved, None if drift is None else np.ascontiguousarray(drift.T))
    scatter, size = rows - rows.mean(axis=0), max(inner(rows, rows), inner(moved, moved))
    spread = spread_or_size(inner(scatter, scatter) + inner(kicks, kicks), size)
    negligible = max(_NEGLIGIBLE * spread, _SOLVER_ERROR * math.sqrt(size))

    part = (rows - moved) / 2
    once = filtered(part)
    for filters in range(_MOST_FILTERS):  # noqa: B007
        square = inner(part, part)
        if not square > negligible**2:
            return None
        twice = filtered(once)
        # P² rather than P: on waves it is the same for displacement and velocity, in any units.
        smoothed = part - 2 * once + twice
        if inner(smoothed, smoothed) < _STIFF**4 * square:
            break
        part, once = once, twice
    else:
        return None

    # The rule keeps the stationary variance of the noise in every mode, and damping would not.
    for _ in range(filters * bool(model.noises)):
        kicks = filtered(kicks)
    if square < _OVER_NOISE * inner(kicks, stiffness(kicks)) / 4:
        return None
    # λ² is positive for a decay, and negative for an oscillation, whose energy must not be damped.
    # The two signs are those of the least and of the most stiff of these modes.
    slowest, fastest = inner(part, smoothed), inner(part, stiffness(stiffness(part)))
    return StiffPart(math.sqrt(square) / spread, slowest > -_SOLVER_ERROR * square and fastest > 0)
