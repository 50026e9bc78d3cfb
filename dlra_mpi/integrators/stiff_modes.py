"""Measure a few particles in the modes that a step of the trapezoidal rule does not resolve. Local.

With P = (E − ½ dt A)⁻¹E, half of a step without noise is I − P times the distance from equilibrium.
P is near 1 on the modes that the step resolves, so more factors I − P leave only the stiff ones.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..base.arrays import Array, Indices
from ..base.keyed import Purpose, generator
from ..base.round_off import SOLVER_ROUND_OFF
from ..base.state.units import over_scale
from ..evaluation.step import Step
from ..models.linear.rules import Rule
from ..models.terms.protocol import Batch
from .shadows import spread_or_size

_STIFF = 0.25  # an eigenvalue of P below this has λ dt > 6, and S < −½
_MOST_FILTERS = 24  # they bring a mode with λ dt = 2 down to 1e-7
_NOISE_FILTERS = 4  # they leave 0.4% of the variance at λ dt = 2, and 68% at λ dt = 40
_NEGLIGIBLE = 1e-5  # of the spread
_BY_CHANCE = 10.0  # a variance from a few particles can be so many times its true value


@dataclass(frozen=True)
class StiffPart:
    """The particles' distance from equilibrium in the modes that ring."""

    size: float  # over their spread
    decays: bool  # else the modes are fast oscillations
    filters: int  # factors I − P that it took to remove the other modes


def filtered(rule: Rule, vectors: Array) -> Array:
    """(I − P) v for each row v, as S = 2P − I."""
    advanced = vectors.copy()
    rule.advance(advanced)
    return _half_gap(vectors, advanced)


def _half_gap(before: Array, after: Array) -> Array:
    """(before − after) / 2, in the memory of `after`."""
    after -= before
    after *= -0.5
    return after


