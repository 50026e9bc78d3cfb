"""Products of wide arrays, which have few rows and many columns.

Most functions use a compiled (numba) kernel if the arrays are large enough, and NumPy otherwise.
A block is an array of rows, and a stack is several blocks on top of each other. A tile is a range
of columns that fits the cache. Nothing here communicates between MPI processes.
"""

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from scipy.linalg.blas import dtrsm

from ..arrays import Array, Indices, Matrix, apply, empty_aligned, squared_norms, tile_width, tiles
from ..compiled.access import kernels

# The compiled kernels are faster than NumPy only for arrays within these three limits.
_MIN_COLUMNS = 1000  # the least number of columns
_LARGE = 10_000  # the least number of entries, in all blocks together
_MAX_ROWS = 128  # the greatest number of rows
# More rows than this are copied into a tile first, to stay in the cache. Rows that lie whole pages
# apart evict each other sooner, and the second number is for those.
_MAX_UNPACKED_ROWS, _PAGE = (48, 16), 4096

_KERNEL_BLOCKS = 4  # the number of arrays that a kernel takes as the blocks of a stack


def _kernels(
    blocks: Sequence[Array], height: int, wide: int = _MIN_COLUMNS, name: str = "products"
) -> Any:
    """Return the module of kernels called `name` if it suits these blocks, and otherwise None.

    `height` is the number of rows that the kernel handles at once, and `wide` is the least number
    of columns. A block whose rows are not contiguous in memory does not suit.
    """
    if blocks[0].shape[1] < wide or not 0 < height <= _MAX_ROWS:
        return None
    contiguous = all(block.strides[1] == 8 for block in blocks)
    return kernels(name) if contiguous and sum(block.size for block in blocks) >= _LARGE else None


def _four_blocks(blocks: Sequence[Array]) -> list[Array]:
    """Return exactly four blocks, by joining the last ones or by appending empty ones."""
    if len(blocks) > _KERNEL_BLOCKS:
        return [*blocks[: _KERNEL_BLOCKS - 1], np.vstack(blocks[_KERNEL_BLOCKS - 1 :])]
    return [*blocks, *[blocks[0][:0]] * (_KERNEL_BLOCKS - len(blocks))]


def inner(A: Array, B: Array) -> Array:
    """Return A Bᵀ, the inner products of the rows of A with the rows of B."""
    height = len(A) + len(B)
    if compiled := _kernels((A, B), height):
        # The kernel gives rows of the Gramian of [A; B; ones]. A Bᵀ lies in the columns of B.
        found = compiled.products(np.zeros(height), len(A), len(A), *_four_blocks([A, B]))
        return found[:, len(A) : -1]
    return A @ B.T


def product(matrix: Array, B: Array, columns: int = 0, out: Array | None = None) -> Array:
    """Return `matrix @ B`, in `out` if that is given. Its rows must be contiguous.

    If B is a tile of a wider array, `columns` is the width of that array.
    """
    height, width = len(B), max(columns, B.shape[1])
    is_large = width >= _MIN_COLUMNS and height * width >= _LARGE and height <= _MAX_ROWS
    if not (is_large and B.strides[1] == 8 and len(matrix) and (compiled := kernels("products"))):
        return np.matmul(matrix, B, out=out)
    if matrix.shape[1] != height:
        raise ValueError(f"a matrix of shape {matrix.shape} met {height} rows")
    out = empty_aligned((len(matrix), B.shape[1])) if out is None else out
    if height <= _MAX_UNPACKED_ROWS[B.strides[0] % _PAGE == 0]:
        compiled.combine_few(matrix, B, out)
    else:
        compiled.combine(matrix, np.zeros(height), out, *_four_blocks([B]))
    return out


def images(matrix: Matrix, vectors: Array) -> Array:
    """Return `matrix @ v` for each row v of `vectors`, as rows.

    The result equals that of `arrays.apply`, but a kernel speeds up large CSR matrices.
    """
    suits = getattr(matrix, "format", "") == "csr" and matrix.indices.dtype == np.int32
    if not (suits and len(vectors) > 1 and (compiled := _kernels([vectors], 1, name="sparse"))):
        return apply(matrix, vectors)
    if matrix.shape[1] != vectors.shape[1]:
        raise ValueError(f"a matrix of shape {matrix.shape} met vectors of {vectors.shape[1]}")
    result = np.empty((len(vectors), matrix.shape[0]))
    starts, others = (np.ascontiguousarray(part) for part in (matrix.indptr, matrix.indices))
    entries = np.ascontiguousarray(matrix.data)
    compiled.multiply(starts.view(np.uint32), others.view(np.uint32), entries, vectors, result)
    return result


def gramian(A: Array) -> Array:
    """Return A Aᵀ."""
    return Stack([A]).sums(np.zeros(len(A)))[1] if _kernels([A], len(A)) else A @ A.T


