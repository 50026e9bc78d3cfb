"""Solve with a tridiagonal L D U. One vector alone would wait for each entry in turn."""

from typing import Any

import numpy as np

from .building import NUMBERS, OUT, ROWS, kernel


@kernel(NUMBERS, NUMBERS, NUMBERS, ROWS, OUT)
def solve(lower: Any, inverse: Any, upper: Any, vectors: Any, out: Any) -> None:
    """Entry i of `lower` is L[i, i − 1], of `inverse` 1 / D[i, i], and of `upper` U[i, i + 1].

    `out` may be the vectors themselves.
    """
    last, size = len(vectors) - 1, np.uint64(len(inverse))
    for a in range(0, last + 1, 4):
        b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
        w = x = y = z = 0.0
        for i in range(size):
            w, x = vectors[a, i] - lower[i] * w, vectors[b, i] - lower[i] * x
            y, z = vectors[c, i] - lower[i] * y, vectors[d, i] - lower[i] * z
            out[a, i], out[b, i], out[c, i], out[d, i] = w, x, y, z
        w = x = y = z = 0.0
        for step in range(size):
            i = size - np.uint64(1) - step
            w, x = out[a, i] * inverse[i] - upper[i] * w, out[b, i] * inverse[i] - upper[i] * x
            y, z = out[c, i] * inverse[i] - upper[i] * y, out[d, i] * inverse[i] - upper[i] * z
            out[a, i], out[b, i], out[c, i], out[d, i] = w, x, y, z
