"""A few particles picked from the ensemble, with the data that is needed to evaluate them.

The ensemble is X = UᵀY, with a basis in the k rows of U. Nothing here communicates between MPI
processes.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base.arrays import Array, Indices


@dataclass(frozen=True)
class Chosen:
    """A list of n particles. Indexing selects some of them, and `+` concatenates two lists."""

    indices: Indices  # their global indices in the ensemble
    Y: Array  # their coordinates in the basis U, k×n
    # Their Brownian increments ΔW. If the model has too many Brownian motions to cache, this array
    # has no rows, and `Step.batch_of` draws the increments again.
    kept: Array

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, places: Any) -> "Chosen":
        return Chosen(self.indices[places], self.Y[:, places], self.kept[:, places])

    def __add__(self, other: "Chosen") -> "Chosen":
        indices = np.concatenate([self.indices, other.indices])
        return Chosen(indices, np.hstack([self.Y, other.Y]), np.hstack([self.kept, other.kept]))

    def without(self, other: "Chosen") -> "Chosen":
        return self[(self.indices[:, None] != other.indices).all(axis=1)]

    def distinct(self) -> "Chosen":
        """Return the particles without duplicates, sorted by their global indices."""
        return self[np.unique(self.indices, return_index=True)[1]]
