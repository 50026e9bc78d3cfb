"""A kernel that solves with a tridiagonal matrix, given as its factors L D U.

L and U are unit bidiagonal, and D is diagonal. A substitution is a recurrence xⱼ = rⱼ + cⱼ xⱼ₋₁, in
which each entry has to wait for the previous one. Within a SIMD vector it is solved by recursive
doubling: three rounds add the terms from 1, 2 and 4 lanes earlier, with products of the c as their
factors. So only the last lane is waited for. Four vectors are solved together, and share the c.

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
    inline,
    kernel,
    load,
    repeat,
    shuffle,
    store,
    times,
)


def _shift(count: int) -> Any:
    """The operation that moves its first vector up by `count` lanes, and fills from its second."""
    return shuffle([j - count if 0 <= j - count < LANES else LANES for j in range(LANES)])


_up_1, _up_2, _up_4, _down_1, _down_2, _down_4 = map(_shift, (1, 2, 4, -1, -2, -4))
_first, _last = shuffle([0] * LANES), shuffle([LANES - 1] * LANES)


def _recurrence(by_1: Any, by_2: Any, by_4: Any, end: Any) -> tuple[Any, Any]:
    """Return the two steps of a substitution in the direction of these shifts."""

    @inline
    def factors(c: Any) -> Any:
        """Return the products of the last 1, 2, 4 and all of the c so far, for each lane."""
        one = repeat(1.0)
        two = times(c, by_1(c, one))
        four = times(two, by_2(two, one))
        return c, two, four, times(four, by_4(four, one))

    @inline
    def solved(c: Any, r: Any, before: Any) -> Any:
        """Return the x, given the `factors`, the r, and the x of the previous SIMD vector."""
        zero = repeat(0.0)
        r = fused(c[0], by_1(r, zero), r)
        r = fused(c[1], by_2(r, zero), r)
        return fused(c[3], end(before, before), fused(c[2], by_4(r, zero), r))

    return factors, solved


_factors_up, _solved_up = _recurrence(_up_1, _up_2, _up_4, _last)
_factors_down, _solved_down = _recurrence(_down_1, _down_2, _down_4, _first)


@inline
def _store_four(out: Any, rows: Any, column: int, w: Any, x: Any, y: Any, z: Any) -> None:
    store(out, rows[0], column, w)
    store(out, rows[1], column, x)
    store(out, rows[2], column, y)
    store(out, rows[3], column, z)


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
    last, size = len(v) - 1, len(inverse)
    whole, minus, ends = size - size % LANES, repeat(-1.0), np.zeros((1, LANES))
    L, D, U = lower[:size].reshape(1, size), inverse.reshape(1, size), upper[:size].reshape(1, size)
    p, q, old = repeat(own), repeat(more), repeat(-back)
    for a in range(0, last + 1, 4):
        # If fewer than four vectors are left, the last one is repeated.
        b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
        w = x = y = z = repeat(0.0)
        for j in range(0, whole, LANES):
            f = _factors_up(times(minus, load(L, 0, j)))
            w = _solved_up(f, fused(p, load(v, a, j), times(q, load(added, a, j))), w)
            x = _solved_up(f, fused(p, load(v, b, j), times(q, load(added, b, j))), x)
            y = _solved_up(f, fused(p, load(v, c, j), times(q, load(added, c, j))), y)
            z = _solved_up(f, fused(p, load(v, d, j), times(q, load(added, d, j))), z)
            _store_four(work, (a, b, c, d), j, w, x, y, z)
        for i in range(a, d + 1):  # the entries beyond the last whole SIMD vector, up and down
            end = work[i, whole - 1] if whole else 0.0
            for j in range(whole, size):
                work[i, j] = end = own * v[i, j] + more * added[i, j] - lower[j] * end
            end = 0.0
            for j in range(size - 1, whole - 1, -1):
                end = work[i, j] * inverse[j] - upper[j] * end
                v[i, j] = end - back * v[i, j]
            ends[0, i - a] = end
        w, x = repeat(ends[0, 0]), repeat(ends[0, b - a])
        y, z = repeat(ends[0, c - a]), repeat(ends[0, d - a])
        for j in range(whole - LANES, -1, -LANES):
            f, e = _factors_down(times(minus, load(U, 0, j))), load(D, 0, j)
            w = _solved_down(f, times(e, load(work, a, j)), w)
            x = _solved_down(f, times(e, load(work, b, j)), x)
            y = _solved_down(f, times(e, load(work, c, j)), y)
            z = _solved_down(f, times(e, load(work, d, j)), z)
            _store_four(
                v,
                (a, b, c, d),
                j,
                fused(old, load(v, a, j), w),
                fused(old, load(v, b, j), x),
                fused(old, load(v, c, j), y),
                fused(old, load(v, d, j), z),
            )
