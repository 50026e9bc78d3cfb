"""Sampled evaluation: a cross approximation of each nonlinear term, checked in every step.

A few whole particles give a basis F of the term. A few rows, evaluated for all particles, give
its coefficients Z. Other whole particles test the fit: random ones, the extreme ones, and those
that it suits least at its rows.
"""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array, Indices, add_product, dense, squared_norms, tile_width, tiles
from ..base.errors import NotFiniteError
from ..base.keyed import Purpose, generator
from ..base.qr import parallel_qr, principal_axes
from ..models.noise import ScaledNoise
from .local_terms import LocalTerm, forgiving, local_terms, marked_rows
from .probes import BATCH, random_particles
from .selection import extremes, lookouts, telling_cells, telling_rows
from .step import State, Step
from .sweep import Request
from .thin import Factor
from .watch import strays

_ROUNDS = 4  # fits of a term before the step is evaluated exactly
# Squared residuals that pass, as shares of the step's allowance: the mean over random particles,
# and that of any one particle.
_TYPICAL, _WORST = 0.05, 1.0
_NEGLIGIBLE = 1e-5  # the same share for a direction that the basis leaves out
_ROUND_OFF = 1e-14


@dataclass(frozen=True)
class _Fit:
    basis: Array  # the slab of F, orthonormal rows
    rows: Indices
    solver: Array  # Z = solver @ values[rows]; two more rows read the fit's residual there


