"""Try each module of kernels on a small input against NumPy, before a run may use it. Local.

The kernels are built on numba's internals. A numba that has changed those may compile them
and yet refuse their arguments, or give other numbers.
"""

from typing import Any

import numpy as np

_WIDTH = 19  # two full vectors of eight lanes, and a ragged end


def _rows(count: int) -> Any:
    return np.cos(np.arange(count * _WIDTH) ** 2.0).reshape(count, _WIDTH)


def _require(kernel: str, found: Any, expected: Any) -> None:
    if not np.abs(found - expected).max() < 1e-10:
        raise ArithmeticError(f"the kernel `{kernel}` gave wrong numbers in its trial")


def products(module: Any) -> None:
    B, out = _rows(5), np.zeros((5, _WIDTH))
    lower, shift, none = np.tril(B[:, :5]) + 3 * np.eye(5), B[:, 0].copy(), B[:0]
    T = B - shift[:, None]
    module.combine(lower, shift, out, B, none, none, none)
    _require("combine", out, lower @ T)
    module.substitute(np.eye(4), lower[:4, :4], B[:4], out[:4])
    _require("substitute", lower[:4, :4] @ out[:4], B[:4])
    best, values = np.full(10, -np.inf), lower @ B
    module.reach(lower, B, best, np.zeros(10, np.int64))
    _require("reach", best, np.append(values.max(axis=1), -values.min(axis=1)))
    _require("gaps", module.gaps(B, T), _WIDTH * shift**2)
    found = module.products(shift, 5, 0, B, none, none, none)
    _require("products", np.triu(found[:, :5]), np.triu(T @ T.T))
    sums = np.zeros((2, _WIDTH))
    module.powers(B, B[0], sums)
    _require("powers", sums, [(B - B[0]).sum(axis=0), ((B - B[0]) ** 2).sum(axis=0)])


def normals(module: Any) -> None:
    """Only that it runs: `keyed.py` compares its numbers, as NumPy's may change too."""
    module.draw(np.arange(1, 5, dtype=np.uint64), np.zeros((1, 2)))


def tridiagonal(module: Any) -> None:
    v, one, below = _rows(2), np.ones(_WIDTH), np.eye(_WIDTH, k=-1)
    L, U = np.eye(_WIDTH) + 0.5 * below, np.eye(_WIDTH) + 0.25 * below.T
    module.solve(0.5 * one, one, 0.25 * one, 1.0, 0.0, v, 0.0, v, v)
    _require("solve", v @ (L @ U).T, _rows(2))


def sparse(module: Any) -> None:
    """With the matrix that has 0.5 below its diagonal."""
    v, out, block = _rows(2), np.zeros((2, _WIDTH)), np.zeros((_WIDTH, module.BATCH))
    places, below = np.arange(_WIDTH, dtype=np.uint32), 0.5 * np.eye(_WIDTH, k=-1)
    matrix = np.insert(places, 0, 0), places[:-1], np.full(_WIDTH - 1, 0.5)
    module.multiply(*matrix, v, out)
    _require("multiply", out, v @ below.T)
    module.pack(v, places, block)
    module.substitute(*matrix, np.ones(_WIDTH), True, True, block)
    module.unpack(block, places, out)
    _require("substitute", out + out @ below.T, v)


TRIALS = {trial.__name__: trial for trial in (products, normals, tridiagonal, sparse)}
