"""Fit a cross approximation Fᵀ Z to one piece of a term, and test it, in every step.

A piece is a part of f dt + b dW that applies an entrywise function to readings, which are linear
maps of the state, and then perhaps a linear operator `then`. A probe is a particle that is
evaluated at all points. The values of a sample of probes give the basis F (`sample.py`). The values
of all particles at a few interpolation points give the coefficients Z, by least squares. Other
probes test the fit: random particles, extreme ones, and those with the largest least-squares
residual. A few that fail get rows of their own. If the fit as a whole fails (`sizing.py`), they
join the sample, and the fit is repeated.

The ensemble is X = UᵀY, so a column y of Y holds a particle's coordinates in the basis U. A slab is
one MPI process's share of the columns of an array. All processes must call the methods of `Fitter`;
a function marked local sends no message.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la

from ...base.algebra.qr import ask_spectrum
from ...base.algebra.wide import product
from ...base.arrays import Array, Indices, tile_width, tiles
from ...base.costs import L2_TILE, NARROWEST_FIT
from ...base.keyed import Purpose, generator
from ...base.round_off import SAFE_ROUND_OFF
from ...base.state.ensemble import State
from ...base.state.units import with_ones
from ...models.terms.protocol import Batch, OnRows, Piece
from ..budget import StepBudget
from ..chosen import Chosen
from ..particle_map import Product, Source
from ..selection import PROBE_BATCH, ask_interpolation_points
from ..step import Step
from ..sweep import Factor
from ..unusual import ask_largest, extremes
from .directions import leading_directions
from .guard import Guard
from .pool import Pool
from .prober import Prober
from .readings import Readings
from .sample import Sample
from .sizing import Bounds, Sizing, Test, Verdict

_MAX_FIT_ATTEMPTS = 4  # after this many failed fits of a piece, the step is evaluated exactly
# An untested fit keeps a direction with more than this share of the sample's sum of squares.
_LARGEST_UNTESTED_CUT = 1e-7
# Below this reciprocal condition number the normal equations lose too many digits; an SVD is used.
_LEAST_RCOND = 1e-5
# The number of extra random points for each interpolation point. They make the fit a least-squares
# problem, whose residual shows which particles are fitted worst.
_OVERSAMPLING = 0.5
_GUARDED_OVERSAMPLING = 0.25  # for a tested fit, whose guard has points that take their place
_WORST_TESTED = 12  # particles with the largest residual at the points, which test the fit


@dataclass(frozen=True)
class _Fit:
    """A basis for the piece's values, and the means to compute any particle's coefficients."""

    basis: Array  # the slab of F, orthonormal rows
    points: Indices  # where every particle is evaluated
    readings: list[Array]  # for each reading, the matrix that maps y to its values at `points`
    # Z = solver[:-2] @ values[points]. The last two rows give random combinations of the
    # least-squares residual, from which its norm is estimated.
    solver: Array


@dataclass(frozen=True)
class Fitted:
    """A piece that has passed its test."""

    factors: list[Factor]  # the fit, and then any rows that particles have for themselves
    sizing: Sizing  # for the next step
    repeated: bool  # whether a fit failed first


class Fitter:
    """Fits one piece in one step.

    `guard` has the points that every fit must include, and the extreme particles to test it on.
    """

    def __init__(
        self, step: Step, state: State, piece: Piece, readings: Readings, guard: Guard
    ) -> None:
        self._step, self._state, self._piece, self._guard = step, state, piece, guard
        self._team, self._n, self._readings = step.team, piece.structure.points, readings
        self._probes = Prober(step, state, piece, readings)

    def tested(
        self, pool: Pool, sizing: Sizing, budget: StepBudget, diffusion: bool
    ) -> Fitted | None:
        """Return the piece as low-rank factors, or None if every fit fails or one is not finite.

        `diffusion` asks for E[z zᵀ] of a noise as well, where z is a column of Z.
        """
        step, Y, piece, unusual = self._step, self._state.Y, self._piece, self._guard.unusual
        sample = Sample(self._probes, pool, self._state.rank, piece.noises, sizing, budget)
        for attempt in range(_MAX_FIT_ATTEMPTS):
            F, inside = sample.basis(sizing)
            fit, bounds = self._fit(F, _GUARDED_OVERSAMPLING), sample.bounds
            coefficients, covariance = self._coefficients(fit, diffusion)
            squares = np.einsum("ij,ij->j", coefficients[-2:], coefficients[-2:])
            residual, largest, worst = ask_largest(step, Y, squares, _WORST_TESTED)()
            if not np.isfinite(residual):
                return None
            fresh = pool.testers(attempt).without(sample.particles)
            others = (unusual().without(sample.particles) + worst + inside).distinct()
            tested = fresh + others.without(fresh)
            places = np.flatnonzero(np.isin(tested.indices, worst.indices))
            share = residual / (largest.sum() or 1.0)
            test = Test(np.zeros(0), len(fresh), places, share, step.particles)
            verdict, Z = self._test(fit, tested, test, bounds)
            if verdict.passed:
                del sample  # free it before the solve, as a run's memory use peaks here
                usual = piece.factor * Z[:, 0]
                factor = self._as_factor(piece, fit, coefficients, usual, covariance)
                misfit = piece.factor**2 * verdict.mean * (verdict.mean > bounds.round_off)
                factors = [replace(factor, misfit=misfit)]
                if len(own := np.sort(verdict.failed)):
                    factors.append(self._own_rows(tested[own], Z[:, own], F))
                return Fitted(factors, sizing.after_success(verdict, len(F)), attempt > 0)
            del fit, coefficients, F
            sample.add(tested[verdict.failed[: len(sample.particles)]])
            sizing = sizing.after_failure(verdict, bounds, len(sample.particles), attempt > 0)
            # The next fit is tested on the most extreme particles that are not in the sample.
            unusual = extremes(step, Y, self._guard.directions, sample.particles.indices)
        return None

    def _test(self, fit: _Fit, tested: Chosen, test: Test, bounds: Bounds) -> tuple[Verdict, Array]:
        """Evaluate the particles at all points, and judge the fit. `test` lacks their errors.

        Also returns their coefficients. These travel with the verdict, so that every process has
        the same bits.
        """
        values = self._piece.on_rows(fit.points)
        Z = _interpolant(fit.solver[:-2], values, fit.readings)(self._step.batch_of(tested))
        # The random and the worst particles give the mean error, so they need sharper bounds.
        enough = np.full(len(tested), bounds.limit)
        enough[: test.random] = enough[test.worst] = bounds.aim / 4
        errors = self._probes.errors(tested, Z, fit.basis, enough)
        return self._team.ask_sum(
            lambda sums: (Verdict.of(test._replace(errors=sums), bounds), Z), errors
        )()

    def _own_rows(self, particles: Chosen, Z: Array, F: Array) -> Factor:
        """Return the factor that adds to each of these particles what the fit Fᵀ Z misses of it."""
        step, piece, count = self._step, self._piece, len(particles)
        indices, weight = particles.indices, piece.factor

        def source(batch: Batch[Array]) -> Array:
            return weight * (indices[:, None] == np.asarray(batch.indices))

        own = np.zeros((count, self._state.Y.shape[1]))
        here = (indices >= step.mine.start) & (indices < step.mine.stop)
        own[here, step.local_places(indices)] = weight
        slab, solved = self._towards_state(self._probes.residuals(particles, Z, F))
        covariance = piece.covariance and np.zeros((count, count))
        return Factor(slab, own, np.zeros(count), source, covariance, solved=solved)

    def untested(self, sampled: Chosen, budget: StepBudget, most: int, piece: Piece) -> Factor:
        """Return a factor of at most `most` rows from the particles `sampled`, with no test.

        The factor's source evaluates `piece`. Unlike the fitter's own, that may raise an error, so
        that the caller can find the particle at fault.
        """
        sample = self._probes.values(sampled)
        asked = self._probes.ask_scale(sample[:PROBE_BATCH], budget)
        spectrum, scale = ask_spectrum(self._team, sample)(), asked()
        if spectrum.shares.any():
            share = scale.limits.untested_cut / (scale.typical or 1)
            negligible = np.clip(share, SAFE_ROUND_OFF, _LARGEST_UNTESTED_CUT)
            basis = spectrum.leading(most).directions(sample, float(negligible))
        else:  # the piece is 0 on the sample, and any one direction will do
            basis = leading_directions(self._team, sample, cut=lambda total: total).slab()
        fit = self._fit(basis, _OVERSAMPLING)
        coefficients, covariance = self._coefficients(fit, diffusion=False)
        (mean,) = self._team.sum(coefficients[:-2].sum(axis=1) / self._step.particles)
        return self._as_factor(piece, fit, coefficients, mean, covariance)

    def _towards_state(self, slab: Array) -> tuple[Array, bool]:
        """Return L⁻¹ `then` of these rows and True, or the rows and False if `then` is None."""
        then = self._piece.structure.then
        return (slab, False) if then is None else (self._step.solve_slab(slab, first=then), True)

    def _as_factor(
        self, piece: Piece, fit: _Fit, coefficients: Array, typical: Array, covariance: Array | None
    ) -> Factor:
        (slab, solved), values = self._towards_state(fit.basis), piece.on_rows(fit.points)
        source = _interpolant(piece.factor * fit.solver[:-2], values, fit.readings)
        return Factor(slab, coefficients[:-2], typical, source, covariance, solved=solved)

    def _fit(self, F: Array, more: float) -> _Fit:
        """Choose the points for the basis F, and set up the least-squares solver on them.

        `more` random points are added for each row of F.
        """
        step, structure = self._step, self._piece.structure

        def solver(points: Indices, columns: list[Array]) -> tuple[Indices, list[Array], Array]:
            part, *there = (rows.T for rows in columns)
            inverse = _left_inverse(part)
            random = generator(step.seed, Purpose.RESIDUALS, step.index)
            mix = random.standard_normal((2, len(points)))
            # Weight the residual at each point by how strongly `then` passes that point on.
            if (weights := structure.weights) is not None:
                mix *= weights[points] / (weights.max() or 1.0)
            return points, there, np.vstack([inverse, mix - mix @ part @ inverse])

        slabs = [F, *self._readings.slabs]
        # If `then` uses only a few points, the fit includes them all.
        given = np.append(self._guard.points, structure.few_points)
        return _Fit(F, *ask_interpolation_points(step, slabs, self._n, solver, more, given)())

    def _coefficients(self, fit: _Fit, diffusion: bool) -> tuple[Array, Array | None]:
        """Return `fit.solver @ values[points]` for this process's particles, and E[z zᵀ].

        The second result, with ΔW averaged out, is None for a drift and 0 unless `diffusion`.
        """
        step, Y, piece = self._step, self._state.Y, self._piece
        values = piece.on_rows(fit.points)
        covariance = piece.covariance(fit.points) if piece.covariance and diffusion else None
        solver = piece.factor * fit.solver
        Z, products = np.empty((len(fit.solver), Y.shape[1])), np.zeros((len(fit.points),) * 2)
        width = tile_width(len(fit.points), L2_TILE, NARROWEST_FIT)
        for span in tiles(Y.shape[1], width + 32 * (width % 512 == 0)):  # see `wide.product`
            batch = _read(fit.readings, step.batch(Y, span), Y.shape[1])
            product(solver, values(batch), Y.shape[1], out=Z[:, span])
            if covariance is not None:
                products += covariance(batch)
        if piece.covariance is None:
            return Z, None
        products = self._team.sum(products)[0] / step.particles if diffusion else products
        return Z, fit.solver[:-2] @ products @ fit.solver[:-2].T


def _read(readings: list[Array], batch: Batch[Array], among: int = 0) -> Batch[list[Array]]:
    """Map the particles' coordinates to their readings at the fit's points. Local.

    `among` is the number of particles of which the batch is a tile.
    """
    y = with_ones(batch.states, readings[0].shape[1])
    return batch.at([product(read, y, among) for read in readings])


def _interpolant(solver: Array, values: OnRows, readings: list[Array]) -> Source:
    """Return the map from any particles to their coefficients. It stores no vector of length d."""
    return Product(solver, lambda batch: values(_read(readings, batch)))


def _left_inverse(part: Array) -> Array:
    """Return the pseudo-inverse of a tall matrix. Local.

    The interpolation points usually make the matrix well conditioned, so that the normal equations
    are accurate enough.
    """
    gram = part.T @ part
    factor, failed = la.lapack.dpotrf(gram)
    if failed or la.lapack.dpocon(factor, np.abs(gram).sum(axis=0).max())[0] < _LEAST_RCOND:
        return np.linalg.pinv(part)
    return la.lapack.dpotrs(factor, part.T)[0]
