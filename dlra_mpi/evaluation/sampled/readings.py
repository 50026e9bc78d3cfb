"""What a term's operators make of the basis, so that no particle has to meet them. Collective."""

import numpy as np

from ...base.algebra.qr import ask_spectrum
from ...base.arrays import Array, Indices
from ...base.keyed import Purpose, generator
from ...base.round_off import HALF_PRECISION
from ...base.state.ensemble import State
from ...models.operators import Operator, Restriction
from ...models.terms.functions import Structure
from ..selection import telling_rows, varying
from ..step import Step


class Readings:
    """For each reading L of a term, this process's slab of L applied to the basis."""

    def __init__(self, step: Step, state: State, structure: Structure) -> None:
        self._step, self._state, self.structure = step, state, structure
        self.mine = step.team.share(structure.points)
        self.slabs = [self._slab(read) for read in structure.reads]

    def _slab(self, read: Operator) -> Array:
        step, state = self._step, self._state
        if isinstance(read, Restriction) and read.shape[0] == state.dimension:
            return state.with_offset(step.team)
        return step.team.to_slab(read.of_rows(step.vectors(state, state.rows)), state.rows)

    def telling_points(self) -> tuple[Indices, Array]:
        """About k points that tell the readings, and `varying` directions: the largest at each."""
        step, state, team, k = self._step, self._state, self._step.team, self._state.rank
        slabs = [slab[:k] for slab in self.slabs]
        # Readings differ in their units, so each counts by its own size. A random mix has all.
        sizes = np.sqrt(team.sum([np.vdot(slab, slab) for slab in slabs])[0])
        weights = 1 / np.where(sizes > 0, sizes, 1.0)
        mix = generator(step.seed, Purpose.ROWS, step.index, 0, 0).uniform(1, 2, len(weights))
        joint = np.asarray(sum(w * slab for w, slab in zip(mix * weights, slabs, strict=True)))

        def directions(points: Indices, columns: list[Array]) -> tuple[Indices, Array]:
            there = np.array(columns[1:]) * weights[:, None, None]
            norms, each = np.linalg.norm(there, axis=1), np.arange(len(points))
            largest = np.argmax(norms * mix[:, None], axis=0)  # the mix breaks ties
            return points, varying(state, there[largest, :, each] / norms[largest, each, None])

        basis = ask_spectrum(team, joint)().directions(joint, HALF_PRECISION)
        return telling_rows(step, [basis, *slabs], self.structure.points, directions)()
