"""Random numbers keyed by seed, purpose, step and global index.

What a particle draws depends on nothing else: not on the process count, the tiles or a restart.
The purposes and block sizes are part of the stored format, since they fix the Brownian paths.
"""

import enum
import hashlib
import math
from collections.abc import Callable
from functools import cache

import numpy as np

from .arrays import Array, Indices, length
from .compiled.access import kernels

_MANY = 1 << 14  # numbers, from which a block is drawn by the compiled kernel


class Purpose(enum.IntEnum):
    NOISE = 0
    START = 1  # the initial sample
    PROBES = 2  # which particles are evaluated in full
    ROWS = 3  # which rows a sampled evaluation reads
    SKETCH = 4  # the first factorisation of an ensemble
    FILL = 5  # rows of U that carry nothing
    MODEL_CHECK = 6  # test vectors for a model
    RESIDUALS = 7  # directions in which every particle's residual is read
    BRIDGE = 8  # the Brownian path inside a step
    SHADOWS = 9  # which particles have a shadow
    HALVES = 10  # the shadows' own Brownian path inside a step
    GAINS = 11  # directions in which the amplification by the linear part is read
    RINGING = 12  # the noise of the particles that are examined for stiff modes
    OUTLIERS = 13  # that of the far particles on which the time step is tried


def generator(
    seed: int, purpose: Purpose, step: int = 0, block: int = 0, *more: int
) -> np.random.Generator:
    key = np.random.SeedSequence(seed, spawn_key=(int(purpose), step, block, *more))
    return np.random.Generator(np.random.SFC64(key))


def time_key(time: float) -> str:
    """Without the last bits, so that 3 · 0.1 is 0.3."""
    return f"{time + 0.0:.15g}"


def keyed_seed(seed: int, start: float, repeats: int) -> int:
    """What stands for the seed in a run from `start`, after so many legs that began there too."""
    if start == 0 and not repeats:
        return seed
    digest = hashlib.sha256(f"{seed} {time_key(start)} {repeats}".encode()).digest()
    return int.from_bytes(digest[:16], "big")


def stream_mark() -> str:
    """A hash of some numbers drawn. NumPy does not promise the same ones in every release."""
    random = generator(0, Purpose.NOISE)
    draws = (random.standard_normal(64), random.random(64), random.choice(999, 64, replace=False))
    return hashlib.sha256(np.round(np.hstack(draws), 9).astype("<f8").tobytes()).hexdigest()[:8]


def _standard_normal(random: np.random.Generator, size: int, count: int) -> Array:
    if size * count < _MANY or not kernels("normals") or not _compiled_agree():
        return random.standard_normal((size, count))
    return _compiled_normal(random, size, count)


def _compiled_normal(random: np.random.Generator, size: int, count: int) -> Array:
    # Columns are what is read, and a few lie best in memory if they are not 2ⁿ long.
    rows = np.empty((count, size + 8))[:, :size].T if count <= 16 else np.empty((size, count))
    kernels("normals").draw(random.bit_generator.state["state"]["state"], rows)
    return rows


@cache
def _compiled_agree() -> bool:
    """Whether the kernel draws what this NumPy does, also in the tails."""
    first, second = generator(0, Purpose.NOISE), generator(0, Purpose.NOISE)
    if first.bit_generator.state["bit_generator"] != "SFC64":
        return False
    return np.array_equal(first.standard_normal((1 << 15, 2)), _compiled_normal(second, 1 << 15, 2))


class Normals:
    """`count` independent N(0, scale²) numbers for every particle.

    NumPy's sampler uses a varying number of raw words, so it cannot skip ahead. Each fixed block
    of particles has a generator of its own instead, and is drawn particle by particle.
    """

    def __init__(
        self,
        seed: int,
        purpose: Purpose,
        step: int,
        count: int,
        total: int,
        scale: float = 1.0,
        more: tuple[int, ...] = (),
    ) -> None:
        self._key, self._more = (seed, purpose, step), more
        self.count = count
        self._total = total
        self._scale = scale
        self._block = max(1, min(8192, 32768 // max(count, 1)))
        self._held: tuple[int, Array] | None = None

    def _rows(self, block: int) -> Array:
        if self._held is None or self._held[0] != block:
            size = min(self._block, self._total - block * self._block)
            random = generator(*self._key, block, *self._more)
            self._held = (block, _standard_normal(random, size, self.count))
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


class Increments:
    """ΔW over substep `index` of length dt, where every step has `parts` substeps.

    A Brownian bridge splits a step's increment by each prime factor of `parts` in turn, the
    largest first. So the parts add up to it, and doubling `parts` refines the same path.
    """

    def __init__(
        self, seed: int, index: int, parts: int, count: int, total: int, dt: float
    ) -> None:
        step, part = divmod(index, parts)
        undivided = Normals(seed, Purpose.NOISE, step, count, total, math.sqrt(parts * dt) / parts)
        self._terms, pieces = [undivided], 1
        for prime in _prime_factors(parts):
            pieces *= prime
            within = parts // pieces  # substeps in a piece of this level
            piece = part // within
            first = piece - piece % prime
            for other in range(first, first + prime):
                weight = ((other == piece) - 1 / prime) * math.sqrt(within * dt) / within
                key = (pieces, other)
                self._terms.append(Normals(seed, Purpose.BRIDGE, step, count, total, weight, key))

    def _sum(self, read: Callable[[Normals], Array]) -> Array:
        total = read(self._terms[0])
        for term in self._terms[1:]:
            total += read(term)
        return total

    def span(self, particles: slice) -> Array:
        return self._sum(lambda term: term.span(particles))

    def at(self, particles: Indices) -> Array:
        return self._sum(lambda term: term.at(particles))


def _prime_factors(number: int) -> list[int]:
    """The largest first."""
    factors, prime = [], 2
    while prime * prime <= number:
        if number % prime:
            prime += 1
        else:
            factors.append(prime)
            number //= prime
    return [number] * (number > 1) + factors[::-1]


def shuffled(seed: int, purpose: Purpose, step: int, total: int, count: int) -> Indices:
    """Up to `count` distinct global indices, in random order."""
    return generator(seed, purpose, step).choice(total, min(count, total), replace=False)
