"""Convert the user's matrix, LinearOperator or function to an `Operator`, or say what is wrong.

An `Operator` is a linear map of a block, which is a 2-D array with one vector in each column.
Functions are tested on random vectors for their shape and for linearity. An argument `setting` is
the name of the user's option, for error messages. Nothing here communicates between MPI processes.
"""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..base import checks
from ..base.arrays import Array
from ..base.errors import InputError
from ..base.parallel.faults import describe
from ..base.precision import float_round_off
from .calls import names_time_first, read_only, require_callable
from .operators import (
    NEARLY,
    FunctionOperator,
    MatrixOperator,
    Operator,
    transpose_gap,
    trial_columns,
)

# The accepted departure from linearity, relative to the largest entry of the result. It allows for
# an iteration inside the user's function.
_LINEARITY_RTOL = 1e-6
# How the names of SciPy's classes for a transposed operator begin. These classes call rmatvec.
_TRANSPOSE_WRAPPERS = ("_TransposedLinear", "_AdjointLinear")
_NOT_LINEAR = (
    "{setting} is not linear, or mixes the columns of a block: each column must be one fixed "
    "matrix times that column. Transform along axis 0, and put constants and all else that is not "
    "linear in a drift's function"
)
_NOT_OF_TIME = (
    "An operator cannot change with the time: give a constant one, and put what changes in a "
    "drift. For A(t), write linear=A0 and drift=lambda t, X: (A(t) - A0) @ X"
)
# Below this relative departure from linearity, the cause may be an iteration with a loose
# tolerance, and the error message says so.
_LOOSE_SOLVE_GAP = 1e-2


class NotLinearError(InputError):
    gap: float  # the departure from linearity, relative to the largest entry of the result


def held(setting: str, value: Any) -> Any:
    """Return a function or a LinearOperator unchanged, and a matrix as a checked copy."""
    if callable(value):
        return value
    matrix = checks.floats(setting, value)
    if matrix.ndim != 2 or 0 in matrix.shape:
        wanted = "a matrix, a LinearOperator, or a function of a block of columns"
        wanted += ". Write a diagonal as scipy.sparse.diags_array(v)" * (matrix.ndim == 1)
        raise checks.wrong_shape(setting, matrix.shape, wanted)
    return checks.sparse_if_empty(matrix)


def as_operator(setting: str, value: Any, rows: int | None, columns: int) -> Operator:
    """Convert a result of `held` to an operator of this shape. `rows=None` allows any number."""
    shape = getattr(value, "shape", None)
    if shape is not None and (shape[1] != columns or rows not in (None, shape[0])):
        hint = "; pass its transpose" * (shape[0] == columns and rows in (None, shape[1]))
        raise checks.wrong_shape(setting, shape, f"({rows or 'n'}, {columns}){hint}")
    if not callable(value):
        return MatrixOperator(value)
    if not isinstance(value, LinearOperator):
        return _of_function(setting, value, rows, columns)

    def transpose() -> Operator | None:
        """Return the user's transpose, or None if it is missing or fails the tests."""
        with suppress(InputError):
            other = _of_scipy(setting, value.rmatvec, value.rmatmat, value.shape[::-1], False)
            return other if transpose_gap(operator, other) <= NEARLY else None
        return None

    operator = _of_scipy(setting, value.matvec, value.matmat, value.shape, _takes_blocks(value))
    return FunctionOperator(operator, operator.shape, transpose)


def _of_function(setting: str, function: Any, rows: int | None, columns: int) -> Operator:
    """Return the operator for a plain function of a block of columns.

    If the user seems to have given a function of the time, A(t), the error or a warning says so.
    """
    try:
        require_callable(setting, function, ["X"])
        operator = _checked_operator(setting, function, rows, columns)
    except InputError as error:
        if names_time_first(function):
            raise InputError(f"{setting} is a function of the time. {_NOT_OF_TIME}") from None
        if _returns_matrix_for_scalar(function, rows, columns):
            error.args = (f"{error}. Is it a function of the time? {_NOT_OF_TIME}",)
        raise
    if names_time_first(function):  # `lambda t: -t` passes the tests, as the operator −I
        warnings.warn(
            f"{setting} names its argument like the time, but is called with a block of vectors. "
            f"If that is meant, rename the argument. {_NOT_OF_TIME}",
            RuntimeWarning,
            stacklevel=2,
        )
    return operator


