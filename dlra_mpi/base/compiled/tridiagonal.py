"""A kernel that solves with a tridiagonal matrix, given as its factors L D U.

L and U are unit bidiagonal, and D is diagonal. In the substitution each entry has to wait for the
previous one, so four vectors are solved together to keep the processor busy.
"""

from typing import Any

import numpy as np
from numba import types

from .building import NUMBERS, OUT, ROWS, kernel


@kernel(
    NUMBERS,
    NUMBERS,
    NUMBERS,
    types.float64,
    types.float64,
    ROWS,
    types.float64,
    OUT,
    OUT,
    fusing=True,
)
def solve(
    lower: Any,
    inverse: Any,
    upper: Any,
    own: float,
    more: float,
    added: Any,
    back: float,
    work: Any,
    v: Any,
) -> None:
    """Set v ← (L D U)⁻¹ (own · v + more · added) − back · v for each row of `v` and `added`.

    `own`, `more` and `back` are scalars. Entry i of `lower` is L[i, i − 1], of `inverse`
    1 / D[i, i], and of `upper` U[i, i + 1]. `work` is scratch space with the shape of `v`. It may
    be the array `added`, or `v` itself if `back` is 0.
    """
    last, size = len(v) - 1, np.uint64(len(inverse))
    for a in range(0, last + 1, 4):
        # If fewer than four vectors are left, the last one is repeated.
        b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
        w = x = y = z = 0.0
        for j in range(size):
            w = own * v[a, j] + more * added[a, j] - lower[j] * w
            x = own * v[b, j] + more * added[b, j] - lower[j] * x
            y = own * v[c, j] + more * added[c, j] - lower[j] * y
            z = own * v[d, j] + more * added[d, j] - lower[j] * z
            work[a, j], work[b, j], work[c, j], work[d, j] = w, x, y, z
        w = x = y = z = 0.0
        for step in range(size):
            i: Any = size - np.uint64(1) - step
            w, x = work[a, i] * inverse[i] - upper[i] * w, work[b, i] * inverse[i] - upper[i] * x
            y, z = work[c, i] * inverse[i] - upper[i] * y, work[d, i] * inverse[i] - upper[i] * z
            old = back * v[a, i], back * v[b, i], back * v[c, i], back * v[d, i]
            v[a, i], v[b, i], v[c, i], v[d, i] = w - old[0], x - old[1], y - old[2], z - old[3]
