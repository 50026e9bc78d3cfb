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
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from ..base.arrays import Array, Indices
from ..models.terms.protocol import Batch

# A source computes some rows of [y; z₁; z₂; …], with a column for each particle of a batch. A batch
# holds the states and the Brownian increments of some particles.
Source = Callable[[Batch[Array]], Array]


def rows_of_state(start: int, stop: int) -> Source:
    """Return the source that gives the rows `start:stop` of the particles' states."""
    return lambda batch: batch.states[start:stop]


@dataclass(frozen=True)
class Product:
    """The source `matrix @ inner(batch)`. A map can merge the matrix with its own."""

    matrix: Array
    inner: Source

    def __call__(self, batch: Batch[Array]) -> Array:
        return self.matrix @ self.inner(batch)


def chained(outer: Source | None, inner: Source | None) -> Source | None:
    """Compose two sources: `outer` acts on the result of `inner`. None means an unknown source."""
    if isinstance(outer, Product):
        source = chained(outer.inner, inner)
        return source and Product(outer.matrix, source)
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
    heights: Sequence[int]  # the number of rows that each source gives
    mix: Array
    shift: Array
    mean: Array
    kept: Indices  # the rows of [y; z₁; z₂; …] that the next step needs

    def __call__(self, batch: Batch[Array]) -> Array:
        rank, count = len(self.mix), batch.states.shape[1]
        rows, states = np.empty((sum(self.heights) + 1, count)), np.empty((self.height, count))
        for source, span in zip(self.sources, self._spans, strict=True):
            rows[span] = source(batch)
        rows[-1] = 1.0
        np.matmul(self._affine, rows, out=states[:rank])
        np.take(rows, self.kept, axis=0, out=states[rank:], mode="clip")  # "clip" saves a copy
        return states

    @property
    def height(self) -> int:
        """The number of rows of the result."""
        return len(self.mix) + len(self.kept)

    @cached_property
    def _spans(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(accumulate(self.heights, initial=0))]

    @cached_property
    def _affine(self) -> Array:
        """The matrix that maps [y; z₁; z₂; …; 1] to y⁺."""
        return np.column_stack([self.mix, self.mean - self.mix @ self.shift])

    def merged(self) -> "ParticleMap":
        """Return the same map, with the matrix of each `Product` merged into `mix` if possible.

        That saves a matrix product for each particle. It is not possible for rows that are kept.
        """
        sources, blocks, kept = [], [], self.kept.copy()
        for source, span in zip(self.sources, self._spans, strict=True):
            block = self.mix[:, span]
            is_kept = ((self.kept >= span.start) & (self.kept < span.stop)).any()
            if isinstance(source, Product) and not is_kept:
                kept[self.kept >= span.stop] += source.matrix.shape[1] - len(source.matrix)
                block, source = block @ source.matrix, source.inner
            sources.append(source)
            blocks.append(block)
        mix, heights = np.hstack(blocks), [block.shape[1] for block in blocks]
        return ParticleMap(sources, heights, mix, np.zeros(sum(heights)), self._affine[:, -1], kept)
