"""What one step does to a particle, as a map that applies to any set of particles.

If the increment is a sum of low-rank factors (on the thin and sampled evaluation paths), a step
takes the coordinates y of a particle in the old low-rank basis to its coordinates in the new basis,

    y⁺ = mix ([y; z₁; z₂; …] − shift) + mean,

where each zⱼ holds the particle's coefficients in one factor of the increment. They depend only on
y and on the particle's Brownian increments. The map has no array of size d or M and needs no MPI
message, so particles that were not part of the run can go through it too. (d is the dimension of
the state, and M the number of particles.)

A multistep method also needs some coefficients of earlier steps. They follow y as further rows of
the state, both in what the map takes and in what it returns.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array, Indices
from ..models.terms.protocol import Batch

# A source computes some rows of [y; z₁; z₂; …], with a column for each particle of a batch. A batch
# holds the states and the Brownian increments of some particles.
Source = Callable[[Batch[Array]], Array]


def rows_of_state(start: int, stop: int) -> Source:
    """Return the source that gives the rows `start:stop` of the particles' states."""
    return lambda batch: batch.states[start:stop]


def chained(outer: Source | None, inner: Source | None) -> Source | None:
    """Compose two sources: `outer` acts on the result of `inner`. None means an unknown source."""
    return outer and inner and (lambda batch: outer(batch.at(inner(batch))))


def combined(mix: Array, sources: Sequence[Source | None]) -> Source | None:
    """Return the source `mix` @ (the stacked rows of `sources`), or None if any is unknown."""
    known = list(filter(None, sources))
    if len(known) < len(sources):
        return None
    return lambda batch: mix @ np.vstack([source(batch) for source in known])


@dataclass(frozen=True)
class ParticleMap:
    """The map from y to y⁺ in the formula above, followed by the rows `kept`."""

    sources: Sequence[Source]  # one for y, and one for each zⱼ
    mix: Array
    shift: Array
    mean: Array
    kept: Indices  # the rows of [y; z₁; z₂; …] that the next step needs

    def __call__(self, batch: Batch[Array]) -> Array:
        rows = np.vstack([source(batch) for source in self.sources])
        y = self.mix @ (rows - self.shift[:, None]) + self.mean[:, None]
        return np.vstack([y, rows[self.kept]])