def forward_solve(lower: Array, B: Array, overwrite: bool = False) -> Array:
    """Return lower⁻¹ B for a lower triangular matrix. With `overwrite`, B may be overwritten."""
    if compiled := _kernels([B], len(B)):
        out, groups = B if overwrite else np.empty(B.shape), np.arange(len(B)) // 4
        # The kernel solves four rows at a time. Its first argument eliminates the earlier groups.
        compiled.substitute(np.eye(len(B)) - lower * (groups[:, None] > groups), lower, B, out)
        return out
    return dtrsm(1.0, lower.T, B.T, side=1, overwrite_b=overwrite).T if B.size else B


def farthest(directions: Array, Y: Array, skip: Indices) -> tuple[Array, Indices]:
    """Find the columns of Y that have the extreme projections on each of n directions (rows).

    Returns 2n values and their column indices: first the maximum of each row of `directions @ Y`,
    and then the maximum of each row of its negative. The columns in `skip` are ignored. If no
    column is left, the value is −∞ and the index is −1.
    """
    count = len(directions)
    best, who, each = np.full(2 * count, -np.inf), np.full(2 * count, -1), np.arange(count)
    if len(skip) < Y.shape[1] and (compiled := _kernels([Y], len(Y))):
        # The kernel reads all columns. So the first one that counts stands in for those to skip.
        first = np.setdiff1d(np.arange(len(skip) + 1), skip)[0]
        compiled.reach(directions, Y, np.sort(skip), first, best, who)
        return best, np.where(np.isin(who, skip), first, who)
    for span in tiles(Y.shape[1], tile_width(count, 1 << 16)):
        values = directions @ Y[:, span]
        local = skip[(skip >= span.start) & (skip < span.stop)] - span.start
        for sign, side, find in ((1, each, np.argmax), (-1, each + count, np.argmin)):
            values[:, local] = -sign * np.inf
            places = find(values, axis=1)
            found = sign * values[each, places]
            better = found > best[side]
            best[side[better]] = found[better]
            who[side[better]] = span.start + places[better]
    return best, who


def squared_gaps(A: Array, B: Array) -> Array:
    """Return the squared distance between each row of A and the same row of B."""
    if compiled := _kernels((A, B), 1, wide=0):
        return compiled.gaps(A, B)
    return squared_norms(A - B)


def add_powers(rows: Array, shift: Array, sums: Array) -> None:
    """Add the column sums of `rows − shift` to `sums[0]`, and those of its squares to `sums[1]`."""
    if compiled := _kernels([rows], 1):
        compiled.powers(rows, np.ascontiguousarray(shift), sums)
    else:
        rows = rows - shift
        sums += np.ones(len(rows)) @ rows, np.einsum("ij,ij->j", rows, rows)


class Stack:
    """Blocks of rows that act as their `np.vstack`, without being copied into one array.

    All blocks have the same columns, one for each particle. A `shift` has one entry for each row of
    the stack, and is subtracted from every column.
    """

    def __init__(self, blocks: Sequence[Array]) -> None:
        self.blocks = list(blocks)
        ends = list(accumulate(map(len, blocks), initial=0))
        self._rows = [slice(*pair) for pair in pairwise(ends)]
        self.height = ends[-1]
        self.width = blocks[0].shape[1]

    def _tiles(self, shift: Array) -> Iterator[tuple[slice, Array]]:
        """Yield each tile of stack − shift with its column range. All tiles reuse one buffer."""
        width = tile_width(self.height, 1 << 15, least=256)
        buffer = np.empty((self.height, min(width, self.width)))
        for span in tiles(self.width, width):
            tile = buffer[:, : span.stop - span.start]
            for rows, block in zip(self._rows, self.blocks, strict=True):
                np.subtract(block[:, span], shift[rows, None], out=tile[rows])
            yield span, tile

    def times(self, matrix: Array, shift: Array | None = None, overwrite: bool = False) -> Array:
        """Return `matrix @ (stack − shift)`. With `overwrite`, it may overwrite the first block."""
        first, rows = self.blocks[0], len(matrix)
        shift = np.zeros(self.height) if shift is None else np.ascontiguousarray(shift)
        result = first[:rows] if overwrite and rows <= len(first) else np.empty((rows, self.width))
        if compiled := _kernels(self.blocks, self.height):
            compiled.combine(matrix, shift, result, *_four_blocks(self.blocks))
        else:
            for span, tile in self._tiles(shift):
                np.matmul(matrix, tile, out=result[:, span])
        return result

    def sums(self, shift: Array, whitening: Array | None = None) -> tuple[Array, Array]:
        """Return Σ y and Σ y yᵀ over the columns, where y = whitening @ (column − shift)."""
        if whitening is None and (compiled := _kernels(self.blocks, self.height)):
            found = compiled.products(
                np.ascontiguousarray(shift), self.height, 0, *_four_blocks(self.blocks)
            )
            upper = found[:, :-1]  # the upper triangle of Σ y yᵀ; the last column is Σ y
            return found[:, -1], np.where(np.tri(self.height, dtype=bool), upper.T, upper)
        first, second = np.zeros(self.height), np.zeros((self.height, self.height))
        for _, tile in self._tiles(shift):
            if whitening is not None:
                tile = whitening @ tile
            first += tile @ np.ones(tile.shape[1])
            second += gramian(tile)
        return first, second
