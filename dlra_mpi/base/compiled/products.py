"""Kernels for products of arrays that have few rows and many columns.

Each kernel reads its input once. Most copy it into a tile, a buffer of a few hundred columns that
fits the cache, and work on the tile with SIMD vectors of `LANES` doubles. The arguments B0 to B3
are blocks of rows that act as one stacked array; a block may be empty. Their `shift` has one entry
for each stacked row, and is subtracted from every column. No bounds are checked.

Of the SIMD operations, `fused(a, b, c)` is a b + c, and `repeat(x)` has x in every lane.
"""

from typing import Any

import numpy as np
from numba import types

from .building import (
    LANES,
    NUMBERS,
    OUT,
    ROWS,
    fused,
    greater,
    helper,
    kernel,
    load,
    prefetch,
    repeat,
    store,
)

_TILE_WIDTH = 256  # columns in a tile: few enough for the cache, and a multiple of 2 LANES
# Doubles from one row of a tile to the next. Rows that lie a power of 2 apart would evict each
# other from the cache.
_TILE_STRIDE = _TILE_WIDTH + 8


@helper
def _aligned(rows: int, stride: int) -> Any:
    """Return a rows×stride array of zeros that starts on a 64-byte cache line."""
    memory = np.zeros(rows * stride + 8)
    skip = (-np.int64(memory.ctypes.data) % 64) // 8
    return memory[skip : skip + rows * stride].reshape(rows, stride)


@helper
def _pack(blocks: Any, shift: Any, start: int, width: int, tile: Any) -> None:
    """Copy `width` columns of (stacked blocks − shift), from `start` on, into the tile.

    The remaining columns of the tile are set to 0.
    """
    row, whole, one = 0, width - width % LANES, repeat(1.0)
    for block in blocks:
        for i in range(len(block)):
            less = repeat(-shift[row])
            for j in range(0, whole, LANES):
                store(tile, row, j, fused(load(block, i, start + j), one, less))
                # The processor's own prefetcher loses track of so many short streams.
                prefetch(block, i, start + j + _TILE_WIDTH)
            for j in range(whole, _TILE_WIDTH):
                tile[row, j] = block[i, start + j] - shift[row] if j < width else 0.0
            row += 1


@helper
def _unpack(tile: Any, row: int, width: int, out: Any, place: int, start: int) -> None:
    """Copy tile[row, :width] to out[place, start : start + width]."""
    whole = width - width % LANES
    for j in range(0, whole, LANES):
        store(out, place, start + j, load(tile, row, j))
    for j in range(whole, width):
        out[place, start + j] = tile[row, j]


