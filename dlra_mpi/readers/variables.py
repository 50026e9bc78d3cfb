"""What a file holds: named arrays that are read on demand."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base.arrays import Array, Matrix
from ..base.errors import InputError


@dataclass(frozen=True)
class Variable:
    shape: tuple[int, ...]
    load: Callable[[], Matrix]
    block: Callable[[slice, slice], Array] | None = None  # if a part can be read by itself


def loaded(array: Matrix) -> Variable:
    return Variable(tuple(array.shape), lambda: array)


def refused(cause: str) -> Variable:
    """A variable that cannot be used. That matters only if it is asked for."""

    def load() -> Matrix:
        raise InputError(cause)

    return Variable((), load)


class Columns:
    """A d×M ensemble on disk, which `SDE(initial=...)` reads a few particles at a time."""

    dtype = np.dtype(np.float64)

    def __init__(
        self, read: Callable[[slice, slice], Array], shape: tuple[int, ...], flip: bool
    ) -> None:
        self._read, self._flip = read, flip
        self.shape = shape[::-1] if flip else shape

    def __getitem__(self, key: Any) -> Array:
        rows, columns = key
        return self._read(columns, rows).T if self._flip else self._read(rows, columns)
