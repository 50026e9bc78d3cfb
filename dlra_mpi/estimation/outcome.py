"""What a level makes of a block of n particles, each with d unknowns. No MPI message is sent."""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array, Indices


@dataclass(frozen=True)
class Basis:
    """The final basis of a pilot: a replayed particle is mean + Uᵀy, in the model's units."""

    mean: Array  # the mean of the pilot's particles
    U: Array  # k×d
    variance: float  # the mean of ‖y‖² over the pilot's particles

    def rows(self, y: Array) -> Array:
        """Return the particles that have the coordinates y, as rows."""
        rows = y.T @ self.U
        rows += self.mean
        return rows


@dataclass(frozen=True)
class Outcome:
    """The final states, and the values of the user's functions."""

    values: dict[str, Array]  # size×n for each quantity that has a function
    whole: Indices  # the particles that ran in full order, in increasing order
    rows: Array  # their final states, as rows
    basis: Basis | None = None  # None in full order
    y: Array | None = None  # k×n; 0 for a particle that ran in full order

    def states(self, chosen: Indices) -> Array:
        """Return the final states of the particles `chosen`, as rows."""
        if self.basis is None or self.y is None:
            return self.rows[chosen]
        rows, is_whole = self.basis.rows(self.y[:, chosen]), np.isin(chosen, self.whole)
        rows[is_whole] = self.rows[np.searchsorted(self.whole, chosen[is_whole])]
        return rows