@helper
def _padded(matrix: Any) -> Any:
    """Prepare a matrix for `_four_rows`: return it with three more rows of zeros, and `spans`.

    For each group of four rows, `spans` holds the start and end of the range of columns that
    contains the group's nonzero entries, so that a product can skip the other columns.
    """
    rows, height = matrix.shape
    A, spans = np.zeros((rows + 3, height)), np.zeros((rows // 4 + 1, 2))
    for i in range(0, rows, 4):
        first, end = height, 0
        for row in range(i, min(i + 4, rows)):
            for j in range(height):
                A[row, j] = matrix[row, j]
                if A[row, j] != 0:
                    first, end = min(first, j), max(end, j + 1)
        spans[i // 4, 0], spans[i // 4, 1] = first, end
    return A, spans


@helper
def _four_rows(A: Any, spans: Any, i: int, tile: Any, result: Any) -> None:
    """Set result[:4] = A[i : i + 4] @ tile, where A and `spans` come from `_padded`."""
    for j in range(0, _TILE_WIDTH, 2 * LANES):
        a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = repeat(0.0)
        for row in range(np.uint64(spans[i // 4, 0]), np.uint64(spans[i // 4, 1])):
            x0, x1 = load(tile, row, j), load(tile, row, j + LANES)
            a, b = repeat(A[i, row]), repeat(A[i + 1, row])
            c, d = repeat(A[i + 2, row]), repeat(A[i + 3, row])
            a0, a1, b0, b1 = fused(a, x0, a0), fused(a, x1, a1), fused(b, x0, b0), fused(b, x1, b1)
            c0, c1, d0, d1 = fused(c, x0, c0), fused(c, x1, c1), fused(d, x0, d0), fused(d, x1, d1)
        for row, (left, right) in enumerate(((a0, a1), (b0, b1), (c0, c1), (d0, d1))):
            store(result, row, j, left)
            store(result, row, j + LANES, right)


@kernel(ROWS, NUMBERS, OUT, ROWS, ROWS, ROWS, ROWS)
def combine(matrix: Any, shift: Any, out: Any, B0: Any, B1: Any, B2: Any, B3: Any) -> None:
    """Set out = matrix @ (stacked blocks − shift). `out` may be rows of one of the blocks."""
    (rows, height), (A, spans) = matrix.shape, _padded(matrix)
    tile, result = _aligned(height, _TILE_STRIDE), _aligned(4, _TILE_STRIDE)
    for start in range(0, out.shape[1], _TILE_WIDTH):
        width = min(_TILE_WIDTH, out.shape[1] - start)
        _pack((B0, B1, B2, B3), shift, start, width, tile)
        for i in range(0, rows, 4):
            _four_rows(A, spans, i, tile, result)
            for row in range(min(4, rows - i)):
                _unpack(result, row, width, out, i + row, start)


@kernel(ROWS, ROWS, OUT)
def combine_few(matrix: Any, B: Any, out: Any) -> None:
    """Set out = matrix @ B, without a tile. B must have so few rows that they all stay cached."""
    (rows, height), count = matrix.shape, B.shape[1]
    whole = count - count % (2 * LANES)
    for start in range(0, whole, _TILE_WIDTH):
        for i in range(0, rows, 4):
            # If fewer than four rows are left, the last one is repeated.
            k, m, n = min(i + 1, rows - 1), min(i + 2, rows - 1), min(i + 3, rows - 1)
            for j in range(start, min(start + _TILE_WIDTH, whole), 2 * LANES):
                a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = repeat(0.0)
                for row in range(np.uint64(height)):
                    x0, x1 = load(B, row, j), load(B, row, j + LANES)
                    a, b = repeat(matrix[np.uint64(i), row]), repeat(matrix[np.uint64(k), row])
                    c, d = repeat(matrix[np.uint64(m), row]), repeat(matrix[np.uint64(n), row])
                    a0, a1 = fused(a, x0, a0), fused(a, x1, a1)
                    b0, b1 = fused(b, x0, b0), fused(b, x1, b1)
                    c0, c1 = fused(c, x0, c0), fused(c, x1, c1)
                    d0, d1 = fused(d, x0, d0), fused(d, x1, d1)
                for place, left, right in ((i, a0, a1), (k, b0, b1), (m, c0, c1), (n, d0, d1)):
                    store(out, place, j, left)
                    store(out, place, j + LANES, right)
    for i in range(rows):
        for j in range(whole, count):
            out[i, j] = 0.0
            for row in range(height):
                out[i, j] += matrix[i, row] * B[row, j]


@kernel(ROWS, ROWS, ROWS, OUT)
def substitute(before: Any, lower: Any, B: Any, out: Any) -> None:
    """Set out = lower⁻¹ B by forward substitution, four rows at a time. `out` may be B.

    `before` is the identity minus the part of `lower` that lies left of its 4×4 diagonal blocks. A
    product with it eliminates the rows that are already solved from the next four.
    """
    rows, (A, spans), none = len(B), _padded(before), B[:0]
    tile, result, shift = _aligned(rows, _TILE_STRIDE), _aligned(4, _TILE_STRIDE), np.zeros(rows)
    for start in range(0, out.shape[1], _TILE_WIDTH):
        width = min(_TILE_WIDTH, out.shape[1] - start)
        _pack((B, none, none, none), shift, start, width, tile)
        for i in range(0, rows, 4):
            _four_rows(A, spans, i, tile, result)
            for row in range(i, min(i + 4, rows)):
                inverse, zero = repeat(1 / lower[row, row]), repeat(0.0)
                for j in range(0, _TILE_WIDTH, LANES):
                    rest = load(result, row - i, j)
                    for other in range(i, row):
                        rest = fused(repeat(-lower[row, other]), load(tile, other, j), rest)
                    store(tile, row, j, fused(rest, inverse, zero))
                _unpack(tile, row, width, out, row, start)


@kernel(ROWS, ROWS, types.int64[::1], types.intp, types.float64[::1], types.int64[::1])
def reach(directions: Any, Y: Any, skip: Any, other: int, best: Any, who: Any) -> None:
    """Update the running maxima `best` of the rows of directions @ Y, and their columns `who`.

    For n directions, the first n entries belong to directions @ Y, and the last n to its negative.
    The columns `skip`, in ascending order, are read as if they were the column `other`.
    """
    (rows, height), (A, spans) = directions.shape, _padded(directions)
    tile, result = _aligned(height, _TILE_STRIDE), _aligned(5, _TILE_STRIDE)
    shift, zero, none, skipped = np.zeros(height), repeat(0.0), Y[:0], 0
    for start in range(0, Y.shape[1], _TILE_WIDTH):
        width = min(_TILE_WIDTH, Y.shape[1] - start)
        _pack((Y, none, none, none), shift, start, width, tile)
        while skipped < len(skip) and skip[skipped] < start + width:
            for row in range(height):
                tile[row, skip[skipped] - start] = Y[row, other]
            skipped += 1
        for i in range(0, rows, 4):
            _four_rows(A, spans, i, tile, result)
            for row in range(min(4, rows - i)):
                high = low = repeat(-np.inf)
                for j in range(0, _TILE_WIDTH, LANES):
                    values = load(result, row, j)
                    high, low = (
                        greater(values, high),
                        greater(fused(values, repeat(-1.0), zero), low),
                    )
                for side, sign, most in ((i + row, 1.0, high), (i + row + rows, -1.0, low)):
                    store(result, 4, 0, most)  # row 4 is scratch space, for reading the lanes
                    beaten = False
                    for lane in range(LANES):
                        beaten |= result[4, lane] > best[side]
                    for j in range(width * beaten):  # search only a tile that has a new maximum
                        if sign * result[row, j] > best[side]:
                            best[side], who[side] = sign * result[row, j], start + j


@kernel(ROWS, ROWS)
def gaps(A: Any, B: Any) -> Any:
    """Return the squared distance between each row of A and the same row of B."""
    found, lanes, width = np.zeros(len(A)), np.zeros((1, LANES)), A.shape[1]
    whole, minus = width - width % LANES, repeat(-1.0)
    for i in range(len(A)):
        total = repeat(0.0)
        for j in range(0, whole, LANES):
            gap = fused(load(B, i, j), minus, load(A, i, j))
            total = fused(gap, gap, total)
        store(lanes, 0, 0, total)
        for lane in range(LANES):
            found[i] += lanes[0, lane]
        for j in range(whole, width):
            found[i] += (A[i, j] - B[i, j]) ** 2
    return found


@helper
def _eight_sums(tile: Any, i: int, j: int, width: int, sums: Any) -> None:
    """Accumulate the eight inner products of tile[i : i + 4] with tile[j : j + 2].

    The product of rows r and c is kept as `LANES` partial sums, which start at sums[r, c * LANES].
    """
    s, t = j * LANES, (j + 1) * LANES
    a0, b0, c0, d0 = (
        load(sums, i, s),
        load(sums, i + 1, s),
        load(sums, i + 2, s),
        load(sums, i + 3, s),
    )
    a1, b1, c1, d1 = (
        load(sums, i, t),
        load(sums, i + 1, t),
        load(sums, i + 2, t),
        load(sums, i + 3, t),
    )
    for place in range(0, width, LANES):
        x0, x1 = load(tile, j, place), load(tile, j + 1, place)
        a, b = load(tile, i, place), load(tile, i + 1, place)
        c, d = load(tile, i + 2, place), load(tile, i + 3, place)
        a0, a1, b0, b1 = fused(a, x0, a0), fused(a, x1, a1), fused(b, x0, b0), fused(b, x1, b1)
        c0, c1, d0, d1 = fused(c, x0, c0), fused(c, x1, c1), fused(d, x0, d0), fused(d, x1, d1)
    for row, (first, second) in enumerate(((a0, a1), (b0, b1), (c0, c1), (d0, d1))):
        store(sums, i + row, s, first)
        store(sums, i + row, t, second)


@kernel(NUMBERS, types.intp, types.intp, ROWS, ROWS, ROWS, ROWS)
def products(shift: Any, rows: int, first: int, B0: Any, B1: Any, B2: Any, B3: Any) -> Any:
    """Return the first `rows` rows of T Tᵀ, for T = (stacked blocks − shift) above a row of ones.

    Only the entries on or above the diagonal, and from column `first` on, are computed. The others
    are 0. Because of the row of ones, the last column holds the row sums.
    """
    height, count = len(shift) + 1, B0.shape[1]
    tile, sums = _aligned(height + 3, _TILE_STRIDE), _aligned(rows + 3, (height + 1) * LANES)
    for j in range(_TILE_WIDTH):
        tile[height - 1, j] = 1.0
    for start in range(0, count, _TILE_WIDTH):
        width = min(_TILE_WIDTH, count - start)
        _pack((B0, B1, B2, B3), shift, start, width, tile)
        for i in range(0, rows, 4):
            for j in range(max(i, first), height, 2):
                _eight_sums(tile, i, j, width, sums)
    found = np.zeros((rows, height))
    for i in range(rows):
        for j in range(max(i, first), height):
            total = 0.0
            for lane in range(LANES):
                total += sums[i, j * LANES + lane]
            found[i, j] = total
    return found


@kernel(ROWS, NUMBERS, OUT)
def powers(rows: Any, shift: Any, sums: Any) -> None:
    """Add the column sums of `rows − shift` to `sums[0]`, and those of its squares to `sums[1]`.

    Here `shift` has one entry for each column.
    """
    width, minus, one = len(shift), repeat(-1.0), repeat(1.0)
    whole, centre = width - width % LANES, shift.reshape(1, width)
    for j in range(0, whole, LANES):
        first, second, middle = load(sums, 0, j), load(sums, 1, j), load(centre, 0, j)
        for i in range(len(rows)):
            gap = fused(middle, minus, load(rows, i, j))
            first, second = fused(gap, one, first), fused(gap, gap, second)
        store(sums, 0, j, first)
        store(sums, 1, j, second)
    for j in range(whole, width):
        for i in range(len(rows)):
            sums[0, j] += rows[i, j] - shift[j]
            sums[1, j] += (rows[i, j] - shift[j]) ** 2
