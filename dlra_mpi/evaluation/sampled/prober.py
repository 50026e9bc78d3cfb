"""A piece's values at all its points, for a few particles, and how much they matter. Collective."""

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
from ..selection import BATCH
from ..step import Step
from .readings import Readings


class Prober:
    """Values are slabs, with a row for each particle."""

    def __init__(self, step: Step, state: State, piece: Piece, readings: Readings) -> None:
        self._step, self._state, self._piece, self._readings = step, state, piece, readings
        self._team, self._n = step.team, piece.structure.points
        # What changes the size of values on their way into the state
        self._then, self._mass = piece.structure.then, step.model.linear.mass_solver
        if self._then is not None and step.model.linear.is_mass(self._then):
            self._then = self._mass = None
        elif self._mass is None and isinstance(self._then, Extension):
            self._then = None

    @property
    def _is_plain(self) -> bool:
        """Whether values have the size that they will have in the state. Local."""
        return self._mass is None and self._then is None

    def _tiles(self, particles: Chosen) -> Iterator[tuple[slice, Array]]:
        """Of the slab of their values. Local."""
        mine, slabs = self._readings.mine, self._readings.slabs
        y, batch = with_ones(particles.Y, self._state.rows).T, self._step.batch_of(particles)
        for span in tiles(length(mine), tile_width(len(particles), L2_TILE, SHORTEST_ROW)):
            values = self._piece.on_rows(slice(mine.start + span.start, mine.start + span.stop))
            yield span, values(batch.at([(y @ read[:, span]).T for read in slabs])).T

    def values(self, particles: Chosen) -> Array:
        """Local."""
        slab = np.empty((len(particles), length(self._readings.mine)))
        for span, tile in self._tiles(particles):
            slab[:, span] = tile
        return slab

    def errors(self, particles: Chosen, Z: Array, F: Array) -> Array:
        """This process's summand of the `_sizes` of their values minus Fᵀ Z."""
        errors = np.zeros(len(particles))
        if self._is_plain:
            for span, tile in self._tiles(particles):
                errors += squared_gaps(tile, Z.T @ F[:, span])
            return errors
        for span in tiles(len(particles), max(BATCH, LARGE_TILE * self._team.size // self._n)):
            values = self.values(particles[span])
            add_product(values, -Z[:, span].T, F)
            errors[span] = self._sizes(values)
        return errors

    def _sizes(self, slab: Array) -> Array:
        """This process's summand of the squared norms of E⁻¹ then v.

        For a dissipative A they bound those of L⁻¹ then v.
        """
        team, then, mass = self._team, self._then, self._mass
        if self._is_plain:
            return squared_norms(slab)
        vectors, sizes = team.to_vectors(slab, self._n), np.zeros(len(slab))
        mine = sizes[team.share(len(slab))]
        for span in tiles(len(vectors), tile_width(self._step.model.dimension, least=8)):
            part = vectors[span] if then is None else then.of_rows(vectors[span])
            with team.clock("solves"):
                mine[span] = squared_norms(part if mass is None else mass.solve(part))
        return sizes

    def ask_limits(self, random: Array, budget: StepBudget) -> Answer[tuple[float, Limits]]:
        """The mean square of a random particle's values, and the thresholds of the fit's tests."""
        mean, count = np.broadcast_to(random.mean(axis=0), random.shape), len(random)
        scatter = squared_gaps(random, mean) if self._is_plain else self._sizes(random - mean)
        parts = [self._sizes(random), scatter]
        if self._then is not None:  # it may magnify round-off, which is rough, as a derivative does
            rough = Normals(self._step.seed, Purpose.RESIDUALS, 0, 1, self._n)
            parts.append(self._sizes(random[:1] * rough.span(self._readings.mine)))

        def limits(values: Array, scatter: Array, rough: Any = ()) -> tuple[float, Limits]:
            typical = float(values.sum()) / count
            round_off = (100 * ROUND_OFF) ** 2 * max([typical, *rough])
            variance = (
                self._state.moments.variance / self._piece.factor**2 + float(scatter.sum()) / count
            )
            return typical, budget.limits(variance, round_off)

        return self._team.ask_sum(limits, *parts)

    def basis(
        self, sample: Array, spectrum: Spectrum, negligible: float, least: float, quick: bool
    ) -> Array:
        """The sample's directions that matter, as rows that are orthonormal or nearly so.

        Those have more than the `negligible` share of its square sum, or a square above `least`
        after `then`, which may magnify the weak ones. Unless `quick`, those must then be exact.
        """
        team, floor = self._team, negligible if self._then is None else 0.0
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

        def felt(sizes: Array) -> int:
            return int(np.flatnonzero(values[strong:] ** 2 * sizes > least).max(initial=-1)) + 1

        return F[: strong + team.ask_sum(felt, self._sizes(F[strong:]))()]

    def _by_qr(self, sample: Array, least: float) -> tuple[Array, Array]:
        """The directions with over this share, one at least, and their values: to round-off."""
        qr = parallel_qr(self._team, sample)

        def leading() -> tuple[Array, Array]:
            axes, values = principal_axes(qr.R)
            kept = max(1, int(np.sum(values**2 > least * (values @ values))))
            return axes[:kept], values[:kept]

        with self._team.clock("qr"):
            axes, values = self._team.decide(leading)
            return qr.rows(axes), values
