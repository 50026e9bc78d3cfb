"""What a term's operators make of the basis, so that no particle has to meet them. Collective."""

import numpy as np

from ...base.arrays import Array, Indices, length
from ...base.state.ensemble import State
from ...models.operators import Operator
from ...models.terms.functions import Structure
from ..selection import telling_rows
from ..step import Step

_FAINT = 1e-10  # of the strongest, in squares: a direction of the readings that tells nothing


class Readings:
    """For each reading L of a term, this process's slab of L applied to the basis."""

    def __init__(self, step: Step, state: State, structure: Structure) -> None:
        self._step, self._state, self.structure = step, state, structure
        self.mine = step.team.share(structure.points)
        basis = state.with_offset()
        self.slabs = [self._slab(read, basis) for read in structure.reads]

    def _slab(self, read: Operator, basis: Array) -> Array:
        slab, team = read.slab(basis, self.mine), self._step.team
        if slab is None:
            slab = team.to_slab(read.of_rows(basis[team.share(len(basis))]), len(basis))
        return slab

    def telling_points(self) -> tuple[Indices, Array]:
        """About k points that tell all readings, and for each a direction in Y that gives one."""
        team, k, count = self._step.team, self._state.rank, len(self.slabs)
        gramians = team.sum(*(slab[:k] @ slab[:k].T for slab in self.slabs))
        # Readings differ in their units, so each counts by its own size.
        weights = [(np.trace(gramian) or 1.0) ** -0.5 for gramian in gramians]

        def whitening() -> Array:
            values, axes = np.linalg.eigh(np.tensordot(np.square(weights), gramians, 1))
            kept = values > _FAINT * values[-1]
            return (axes[:, kept] / np.sqrt(values[kept])).T

        K = team.decide(whitening)
        if not len(K):
            return np.zeros(0, np.int64), np.zeros((0, k))
        joint = np.stack([w * K @ slab[:k] for w, slab in zip(weights, self.slabs, strict=True)], 2)
        mine = slice(count * self.mine.start, count * self.mine.stop)
        total = count * self.structure.points
        found = telling_rows(self._step, joint.reshape(len(K), length(mine)), mine, total, more=0)
        points, reads = np.divmod(found, count)
        there = np.array(team.pick_each(self.slabs, self.structure.points, points))
        directions = there[reads, :k, np.arange(len(points))]
        return points, directions / np.linalg.norm(directions, axis=1)[:, None].clip(1e-300)
