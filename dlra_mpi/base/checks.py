"""Turn what a user passed into numbers and float64 arrays, or say what is wrong with it.

The argument `setting` is the name of the input, for the error message. d, or `dimension`, is the
number of unknowns.
"""

import math
import numbers
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp

from .arrays import Array, Indices, Matrix, dense
from .conventions import GapError, values_of
from .errors import InputError, bad
from .precision import float_round_off
from .sparse_indices import require_valid_indices


def integer(setting: str, value: Any, least: int = 1) -> int:
    """Return `value` as an int ≥ `least`. A whole float is accepted, so that 1e5 is a count."""
    if _is_real(value) and math.isfinite(value) and value == int(value) and value >= least:
        return int(value)
    raise bad(setting, value, f"give a whole number, at least {least}")


def real(setting: str, value: Any) -> float:
    if _is_real(value) and math.isfinite(value):
        return float(value)
    raise bad(setting, value, "give a finite number")


def positive(setting: str, value: Any) -> float:
    if _is_real(value) and 0 < value < math.inf:
        return float(value)
    raise bad(setting, value, "give a positive, finite number")


def _is_real(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


@contextmanager
def naming(setting: str) -> Iterator[None]:
    """Prefix `setting` to an InputError raised in the `with` block."""
    try:
        yield
    except InputError as error:
        # A GapError's text names the missing values, and so reads as "<setting> has ...".
        link = " has" if isinstance(error, GapError) else ":"
        raise InputError(f"{setting}{link} {error}") from None


@contextmanager
def within(name: str) -> Iterator[None]:
    """Prefix `name` to an InputError of the `with` block, if `name` has an index, as in drift[1].

    This shows which term (summand) of the drift or the noise is at fault. A lone term has no index
    in its name, and needs no prefix.
    """
    try:
        yield
    except InputError as error:
        if "[" in name and name not in str(error):
            error.args = (f"{name}: {error}",)
        raise


def floats(setting: str, value: Any, copy: bool = True) -> Matrix:
    """Return `value` as a finite float64 array, in CSR format if it is sparse.

    Integers are converted because they could overflow in products. The result is a copy, so that a
    later change to the user's array cannot change the model. With `copy=False`, a dense result may
    share memory with `value`. A NetCDF or HDF5 array is read and unpacked by `values_of`.
    """
    try:
        with naming(setting):
            array = value if sp.issparse(value) else np.asarray(values_of(value))
    except InputError:
        raise
    except ValueError:
        raise bad(setting, value, "its rows differ in length; give a rectangular array") from None
    if array.dtype.kind == "c":
        raise InputError(
            f"{setting} has complex entries: write the system in real and imaginary parts"
        )
    if array.dtype.kind not in "biuf":
        raise bad(setting, value, "give a NumPy array or a scipy.sparse matrix of real numbers")
    if sp.issparse(array):
        require_valid_indices(setting, array)
        array = sp.csr_array(array.astype(np.float64, copy=False), copy=True)
        array.sum_duplicates()
    else:
        array = array.astype(np.float64, copy=copy)
    if not np.isfinite(array.data if sp.issparse(array) else array).all():
        entries = sp.coo_array(array if sp.issparse(array) else np.atleast_2d(array.squeeze()))
        first = np.flatnonzero(~np.isfinite(entries.data))[0]
        where = tuple(int(axis[first]) for axis in entries.coords)
        raise InputError(
            f"{setting} has a non-finite entry, {entries.data[first]} at index {where}: "
            "every entry must be a finite number"
        )
    return array


def wrong_shape(setting: str, shape: tuple[int, ...], wanted: str) -> InputError:
    return InputError(f"{setting} has shape {tuple(shape)}: it must be {wanted}")


def square(setting: str, value: Any, dimension: int | None = None) -> Matrix:
    """Return `value` as a d×d matrix, which is made sparse if it is mostly zeros."""
    matrix = floats(setting, value)
    size = dimension or (matrix.shape[0] if matrix.ndim else 1)
    if matrix.shape != (size, size):
        wanted = f"({size}, {size}), as the dimension is {size}" if dimension else "square"
        raise wrong_shape(setting, matrix.shape, wanted)
    return sparse_if_empty(matrix)


def sparse_if_empty(matrix: Matrix) -> Matrix:
    """Convert a dense matrix to CSR if it has at most 5% non-zeros, or one per row on average."""
    few = max(len(matrix), 0.05 * matrix.size) if isinstance(matrix, np.ndarray) else 0
    return sp.csr_array(matrix) if few and np.count_nonzero(matrix) <= few else matrix


def columns(setting: str, value: Any) -> Matrix:
    """Return `value` as a matrix with one row per unknown. A vector becomes one column."""
    matrix = floats(setting, value)
    if matrix.ndim == 1:
        matrix = dense(matrix)[:, None]
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise wrong_shape(setting, matrix.shape, "a matrix with one row per unknown")
    return matrix


def require_rows(setting: str, shape: tuple[int, ...], dimension: int) -> None:
    if shape[0] != dimension:
        hint = "; pass its transpose" if shape[-1] == dimension else ""
        raise wrong_shape(setting, shape, f"a matrix of {dimension} rows, one per unknown{hint}")


def vector(setting: str, value: Any, dimension: int) -> Array:
    """Return a vector of length d, given a row, a column, or one number to use for all entries."""
    array = floats(setting, value, copy=False)
    if array.shape == ():
        return np.full(dimension, float(array))
    if array.shape not in ((dimension,), (dimension, 1), (1, dimension)):
        raise wrong_shape(setting, array.shape, f"a vector of {dimension} entries")
    return dense(array).ravel()


def indices(setting: str, value: Any, count: int) -> Indices:
    """Return indices into range(count), given an integer, a list or a slice. None means all."""
    if value is None or isinstance(value, slice):
        return np.arange(*(value or slice(None)).indices(count))
    array = np.atleast_1d(value)
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise bad(setting, value, "give whole numbers")
    if array.size and not -count <= array.min() <= array.max() < count:
        raise bad(setting, value, f"there are {count}, numbered from 0 to {count - 1}")
    return array.astype(np.int64) % count


def differ(a: Array, b: Array) -> bool:
    """Whether `a` and `b` differ by more than round-off at the entries where both are finite.

    The tolerance is relative to the largest entry of `a`, and is wider if `a` holds
    single-precision values.
    """
    both = np.isfinite(a) & np.isfinite(b)
    gap, size = np.abs(a - b)[both].max(initial=0.0), np.abs(a[both]).max(initial=0.0)
    return bool(gap > 1e-6 * size and gap > 1e3 * float_round_off(a[both]) * size)


def returned(what: str, value: Any, shape: tuple[int, ...]) -> Array:
    """Check the result of the user's function `what`, and return it as float64 of this shape.

    A single number, or a last axis (the particles) of length 1, is broadcast, which gives a
    read-only view. An array with an axis missing is refused, because it is ambiguous whether its
    values belong to the unknowns or to the particles.
    """
    if np.ma.is_masked(value):
        # Masked entries, as from np.ma.log, hold no valid result, so they become NaN.
        value = np.ma.filled(value.astype(np.result_type(value, np.float64)), np.nan)
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        found = "None" if value is None else f"{type(value).__name__} of type {array.dtype}"
        raise InputError(f"{what} returned {found}: it must return an array of real numbers")
    array = array.astype(np.float64, copy=False)
    if array.shape == shape:
        return array
    if array.ndim == 0 or (
        array.ndim == len(shape)
        and array.shape[:-1] == shape[:-1]
        and array.shape[-1] == 1  # the same for every particle
    ):
        return np.broadcast_to(array, shape)
    raise InputError(
        f"{what} returned shape {array.shape}: it must return {shape}, with the particles along "
        "the last axis. Write a vector v as v[:, None]"
    )