class StiffModes:
    """X has particles as rows. The first `typical` are a fair sample, and each other stands alone.

    Sizes are over the ensemble's `spread`, which by default is estimated from X.
    """

    def __init__(
        self, step: Step, X: Array, indices: Indices, typical: int, spread: float | None = None
    ) -> None:
        self._step, self._rows, self._typical = step, X, typical
        self._given_spread = spread
        self._shares = np.where(np.arange(len(X)) < typical, 1 / typical, 1 / step.particles)
        self._units = over_scale(np.ones(X.shape[1]), step.model.scale) ** 2
        random = generator(step.seed, Purpose.RINGING)
        self._batch = Batch(
            X.T, random.normal(0, step.dt**0.5, (step.model.noises, len(X))), indices
        )

    def out_of_equilibrium(self, least: float = 0.0) -> StiffPart | None:
        """None if the distance is under `least` of the spread, or is what the noise sustains."""
        rule, spread = self._step.rule, self._spread
        negligible = max(max(least, _NEGLIGIBLE) * spread, SOLVER_ROUND_OFF * math.sqrt(self._size))
        part = self._half_move
        once = filtered(rule, part)
        for filters in range(_MOST_FILTERS):  # noqa: B007
            square = self._inner(part, part)
            if not square > negligible**2:
                return None
            twice = filtered(rule, once)
            # P² rather than P: on waves it is the same for displacement and velocity, in any units.
            smoothed = part + twice
            smoothed -= once
            smoothed -= once
            if self._inner(smoothed, smoothed) < _STIFF**4 * square:
                break
            part, once = once, twice
        else:
            return None
        if self._is_sustained(part, filters):
            return None
        # λ² is positive for a decay, and negative for an oscillation, whose energy must be kept.
        # The two signs are those of the least and of the most stiff of these modes.
        slowest = self._inner(part, smoothed)
        fastest = self._inner(part, self._stiffness(self._stiffness(part)))
        decays = slowest > -SOLVER_ROUND_OFF * square and fastest > 0
        return StiffPart(math.sqrt(square) / spread, decays, filters)

    def change_of_equilibrium(self, filters: int, later: float) -> float:
        """From the step's start to the time `later`, as the slow modes move on; over the spread."""
        half_move = self._half_move
        moved = self._rows - 2 * (half_move - filtered(self._step.rule, half_move))
        change = self._half_move_of(replace(self._step, t=later), moved) - half_move
        for _ in range(filters):
            change = filtered(self._step.rule, change)
        return math.sqrt(self._inner(change, change)) / self._spread

    def sustained_spread(self, least: float) -> float:
        """That which the noise should give the stiff modes, or 0 if it is under `least`.

        Such a mode forgets its past within a step, which no single step can follow. So this is a
        lower bound on the pathwise error, and one that half steps miss while they are stiff too.
        """
        kicks, found = self._kicks, 0.0
        for _ in range(_NOISE_FILTERS):
            kicks = filtered(self._step.rule, kicks)
            if not (found := math.sqrt(self._stationary(kicks)) / self._spread) > least:
                return 0.0
        return found

    def _is_sustained(self, part: Array, filters: int) -> bool:
        """Whether the part is the variance that the noise keeps up, which damping would remove."""
        kicks, count = self._kicks, self._typical
        for _ in range(filters * bool(self._step.model.noises)):
            kicks = filtered(self._step.rule, kicks)
        stationary, mean = self._stationary(kicks), part[:count].mean(axis=0, keepdims=True)
        scatter = stationary
        if count > 1:
            scatter = self._inner(part - mean, part - mean) * count / (count - 1)
        is_offset = float(np.vdot(mean * self._units, mean)) > 2 * _BY_CHANCE * scatter / count
        return scatter <= _BY_CHANCE * stationary and not is_offset

    def _stationary(self, kicks: Array) -> float:
        """The variance that these increments L⁻¹ b ΔW sustain."""
        return max(0.0, self._inner(kicks, self._stiffness(kicks)) / 4)

    def _inner(self, a: Array, b: Array) -> float:
        """The mean over the ensemble, in the norm of the errors."""
        return float(self._shares[: len(a)] @ np.einsum("ij,j,ij->i", a, self._units, b))

    def _stiffness(self, vectors: Array) -> Array:
        """−½ dt E⁻¹A v, which is P⁻¹ v − v."""
        linear = self._step.model.linear
        assert linear.A is not None
        images = -self._step.dt / 2 * linear.A.of_rows(vectors)
        return images if linear.mass_solver is None else linear.mass_solver.solve(images)

    def _half_move_of(self, step: Step, rows: Array) -> Array:
        drift = step.only(step.drifts).increment(step.stage(), self._batch.at(rows.T))
        moved = rows.copy()
        step.rule.advance(moved, None if drift is None else np.ascontiguousarray(drift.T))
        return _half_gap(rows, moved)

    @cached_property
    def _half_move(self) -> Array:
        return self._half_move_of(self._step, self._rows)

    @cached_property
    def _kicks(self) -> Array:
        """L⁻¹ b ΔW for the fair sample."""
        step, fair = self._step, self._batch.part(slice(self._typical))
        kick = step.only(step.model.noise_terms).increment(step.stage(), fair)
        return 0 * fair.states.T if kick is None else step.rule.solve(np.ascontiguousarray(kick.T))

    @cached_property
    def _size(self) -> float:
        """The mean square of the state, before or after the step."""
        rows, moved = self._rows, self._rows - 2 * self._half_move
        return max(self._inner(rows, rows), self._inner(moved, moved))

    @cached_property
    def _spread(self) -> float:
        """Of the particles, with one more step's noise, as a point has none."""
        if self._given_spread is not None:
            return self._given_spread
        scatter = self._rows - self._rows[: self._typical].mean(axis=0)
        variance = self._inner(scatter, scatter) + self._inner(self._kicks, self._kicks)
        return spread_or_size(variance, self._size)
