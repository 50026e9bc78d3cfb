"""Check the indices of a user's sparse matrix before SciPy's compiled code uses them.

SciPy's constructors check few indices, and its products and conversions check none, so an index out
of range reads or writes unrelated memory. SciPy's `check_format` is not used here because it
modifies the matrix and misses some faults.
"""

import itertools
from typing import Any

import numpy as np

from .errors import InputError


def require_valid_indices(setting: str, matrix: Any) -> None:
    """Raise InputError, naming the input `setting`, if a sparse matrix has an invalid index."""
    if fault := _fault(matrix):
        raise InputError(
            f"{setting} is not a valid {matrix.format.upper()} matrix of shape {matrix.shape}: "
            f"{fault}. Indices count from 0, so subtract 1 from those of MATLAB, Julia or Fortran; "
            "else check the shape and the code that assembles it"
        )


def _fault(matrix: Any) -> str | None:
    """Describe what is wrong with the indices of a matrix in any sparse format, or return None."""
    if matrix.format in ("csr", "csc", "bsr"):
        return _compressed_fault(matrix)
    if matrix.format == "coo":
        names = ("row", "column") if matrix.ndim == 2 else ("axis",) * matrix.ndim
        return next(filter(None, map(_out_of_range, names, matrix.coords, matrix.shape)), None)
    if matrix.format == "lil":
        if list(map(len, matrix.rows)) != list(map(len, matrix.data)):
            return "its `rows` and its `data` differ in length"
        columns = np.fromiter(itertools.chain.from_iterable(matrix.rows), np.int64)
        return _out_of_range("column", columns, matrix.shape[1])
    return None  # DOK checks each index as it is set, and DIA ignores what lies outside


def _compressed_fault(matrix: Any) -> str | None:
    """Describe a fault in `indptr` or `indices` of a CSR, CSC or BSR matrix, or return None."""
    height, width = getattr(matrix, "blocksize", (1, 1))
    rows, columns = (1, *matrix.shape)[-2] // height, matrix.shape[-1] // width
    lines, name, size = (
        (columns, "row", rows) if matrix.format == "csc" else (rows, "column", columns)
    )
    starts, entries = matrix.indptr, min(len(matrix.indices), len(matrix.data))
    if (
        len(starts) != lines + 1
        or starts[0] != 0
        or starts[-1] > entries
        or (starts[1:] < starts[:-1]).any()
    ):
        return f"its `indptr` must be {lines + 1} numbers that rise from 0 to at most {entries}"
    return _out_of_range(name, matrix.indices[: starts[-1]], size)


def _out_of_range(name: str, indices: Any, size: int) -> str | None:
    wrong = indices[(indices < 0) | (indices >= size)]
    return f"it has the {name} index {wrong[0]}, outside 0 to {size - 1}" if len(wrong) else None
