"""A cross approximation of one piece of a term, checked in every step. All collective.

A few probes give a basis F of the piece's values. A few points, evaluated for all particles, give
its coefficients Z. Other probes test the fit: random ones, the extreme ones, and those that it
suits least at its points.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.linalg as la

from ...base.algebra.qr import ask_spectrum
from ...base.arrays import Array, Indices, tile_width, tiles
from ...base.costs import L2_TILE, NARROWEST_FIT
from ...base.keyed import Purpose, generator
from ...base.state.ensemble import State
from ...base.state.units import with_ones
from ...models.terms.protocol import Batch, OnRows, Piece
from ..budget import Limits, StepBudget
from ..chosen import Chosen
from ..particle_map import Source
from ..residuals import largest_residuals
from ..selection import BATCH, telling_rows
from ..step import Step
from ..sweep import Factor
from ..unusual import extremes
from .guard import Guard
from .prober import Prober
from .readings import Readings

_ROUNDS = 4  # fits of a term before the step is evaluated exactly
_LARGEST_CUT = 1e-8  # of a sample's square sum: a stronger direction stays, whatever the budget
_LEAST_RCOND = (
    1e-5  # of the normal equations; below it they lose too many digits, and an SVD is used
)
# Random points beside the interpolation points, as a share of those. They make the fit a least
# squares problem, whose residual shows the particles that it suits least.
_OVERSAMPLING, _QUICK_OVERSAMPLING = 0.5, 0.125


@dataclass(frozen=True)
class _Fit:
    basis: Array  # the slab of F, orthonormal rows
    points: Indices
    readings: list[Array]  # at those points, as matrices that multiply y
    solver: Array  # Z = solver @ values[points]; two more rows read the fit's residual there


def _sample_size(state: State, piece: Piece) -> int:
    return 2 * state.rank + 4 + piece.noises


def random_count(state: State, piece: Piece) -> int:
    """The random particles that a fit may use. Local."""
    return _sample_size(state, piece) + _ROUNDS * BATCH


class Fitter:
    def __init__(
        self, step: Step, state: State, piece: Piece, readings: Readings, guard: Guard
    ) -> None:
        self._step, self._state, self._piece, self._guard = step, state, piece, guard
        self._team, self._n, self._readings = step.team, piece.structure.points, readings
        self._probes = Prober(step, state, piece, readings)
        self.grew = False

    def factor(self, random: Chosen, budget: StepBudget, diffusion: bool) -> Factor | None:
        """The piece from a fit that passes its test; None if the sample cannot do it."""
        step, Y, guard, probes = self._step, self._state.Y, self._guard, self._probes
        piece, unusual = self._piece, guard.unusual
        size = _sample_size(self._state, piece)
        used = random[:size]
        if guard.ahead:
            used += unusual().without(used)
        sample = probes.values(used)
        thresholds = probes.ask_limits(sample[:BATCH], budget)

        for attempt in range(_ROUNDS):
            spectrum, (typical, limits) = ask_spectrum(self._team, sample), thresholds()
            quick = guard.ahead and attempt == 0
            least = limits.fit_coarse_cut if quick or attempt == 1 else limits.fit_cut
            negligible = min(least / (typical or 1) / max(size, len(sample)), _LARGEST_CUT)
            fit = self._fit(probes.basis(sample, spectrum(), negligible, least, quick), quick)
            coefficients, spread = self._coefficients(fit, diffusion)
            # Extremes in the sample test nothing, so more of the particles that fit worst do.
            count = BATCH * (1 + 2 * quick)
            residual, worst = largest_residuals(step, Y, coefficients[-2:], count)()
            if not np.isfinite(residual):
                return None
            fresh = random[size + attempt * BATCH :][:BATCH].without(used)
            tested = fresh + (unusual() + worst).distinct().without(used + fresh)
            if not len(tested):  # a small ensemble is all in the sample, or all alike
                tested = used
            solver, values = fit.solver[:-2], piece.on_rows(fit.points)
            Z = _interpolant(solver, values, fit.readings)(step.batch_of(tested))
            judge = partial(_failures, len(fresh), limits, piece.factor * Z[:, 0])
            failed, usual = self._team.ask_sum(judge, probes.errors(tested, Z, fit.basis))()
            if not len(failed):
                del sample  # the long vectors are the peak of a run's memory
                then = piece.structure.then
                slab = fit.basis if then is None else step.solve_slab(fit.basis, first=then)
                source = _interpolant(piece.factor * solver, values, fit.readings)
                return Factor(slab, coefficients[:-2], usual, source, spread, solved=bool(then))
            del fit, coefficients
            self.grew = True
            added = tested[failed[:size]]
            used, sample = used + added, np.vstack([sample, probes.values(added)])
            unusual = extremes(step, Y, guard.directions, used.indices)
        return None

    def _fit(self, F: Array, quick: bool) -> _Fit:
        """If `quick`, the guard's points stand in for most of the random ones."""
        step, structure = self._step, self._piece.structure

        def solver(points: Indices, columns: list[Array]) -> tuple[Indices, list[Array], Array]:
            part, *there = (rows.T for rows in columns)
            inverse = _left_inverse(part)
            random = generator(step.seed, Purpose.RESIDUALS, step.index)
            mix = random.standard_normal((2, len(points)))
            if (weights := structure.weights) is not None:
                mix *= weights[points] / (weights.max() or 1.0)
            return points, there, np.vstack([inverse, mix - mix @ part @ inverse])

        slabs = [F, *self._readings.slabs]
        given = np.append(self._guard.points, structure.few_points)
        more = _QUICK_OVERSAMPLING if quick else _OVERSAMPLING
        return _Fit(F, *telling_rows(step, slabs, self._n, solver, more, given)())

    def _coefficients(self, fit: _Fit, diffusion: bool) -> tuple[Array, Array | None]:
        """`solver @ values[points]` for this process's particles, and the spread of a noise."""
        step, Y, piece = self._step, self._state.Y, self._piece
        values = piece.on_rows(fit.points)
        spread = piece.spread(fit.points) if piece.spread and diffusion else None
        solver = piece.factor * fit.solver
        Z, products = np.empty((len(fit.solver), Y.shape[1])), np.zeros((len(fit.points),) * 2)
        for span in tiles(Y.shape[1], tile_width(len(fit.points), L2_TILE, NARROWEST_FIT)):
            batch = _read(fit.readings, step.batch(Y, span))
            np.matmul(solver, values(batch), out=Z[:, span])
            if spread is not None:
                products += spread(batch)
        if piece.spread is None:
            return Z, None
        products = self._team.sum(products)[0] / step.particles if diffusion else products
        return Z, fit.solver[:-2] @ products @ fit.solver[:-2].T


