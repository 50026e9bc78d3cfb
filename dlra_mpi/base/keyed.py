"""Random numbers that are determined by a key: the seed, a purpose, the step and a global index.

The global index is a particle's number in the whole ensemble. What a particle draws depends on
nothing but the key: not on the number of MPI processes, on which particles are drawn together, or
on a restart. The values of `Purpose` and the block sizes of `Normals` fix the Brownian paths, so
they are part of the stored format and must not change.
"""

import enum
import hashlib
import math
from collections.abc import Callable
from functools import cache

import numpy as np

from .arrays import Array, Indices, length
from .compiled.access import kernels

# The compiled kernel draws blocks of at least this many numbers. It is faster than NumPy, but
# has to be loaded first, which small runs are spared.
_MIN_KERNEL_DRAWS = 1 << 14


class Purpose(enum.IntEnum):
    """What the numbers are used for. Each purpose has its own independent streams."""

    NOISE = 0  # the Brownian increments
    START = 1  # the initial sample
    PROBES = 2  # the choice of probes: particles that are evaluated at all points for one step
    ROWS = 3  # the choice of the points at which a sampled step evaluates the model
    SKETCH = 4  # the random sketch that starts the low-rank factorisation of an ensemble
    FILL = 5  # extra basis vectors that fill up the rank, and have the coefficients 0
    MODEL_CHECK = 6  # test vectors for checking a model
    RESIDUALS = 7  # the directions onto which every particle's residual is projected
    BRIDGE = 8  # the Brownian bridge that splits a step into substeps
    SHADOWS = 9  # the choice of shadows: particles that are also integrated in full order
    HALVES = 10  # the Brownian bridge for shadows that take each step in two halves
    GAINS = 11  # test vectors that measure the amplification by the linear part of the model
    RINGING = 12  # the noise of the particles that are examined for stiff modes
    OUTLIERS = 13  # the noise of the outlying particles on which the step length is tested
    ESTIMATE = 14  # the starts and the noise of the fresh particles of `estimate`
    PARAMETERS = 15  # the parameters of the particles


def generator(
    seed: int, purpose: Purpose, step: int = 0, block: int = 0, *more: int
) -> np.random.Generator:
    """Return a new generator whose stream is determined by all the arguments together."""
    key = np.random.SeedSequence(seed, spawn_key=(int(purpose), step, block, *more))
    return np.random.Generator(np.random.SFC64(key))


def time_key(time: float) -> str:
    """Format a time to 15 digits, so that 3 · 0.1 and 0.3 give the same text."""
    return f"{time + 0.0:.15g}"


def keyed_seed(seed: int, start: float, repeats: int) -> int:
    """Return the seed that a run from time `start` uses in place of the user's `seed`.

    A run that continues an earlier run must not draw the same noise again, so the start time is
    hashed into the seed. So is `repeats`, the number of earlier runs in the chain that also began
    at `start`. A first run from time 0 keeps `seed`.
    """
    if start == 0 and not repeats:
        return seed
    digest = hashlib.sha256(f"{seed} {time_key(start)} {repeats}".encode()).digest()
    return int.from_bytes(digest[:16], "big")


def stream_mark() -> str:
    """Return a hash of some fixed draws, to detect a NumPy release that draws other numbers."""
    random = generator(0, Purpose.NOISE)
    draws = (random.standard_normal(64), random.random(64), random.choice(999, 64, replace=False))
    return hashlib.sha256(np.round(np.hstack(draws), 9).astype("<f8").tobytes()).hexdigest()[:8]


def _standard_normal(random: np.random.Generator, size: int, count: int) -> Array:
    """Draw size×count standard normals from a new generator, by the kernel if that is faster."""
    if size * count < _MIN_KERNEL_DRAWS or not kernels("normals") or not _compiled_agree():
        return random.standard_normal((size, count))
    return _compiled_normal(random, size, count)


