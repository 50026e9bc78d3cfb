"""A piece's values at all its points, for a few particles, and how much they matter. Collective."""

import numpy as np

from ...base.algebra.qr import parallel_qr, principal_axes, strong_directions
from ...base.arrays import Array, Indices, length, squared_norms, tile_width, tiles
from ...base.keyed import Normals, Purpose
from ...base.state.ensemble import State
from ...models.operators import Extension
from ...models.terms.protocol import Piece
from ..step import Step
from .readings import Readings

_ROUND_OFF = 1e-14
_RESOLVED = 1e-14  # the least share of a square sum that one Gramian can tell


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

    def values(self, particles: Indices) -> Array:
        step, state, mine = self._step, self._state, self._readings.mine
        y = state.with_ones(self._team.pick(state.Y, step.particles, particles))
        dW, slab = step.dW_of(particles), np.empty((len(particles), length(mine)))
        for span in tiles(slab.shape[1], max(1024, (1 << 16) // len(particles))):
            values = self._piece.on_rows(slice(mine.start + span.start, mine.start + span.stop))
            slab[:, span] = values([read[:, span].T @ y for read in self._readings.slabs], dW).T
        return slab

    def sizes(self, slab: Array) -> Array:
        """Squared norms of E⁻¹ then v. For a dissipative A they bound those of L⁻¹ then v."""
        team, then, mass = self._team, self._then, self._mass
        if mass is None and then is None:
            return team.sum(squared_norms(slab))[0]
        vectors, sizes = team.to_vectors(slab, self._n), np.zeros(len(slab))
        mine = sizes[team.share(len(slab))]
        for span in tiles(len(vectors), tile_width(self._step.model.dimension, least=8)):
            part = vectors[span] if then is None else then.of_rows(vectors[span])
            with team.clock("solves"):
                mine[span] = squared_norms(part if mass is None else mass.solve(part))
        return team.sum(sizes)[0]

    def yardsticks(self, random: Array) -> tuple[float, float, float]:
        """Mean squares of a random particle: its values, their scatter, and their round-off."""
        parts = [random, random - random.mean(axis=0)]
        if self._then is not None:  # it may magnify round-off, which is rough, as a derivative does
            rough = Normals(self._step.seed, Purpose.RESIDUALS, 0, 1, self._n)
            parts.append(random[:1] * rough.span(self._readings.mine))
        sizes, count = self.sizes(np.vstack(parts)), len(random)
        typical, scatter = float(sizes[:count].mean()), float(sizes[count : 2 * count].mean())
        return typical, scatter, (100 * _ROUND_OFF) ** 2 * max([typical, *sizes[2 * count :]])

    def basis(self, sample: Array, negligible: float, least: float, quick: bool) -> Array:
        """The sample's directions that matter, as rows that are orthonormal or nearly so.

        Those have more than the `negligible` share of its square sum, or a square above `least`
        after `then`, which may magnify the weak ones. If `quick`, one Gramian may find them.
        """
        team, floor = self._team, negligible if self._then is None else 0.0
        F = values = np.zeros(0)
        if quick and team.agree(negligible > 1e3 * _RESOLVED):
            F, values = strong_directions(team, sample, max(floor, _RESOLVED))
        if not len(F):
            F, values = self._by_qr(sample, max(floor, _ROUND_OFF**2))
        if self._then is None:
            return F
        strong = team.agree(max(1, int(np.sum(values**2 > negligible * (values @ values)))))
        if strong == len(F):
            return F
        felt = np.flatnonzero(team.agree(values[strong:] ** 2 * self.sizes(F[strong:]) > least))
        return F[: strong + felt.max(initial=-1) + 1]

    def _by_qr(self, sample: Array, least: float) -> tuple[Array, Array]:
        """As `strong_directions`, to round-off, and with one direction at least."""
        qr = parallel_qr(self._team, sample)

        def leading() -> tuple[Array, Array]:
            axes, values = principal_axes(qr.R)
            kept = max(1, int(np.sum(values**2 > least * (values @ values))))
            return axes[:kept], values[:kept]

        with self._team.clock("qr"):
            axes, values = self._team.decide(leading)
            return qr.rows(axes), values
