"""Measure a few particles in the stiff modes, which a trapezoidal step does not resolve.

For E dX = (A X + f) dt + b dW the step is X⁺ = S X + L⁻¹(f dt + b ΔW), with L = E − ½ dt A, P =
L⁻¹E and S = 2P − I. On a mode that decays at the rate λ, P is 1 / (1 + ½ λ dt).

The half move ½ (X − X⁺) of a step without noise is I − P times the distance of X from its
equilibrium with the forcing. P is near 1 on the modes that the step resolves, so further factors I
− P, called filters, leave only the stiff modes. Those ring: as S is near −1, their distance from
equilibrium changes sign in every step.

The spread is the square root of the trace of the covariance. Norms are those of X / scale, if the
model has a scale (a typical size for each unknown). Nothing here communicates between MPI
processes.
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
from ..models.calls import Parameters
from ..models.linear.rules import Rule
from ..models.terms.protocol import Batch
from .shadows import spread_or_size

_STIFF_EIGENVALUE = 0.25  # a mode is stiff if P is below this on it: then λ dt > 6, and S < −½
_MOST_FILTERS = 24  # this many filters reduce a mode with λ dt = 2 by a factor of 1e-7
# Filters that are applied to the noise increments. They leave 0.4% of the variance at λ dt = 2, and
# 68% at λ dt = 40.
_NOISE_FILTERS = 4
_RING_FLOOR = 1e-5  # × the spread: a smaller distance from equilibrium is not worth damping
_CHANCE_FACTOR = 10.0  # a variance estimated from a few particles can be this factor too large


@dataclass(frozen=True)
class StiffPart:
    """The particles' distance from equilibrium in the modes that ring."""

    size: float  # the root mean square distance, relative to the spread
    decays: bool  # whether the modes should decay; else they are fast oscillations
    filters: int  # the number of factors I − P that it took to remove the other modes


def filtered(rule: Rule, vectors: Array) -> Array:
    """Return (I − P) v for each row v. It is computed as ½ (v − S v), since S = 2P − I."""
    advanced = vectors.copy()
    rule.advance(advanced)
    return _half_difference(vectors, advanced)


def _half_difference(before: Array, after: Array) -> Array:
    """Return (before − after) / 2, overwriting `after`."""
    after -= before
    after *= -0.5
    return after


