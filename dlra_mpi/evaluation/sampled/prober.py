"""Evaluate probes for the fit of a piece, and measure how much their values affect the state.

A piece is a part of f dt + b dW that applies an entrywise function to linear maps of the state, and
then perhaps a linear operator `then`. A probe is a particle that is evaluated at all points of the
piece. Values v reach the state as L⁻¹ then v, where L = E − c A is the implicit operator of the
step, E the mass matrix and A the linear part of the model.

A slab is one MPI process's share of the points. All processes must call each method, unless it is
marked local, which means that it sends no message.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...base.algebra.qr import Spectrum, parallel_qr, principal_axes
from ...base.algebra.wide import squared_gaps
from ...base.arrays import Array, add_product, length, squared_norms, tile_width, tiles
from ...base.costs import L2_TILE, LARGE_TILE, SHORTEST_ROW
from ...base.keyed import Normals, Purpose
from ...base.parallel.questions import Answer
from ...base.round_off import ROUND_OFF
from ...base.state.ensemble import State
from ...base.state.units import with_ones
from ...models.operators import Extension
from ...models.terms.protocol import Piece
from ..budget import Limits, StepBudget
from ..chosen import Chosen
from ..selection import PROBE_BATCH
from ..step import Step
from .readings import Readings


class Prober:
    """Evaluates one piece at all points. Its values are slabs, with a row for each particle."""

    def __init__(self, step: Step, state: State, piece: Piece, readings: Readings) -> None:
        self._step, self._state, self._piece, self._readings = step, state, piece, readings
        self._team, self._n = step.team, piece.structure.points
        # `then` and E⁻¹ change the norm of values on their way into the state. Drop them if they
        # cancel each other, or if there is no E and `then` only pads with zeros.
        self._then, self._mass = piece.structure.then, step.model.linear.mass_solver
        if self._then is not None and step.model.linear.is_mass(self._then):
            self._then = self._mass = None
        elif self._mass is None and isinstance(self._then, Extension):
            self._then = None

    @property
    def _keeps_norms(self) -> bool:
        """Whether the product E⁻¹ `then` keeps norms, so that it need not be applied. Local."""
        return self._mass is None and self._then is None

    def _tiles(self, particles: Chosen) -> Iterator[tuple[slice, Array]]:
        """Yield the particles' values on this process's points, in cache-sized ranges. Local."""
        mine, slabs = self._readings.mine, self._readings.slabs
        y, batch = with_ones(particles.Y, self._state.rows).T, self._step.batch_of(particles)
        for span in tiles(length(mine), tile_width(len(particles), L2_TILE, SHORTEST_ROW)):
            values = self._piece.on_rows(slice(mine.start + span.start, mine.start + span.stop))
            yield span, values(batch.at([(y @ read[:, span]).T for read in slabs])).T

    def values(self, particles: Chosen) -> Array:
        """Return the slab of the particles' values. Local."""
        slab = np.empty((len(particles), length(self._readings.mine)))
        for span, tile in self._tiles(particles):
            slab[:, span] = tile
        return slab

    def errors(self, particles: Chosen, Z: Array, F: Array) -> Array:
        """Return this process's summand of each particle's squared error in the fit Fᵀ Z.

        F is the slab of the fit's basis, and Z has a column of coefficients for each particle. The
        error is measured in the state, as in `_squares`.
        """
        errors = np.zeros(len(particles))
        if self._keeps_norms:
            for span, tile in self._tiles(particles):
                errors += squared_gaps(tile, Z.T @ F[:, span])
            return errors
        for span in tiles(
            len(particles), max(PROBE_BATCH, LARGE_TILE * self._team.size // self._n)
        ):
            values = self.values(particles[span])
            add_product(values, -Z[:, span].T, F)
            errors[span] = self._squares(values)
        return errors

    def _squares(self, slab: Array) -> Array:
        """Return this process's summand of ‖E⁻¹ then v‖² for each row v of the slab.

        For a dissipative A, this bounds ‖L⁻¹ then v‖².
        """
        team, then, mass = self._team, self._then, self._mass
        if self._keeps_norms:
            return squared_norms(slab)
        vectors, sizes = team.to_vectors(slab, self._n), np.zeros(len(slab))
        mine = sizes[team.share(len(slab))]
        for span in tiles(len(vectors), tile_width(self._step.model.dimension, least=8)):
            part = vectors[span] if then is None else then.of_rows(vectors[span])
            with team.clock("solves"):
                mine[span] = squared_norms(part if mass is None else mass.solve(part))
        return sizes

    def ask_limits(self, random: Array, budget: StepBudget) -> Answer[tuple[float, Limits]]:
        """Start computing the mean squared norm of the values, and the thresholds of the tests.

        `random` is the slab of the values of a few random particles. Call the returned object to
        get the two results.
        """
        mean, count = np.broadcast_to(random.mean(axis=0), random.shape), len(random)
        scatter = squared_gaps(random, mean) if self._keeps_norms else self._squares(random - mean)
        parts = [self._squares(random), scatter]
        # Like a derivative, `then` may magnify round-off, which is rough from point to point.
        # Measure that on values that are multiplied by white noise.
        if self._then is not None:
            rough = Normals(self._step.seed, Purpose.RESIDUALS, 0, 1, self._n)
            parts.append(self._squares(random[:1] * rough.span(self._readings.mine)))

        def limits(values: Array, scatter: Array, rough: Any = ()) -> tuple[float, Limits]:
            typical = float(values.sum()) / count
            # No test may ask for less error than round-off causes; the factor 100 is a margin.
            round_off = (100 * ROUND_OFF) ** 2 * max([typical, *rough])
            # The variance of the state in the units of the values, which the step multiplies by
            # `factor`, plus the variance of the values themselves.
            variance = (
                self._state.moments.variance / self._piece.factor**2 + float(scatter.sum()) / count
            )
            return typical, budget.limits(variance, round_off)

        return self._team.ask_sum(limits, *parts)

    def basis(
        self, sample: Array, spectrum: Spectrum, negligible: float, least: float, quick: bool
    ) -> Array:
        """Return the slab of a basis of the sample, with orthonormal or nearly orthonormal rows.

        A direction is kept if it has more than the share `negligible` of the sample's sum of
        squares. The operator `then` may magnify a weaker direction, so that one is also kept if its
        square exceeds `least` after `then`. Such weak directions need a QR factorisation to be
        accurate. If `quick`, they may come from `spectrum`, which rests on the Gramian, instead.
        """
        team, floor = self._team, negligible if self._then is None else 0.0
        # The Gramian resolves a direction only if its share is well above round-off.
        if (quick or floor) and negligible > 100 * ROUND_OFF and spectrum.shares.any():
            with team.clock("qr"):
                F = spectrum.directions(sample, max(floor, ROUND_OFF))
            values = spectrum.values[: len(F)]
        else:
            F, values = self._by_qr(sample, max(floor, ROUND_OFF**2))
        if self._then is None:
            return F
        strong = team.decide(
            lambda: max(1, int(np.sum(values**2 > negligible * (values @ values))))
        )
        if strong == len(F):
            return F

        def count_magnified(sizes: Array) -> int:
            """Count the weak directions up to the last one that exceeds `least` after `then`."""
            return int(np.flatnonzero(values[strong:] ** 2 * sizes > least).max(initial=-1)) + 1

        return F[: strong + team.ask_sum(count_magnified, self._squares(F[strong:]))()]

    def _by_qr(self, sample: Array, least: float) -> tuple[Array, Array]:
        """Return the sample's leading singular vectors and values, accurate to round-off.

        They are those with more than the share `least` of the sum of squares, and at least one.
        """
        qr = parallel_qr(self._team, sample)

        def leading() -> tuple[Array, Array]:
            axes, values = principal_axes(qr.R)
            kept = max(1, int(np.sum(values**2 > least * (values @ values))))
            return axes[:kept], values[:kept]

        with self._team.clock("qr"):
            axes, values = self._team.decide(leading)
            return qr.rows(axes), values
