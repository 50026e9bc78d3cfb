"""Kernels that multiply or solve with a sparse matrix, for several vectors at once.

A matrix is given in compressed form: `starts`, `others` and `entries` are SciPy's `indptr`,
`indices` and `data`. The vectors are the rows of `vectors`. For a solve, up to `BATCH` of them are
packed as the columns of a `block`, so that one SIMD operation handles a row of the block.
Of the SIMD operations, `fused(a, b, c)` is a b + c, and `repeat(x)` has x in every lane.
"""

from typing import Any

import numpy as np
from numba import types

from .building import LANES, NUMBERS, OUT, ROWS, fused, kernel, load, repeat, store

BATCH = LANES  # vectors in a block: one for each lane of a SIMD vector
_INDICES = types.Array(types.uint32, 1, "C", readonly=True)
_BLOCK = types.float64[:, ::1]


@kernel(ROWS, _INDICES, _BLOCK)
def pack(vectors: Any, places: Any, block: Any) -> None:
    """Set block[places] = vectors.T, with 0 in the unused columns. `places` is a permutation."""
    for i in range(len(places)):
        store(block, places[i], 0, repeat(0.0))
        for lane in range(len(vectors)):
            block[places[i], lane] = vectors[lane, i]


@kernel(_BLOCK, _INDICES, OUT)
def unpack(block: Any, places: Any, vectors: Any) -> None:
    """Set vectors = block[places].T, leaving out the unused columns of the block."""
    for i in range(len(places)):
        for lane in range(len(vectors)):
            vectors[lane, i] = block[places[i], lane]


@kernel(_INDICES, _INDICES, NUMBERS, NUMBERS, types.boolean, types.boolean, _BLOCK)
def substitute(
    starts: Any, others: Any, entries: Any, inverse: Any, by_rows: bool, forward: bool, block: Any
) -> None:
    """Solve a triangular system in place, for every column of the block.

    The off-diagonal entries are in CSR form if `by_rows`, and otherwise in CSC form. `inverse`
    holds the reciprocals of the diagonal. `forward` is true for a lower triangular matrix.
    """
    size, zero, one = len(inverse), repeat(0.0), repeat(1.0)
    for step in range(size):
        i = step if forward else size - 1 - step
        x, first, end = load(block, i, 0), np.uint64(starts[i]), np.uint64(starts[i + 1])
        if by_rows:
            y = zero  # two sums alternate, so that an addition need not wait for the last one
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
    """Set out[a] = matrix @ vectors[a] for a CSR matrix, which is read once per four vectors."""
    last = len(vectors) - 1
    for a in range(0, last + 1, 4):
        # If fewer than four vectors are left, the last one is repeated.
        b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
        first, second, third, fourth = vectors[a], vectors[b], vectors[c], vectors[d]
        for i in range(out.shape[1]):
            w = x = y = z = 0.0
            for at in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
                entry, j = entries[at], others[at]
                w, x = w + entry * first[j], x + entry * second[j]
                y, z = y + entry * third[j], z + entry * fourth[j]
            out[a, i], out[b, i], out[c, i], out[d, i] = w, x, y, z