def _read(readings: list[Array], batch: Batch[Array]) -> Batch[list[Array]]:
    """Map the particles' coordinates to their readings at the fit's points. Local."""
    y = with_ones(batch.states, readings[0].shape[1])
    return batch.at([read @ y for read in readings])


def _interpolant(solver: Array, values: OnRows, readings: list[Array]) -> Source:
    """The map from any particle to its coefficients in the fit. It holds no long vector."""
    return lambda batch: solver @ values(_read(readings, batch))


def _left_inverse(part: Array) -> Array:
    """Of a tall matrix. The pivots make it well conditioned, and then a Gramian will do. Local."""
    gram = part.T @ part
    factor, failed = la.lapack.dpotrf(gram)
    if failed or la.lapack.dpocon(factor, np.abs(gram).sum(axis=0).max())[0] < _LEAST_RCOND:
        return np.linalg.pinv(part)
    return la.lapack.dpotrs(factor, part.T)[0]


def _failures(random: int, limits: Limits, Z: Array, errors: Array) -> tuple[Indices, Array]:
    """The tested particles to add to the sample, worst first. The random ones lead `errors`.

    Z, the coefficients of one, goes to every process with them.
    """
    failed = errors > limits.fit_particle
    if random and errors[:random].mean() > limits.fit_mean:
        failed |= errors > limits.fit_mean
    return np.argsort(-errors, kind="stable")[: np.count_nonzero(failed)], Z
