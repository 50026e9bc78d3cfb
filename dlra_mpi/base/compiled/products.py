"""Products with few rows and many columns, in one pass over their blocks."""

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
    repeat,
    store,
)

_WIDTH = 256  # columns at a time; a multiple of 2 LANES
_STRIDE = _WIDTH + 8  # rows that lie a power of 2 apart would evict each other from the cache


@helper
def _aligned(rows: int, stride: int) -> Any:
    """Zeros that start at a line of the cache."""
    memory = np.zeros(rows * stride + 8)
    skip = (-np.int64(memory.ctypes.data) % 64) // 8
    return memory[skip : skip + rows * stride].reshape(rows, stride)


@helper
def _pack(blocks: Any, shift: Any, start: int, width: int, tile: Any) -> None:
    """Columns of the stacked blocks, less the shift, with zeros after the last."""
    row, whole, one = 0, width - width % LANES, repeat(1.0)
    for block in blocks:
        for i in range(len(block)):
            less = repeat(-shift[row])
            for j in range(0, whole, LANES):
                store(tile, row, j, fused(load(block, i, start + j), one, less))
            for j in range(whole, _WIDTH):
                tile[row, j] = block[i, start + j] - shift[row] if j < width else 0.0
            row += 1


@helper
def _unpack(tile: Any, row: int, width: int, out: Any, place: int, start: int) -> None:
    whole = width - width % LANES
    for j in range(0, whole, LANES):
        store(out, place, start + j, load(tile, row, j))
    for j in range(whole, width):
        out[place, start + j] = tile[row, j]


@helper
def _padded(matrix: Any) -> Any:
    """With rows of zeros after it, and the columns that are not 0 in each four rows."""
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
    """result = A[i : i + 4] @ tile."""
    for j in range(0, _WIDTH, 2 * LANES):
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
    """out = matrix @ (the stacked blocks − shift). It may be a part of a block."""
    (rows, height), (A, spans) = matrix.shape, _padded(matrix)
    tile, result = _aligned(height, _STRIDE), _aligned(4, _STRIDE)
    for start in range(0, out.shape[1], _WIDTH):
        width = min(_WIDTH, out.shape[1] - start)
        _pack((B0, B1, B2, B3), shift, start, width, tile)
        for i in range(0, rows, 4):
            _four_rows(A, spans, i, tile, result)
            for row in range(min(4, rows - i)):
                _unpack(result, row, width, out, i + row, start)


@kernel(ROWS, ROWS, ROWS, OUT)
def substitute(before: Any, lower: Any, B: Any, out: Any) -> None:
    """out = lower⁻¹ B, four rows at a time. It may be B.

    `before` is the identity less the part of `lower` that lies left of those groups of four.
    """
    rows, (A, spans), none = len(B), _padded(before), B[:0]
    tile, result, shift = _aligned(rows, _STRIDE), _aligned(4, _STRIDE), np.zeros(rows)
    for start in range(0, out.shape[1], _WIDTH):
        width = min(_WIDTH, out.shape[1] - start)
        _pack((B, none, none, none), shift, start, width, tile)
        for i in range(0, rows, 4):
            _four_rows(A, spans, i, tile, result)
            for row in range(i, min(i + 4, rows)):
                inverse, zero = repeat(1 / lower[row, row]), repeat(0.0)
                for j in range(0, _WIDTH, LANES):
                    rest = load(result, row - i, j)
                    for other in range(i, row):
                        rest = fused(repeat(-lower[row, other]), load(tile, other, j), rest)
                    store(tile, row, j, fused(rest, inverse, zero))
                _unpack(tile, row, width, out, row, start)


@kernel(ROWS, ROWS, types.float64[::1], types.int64[::1])
def reach(directions: Any, Y: Any, best: Any, who: Any) -> None:
    """Raise `best` to the greatest of directions @ Y, and then of its negative, and note where."""
    (rows, height), (A, spans) = directions.shape, _padded(directions)
    tile, result = _aligned(height, _STRIDE), _aligned(5, _STRIDE)
    shift, zero, none = np.zeros(height), repeat(0.0), Y[:0]
    for start in range(0, Y.shape[1], _WIDTH):
        width = min(_WIDTH, Y.shape[1] - start)
        _pack((Y, none, none, none), shift, start, width, tile)
        for i in range(0, rows, 4):
            _four_rows(A, spans, i, tile, result)
            for row in range(min(4, rows - i)):
                high = low = repeat(-np.inf)
                for j in range(0, _WIDTH, LANES):
                    values = load(result, row, j)
                    high, low = (
                        greater(values, high),
                        greater(fused(values, repeat(-1.0), zero), low),
                    )
                for side, sign, most in ((i + row, 1.0, high), (i + row + rows, -1.0, low)):
                    store(result, 4, 0, most)
                    beaten = False
                    for lane in range(LANES):
                        beaten |= result[4, lane] > best[side]
                    for j in range(width * beaten):
                        if sign * result[row, j] > best[side]:
                            best[side], who[side] = sign * result[row, j], start + j


@kernel(ROWS, ROWS)
def gaps(A: Any, B: Any) -> Any:
    """Of each row of A from that of B."""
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
    """Add the products of 4 rows from i with 2 from j, lane by lane, to their sums."""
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
    """T Tᵀ for T = [the stacked blocks − shift; 1].

    Only the upper triangle is right, in the first `rows` rows and from column `first` on.
    """
    height, count = len(shift) + 1, B0.shape[1]
    tile, sums = _aligned(height + 3, _STRIDE), _aligned(rows + 3, (height + 1) * LANES)
    for j in range(_WIDTH):
        tile[height - 1, j] = 1.0
    for start in range(0, count, _WIDTH):
        width = min(_WIDTH, count - start)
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
    """Add the rows less the shift to the first row of `sums`, and their squares to the second."""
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
