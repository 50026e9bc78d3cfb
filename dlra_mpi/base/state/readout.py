"""Apply an r×d output matrix C, reading only those of the d unknowns that C uses.

For a few sensors the work then does not grow with d. Nothing here sends an MPI message.
"""

import numpy as np
import scipy.sparse as sp

from ..arrays import Array, Indices, Matrix, apply, tile_width, tiles


class Readout:
    def __init__(self, C: Matrix) -> None:
        used = np.unique(C.indices) if sp.issparse(C) else np.flatnonzero(C.any(axis=0))
        is_sparse = len(used) <= C.shape[1] // 2  # else selecting costs more than it saves
        self._used: Indices | slice = used if is_sparse else slice(None)
        self._C = C[:, used] if is_sparse else C

    def __call__(self, rows: Array) -> Array:
        """C x for each of the n rows x, as the columns of an r×n array."""
        values = np.empty((self._C.shape[0], len(rows)))
        for span in tiles(len(rows), tile_width(self._C.shape[1])):
            values[:, span] = apply(self._C, rows[span][:, self._used]).T
        return values

    def bound(self, rows: Array) -> Array:
        """|C| Σ |x| over the rows x: a bound on the sum of their outputs, without cancellation."""
        return abs(self._C) @ np.abs(rows[:, self._used]).sum(axis=0)
