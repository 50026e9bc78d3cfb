"""Random numbers keyed by seed, purpose, step and global index.

What a particle draws depends on nothing else: not on the process count, the tiles or a restart.
The purposes and block sizes are part of the stored format, since they fix the Brownian paths.
"""

import enum

import numpy as np

from .arrays import Array, Indices, length


class Purpose(enum.IntEnum):
    NOISE = 0
    START = 1  # the initial sample
    PROBES = 2  # which particles are evaluated in full
    ROWS = 3  # which rows a sampled evaluation reads
    SKETCH = 4  # the first factorisation of an ensemble
    FILL = 5  # rows of U that carry nothing
    MODEL_CHECK = 6  # test vectors for a model
    WATCH = 7  # directions outside the basis, in which every particle's increment is read


def generator(seed: int, purpose: Purpose, step: int = 0, block: int = 0) -> np.random.Generator:
    key = np.random.SeedSequence(seed, spawn_key=(int(purpose), step, block))
    return np.random.Generator(np.random.SFC64(key))


class Normals:
    """`count` independent N(0, scale²) numbers for every particle.

    NumPy's sampler uses a varying number of raw words, so it cannot skip ahead. Each fixed block
    of particles has a generator of its own instead, and is drawn particle by particle.
    """

    def __init__(
        self, seed: int, purpose: Purpose, step: int, count: int, total: int, scale: float = 1.0
    ) -> None:
        self._key = (seed, purpose, step)
        self.count = count
        self._total = total
        self._scale = scale
        self._block = max(1, min(8192, 32768 // max(count, 1)))
        self._held: tuple[int, Array] | None = None

    def _rows(self, block: int) -> Array:
        if self._held is None or self._held[0] != block:
            size = min(self._block, self._total - block * self._block)
            rows = generator(*self._key, block).standard_normal((size, self.count))
            self._held = (block, rows)
        return self._held[1]

    def span(self, particles: slice) -> Array:
        """count×n numbers for a contiguous range of global indices."""
        result = np.empty((self.count, length(particles)))
        start = particles.start
        while self.count and start < particles.stop:
            block, first = divmod(start, self._block)
            size = min(self._block - first, particles.stop - start)
            place = start - particles.start
            part = self._rows(block)[first : first + size].T
            np.multiply(part, self._scale, out=result[:, place : place + size])
            start += size
        return result

    def at(self, particles: Indices) -> Array:
        """count×n numbers for scattered global indices."""
        result = np.empty((self.count, len(particles)))
        for place in np.argsort(particles) if self.count else ():
            block, row = divmod(int(particles[place]), self._block)
            result[:, place] = self._scale * self._rows(block)[row]
        return result


def shuffled(seed: int, purpose: Purpose, step: int, total: int, count: int) -> Indices:
    """Up to `count` distinct global indices, in random order."""
    return generator(seed, purpose, step).choice(total, min(count, total), replace=False)
