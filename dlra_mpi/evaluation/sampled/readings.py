"""What a term's operators make of the basis, so that no particle has to meet them. Collective."""

import numpy as np

from ...base.algebra.qr import strong_directions
from ...base.arrays import Array, Indices
from ...base.keyed import Purpose, generator
from ...base.state.ensemble import State
from ...models.operators import Operator
from ...models.terms.functions import Structure
from ..selection import telling_rows
from ..step import Step

_FAINT = 1e-8  # of the strongest, in squares: a direction of the readings that tells nothing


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
        """About k points that tell the readings, and the direction in Y of the largest at each."""
        step, team, k, n = self._step, self._step.team, self._state.rank, self.structure.points
        # Readings differ in their units, so each counts by its own size. A random mix has all.
        sizes = np.sqrt(team.sum([np.vdot(slab[:k], slab[:k]) for slab in self.slabs])[0])
        weights = 1 / np.where(sizes > 0, sizes, 1.0)
        mix = generator(step.seed, Purpose.ROWS, step.index, 0, 0).uniform(1, 2, len(weights))
        joint = sum(w * slab[:k] for w, slab in zip(mix * weights, self.slabs, strict=True))
        basis = strong_directions(team, np.asarray(joint), _FAINT)[0]
        if not len(basis):
            return np.zeros(0, np.int64), np.zeros((0, k))
        points = telling_rows(step, basis, n, more=0)
        there = np.array(team.pick_each(self.slabs, n, points))[:, :k] * weights[:, None, None]
        norms, each = np.linalg.norm(there, axis=1), np.arange(len(points))
        largest = team.agree(np.argmax(norms * mix[:, None], axis=0))  # the mix breaks ties
        return points, there[largest, :, each] / norms[largest, each, None]
