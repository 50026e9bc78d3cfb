"""Evaluate probes for the fit of a piece, and measure how much their values affect the state.

A piece is a part of f dt + b dW that applies an entrywise function to linear maps of the state, and
then perhaps a linear operator `then`. A probe is a particle that is evaluated at all points of the
piece. Values v reach the state as L⁻¹ then v, where L = E − c A is the implicit operator of the
step, E the mass matrix and A the linear part of the model.

A slab is one MPI process's share of the points. All processes must call each method, unless it is
marked local, which means that it sends no message.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...base.algebra.wide import product, squared_gaps
from ...base.arrays import Array, add_product, length, squared_norms, tile_width, tiles
from ...base.costs import L2_TILE, LARGE_TILE, SHORTEST_ROW
from ...base.keyed import Normals, Purpose
from ...base.parallel.questions import Answer
from ...base.round_off import HALF_PRECISION, ROUND_OFF
from ...base.state.ensemble import State
from ...base.state.units import with_ones
from ...models.operators import Extension
from ...models.terms.protocol import Piece
from ..budget import Limits, StepBudget
from ..chosen import Chosen
from ..selection import PROBE_BATCH
from ..step import Step
from .readings import Readings

_MEASURED_ROWS = 4  # random particles whose values give the `Scale`


class Scale(NamedTuple):
    """The size of a piece's values. Squares are those after E⁻¹ `then`, unless they are plain."""

    typical: float  # the mean square of a particle's values
    units: float  # the plain mean square of the values, over `typical`
    round_off: float  # the mean square that round-off may reach
    limits: Limits


class Prober:
    """Evaluates one piece at all points. Its values are slabs, with a row for each particle."""

    def __init__(self, step: Step, state: State, piece: Piece, readings: Readings) -> None:
        self._step, self._state, self._piece, self._readings = step, state, piece, readings
        self.team, self._n = step.team, piece.structure.points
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
            readings = [product(y, read[:, span], length(mine)).T for read in slabs]
            yield span, values(batch.at(readings)).T

    def values(self, particles: Chosen) -> Array:
        """Return the slab of the particles' values. Local."""
        slab = np.empty((len(particles), length(self._readings.mine)))
        for span, tile in self._tiles(particles):
            slab[:, span] = tile
        return slab

    def residuals(self, particles: Chosen, Z: Array, F: Array) -> Array:
        """Return the slab of the particles' values minus their fit Fᵀ Z. Local.

        F is the slab of the fit's basis, and Z has a column of coefficients for each particle.
        """
        values = self.values(particles)
        add_product(values, -Z.T, F)
        return values

    def errors(self, particles: Chosen, Z: Array, F: Array, enough: Array) -> Array:
        """Return this process's summand of the square of each of the `residuals`, in the state.

        That is the bound of `_squares`, with `enough` given for each particle.
        """
        errors = np.zeros(len(particles))
        if self._keeps_norms:
            for span, tile in self._tiles(particles):
                errors += squared_gaps(tile, product(Z.T, F[:, span], F.shape[1]))
            return errors
        for span in tiles(len(particles), max(PROBE_BATCH, LARGE_TILE * self.team.size // self._n)):
            slab = self.residuals(particles[span], Z[:, span], F)
            errors[span] = self._squares(slab, enough[span])
        return errors

    def _squares(self, slab: Array, enough: Array | None = None) -> Array:
        """Return this process's summand of ‖E⁻¹ then v‖² for each row v of the slab.

        For a dissipative A, this bounds ‖L⁻¹ then v‖². The bound can be far too large, since a
        derivative magnifies the rough parts that L⁻¹ damps. So where it exceeds `enough`, a solve
        gives the value itself.
        """
        team, then, mass, step = self.team, self._then, self._mass, self._step
        if self._keeps_norms:
            return squared_norms(slab)
        vectors, sizes = team.to_vectors(slab, self._n), np.zeros(len(slab))
        share = team.share(len(slab))
        for span in tiles(len(vectors), tile_width(step.model.dimension, least=8)):
            part = vectors[span] if then is None else then.of_rows(vectors[span])
            with team.clock("solves"):
                found = squared_norms(part if mass is None else mass.solve(part))
            if enough is not None and step.rule.solves:
                large = np.flatnonzero((found > enough[share][span]) & np.isfinite(found))
                found[large] = squared_norms(step.solve(part[large]))
            sizes[share][span] = found
        return sizes

    def ask_scale(self, random: Array, budget: StepBudget) -> Answer[Scale]:
        """Start computing the size of the values, and the thresholds of the tests.

        `random` is the slab of the values of a few random particles.
        """
        # Each row costs a product with `then`, and a rough size will do, so few are measured.
        count, mean = min(len(random), _MEASURED_ROWS), random.mean(axis=0)
        plain = squared_norms(random[:count]).mean()
        if self._keeps_norms:
            scatter = squared_gaps(random[:count], np.broadcast_to(mean, (count, len(mean))))
            squares = np.r_[np.full(count, plain), scatter]
        else:
            rows = [random[:count], random[:count] - mean]
            # Like a derivative, `then` may magnify round-off, which is rough from point to point.
            # Measure that on values that are multiplied by white noise.
            if self._then is not None:
                noise = Normals(self._step.seed, Purpose.RESIDUALS, 0, 1, self._n)
                rows.append(random[:1] * noise.span(self._readings.mine))
            squares = self._squares(np.vstack(rows))

        def scale(plain: Array, squares: Array) -> Scale:
            typical, scatter = (float(part.mean()) for part in np.split(squares[: 2 * count], 2))
            rough = float(squares[2 * count :].sum())
            # No test may ask for less error than round-off causes; the factor 100 is a margin.
            round_off = (100 * ROUND_OFF) ** 2 * max(typical, rough)
            # The variance of the state in the units of the values, which the step multiplies by
            # `factor`, plus the variance of the values themselves.
            variance = self._state.moments.variance / self._piece.factor**2 + scatter
            # If `then` annihilates the values, as a derivative does a constant, only round-off
            # is left to tell how it passes other directions on.
            passed_on = max(typical, HALF_PRECISION * rough)
            units = float(plain) / passed_on if passed_on else 0.0
            limits = budget.limits(variance, round_off)
            return Scale(typical, 1.0 if self._keeps_norms else units, round_off, limits)

        return self.team.ask_sum(scale, plain, squares)
