"""Apply the input operators of a nonlinear term to the basis, instead of to every particle.

A term (a summand of f dt + b dW) applies an entrywise function to its readings, which are linear
maps of the state. A particle is Uᵀy with k coordinates y, perhaps plus an offset that all particles
share, so its readings are combinations of the readings of the k rows of U and of the offset. A slab
is one MPI process's share of the points at which the function is evaluated. All processes must call
everything here.
"""

import numpy as np

from ...base.algebra.qr import ask_spectrum
from ...base.arrays import Array, Indices
from ...base.keyed import Purpose, generator
from ...base.round_off import HALF_PRECISION
from ...base.state.ensemble import State
from ...models.operators import Operator, Restriction
from ...models.terms.functions import Structure
from ..selection import ask_interpolation_points, firm_rows, varying
from ..step import Step


class Readings:
    """For each reading of a term, the slab of its values on the basis and on any offset.

    `structure` describes the term: its function, and the operators `reads` that give the readings.
    """

    def __init__(self, step: Step, state: State, structure: Structure) -> None:
        self._step, self._state, self.structure = step, state, structure
        self.mine = step.team.share(structure.points)
        self.slabs = [self._slab(read) for read in structure.reads]

    def _slab(self, read: Operator) -> Array:
        step, state = self._step, self._state
        if isinstance(read, Restriction) and read.shape[0] == state.dimension:  # the identity
            return state.with_offset(step.team)
        return step.team.to_slab(read.of_rows(step.vectors(state, state.rows)), state.rows)

    def interpolation_points(self) -> tuple[Indices, Array]:
        """Return about k interpolation points, and directions in which to seek extreme particles.

        The points serve all readings together. Each point gives one direction: the linear form in y
        of the reading that is largest there. `varying` adds the coordinate axes, and drops the
        directions along which the particles do not vary.
        """
        step, state, team, k = self._step, self._state, self._step.team, self._state.rank
        slabs, firm = [slab[:k] for slab in self.slabs], firm_rows(state)
        # Readings differ in their units, so each is divided by its norm. A random combination of
        # them then has the features of all.
        sizes = np.sqrt(team.sum([np.vdot(s[:firm], s[:firm]) for s in slabs])[0])
        weights = 1 / np.where(sizes > 0, sizes, 1.0)
        mix = generator(step.seed, Purpose.ROWS, step.index, 0, 0).uniform(1, 2, len(weights))
        joint = np.asarray(sum(w * slab for w, slab in zip(mix * weights, slabs, strict=True)))
        joint[firm:] = 0.0

        def directions(points: Indices, columns: list[Array]) -> tuple[Indices, Array]:
            there = np.array(columns[1:]) * weights[:, None, None]
            norms, each = np.linalg.norm(there, axis=1), np.arange(len(points))
            largest = np.argmax(norms * mix[:, None], axis=0)  # `mix` breaks ties
            return points, varying(state, there[largest, :, each] / norms[largest, each, None])

        basis = ask_spectrum(team, joint)().directions(joint, HALF_PRECISION)
        return ask_interpolation_points(step, [basis, *slabs], self.structure.points, directions)()
