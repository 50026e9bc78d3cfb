"""Self-tests that compare each module of compiled kernels with NumPy, before a run may use it.

The kernels are built on numba's internals. A version of numba that has changed those may compile
the kernels and yet refuse their arguments, or give wrong numbers. Each test is named after the
module that it receives, and raises on failure. Nothing here communicates between MPI processes.
"""

from typing import Any

import numpy as np

_COLUMNS = 19  # columns of the test arrays: two SIMD vectors of eight doubles, and a remainder


def _rows(count: int) -> Any:
    """Return `count` rows of fixed but irregular test data."""
    return np.cos(np.arange(count * _COLUMNS) ** 2.0).reshape(count, _COLUMNS)


def _require(kernel: str, found: Any, expected: Any) -> None:
    if not np.abs(found - expected).max() < 1e-10:
        raise ArithmeticError(f"the kernel `{kernel}` gave wrong numbers in its trial")


def products(module: Any) -> None:
    B, out = _rows(5), np.zeros((5, _COLUMNS))
    lower, shift, none = np.tril(B[:, :5]) + 3 * np.eye(5), B[:, 0].copy(), B[:0]
    T = B - shift[:, None]
    module.combine(lower, shift, out, B, none, none, none)
    _require("combine", out, lower @ T)
    module.combine_few(lower, B, out)
    _require("combine_few", out, lower @ B)
    module.substitute(np.eye(4), lower[:4, :4], B[:4], out[:4])
    _require("substitute", lower[:4, :4] @ out[:4], B[:4])
    best, values = np.full(10, -np.inf), lower @ B
    module.reach(lower, B, np.zeros(0, np.int64), 0, best, np.zeros(10, np.int64))
    _require("reach", best, np.append(values.max(axis=1), -values.min(axis=1)))
    _require("gaps", module.gaps(B, T), _COLUMNS * shift**2)
    found = module.products(shift, 5, 0, B, none, none, none)
    _require("products", np.triu(found[:, :5]), np.triu(T @ T.T))
    sums = np.zeros((2, _COLUMNS))
    module.powers(B, B[0], sums)
    _require("powers", sums, [(B - B[0]).sum(axis=0), ((B - B[0]) ** 2).sum(axis=0)])


def normals(module: Any) -> None:
    """Check only that the kernel runs.

    `base/keyed.py` compares its numbers with NumPy's, since a new NumPy may also make them differ.
    """
    module.draw(np.arange(1, 5, dtype=np.uint64), np.zeros((1, 2)))


def tridiagonal(module: Any) -> None:
    v, one, below = _rows(2), np.ones(_COLUMNS), np.eye(_COLUMNS, k=-1)
    L, U = np.eye(_COLUMNS) + 0.5 * below, np.eye(_COLUMNS) + 0.25 * below.T
    module.solve(0.5 * one, one, 0.25 * one, 1.0, 0.0, v, 0.0, v, v)
    _require("solve", v @ (L @ U).T, _rows(2))


def sparse(module: Any) -> None:
    """Test a product with the matrix N that has 0.5 on its subdiagonal, and a solve with I + N."""
    v, out, block = _rows(2), np.zeros((2, _COLUMNS)), np.zeros((_COLUMNS, module.BATCH))
    places, below = np.arange(_COLUMNS, dtype=np.uint32), 0.5 * np.eye(_COLUMNS, k=-1)
    matrix = np.insert(places, 0, 0), places[:-1], np.full(_COLUMNS - 1, 0.5)
    module.multiply(*matrix, v, out)
    _require("multiply", out, v @ below.T)
    module.pack(v, places, block)
    module.substitute(*matrix, np.ones(_COLUMNS), True, True, block)
    module.unpack(block, places, out)
    _require("substitute", out + out @ below.T, v)


TRIALS = {trial.__name__: trial for trial in (products, normals, tridiagonal, sparse)}