class StiffModes:
    """Measurements on a few particles, the rows of X, whose places in the ensemble are `indices`.

    p has their parameters. The first `typical` rows are a fair sample of the ensemble. Each further
    row is an outlier, and has the weight of one particle. Results are relative to the ensemble's
    `spread`, which by default is estimated from X.
    """

    def __init__(
        self,
        step: Step,
        X: Array,
        indices: Indices,
        p: Parameters,
        typical: int,
        spread: float | None = None,
    ) -> None:
        self._step, self._rows, self._typical = step, X, typical
        self._given_spread = spread
        self._shares = np.where(np.arange(len(X)) < typical, 1 / typical, 1 / step.particles)
        self._units = over_scale(np.ones(X.shape[1]), step.model.scale) ** 2
        # The particles as columns, with increments ΔW that are independent of the run's own
        random = generator(step.seed, Purpose.RINGING)
        self._batch = Batch(
            X.T, random.normal(0, step.dt**0.5, (step.model.noises, len(X))), indices, p
        )

    def out_of_equilibrium(self, least: float = 0.0) -> StiffPart | None:
        """Return the particles' distance from equilibrium in the stiff modes.

        Returns None if the filters isolate no stiff part, if the distance is below `least` times
        the spread or is negligible anyway, or if the noise accounts for it.
        """
        rule, spread = self._step.rule, self._spread
        # The second bound keeps the round-off of the solves from being taken for ringing.
        negligible = max(max(least, _RING_FLOOR) * spread, SOLVER_ROUND_OFF * math.sqrt(self._size))
        part = self._half_move
        once = filtered(rule, part)
        for filters in range(_MOST_FILTERS):  # noqa: B007
            square = self._inner(part, part)
            if not square > negligible**2:
                return None
            twice = filtered(rule, once)
            # smoothed = P² part, which is small once only stiff modes remain. P² is used because,
            # unlike P, it acts alike on a wave's displacement and velocity, whatever their units.
            smoothed = part + twice
            smoothed -= once
            smoothed -= once
            if self._inner(smoothed, smoothed) < _STIFF_EIGENVALUE**4 * square:
                break
            part, once = once, twice
        else:
            return None
        if self._is_sustained(part, filters):
            return None
        # λ² is positive for a decay, and negative for an oscillation, whose energy must be kept.
        # `slowest` has the sign of λ² for the least stiff of the remaining modes, and `fastest` for
        # the stiffest.
        slowest = self._inner(part, smoothed)
        fastest = self._inner(part, self._stiffness(self._stiffness(part)))
        decays = slowest > -SOLVER_ROUND_OFF * square and fastest > 0
        return StiffPart(math.sqrt(square) / spread, decays, filters)

    def change_of_equilibrium(self, filters: int, later: float) -> float:
        """Return how far the stiff modes' equilibrium moves from the step's start to `later`.

        It moves with the forcing and with the slow modes, which are advanced by one step. The
        change is filtered `filters` times, and is relative to the spread.
        """
        half_move = self._half_move
        moved = self._rows - 2 * (half_move - filtered(self._step.rule, half_move))
        change = self._half_move_of(replace(self._step, t=later), moved) - half_move
        for _ in range(filters):
            change = filtered(self._step.rule, change)
        return math.sqrt(self._inner(change, change)) / self._spread

    def sustained_spread(self, least: float) -> float:
        """Return the relative spread that the noise should give the stiff modes; 0 if ≤ `least`.

        In the exact solution a stiff mode forgets its state within a step, so no single step can
        follow its path. The result is therefore a lower bound on the pathwise error. A comparison
        with half steps misses this error as long as the mode is stiff for the half steps too.
        """
        noise, found = self._noise, 0.0
        for _ in range(_NOISE_FILTERS):
            noise = filtered(self._step.rule, noise)
            if not (found := math.sqrt(self._stationary(noise)) / self._spread) > least:
                return 0.0
        return found

    def _is_sustained(self, part: Array, filters: int) -> bool:
        """Return whether `part`, filtered `filters` times, is just the noise's stationary scatter.

        Damping would wrongly remove that variance. The answer is no if `part` scatters much more
        than the noise explains, or if its mean is clearly not 0.
        """
        noise, count = self._noise, self._typical
        for _ in range(filters * bool(self._step.model.noises)):
            noise = filtered(self._step.rule, noise)
        stationary, mean = self._stationary(noise), part[:count].mean(axis=0, keepdims=True)
        scatter = stationary
        if count > 1:
            scatter = self._inner(part - mean, part - mean) * count / (count - 1)
        is_offset = float(np.vdot(mean * self._units, mean)) > 2 * _CHANCE_FACTOR * scatter / count
        return scatter <= _CHANCE_FACTOR * stationary and not is_offset

    def _stationary(self, noise: Array) -> float:
        """Return the stationary variance that the noise increments L⁻¹ b ΔW in `noise` sustain.

        On a mode it is their variance times 1 / (1 − S²), which is about ¼ (P⁻¹ − 1) if P is small.
        """
        return max(0.0, self._inner(noise, self._stiffness(noise)) / 4)

    def _inner(self, a: Array, b: Array) -> float:
        """Estimate the ensemble mean of the inner product of a / scale and b / scale, by rows."""
        return float(self._shares[: len(a)] @ np.einsum("ij,j,ij->i", a, self._units, b))

    def _stiffness(self, vectors: Array) -> Array:
        """Return −½ dt E⁻¹A v, which is P⁻¹ v − v, for each row v."""
        linear = self._step.model.linear
        assert linear.A is not None
        images = -self._step.dt / 2 * linear.A.of_rows(vectors)
        return images if linear.mass_solver is None else linear.mass_solver.solve(images)

    def _half_move_of(self, step: Step, rows: Array) -> Array:
        """Return ½ (x − x⁺) for each row x, where x⁺ is the result of `step` without noise."""
        drift = step.only(step.drifts).increment(step.stage(), self._batch.at(rows.T))
        moved = rows.copy()
        step.rule.advance(moved, None if drift is None else np.ascontiguousarray(drift.T))
        return _half_difference(rows, moved)

    @cached_property
    def _half_move(self) -> Array:
        return self._half_move_of(self._step, self._rows)

    @cached_property
    def _noise(self) -> Array:
        """The noise increments L⁻¹ b ΔW of the fair sample, as rows."""
        step, fair = self._step, self._batch.part(slice(self._typical))
        b_dW = step.only(step.model.noise_terms).increment(step.stage(), fair)
        return 0 * fair.states.T if b_dW is None else step.rule.solve(np.ascontiguousarray(b_dW.T))

    @cached_property
    def _size(self) -> float:
        """The mean square of the state before the step or after it, whichever is larger."""
        rows, moved = self._rows, self._rows - 2 * self._half_move
        return max(self._inner(rows, rows), self._inner(moved, moved))

    @cached_property
    def _spread(self) -> float:
        """The given spread, or else an estimate from the particles.

        The estimate includes one step's noise, since particles that start at one point have no
        spread.
        """
        if self._given_spread is not None:
            return self._given_spread
        scatter = self._rows - self._rows[: self._typical].mean(axis=0)
        variance = self._inner(scatter, scatter) + self._inner(self._noise, self._noise)
        return spread_or_size(variance, self._size)
