"""Matrix products with a tile, a d×n block of particles that fits the cache.

The products take a few hundred of the d rows at a time. BLAS then skips its internal copies, and
the partial sums stay in the cache. Nothing here communicates between MPI processes.
"""

from functools import cached_property

import numpy as np

from ..arrays import Array

_ROWS_PER_GROUP = 256  # rows in one BLAS call; see the module docstring


def _split_rows(matrix: Array) -> tuple[Array, Array]:
    """Return views of the full groups of rows, as a 3-D array, and of the remaining rows."""
    groups = len(matrix) // _ROWS_PER_GROUP
    whole, rest = matrix[: groups * _ROWS_PER_GROUP], matrix[groups * _ROWS_PER_GROUP :]
    return whole.reshape(groups, _ROWS_PER_GROUP, matrix.shape[1]), rest


def tall_product(tall: Array, small: Array) -> Array:
    """Return `tall @ small`, for a d×p and a p×q matrix."""
    result = np.empty((len(tall), small.shape[1]))
    for part, out in zip(_split_rows(tall), _split_rows(result), strict=True):
        np.matmul(part, small, out=out)
    return result


class Reader:
    """Multiplies tiles from the left by the p×d matrix W."""

    def __init__(self, W: Array) -> None:
        self._grouped, self._rest = _split_rows(W.T)

    @cached_property
    def _groups(self) -> Array:
        return np.ascontiguousarray(self._grouped.transpose(0, 2, 1))

    def __call__(self, tile: Array) -> Array:
        groups, rest = _split_rows(tile)
        return (self._groups @ groups).sum(axis=0) + self._rest.T @ rest
