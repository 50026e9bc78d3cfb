"""The common form of all file formats: named arrays (variables) that are read on demand."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..base.arrays import Array, Matrix
from ..base.errors import InputError

COMPLEX = "it has complex entries: write the system in real and imaginary parts"


@dataclass(frozen=True)
class Variable:
    """One array in a file. `load()` reads all of its values."""

    shape: tuple[int, ...]
    load: Callable[[], Matrix]
    # Reads the part given by one slice per axis. None if the format cannot be read in parts.
    block: Callable[[tuple[slice, ...]], Array] | None = None
    axes: tuple[str, ...] = ()  # the names of the axes, if the format stores them
    # True for coordinates, cell bounds and the like, which are passed over when the data variable
    # of a file is chosen automatically.
    is_coordinate: bool = False
    fields: Callable[[], dict[str, "Variable"]] | None = None  # lists a MATLAB struct's fields


def loaded(array: Matrix) -> Variable:
    """Wrap an array that is already in memory as a variable."""
    return Variable(tuple(array.shape), lambda: array)


def refused(cause: str) -> Variable:
    """Return a variable that raises InputError(cause) when it is loaded.

    The error is deferred so that the other variables of the file can still be used.
    """

    def load() -> Matrix:
        raise InputError(cause)

    return Variable((), load)


def side_by_side(parts: list[Matrix], names: list[str]) -> Matrix:
    """Join the parts horizontally. A vector becomes one column, even if it is stored as a row."""
    blocks = [p.reshape((-1, 1)) if p.ndim < 2 or p.shape[:-1] == (1,) else p for p in parts]
    if any(block.ndim != 2 or block.shape[0] != blocks[0].shape[0] for block in blocks):
        shapes = ", ".join(f"{n} has shape {p.shape}" for n, p in zip(names, parts, strict=True))
        raise InputError(f"{shapes}: to stand side by side, they need the same number of rows")
    return sp.hstack(blocks, format="csr") if any(map(sp.issparse, blocks)) else np.hstack(blocks)


def verified(matrix: Matrix) -> Matrix:
    """Return `matrix`, after checking its indices if it is in a compressed sparse format.

    SciPy trusts stored indices, and wrong ones would make it read outside its arrays.
    """
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix
