"""Products of a tile of particles with a d×k matrix. All local.

They go a few hundred rows at a time. BLAS then skips its copies, and the sums stay in the cache.
"""

from functools import cached_property

import numpy as np

from ...base.arrays import Array
from ...base.state.ensemble import Basis
from ...base.state.units import add_offset

_ROWS = 256


def _cut(matrix: Array) -> tuple[Array, Array]:
    """A view of its whole groups of rows, and one of the rest."""
    groups = len(matrix) // _ROWS
    whole, rest = matrix[: groups * _ROWS], matrix[groups * _ROWS :]
    return whole.reshape(groups, _ROWS, matrix.shape[1]), rest


def tall_product(tall: Array, small: Array) -> Array:
    """(d×p) @ (p×q)."""
    result = np.empty((len(tall), small.shape[1]))
    for part, out in zip(_cut(tall), _cut(result), strict=True):
        np.matmul(part, small, out=out)
    return result


class Former:
    """Forms tiles of X."""

    def __init__(self, basis: Basis) -> None:
        self._U, self._offset = basis.U, basis.offset

    @cached_property
    def _columns(self) -> Array:  # a pass over affine terms alone never needs this copy
        return np.ascontiguousarray(self._U.T)

    def __call__(self, Y: Array) -> Array:
        return add_offset(tall_product(self._columns, np.ascontiguousarray(Y)).T, self._offset).T


class Reader:
    """Applies a p×d matrix to tiles."""

    def __init__(self, W: Array) -> None:
        self._cut, self._rest = _cut(W.T)

    @cached_property
    def _groups(self) -> Array:
        return np.ascontiguousarray(self._cut.transpose(0, 2, 1))

    def __call__(self, tile: Array) -> Array:
        groups, rest = _cut(tile)
        return (self._groups @ groups).sum(axis=0) + self._rest.T @ rest
