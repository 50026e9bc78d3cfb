"""A few particles, as every process holds them. All local."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base.arrays import Array, Indices


@dataclass(frozen=True)
class Chosen:
    indices: Indices
    Y: Array
    kept: Array  # their ΔW, or no rows if the noises are many: `Step.batch_of` draws them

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
        """In the order of their indices."""
        return self[np.unique(self.indices, return_index=True)[1]]
