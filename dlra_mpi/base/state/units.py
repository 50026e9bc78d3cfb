"""Apply a model's scale, or an ensemble's offset, to vectors of unknowns. No MPI message is sent.

The scale is a unit for each of the d unknowns of the state X. The offset is a vector that all
particles share: X / scale = offset + UᵀY, with the basis U and the coordinates Y. If the scale or
the offset is None, the vectors are returned as they are, without a copy. The vectors are rows, and
`part` says which of the d unknowns their columns hold.
"""

import numpy as np

from ..arrays import Array

ALL = slice(None)


def times_scale(rows: Array, scale: Array | None, part: slice = ALL) -> Array:
    """Convert from X / scale to X."""
    return rows if scale is None else rows * scale[part]


def over_scale(rows: Array, scale: Array | None, part: slice = ALL) -> Array:
    """Convert from X to X / scale, in which all errors are measured."""
    return rows if scale is None else rows / scale[part]


def add_offset(rows: Array, offset: Array | None, part: slice = ALL) -> Array:
    """Add the offset to every row, in place."""
    return rows if offset is None else np.add(rows, offset[part], out=rows)


def with_ones(Y: Array, rows: int) -> Array:
    """Append the offset's coordinate, a row of ones, if Y has fewer than `rows` rows."""
    return Y if len(Y) >= rows else np.vstack([Y, np.ones(Y.shape[1])])
