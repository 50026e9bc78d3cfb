"""A block of fresh particles: the random numbers from which all levels of a group integrate them.

The numbers depend only on the seed, the group and the block's range of particles, so any MPI
process may take any block. Nothing here communicates between processes.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..base.arrays import Array, tiles
from ..base.keyed import Purpose, generator, standard_normals
from ..models.calls import Parameters
from ..models.parameters import Drawn
from .laws import Which
from .levels import Group

_CHUNK = 1 << 16  # normals that are drawn at once: enough to repay a new generator, and cached
_MAX_KEPT = 1 << 22  # up to this many normals are kept for the second level of a pair


@dataclass
class Block:
    """The `count` particles of a group from the index `first` on.

    `lengths` has the length of each of the user's steps, and `noises` counts the Brownian motions
    that the group draws.
    """

    seed: int
    group: Group
    first: int
    count: int
    lengths: Array
    noises: int
    sampler: Drawn | None = None  # of the parameters
    _kept: dict[int, Array] = field(default_factory=dict)

    def _random(self, stream: int, *more: int) -> np.random.Generator:
        name = (number for level in self.group for number in level)
        # The index is split, because NumPy would run a number above 2³² into its neighbour.
        place = divmod(self.first, 1 << 32)
        return generator(self.seed, Purpose.ESTIMATE, stream, len(self.group), *name, *place, *more)

    def for_start(self) -> np.random.Generator:
        """Return a new generator for the initial states."""
        return self._random(0)

    @cached_property
    def parameters(self) -> Parameters:
        if self.sampler is None:
            return None
        is_joint = self.sampler.purpose == Purpose.START  # see `laws.parameter_sampler`
        return self.sampler.draw(self.for_start() if is_joint else self._random(0, 1), self.count)

    def for_subsample(self) -> np.random.Generator:
        return self._random(1)

    def for_particle(self, index: int) -> np.random.Generator:
        """Return a new generator for whatever one particle needs beyond the block's increments."""
        return self._random(1, index)

    def increments(self, halvings: int, which: Which = slice(None)) -> Iterator[Array]:
        """Yield ΔW of the particles `which` in each step of a level. It must not be modified."""
        finest = self._finest_increments()
        parts = 2 ** (self.group[-1].halvings - halvings)
        for total in finest:
            yield sum((next(finest) for _ in range(parts - 1)), total)[:, which]

    def _finest_increments(self) -> Iterator[Array]:
        halvings, each = self.group[-1].halvings, self.noises * self.count
        steps = len(self.lengths) << halvings
        keeps = len(self.group) > 1 and steps * each <= _MAX_KEPT
        for stream, span in enumerate(tiles(steps, math.ceil(_CHUNK / max(1, each))), 2):
            if (chunk := self._kept.get(stream)) is None:
                dt = self.lengths[np.arange(span.start, span.stop) >> halvings] / 2**halvings
                chunk = standard_normals(self._random(stream), len(dt) * each)
                chunk = chunk.reshape(len(dt), self.noises, self.count)
                chunk *= np.sqrt(dt)[:, None, None]
                if keeps:
                    self._kept[stream] = chunk
            yield from chunk
