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
    p: Array  # their parameters; it has no rows if the model has none

    @property
    def _columns(self) -> tuple[Array, Array, Array]:
        return self.Y, self.kept, self.p

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, places: Any) -> "Chosen":
        return Chosen(self.indices[places], *(part[:, places] for part in self._columns))

    def __add__(self, other: "Chosen") -> "Chosen":
        indices = np.concatenate([self.indices, other.indices])
        return Chosen(indices, *map(np.hstack, zip(self._columns, other._columns, strict=True)))

    def without(self, other: "Chosen") -> "Chosen":
        return self[(self.indices[:, None] != other.indices).all(axis=1)]

    def distinct(self) -> "Chosen":
        """Return the particles without duplicates, sorted by their global indices."""
        return self[np.unique(self.indices, return_index=True)[1]]