def _returns_matrix_for_scalar(function: Any, rows: int | None, columns: int) -> bool:
    """Return whether function(1.0) is a matrix, or a vector for a diagonal, as A(t) would be."""
    with suppress(Exception), np.errstate(all="ignore"):
        shape = np.shape(function(1.0))
        return shape in ((columns,), (rows or shape[0], columns))
    return False


def _takes_blocks(operator: LinearOperator) -> bool:
    """Return whether the operator, and every operator it is composed of, has its own matmat.

    Without one, SciPy passes n×1 arrays to the user's matvec, which few are written to accept.
    """
    kind = type(operator)
    if kind._matmat is LinearOperator._matmat or kind.__name__.startswith(_TRANSPOSE_WRAPPERS):
        return False
    args = getattr(operator, "args", ()) if kind.__module__.startswith("scipy.") else ()
    parts = [part for part in args if isinstance(part, LinearOperator)]
    own = getattr(operator, "_CustomLinearOperator__matmat_impl", True)
    return own is not None and all(map(_takes_blocks, parts))


def _of_scipy(
    setting: str, of_vector: Any, of_block: Any, shape: tuple[int, int], blocks: bool
) -> Operator:
    """Return the operator for a matvec (`of_vector`) and a matmat (`of_block`).

    The matmat is tried first if `blocks` is true, and otherwise the matvec. If the first fails the
    tests, the other is used.
    """

    def one_by_one(X: Array) -> Array:
        return np.array([np.array(of_vector(x)) for x in np.array(X.T, order="C")]).T

    first, second = (of_block, one_by_one) if blocks else (one_by_one, of_block)
    try:
        return _checked_operator(setting, first, *shape)
    except InputError:
        with suppress(InputError):
            return _checked_operator(setting, second, *shape)
        raise


def _checked_operator(setting: str, function: Any, rows: int | None, columns: int) -> Operator:
    """Test that a function of a block of columns is real and linear, and wrap it as an operator."""
    x, y = trial_columns(columns, 2).T
    X = np.column_stack([x, y, 1e3 * (x - 3 * y)])
    try:
        first = np.asarray(function(read_only(X)))
    except Exception as error:
        raise InputError(
            f"{setting} failed on a read-only block of shape {X.shape}, with {describe(error)}. "
            "It must take a block with one vector in each column"
        ) from error
    if first.dtype.kind == "c":
        raise InputError(f"{setting} returned complex numbers: return .real, or use rfft and irfft")
    if first.ndim != 2 or first.shape != (rows or len(first) or 1, 3):
        raise InputError(
            f"{setting} returned shape {first.shape} for a block of shape {X.shape}: it must "
            f"return ({rows or 'n'}, 3), with one vector in each column"
        )
    height = len(first)

    def checked(block: Array) -> Array:
        found = function(read_only(block))
        if block.shape[1] == 1 and np.ndim(found) == 1:  # as spsolve returns one column
            found = np.asarray(found)[:, None]
        found = checks.returned(setting, found, (height, block.shape[1]))
        return np.array(found)  # the next operator may reuse the same work array

    images = checked(X)
    if not np.isfinite(images).all():
        raise InputError(f"{setting} returned a non-finite value: see that it divides by no zero")
    # These weights combine the columns of X to zero, so they must do the same to the images. Also,
    # a column must have the same image alone as in the block.
    gaps = (images @ [1, -3, -1e-3], images[:, 1] - checked(X[:, 1:2])[:, 0])
    gap, size = float(np.abs(gaps).max()), float(np.abs(images[:, :2]).max())
    # Written with `not`, so that a NaN fails. The second bound allows for single precision.
    if not gap <= max(_LINEARITY_RTOL, 1e3 * float_round_off(images)) * size:
        raise _not_linear(setting, gap / (size or gap))
    return FunctionOperator(checked, (height, columns))


def _not_linear(setting: str, gap: float) -> NotLinearError:
    loose = f". It is off by only {gap:.1e}: if it iterates, set its relative tolerance to 1e-10"
    error = NotLinearError(_NOT_LINEAR.format(setting=setting) + loose * (gap < _LOOSE_SOLVE_GAP))
    error.gap = gap
    return error