class _Sampler:
    """The sampled terms of one step. Every method is collective."""

    def __init__(self, step: Step, state: State, allowance: float) -> None:
        self.step, self.state, self.allowance = step, state, allowance
        self.team, self.d = step.team, step.sde.dimension
        self.basis = state.with_offset()
        cells = telling_cells(step, state, more=0)
        if "marked" not in step.cache:
            step.cache["marked"] = marked_rows(step.sde)
        self.cells = np.union1d(cells, step.cache["marked"])
        self.directions = lookouts(step, state, self.cells)
        self.unusual = extremes(step, state, self.directions, np.zeros(0, np.int64))
        self.grew = False

    def pad(self, y: Array) -> Array:
        return y if self.state.offset is None else np.vstack([y, np.ones(y.shape[1])])

    def whole(self, term: LocalTerm, particles: Indices) -> Array:
        """The slab of the term for these particles, one to a row."""
        y = self.pad(self.team.pick(self.state.Y, self.step.particles, particles))
        dW, mine = self.step.dW_of(particles), self.team.share(self.d)
        slab = np.empty((len(particles), mine.stop - mine.start))
        for span in tiles(slab.shape[1], max(1024, (1 << 16) // len(particles))):
            rows = slice(mine.start + span.start, mine.start + span.stop)
            slab[:, span] = term.increment(self.basis, rows)(y, dW).T
        return slab

    def sizes(self, slab: Array) -> Array:
        """Squared norms of E⁻¹ v. For a dissipative A they bound those of L⁻¹ v."""
        mass = self.step.sde._mass_solver
        if mass is None:
            return self.team.sum(squared_norms(slab))[0]
        vectors, sizes = self.team.to_vectors(slab, self.d), np.zeros(len(slab))
        with self.team.clock("solves"):
            sizes[self.team.share(len(slab))] = squared_norms(mass.solve(vectors))
        return self.team.sum(sizes)[0]

    def fit(self, sample: Array, negligible: float) -> _Fit:
        """`negligible` is the share of the sample's square sum that a direction must exceed."""
        qr = parallel_qr(self.team, sample)

        def strong() -> Array:
            axes, values = principal_axes(qr.R)
            cut = max(_ROUND_OFF**2, negligible) * (values @ values)
            return axes[: max(1, np.count_nonzero(values**2 > cut))]

        with self.team.clock("qr"):
            F = qr.rows(self.team.decide(strong))
        rows = np.union1d(telling_rows(self.step, F, more=0.5), self.cells)
        part = self.team.pick(F, self.d, rows).T

        def solver() -> Array:
            random = generator(self.step.seed, Purpose.WATCH, self.step.index)
            inverse, mix = np.linalg.pinv(part), random.standard_normal((2, len(rows)))
            return np.vstack([inverse, mix - mix @ part @ inverse])

        return _Fit(F, rows, self.team.decide(solver))

    def factor(self, term: LocalTerm, diffusion: bool) -> Factor | None:
        """The term from a fit that passes its test; None if the sample cannot do it."""
        step, team = self.step, self.team
        size = 2 * self.state.rank + 4 + (0 if term.scale is None else step.sde._noises)
        order = random_particles(step, size + _ROUNDS * BATCH)
        used, unusual = order[:size], self.unusual
        sample = self.whole(term, used)
        sizes = self.sizes(np.vstack([sample[:BATCH], sample[:BATCH] - sample[:BATCH].mean(0)]))
        typical, scatter = (float(part.mean()) for part in np.split(sizes, 2))
        allowed = self.allowance * (self.state.moments.variance + scatter)
        allowed = max(allowed, (100 * _ROUND_OFF) ** 2 * typical)
        negligible = min(_NEGLIGIBLE * allowed / (typical or 1) / size, 1e-8)

        for attempt in range(_ROUNDS):
            fit = self.fit(sample, negligible)
            random = np.setdiff1d(order[size + attempt * BATCH :][:BATCH], used)
            readings, spread = self.coefficients(term, fit, diffusion)
            residual, worst = strays(step, readings[-2:], BATCH)
            if not np.isfinite(residual):
                return None
            suspects = np.union1d(unusual, worst)
            tested = np.concatenate([random, np.setdiff1d(suspects, np.union1d(used, random))])
            if not len(tested):  # a small ensemble is all in the sample, or all alike
                tested = used
            values = self.whole(term, tested)
            Z = fit.solver[:-2] @ team.pick(values, self.d, fit.rows).T
            add_product(values, -Z.T, fit.basis)
            errors = self.sizes(values)
            failed = team.decide(_failures, errors, len(random), allowed)
            if not len(failed):
                return Factor(step.solve_slab(fit.basis), readings[:-2], Z[:, 0], spread)
            self.grew = True
            added = tested[failed[:size]]
            used, sample = np.union1d(used, added), np.vstack([sample, self.whole(term, added)])
            unusual = extremes(step, self.state, self.directions, used)
        return None

    def coefficients(
        self, term: LocalTerm, fit: _Fit, diffusion: bool
    ) -> tuple[Array, Array | None]:
        """`solver @ values[rows]` for this process's particles, and the spread of a noise."""
        step, Y = self.step, self.state.Y
        values = term.increment(self.basis, fit.rows)
        scale = term.scale(self.basis, fit.rows) if term.scale and diffusion else None
        Z, products = np.empty((len(fit.solver), Y.shape[1])), np.zeros((len(fit.rows),) * 2)
        for span in tiles(Y.shape[1], tile_width(len(fit.rows), 1 << 15, least=128)):
            y, dW = self.pad(Y[:, span]), step.dW(span)
            np.matmul(fit.solver, values(y, dW), out=Z[:, span])
            if scale is not None:
                g = scale(y, dW)
                products += g @ g.T
        spread = None
        if term.scale is not None:
            assert isinstance(step.sde.noise, ScaledNoise)
            B = dense(step.sde.noise.B[fit.rows])
            products = self.team.sum(products)[0] / step.particles if diffusion else products
            spread = step.dt * fit.solver[:-2] @ (products * (B @ B.T)) @ fit.solver[:-2].T
        return Z, spread


def _failures(errors: Array, random: int, allowed: float) -> Indices:
    """The tested particles to add to the sample, worst first. The random ones lead `errors`."""
    failed = errors > _WORST * allowed
    if random and errors[:random].mean() > _TYPICAL * allowed:
        failed |= errors > _TYPICAL * allowed
    return np.argsort(-errors, kind="stable")[: np.count_nonzero(failed)]


def sampled_factors(step: Step, state: State, request: Request) -> list[Factor] | None:
    """The nonlinear terms in thin factors, or None if the step has to be exact. Collective."""
    terms = local_terms(step, request.correction(step, state))
    if not terms:
        return []
    sampler = _Sampler(step, state, request.allowance / len(terms))
    factors = []
    for term in terms:
        try:
            found = sampler.factor(forgiving(term) if request.optional else term, request.diffusion)
        except NotFiniteError:
            if not request.optional:
                raise
            found = None  # the exact step says so, if the model is at fault
        if found is None:
            return None
        factors.append(found)
    step.events["grew"] += sampler.grew
    return factors