def standard_normals(random: np.random.Generator, count: int) -> Array:
    """Draw a vector of standard normals from a new generator, which must not be used again."""
    return _standard_normal(random, 1, count)[0]


def _compiled_normal(random: np.random.Generator, size: int, count: int) -> Array:
    """Draw size×count standard normals by the compiled kernel. `random` is not advanced."""
    # Callers read the result by columns, so a narrow one is stored by columns. These are padded,
    # because columns that lie a power of 2 apart would evict each other from the cache.
    rows = np.empty((count, size + 8))[:, :size].T if count <= 16 else np.empty((size, count))
    kernels("normals").draw(random.bit_generator.state["state"]["state"], rows)
    return rows


@cache
def _compiled_agree() -> bool:
    """Whether the kernel draws exactly the numbers that this NumPy does, also in the tails."""
    first, second = generator(0, Purpose.NOISE), generator(0, Purpose.NOISE)
    if first.bit_generator.state["bit_generator"] != "SFC64":
        return False
    return np.array_equal(first.standard_normal((1 << 15, 2)), _compiled_normal(second, 1 << 15, 2))


class Normals:
    """`count` independent N(0, scale²) numbers for each of `total` particles, drawn on demand.

    NumPy's normal sampler consumes a varying number of random words, so it cannot skip ahead to a
    given particle. Instead, each fixed block of particles has its own generator, and is drawn
    particle by particle. `more` extends the key, for several streams of one purpose and step.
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
        self._held: tuple[int, Array] | None = None  # the block drawn last, and its numbers

    def _rows(self, block: int) -> Array:
        """Return the unscaled numbers of a block, one row per particle."""
        if self._held is None or self._held[0] != block:
            size = min(self._block, self._total - block * self._block)
            random = generator(*self._key, block, *self._more)
            self._held = (block, _standard_normal(random, size, self.count))
        return self._held[1]

    def span(self, particles: slice) -> Array:
        """Return the count×n numbers of the n particles in a contiguous range of global indices."""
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
        """Return the count×n numbers of the n particles that have these global indices."""
        result = np.empty((self.count, len(particles)))
        for place in np.argsort(particles) if self.count else ():
            block, row = divmod(int(particles[place]), self._block)
            result[:, place] = self._scale * self._rows(block)[row]
        return result


class Increments:
    """The increments ΔW of `count` Brownian motions over one substep, for `total` particles.

    Every step has `parts` substeps of length `dt`, and `index` counts the substeps from the start
    of the run. A Brownian bridge splits a step's increment by each prime factor of `parts` in turn,
    the largest first. So the substeps' increments add up to the step's increment, and doubling
    `parts` refines the same Brownian path. `span` and `at` work as in `Normals`.
    """

    def __init__(
        self, seed: int, index: int, parts: int, count: int, total: int, dt: float
    ) -> None:
        step, part = divmod(index, parts)
        undivided = Normals(seed, Purpose.NOISE, step, count, total, math.sqrt(parts * dt) / parts)
        self._terms, pieces = [undivided], 1
        for prime in _prime_factors(parts):
            pieces *= prime
            within = parts // pieces  # substeps in each of the step's `pieces` subintervals
            piece = part // within
            first = piece - piece % prime
            # The bridge adds this subinterval's own draw, minus the mean draw of the `prime`
            # subintervals with the same parent. The sum is shared equally among its substeps.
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
    """Return the prime factors with their multiplicities, the largest first."""
    factors, prime = [], 2
    while prime * prime <= number:
        if number % prime:
            prime += 1
        else:
            factors.append(prime)
            number //= prime
    return [number] * (number > 1) + factors[::-1]


def shuffled(seed: int, purpose: Purpose, step: int, total: int, count: int) -> Indices:
    """Return up to `count` distinct indices from range(total), in random order."""
    return generator(seed, purpose, step).choice(total, min(count, total), replace=False)
