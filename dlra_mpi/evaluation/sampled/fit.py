"""A cross approximation of one piece of a term, checked in every step. All collective.

A few probes give a basis F of the piece's values. A few points, evaluated for all particles, give
its coefficients Z. Other probes test the fit: random ones, the extreme ones, and those that it
suits least at its points.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from ...base.arrays import Array, Indices, add_product, tile_width, tiles
from ...base.keyed import Purpose, generator
from ...base.state.ensemble import State
from ...models.terms.protocol import Piece
from ..residuals import largest_residuals
from ..selection import BATCH, extremes, random_particles, telling_rows
from ..step import Step
from ..thin.sweep import Factor
from .guard import Guard
from .prober import Prober
from .readings import Readings

_ROUNDS = 4  # fits of a term before the step is evaluated exactly
# Squared residuals that pass, as shares of the step's allowance: the mean over random particles,
# and that of any one particle.
_TYPICAL, _WORST = 0.05, 1.0
# The same share for a direction that the basis leaves out. A sample that has the extreme
# particles in it mostly holds far more than the test needs, so it is cut harder at first.
_NEGLIGIBLE, _SPARE = 1e-5, 0.03
_TESTED_AT_ONCE = 1 << 22  # numbers on a process


@dataclass(frozen=True)
class _Fit:
    basis: Array  # the slab of F, orthonormal rows
    points: Indices
    readings: list[Array]  # at those points, as matrices that multiply y
    solver: Array  # Z = solver @ values[points]; two more rows read the fit's residual there


class Fitter:
    def __init__(
        self, step: Step, state: State, piece: Piece, readings: Readings, guard: Guard
    ) -> None:
        self._step, self._state, self._piece, self._guard = step, state, piece, guard
        self._team, self._n, self._readings = step.team, piece.structure.points, readings
        self._probes = Prober(step, state, piece, readings)
        self.grew = False

    def factor(self, allowance: float, diffusion: bool) -> Factor | None:
        """The piece from a fit that passes its test; None if the sample cannot do it."""
        step, team, guard, probes = self._step, self._team, self._guard, self._probes
        size = 2 * self._state.rank + 4 + self._piece.noises
        order = random_particles(step, size + _ROUNDS * BATCH)
        used, unusual = order[:size], guard.unusual
        if guard.ahead:
            used = np.concatenate([used, np.setdiff1d(unusual, used)])
        sample = probes.values(used)
        typical, scatter, round_off = probes.yardsticks(sample[:BATCH])
        allowed = max(allowance * (self._state.moments.variance + scatter), round_off)

        for attempt in range(_ROUNDS):
            quick = guard.ahead and attempt == 0
            least = allowed * (_SPARE if quick or attempt == 1 else _NEGLIGIBLE)
            negligible = min(least / (typical or 1) / max(size, len(sample)), 1e-8)
            fit = self._fit(probes.basis(sample, negligible, least, quick), quick)
            coefficients, spread = self._coefficients(fit, diffusion)
            # Extremes in the sample test nothing, so more of the particles that fit worst do.
            residual, worst = largest_residuals(step, coefficients[-2:], BATCH * (1 + 2 * quick))
            if not np.isfinite(residual):
                return None
            random = np.setdiff1d(order[size + attempt * BATCH :][:BATCH], used)
            suspects = np.union1d(unusual, worst)
            tested = np.concatenate([random, np.setdiff1d(suspects, np.union1d(used, random))])
            if not len(tested):  # a small ensemble is all in the sample, or all alike
                tested = used
            errors, Z = self._test(fit, tested)
            failed = team.decide(_failures, errors, len(random), allowed)
            if not len(failed):
                del sample  # the long vectors are the peak of a run's memory
                slab = step.solve_slab(fit.basis, first=self._piece.structure.then)
                return Factor(slab, coefficients[:-2], Z, spread)
            del fit
            self.grew = True
            added = tested[failed[:size]]
            used, sample = np.union1d(used, added), np.vstack([sample, probes.values(added)])
            unusual = extremes(step, self._state, guard.directions, used)
        return None

    def _fit(self, F: Array, quick: bool) -> _Fit:
        """If `quick`, the guard's points stand in for most of the random ones."""
        step, team, readings = self._step, self._team, self._readings
        points = telling_rows(step, F, self._n, 0.125 if quick else 0.5)
        points = np.union1d(points, np.append(self._guard.points, readings.structure.few_points))
        part, *there = (rows.T for rows in team.pick_each([F, *readings.slabs], self._n, points))

        def solver() -> Array:
            random = generator(step.seed, Purpose.RESIDUALS, step.index)
            inverse = _left_inverse(part) if quick else np.linalg.pinv(part)
            mix = random.standard_normal((2, len(points)))
            if (weights := readings.structure.weights) is not None:
                mix *= weights[points] / (weights.max() or 1.0)
            return np.vstack([inverse, mix - mix @ part @ inverse])

        return _Fit(F, points, there, team.decide(solver))

    def _coefficients(self, fit: _Fit, diffusion: bool) -> tuple[Array, Array | None]:
        """`solver @ values[points]` for this process's particles, and the spread of a noise."""
        step, Y, piece = self._step, self._state.Y, self._piece
        values = piece.on_rows(fit.points)
        spread = piece.spread(fit.points) if piece.spread and diffusion else None
        Z, products = np.empty((len(fit.solver), Y.shape[1])), np.zeros((len(fit.points),) * 2)
        for span in tiles(Y.shape[1], tile_width(len(fit.points), 1 << 15, least=128)):
            y, dW = self._state.with_ones(Y[:, span]), step.dW(span)
            readings = [read @ y for read in fit.readings]
            np.matmul(fit.solver, values(readings, dW), out=Z[:, span])
            if spread is not None:
                products += spread(readings, dW)
        if piece.spread is None:
            return Z, None
        products = self._team.sum(products)[0] / step.particles if diffusion else products
        return Z, fit.solver[:-2] @ products @ fit.solver[:-2].T

    def _test(self, fit: _Fit, particles: Indices) -> tuple[Array, Array]:
        """The squared residual of each particle, and the coefficients of a typical one."""
        errors, width = np.empty(len(particles)), _TESTED_AT_ONCE * self._team.size // self._n
        for span in reversed([*tiles(len(particles), max(BATCH, width))]):  # the first is random
            values = self._probes.values(particles[span])
            Z = fit.solver[:-2] @ self._team.pick(values, self._n, fit.points).T
            add_product(values, -Z.T, fit.basis)
            errors[span] = self._probes.sizes(values)
        return errors, Z[:, 0]


def _left_inverse(part: Array) -> Array:
    """Of a tall matrix. The pivots make it well conditioned, and then a Gramian will do. Local."""
    gram = part.T @ part
    factor, failed = la.lapack.dpotrf(gram)
    if failed or la.lapack.dpocon(factor, np.abs(gram).sum(axis=0).max())[0] < 1e-5:
        return np.linalg.pinv(part)
    return la.lapack.dpotrs(factor, part.T)[0]


def _failures(errors: Array, random: int, allowed: float) -> Indices:
    """The tested particles to add to the sample, worst first. The random ones lead `errors`."""
    failed = errors > _WORST * allowed
    if random and errors[:random].mean() > _TYPICAL * allowed:
        failed |= errors > _TYPICAL * allowed
    return np.argsort(-errors, kind="stable")[: np.count_nonzero(failed)]
