"""What a file holds: named arrays that are read on demand."""

from collections.abc import Callable
from dataclasses import dataclass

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


def verified(matrix: Matrix) -> Matrix:
    """SciPy trusts stored indices, and would read outside its arrays on wrong ones."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix
