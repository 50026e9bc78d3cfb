"""What one step does to a particle, as a map that applies to any block of particles.

On the thin and sampled paths a step takes the k coordinates y of a particle to

    y⁺ = mix ([y; z₁; z₂; …] − shift) + mean,

where each zⱼ holds the particle's coefficients in one factor of the increment. They depend only on
y and on the particle's Brownian increments. The map has no array of size d or M and needs no
message, so particles that were not part of the run can go through it too.

A multistep method also needs some coefficients of earlier steps. They follow y as further rows of
the state, both in what the map takes and in what it returns.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array, Indices
from ..models.terms.protocol import Batch

Source = Callable[[Batch[Array]], Array]  # gives some rows, with a column for each particle


def rows_of_state(start: int, stop: int) -> Source:
    return lambda batch: batch.states[start:stop]


def chained(outer: Source | None, inner: Source | None) -> Source | None:
    """Apply `outer` to the states that `inner` gives. None stands for a map that is unknown."""
    return outer and inner and (lambda batch: outer(batch.at(inner(batch))))


def combined(mix: Array, sources: Sequence[Source | None]) -> Source | None:
    """`mix` times the rows of all sources, or None if one of them is unknown."""
    known = list(filter(None, sources))
    if len(known) < len(sources):
        return None
    return lambda batch: mix @ np.vstack([source(batch) for source in known])


@dataclass(frozen=True)
class ParticleMap:
    sources: Sequence[Source]  # of y, and of each zⱼ
    mix: Array
    shift: Array
    mean: Array
    kept: Indices  # the rows of [y; z₁; z₂; …] that the next step needs

    def __call__(self, batch: Batch[Array]) -> Array:
        rows = np.vstack([source(batch) for source in self.sources])
        y = self.mix @ (rows - self.shift[:, None]) + self.mean[:, None]
        return np.vstack([y, rows[self.kept]])
