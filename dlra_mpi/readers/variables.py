"""What a file holds: named arrays that are read on demand."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..base.arrays import Array, Matrix
from ..base.errors import InputError

COMPLEX = "it has complex entries: write the system in real and imaginary parts"


@dataclass(frozen=True)
class Variable:
    shape: tuple[int, ...]
    load: Callable[[], Matrix]
    block: Callable[[tuple[slice, ...]], Array] | None = None  # if a part can be read by itself
    axes: tuple[str, ...] = ()  # their names, if the format has any
    is_coordinate: bool = False  # it describes other variables, and is read only if named
    fields: Callable[[], dict[str, "Variable"]] | None = None  # of a struct


def loaded(array: Matrix) -> Variable:
    return Variable(tuple(array.shape), lambda: array)


def refused(cause: str) -> Variable:
    """A variable that cannot be used. That matters only if it is asked for."""

    def load() -> Matrix:
        raise InputError(cause)

    return Variable((), load)


def side_by_side(parts: list[Matrix], names: list[str]) -> Matrix:
    """One matrix of their columns. A vector is one column, also if it is stored as a row."""
    blocks = [p.reshape((-1, 1)) if p.ndim < 2 or p.shape[:-1] == (1,) else p for p in parts]
    if any(block.ndim != 2 or block.shape[0] != blocks[0].shape[0] for block in blocks):
        shapes = ", ".join(f"{n} has shape {p.shape}" for n, p in zip(names, parts, strict=True))
        raise InputError(f"{shapes}: to stand side by side, they need the same number of rows")
    return sp.hstack(blocks, format="csr") if any(map(sp.issparse, blocks)) else np.hstack(blocks)


def verified(matrix: Matrix) -> Matrix:
    """SciPy trusts stored indices, and would read outside its arrays on wrong ones."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix
