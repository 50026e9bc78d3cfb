"""Sparse matrices on several vectors at once. For a solve they lie side by side in a block."""

from typing import Any

import numpy as np
from numba import types

from .building import LANES, NUMBERS, OUT, ROWS, fused, kernel, load, repeat, store

BATCH = LANES
_INDICES = types.Array(types.uint32, 1, "C", readonly=True)
_BLOCK = types.float64[:, ::1]


@kernel(ROWS, _INDICES, _BLOCK)
def pack(vectors: Any, places: Any, block: Any) -> None:
    """block[places] = vectors.T, and 0 in the lanes left over."""
    for i in range(len(places)):
        store(block, places[i], 0, repeat(0.0))
        for lane in range(len(vectors)):
            block[places[i], lane] = vectors[lane, i]


@kernel(_BLOCK, _INDICES, OUT)
def unpack(block: Any, places: Any, vectors: Any) -> None:
    for i in range(len(places)):
        for lane in range(len(vectors)):
            vectors[lane, i] = block[places[i], lane]


@kernel(_INDICES, _INDICES, NUMBERS, NUMBERS, types.boolean, types.boolean, _BLOCK)
def substitute(
    starts: Any, others: Any, entries: Any, inverse: Any, by_rows: bool, forward: bool, block: Any
) -> None:
    """Solve with a triangle in place. It is compressed by rows or columns, with 0 on its diagonal,
    whose `inverse` is given apart."""
    size, zero, one = len(inverse), repeat(0.0), repeat(1.0)
    for step in range(size):
        i = step if forward else size - 1 - step
        x, first, end = load(block, i, 0), np.uint64(starts[i]), np.uint64(starts[i + 1])
        if by_rows:
            y = zero  # a second sum, so that the first need not be waited for
            for at in range(first, end):
                x, y = y, fused(repeat(-entries[at]), load(block, others[at], 0), x)
            x = fused(x, one, y)
        x = fused(x, repeat(inverse[i]), zero)
        store(block, i, 0, x)
        if not by_rows:
            for at in range(first, end):
                store(
                    block, others[at], 0, fused(repeat(-entries[at]), x, load(block, others[at], 0))
                )


@kernel(_INDICES, _INDICES, NUMBERS, ROWS, OUT, fusing=True)
def multiply(starts: Any, others: Any, entries: Any, vectors: Any, out: Any) -> None:
    """A matrix that is compressed by rows, on each of the vectors. It is read once for four."""
    last = len(vectors) - 1
    for a in range(0, last + 1, 4):
        b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
        first, second, third, fourth = vectors[a], vectors[b], vectors[c], vectors[d]
        for i in range(out.shape[1]):
            w = x = y = z = 0.0
            for at in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
                entry, j = entries[at], others[at]
                w, x = w + entry * first[j], x + entry * second[j]
                y, z = y + entry * third[j], z + entry * fourth[j]
            out[a, i], out[b, i], out[c, i], out[d, i] = w, x, y, z
