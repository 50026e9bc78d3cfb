"""Fit a cross approximation Fᵀ Z to one piece of a term, and test it, in every step.

A piece is a part of f dt + b dW that applies an entrywise function to readings, which are linear
maps of the state, and then perhaps a linear operator `then`. A probe is a particle that is
evaluated at all points. The values of a sample of probes give the basis F. The values of all
particles at a few interpolation points give the coefficients Z, by least squares. Other probes test
the fit: random particles, extreme ones, and those with the largest least-squares residual. Probes
that fail join the sample, and the fit is repeated.

The ensemble is X = UᵀY, so a column y of Y holds a particle's coordinates in the basis U. A slab is
one MPI process's share of the columns of an array. All processes must call the methods of `Fitter`;
a function marked local sends no message.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.linalg as la

from ...base.algebra.qr import ask_spectrum
from ...base.arrays import Array, Indices, tile_width, tiles
from ...base.costs import L2_TILE, NARROWEST_FIT
from ...base.keyed import Purpose, generator
from ...base.round_off import SAFE_ROUND_OFF
from ...base.state.ensemble import State
from ...base.state.units import with_ones
from ...models.terms.protocol import Batch, OnRows, Piece
from ..budget import Limits, StepBudget
from ..chosen import Chosen
from ..particle_map import Product, Source
from ..residuals import largest_residuals
from ..selection import PROBE_BATCH, ask_interpolation_points
from ..step import Step
from ..sweep import Factor
from ..unusual import extremes
from .guard import Guard
from .prober import Prober
from .readings import Readings

_MAX_FIT_ATTEMPTS = 4  # after this many failed fits of a piece, the step is evaluated exactly
# A direction with more than this share of the sample's sum of squares is kept, whatever the budget.
_LARGEST_CUT = 1e-8
_LARGEST_UNTESTED_CUT = 1e-7  # the same for `untested_factor`, whose error is corrected later
# Below this reciprocal condition number the normal equations lose too many digits; an SVD is used.
_LEAST_RCOND = 1e-5
# The number of extra random points for each interpolation point. They make the fit a least-squares
# problem, whose residual shows which particles are fitted worst.
_OVERSAMPLING = 0.5
_QUICK_OVERSAMPLING = 0.125  # for a first fit whose sample already includes the extreme particles


@dataclass(frozen=True)
class _Fit:
    """A basis for the piece's values, and the means to compute any particle's coefficients."""

    basis: Array  # the slab of F, orthonormal rows
    points: Indices  # where every particle is evaluated
    readings: list[Array]  # for each reading, the matrix that maps y to its values at `points`
    # Z = solver[:-2] @ values[points]. The last two rows give random combinations of the
    # least-squares residual, from which its norm is estimated.
    solver: Array


def _sample_size(state: State, piece: Piece) -> int:
    """Return the number of random particles in the first sample."""
    return 2 * state.rank + 4 + piece.noises


def random_count(state: State, piece: Piece) -> int:
    """Return how many random particles a fit may need for its sample and all its tests. Local."""
    return _sample_size(state, piece) + _MAX_FIT_ATTEMPTS * PROBE_BATCH


class Fitter:
    """Fits one piece in one step. Afterwards `grew` says whether the sample had to be enlarged.

    `guard` has the points that every fit must include, and the extreme particles to test it on.
    """

    def __init__(
        self, step: Step, state: State, piece: Piece, readings: Readings, guard: Guard
    ) -> None:
        self._step, self._state, self._piece, self._guard = step, state, piece, guard
        self._team, self._n, self._readings = step.team, piece.structure.points, readings
        self._probes = Prober(step, state, piece, readings)
        self.grew = False

    def factor(self, random: Chosen, budget: StepBudget, diffusion: bool) -> Factor | None:
        """Return the piece as a low-rank factor, or None if every fit fails or one is not finite.

        `random` holds the random particles for the sample and the tests. `diffusion` asks for
        E[z zᵀ] of a noise as well, where z is a column of Z.
        """
        step, Y, guard, probes = self._step, self._state.Y, self._guard, self._probes
        piece, unusual = self._piece, guard.unusual
        size = _sample_size(self._state, piece)
        used = random[:size]
        if guard.ahead:
            used += unusual().without(used)
        sample = probes.values(used)
        thresholds = probes.ask_limits(sample[:PROBE_BATCH], budget)

        for attempt in range(_MAX_FIT_ATTEMPTS):
            spectrum, (typical, limits) = ask_spectrum(self._team, sample), thresholds()
            quick = guard.ahead and attempt == 0
            least = limits.fit_coarse_cut if quick or attempt == 1 else limits.fit_cut
            # Express the threshold `least` as a share of the sample's sum of squares. `typical` is
            # the mean square of one particle's values.
            negligible = min(least / (typical or 1) / max(size, len(sample)), _LARGEST_CUT)
            fit = self._fit(probes.basis(sample, spectrum(), negligible, least, quick), quick)
            coefficients, covariance = self._coefficients(fit, diffusion)
            # Extreme particles that are in the sample cannot test the fit. To make up for them,
            # test more of the particles with the largest residuals.
            count = PROBE_BATCH * (1 + 2 * quick)
            residual, worst = largest_residuals(step, Y, coefficients[-2:], count)()
            if not np.isfinite(residual):
                return None
            fresh = random[size + attempt * PROBE_BATCH :][:PROBE_BATCH].without(used)
            tested = fresh + (unusual() + worst).distinct().without(used + fresh)
            if not len(tested):  # the sample holds the whole ensemble, or all particles are alike
                tested = used
            solver, values = fit.solver[:-2], piece.on_rows(fit.points)
            Z = _interpolant(solver, values, fit.readings)(step.batch_of(tested))
            judge = partial(_failures, len(fresh), limits, piece.factor * Z[:, 0])
            failed, usual = self._team.ask_sum(judge, probes.errors(tested, Z, fit.basis))()
            if not len(failed):
                del sample  # free it before the solve, as a run's memory use peaks here
                return self._as_factor(piece, fit, coefficients, usual, covariance)
            del fit, coefficients
            self.grew = True
            added = tested[failed[:size]]
            used, sample = used + added, np.vstack([sample, probes.values(added)])
            # The next fit is tested on the most extreme particles that are not in the sample.
            unusual = extremes(step, Y, guard.directions, used.indices)
        return None

    def untested_factor(
        self, sampled: Chosen, budget: StepBudget, most: int, piece: Piece
    ) -> Factor:
        """Return a factor of at most `most` rows from the particles `sampled`, with no test.

        The factor's source evaluates `piece`. Unlike the fitter's own, that may raise an error, so
        that the caller can find the particle at fault.
        """
        sample = self._probes.values(sampled)
        thresholds = self._probes.ask_limits(sample[:PROBE_BATCH], budget)
        spectrum, (typical, limits) = ask_spectrum(self._team, sample)(), thresholds()
        if spectrum.shares.any():
            negligible = np.clip(
                limits.fit_mean / (typical or 1), SAFE_ROUND_OFF, _LARGEST_UNTESTED_CUT
            )
            basis = spectrum.leading(most).directions(sample, float(negligible))
        else:  # the piece is 0 on the sample, and any one direction will do
            basis = self._probes.basis(sample, spectrum, 0.0, 0.0, quick=False)
        fit = self._fit(basis, quick=False)
        coefficients, covariance = self._coefficients(fit, diffusion=False)
        (mean,) = self._team.sum(coefficients[:-2].sum(axis=1) / self._step.particles)
        return self._as_factor(piece, fit, coefficients, mean, covariance)

    def _as_factor(
        self, piece: Piece, fit: _Fit, coefficients: Array, typical: Array, covariance: Array | None
    ) -> Factor:
        then = piece.structure.then
        slab = fit.basis if then is None else self._step.solve_slab(fit.basis, first=then)
        values = piece.on_rows(fit.points)
        source = _interpolant(piece.factor * fit.solver[:-2], values, fit.readings)
        return Factor(slab, coefficients[:-2], typical, source, covariance, solved=bool(then))

    def _fit(self, F: Array, quick: bool) -> _Fit:
        """Choose the points for the basis F, and set up the least-squares solver on them.

        If `quick`, fewer random points are added, because the guard's points take their place.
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
        more = _QUICK_OVERSAMPLING if quick else _OVERSAMPLING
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
        for span in tiles(Y.shape[1], tile_width(len(fit.points), L2_TILE, NARROWEST_FIT)):
            batch = _read(fit.readings, step.batch(Y, span))
            np.matmul(solver, values(batch), out=Z[:, span])
            if covariance is not None:
                products += covariance(batch)
        if piece.covariance is None:
            return Z, None
        products = self._team.sum(products)[0] / step.particles if diffusion else products
        return Z, fit.solver[:-2] @ products @ fit.solver[:-2].T


def _read(readings: list[Array], batch: Batch[Array]) -> Batch[list[Array]]:
    """Map the particles' coordinates to their readings at the fit's points. Local."""
    y = with_ones(batch.states, readings[0].shape[1])
    return batch.at([read @ y for read in readings])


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


def _failures(random: int, limits: Limits, Z: Array, errors: Array) -> tuple[Indices, Array]:
    """Return the positions of the tested particles that must join the sample, worst first.

    `errors` holds their squared errors, and its first `random` entries belong to random particles.
    Z, the coefficients of one particle, is returned unchanged, so that the same broadcast gives
    every process the same typical value.
    """
    failed = errors > limits.fit_particle
    if random and errors[:random].mean() > limits.fit_mean:
        failed |= errors > limits.fit_mean
    return np.argsort(-errors, kind="stable")[: np.count_nonzero(failed)], Z
