"""A cross approximation of each nonlinear term, checked in every step. All collective.

A few probes give a basis F of the term's values. A few points, evaluated for all particles, give
its coefficients Z. Other probes test the fit: random ones, the extreme ones, and those that it
suits least at its points.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...base.algebra.qr import parallel_qr, principal_axes
from ...base.arrays import Array, Indices, add_product, length, squared_norms, tile_width, tiles
from ...base.errors import NotFiniteError
from ...base.keyed import Purpose, generator
from ...base.state.ensemble import State
from ...models.operators import Extension
from ...models.terms.protocol import OnRows, Piece
from ..request import Request
from ..residuals import largest_residuals
from ..selection import BATCH, extremes, random_particles, telling_rows
from ..step import Step
from ..thin.sweep import Factor
from .guard import Guard, guards
from .readings import Readings

_ROUNDS = 4  # fits of a term before the step is evaluated exactly
# Squared residuals that pass, as shares of the step's allowance: the mean over random particles,
# and that of any one particle.
_TYPICAL, _WORST = 0.05, 1.0
# The same share for a direction that the basis leaves out. A sample that has the extreme
# particles in it mostly holds far more than the test needs, so its first fit is cut harder.
_NEGLIGIBLE, _SPARE = 1e-5, 1e-2
_ROUND_OFF = 1e-14
_TESTED_AT_ONCE = 1 << 22  # numbers on a process


def sampled_factors(
    step: Step, state: State, request: Request, forgiving: bool
) -> list[Factor] | None:
    """The nonlinear terms in thin factors, or None if the step has to be exact.

    If `forgiving`, that is also so where a term raises an error or is not finite.
    """
    terms = [term.pieces(request.stage) for term in step.model.nonlinear]
    allowance = request.growth.allowance / sum(map(len, terms))
    factors, grew = [], False
    try:
        readings = [Readings(step, state, pieces[0].structure) for pieces in terms]
        for pieces, read, guard in zip(terms, readings, guards(step, state, readings), strict=True):
            for piece in map(_forgiving, pieces) if forgiving else pieces:
                fitter = _Fitter(step, state, piece, read)
                if (found := fitter.factor(guard, allowance, request.wanted.diffusion)) is None:
                    return None
                factors.append(found)
                grew |= fitter.grew
    except NotFiniteError:
        if not forgiving:
            raise
        return None  # the exact step says so, if the model is at fault
    step.events["grew"] += grew
    return factors


def _forgiving(piece: Piece) -> Piece:
    """With NaN where it would raise. The next sum then tells every process. Local."""

    def guarded(on_rows: Callable[[Any], OnRows], axis: int) -> Callable[[Any], OnRows]:
        def bound(rows: Any) -> OnRows:
            values = on_rows(rows)

            def attempt(readings: list[Array], dW: Array) -> Array:
                try:
                    return values(readings, dW)
                except Exception:
                    return np.full((len(readings[0]), readings[0].shape[axis]), np.nan)

            return attempt

        return bound

    spread = piece.spread and guarded(piece.spread, 0)
    return replace(piece, on_rows=guarded(piece.on_rows, 1), spread=spread)


@dataclass(frozen=True)
class _Fit:
    basis: Array  # the slab of F, orthonormal rows
    points: Indices
    readings: list[Array]  # at those points, as matrices that multiply y
    solver: Array  # Z = solver @ values[points]; two more rows read the fit's residual there


class _Fitter:
    """For one piece in one step."""

    def __init__(self, step: Step, state: State, piece: Piece, readings: Readings) -> None:
        self._step, self._state, self._piece, self._readings = step, state, piece, readings
        self._team, self._n, self._then = step.team, piece.structure.points, piece.structure.then
        self.grew = False

    def factor(self, guard: Guard, allowance: float, diffusion: bool) -> Factor | None:
        """The piece from a fit that passes its test; None if the sample cannot do it."""
        step, team = self._step, self._team
        size = 2 * self._state.rank + 4 + self._piece.noises
        order = random_particles(step, size + _ROUNDS * BATCH)
        used, unusual = order[:size], guard.unusual
        if len(guard.sampled):
            used = order[: max(BATCH, size // 2)]
            used = np.concatenate([used, np.setdiff1d(guard.sampled, used)])
        sample = self._probe(used)
        sizes = self._sizes(np.vstack([sample[:BATCH], sample[:BATCH] - sample[:BATCH].mean(0)]))
        typical, scatter = (float(part.mean()) for part in np.split(sizes, 2))
        allowed = allowance * (self._state.moments.variance + scatter)
        allowed = max(allowed, (100 * _ROUND_OFF) ** 2 * typical)

        for attempt in range(_ROUNDS):
            least = allowed * (_SPARE if attempt == (not len(guard.sampled)) else _NEGLIGIBLE)
            negligible = min(least / (typical or 1) / max(size, len(sample)), 1e-8)
            fit = self._fit(self._basis(sample, negligible, least), guard.points)
            random = np.setdiff1d(order[size + attempt * BATCH :][:BATCH], used)
            coefficients, spread = self._coefficients(fit, diffusion)
            residual, worst = largest_residuals(step, coefficients[-2:], BATCH)
            if not np.isfinite(residual):
                return None
            suspects = np.union1d(unusual, worst)
            tested = np.concatenate([random, np.setdiff1d(suspects, np.union1d(used, random))])
            if not len(tested):  # a small ensemble is all in the sample, or all alike
                tested = used
            errors, Z = self._test(fit, tested)
            failed = team.decide(_failures, errors, len(random), allowed)
            if not len(failed):
                del sample  # the long vectors are the peak of a run's memory
                slab = step.solve_slab(fit.basis, first=self._then)
                return Factor(slab, coefficients[:-2], Z, spread)
            del fit
            self.grew = True
            added = tested[failed[:size]]
            used, sample = np.union1d(used, added), np.vstack([sample, self._probe(added)])
            unusual = extremes(step, self._state, guard.directions, used)
        return None

    def _test(self, fit: _Fit, particles: Indices) -> tuple[Array, Array]:
        """The squared residual of each particle, and the coefficients of a typical one."""
        errors, width = np.empty(len(particles)), _TESTED_AT_ONCE * self._team.size // self._n
        for span in reversed([*tiles(len(particles), max(BATCH, width))]):  # the first is random
            values = self._probe(particles[span])
            Z = fit.solver[:-2] @ self._team.pick(values, self._n, fit.points).T
            add_product(values, -Z.T, fit.basis)
            errors[span] = self._sizes(values)
        return errors, Z[:, 0]

    def _probe(self, particles: Indices) -> Array:
        """The slab of the values for these particles, one to a row."""
        step, state, mine = self._step, self._state, self._readings.mine
        y = state.with_ones(self._team.pick(state.Y, step.particles, particles))
        dW, slab = step.dW_of(particles), np.empty((len(particles), length(mine)))
        for span in tiles(slab.shape[1], max(1024, (1 << 16) // len(particles))):
            values = self._piece.on_rows(slice(mine.start + span.start, mine.start + span.stop))
            slab[:, span] = values([read[:, span].T @ y for read in self._readings.slabs], dW).T
        return slab

    def _sizes(self, slab: Array) -> Array:
        """Squared norms of E⁻¹ then v. For a dissipative A they bound those of L⁻¹ then v."""
        team, then, mass = self._team, self._then, self._step.model.linear.mass_solver
        if mass is None and isinstance(then, Extension | None):
            return team.sum(squared_norms(slab))[0]
        vectors, sizes = team.to_vectors(slab, self._n), np.zeros(len(slab))
        mine = sizes[team.share(len(slab))]
        for span in tiles(len(vectors), tile_width(self._step.model.dimension, least=8)):
            part = vectors[span] if then is None else then.of_rows(vectors[span])
            with team.clock("solves"):
                mine[span] = squared_norms(part if mass is None else mass.solve(part))
        return team.sum(sizes)[0]

    def _basis(self, sample: Array, negligible: float, least: float) -> Array:
        """The slab of the sample's directions that matter.

        Those have more than the `negligible` share of its square sum, or a square above `least`
        after `then`, which may magnify weak directions as a derivative does.
        """
        team, qr = self._team, parallel_qr(self._team, sample)

        def spectrum() -> tuple[Array, Array, int]:
            axes, values = principal_axes(qr.R)
            shares = values**2 / (values @ values or 1.0)
            strong = max(1, int(np.sum(shares > max(_ROUND_OFF**2, negligible))))
            real = max(strong, int(np.sum(shares > _ROUND_OFF**2)))
            kept = strong if isinstance(self._then, Extension | None) else real
            return axes[:kept], values[strong:kept], strong

        with team.clock("qr"):
            axes, weak, strong = team.decide(spectrum)
            F = qr.rows(axes)
        if not len(weak):
            return F
        felt = np.flatnonzero(team.agree(weak**2 * self._sizes(F[strong:]) > least))
        return F[: strong + felt.max(initial=-1) + 1]

    def _fit(self, F: Array, more_points: Indices) -> _Fit:
        step, team, readings = self._step, self._team, self._readings
        points = np.union1d(telling_rows(step, F, readings.mine, self._n, more=0.5), more_points)
        part, *there = (rows.T for rows in team.pick_each([F, *readings.slabs], self._n, points))

        def solver() -> Array:
            random = generator(step.seed, Purpose.RESIDUALS, step.index)
            inverse, mix = np.linalg.pinv(part), random.standard_normal((2, len(points)))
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


def _failures(errors: Array, random: int, allowed: float) -> Indices:
    """The tested particles to add to the sample, worst first. The random ones lead `errors`."""
    failed = errors > _WORST * allowed
    if random and errors[:random].mean() > _TYPICAL * allowed:
        failed |= errors > _TYPICAL * allowed
    return np.argsort(-errors, kind="stable")[: np.count_nonzero(failed)]
