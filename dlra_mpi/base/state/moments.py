"""Mean and covariance of sharded coordinates, kept accurate where they are ill-conditioned."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, pairwise

import numpy as np
from scipy.linalg.blas import dtrmm
from scipy.linalg.lapack import dpstrf

from ..arrays import Array, add_product, tile_width, tiles
from ..parallel.team import Team

# A Gramian resolves singular values only down to sqrt(eps) of the largest. Below this scaled
# eigenvalue, a second pass over whitened coordinates recovers the lost digits.
_ILL_CONDITIONED = 1e-7
_WHITENING_FLOOR = 1e-14


@dataclass(frozen=True)
class Moments:
    """E[Y] = mean (k) and Cov[Y] = root rootᵀ (root is k×r), over all particles."""

    mean: Array
    root: Array

    def mapped(self, matrix: Array) -> "Moments":
        """The moments of `matrix @ Y`."""
        return Moments(matrix @ self.mean, matrix @ self.root)

    def centred(self) -> "Moments":
        return Moments(np.zeros_like(self.mean), self.root)

    @property
    def gramian_root(self) -> Array:
        """G with E[Y Yᵀ] = G Gᵀ. Its columns stand in for the particles in any quadratic form."""
        return np.column_stack([self.mean, self.root])

    @property
    def variance(self) -> float:
        """The trace of the covariance."""
        return float(np.vdot(self.root, self.root))


class Stack:
    """Blocks of coordinates of the same particles, read as one array without copying them."""

    def __init__(self, blocks: Sequence[Array]) -> None:
        self.blocks = list(blocks)
        ends = list(accumulate(map(len, blocks), initial=0))
        self._rows = [slice(*pair) for pair in pairwise(ends)]
        self.height = ends[-1]
        self.width = blocks[0].shape[1]

    def tiles(self, shift: Array) -> Iterator[tuple[slice, Array]]:
        """Tiles of the stack minus `shift`, in one buffer that stays in cache."""
        width = tile_width(self.height, 1 << 15, least=256)
        buffer = np.empty((self.height, min(width, self.width)))
        for span in tiles(self.width, width):
            tile = buffer[:, : span.stop - span.start]
            for rows, block in zip(self._rows, self.blocks, strict=True):
                np.subtract(block[:, span], shift[rows, None], out=tile[rows])
            yield span, tile

    def times(self, matrix: Array, shift: Array | None = None, overwrite: bool = False) -> Array:
        """`matrix @ (stack − shift)`. With `overwrite` it may take the first block's memory."""
        if shift is None:
            multiply = _multiply if overwrite else np.matmul
            result: Array = multiply(matrix[:, self._rows[0]], self.blocks[0])
            for rows, block in zip(self._rows[1:], self.blocks[1:], strict=True):
                add_product(result, matrix[:, rows], block)
            return result
        result = np.empty((len(matrix), self.width))
        for span, tile in self.tiles(shift):
            np.matmul(matrix, tile, out=result[:, span])
        return result


def _multiply(R: Array, Y: Array) -> Array:
    """R Y. While the rank stays fixed R is triangular, and the product needs no new array."""
    if Y.size and Y.flags.c_contiguous and len(R) == len(Y) and not np.tril(R, -1).any():
        return dtrmm(1.0, R.T, Y.T, side=1, lower=1, overwrite_b=True).T
    return R @ Y


def local_sums(stack: Stack, shift: Array, whitening: Array | None = None) -> tuple[Array, Array]:
    """Σ y and Σ y yᵀ over this process, for y = whitening (column − shift). Local."""
    first, second = np.zeros(stack.height), np.zeros((stack.height, stack.height))
    for _, tile in stack.tiles(shift):
        if whitening is not None:
            tile = whitening @ tile
        first += tile @ np.ones(tile.shape[1])
        second += tile @ tile.T
    return first, second


def measure(team: Team, stack: Stack, total: int, shift: Array) -> Moments:
    """The moments of a stack over all `total` particles. Collective.

    `shift` is the same on every process and near the mean, so that a large mean does not cancel
    the digits of a small covariance.
    """
    return ask_moments(team, stack, total, shift, *local_sums(stack, shift))()


def ask_moments(
    team: Team,
    stack: Stack,
    total: int,
    shift: Array,
    first: Array,
    second: Array,
    refine: bool = True,
) -> Callable[[], Moments]:
    """As `measure`, from this process's `local_sums`. The call of the result is collective too.

    Unless the leader says `refine`, directions under √eps of the largest are left to round-off.
    """

    answer = team.ask_sum(partial(_decompose, total, shift, refine), first, second)
    return lambda: _refined(team, stack, total, answer())


def from_sums(
    team: Team, stack: Stack, total: int, shift: Array, first: Array, second: Array
) -> Moments:
    """As `measure`, when `local_sums` has travelled in another Allreduce. Collective."""
    return _refined(team, stack, total, team.decide(_decompose, total, shift, True, first, second))


def _decompose(
    total: int, shift: Array, refine: bool, first: Array, second: Array
) -> Moments | tuple[Array, ...]:
    """The moments, or what a second pass needs."""
    mean = first / total
    scale, scaled = _scaled(mean, second / total)
    if not refine:
        return Moments(shift + mean, scale[:, None] * _pivoted_root(scaled))
    axes, spectrum = _spectrum(scaled)
    if spectrum.min() >= _ILL_CONDITIONED:
        return Moments(shift + mean, scale[:, None] * axes * np.sqrt(spectrum))
    return shift + mean, scale, axes, spectrum


def _refined(team: Team, stack: Stack, total: int, found: Moments | tuple[Array, ...]) -> Moments:
    if isinstance(found, Moments):
        return found
    mean, scale, axes, spectrum = found
    spread = np.sqrt(np.maximum(spectrum, _WHITENING_FLOOR))
    whitening = (axes / spread).T / np.where(scale > 0, scale, 1.0)
    colouring = scale[:, None] * axes * spread

    def coloured(first: Array, second: Array) -> Moments:
        inner, scaled = _scaled(first / total, second / total)
        turn, rest = _spectrum(scaled)
        root = colouring @ (inner[:, None] * turn * np.sqrt(rest))
        return Moments(mean + colouring @ first / total, root)

    return team.ask_sum(coloured, *local_sums(stack, mean, whitening))()


def _scaled(mean: Array, gramian: Array) -> tuple[Array, Array]:
    """Covariance = D C D, with D taking out the scale of each row, which may vary widely."""
    scale = np.sqrt(np.diag(gramian))
    divisor = np.where(scale > 0, scale, 1.0)
    scaled = (gramian - np.outer(mean, mean)) / divisor[:, None] / divisor
    scaled[scale == 0, scale == 0] = 1.0  # a constant row is known exactly
    return scale, scaled


def _spectrum(scaled: Array) -> tuple[Array, Array]:
    spectrum, axes = np.linalg.eigh(scaled)
    return axes, np.maximum(spectrum, 0.0)


def _pivoted_root(scaled: Array) -> Array:
    """With as many columns as round-off leaves. It takes a tenth of the time of `_spectrum`."""
    factor, pivots, rank, _ = dpstrf(scaled, tol=4 * np.finfo(float).eps)
    root = np.zeros((len(scaled), max(1, rank)))
    root[pivots - 1, :rank] = np.triu(factor[:rank]).T
    return root
