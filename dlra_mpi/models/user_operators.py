"""Turn what a user gave as an operator into one, or say what is wrong with it. All local."""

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

_LINEAR = 1e-6  # of the largest entry: room for an inner iteration
_TURNED = ("_TransposedLinear", "_AdjointLinear")  # SciPy's wrappers, which call rmatvec
_NOT_LINEAR = (
    "{setting} is not linear, or mixes the columns of a block: each column must be one fixed "
    "matrix times that column. Transform along axis 0, and put constants and all else that is not "
    "linear in a drift's function"
)
_NOT_OF_TIME = (
    "An operator cannot change with the time: give a constant one, and put what changes in a "
    "drift. For A(t), write linear=A0 and drift=lambda t, X: (A(t) - A0) @ X"
)
_INEXACT = 1e-2  # a smaller departure from linearity may be that of a loose inner iteration


class NotLinearError(InputError):
    gap: float  # from linearity, over the largest entry of the result


def held(setting: str, value: Any) -> Any:
    """A function or a LinearOperator as it is, and a matrix as a checked copy."""
    if callable(value):
        return value
    matrix = checks.floats(setting, value)
    if matrix.ndim != 2 or 0 in matrix.shape:
        wanted = "a matrix, a LinearOperator, or a function of a block of columns"
        wanted += ". Write a diagonal as scipy.sparse.diags_array(v)" * (matrix.ndim == 1)
        raise checks.wrong_shape(setting, matrix.shape, wanted)
    return checks.sparse_if_empty(matrix)


def as_operator(setting: str, value: Any, rows: int | None, columns: int) -> Operator:
    """`value` is from `held`. Any number of rows will do where `rows` is None."""
    shape = getattr(value, "shape", None)
    if shape is not None and (shape[1] != columns or rows not in (None, shape[0])):
        hint = "; pass its transpose" * (shape[0] == columns and rows in (None, shape[1]))
        raise checks.wrong_shape(setting, shape, f"({rows or 'n'}, {columns}){hint}")
    if not callable(value):
        return MatrixOperator(value)
    if not isinstance(value, LinearOperator):
        return _of_function(setting, value, rows, columns)

    def transpose() -> Operator | None:
        with suppress(InputError):
            other = _of_scipy(setting, value.rmatvec, value.rmatmat, value.shape[::-1], False)
            return other if transpose_gap(operator, other) <= NEARLY else None
        return None

    operator = _of_scipy(setting, value.matvec, value.matmat, value.shape, _takes_blocks(value))
    return FunctionOperator(operator, operator.shape, transpose)


def _of_function(setting: str, function: Any, rows: int | None, columns: int) -> Operator:
    """A function of the time also fails the trial, but needs other advice than a wrong operator."""
    try:
        require_callable(setting, function, ["X"])
        operator = _tried(setting, function, rows, columns)
    except InputError as error:
        if names_time_first(function):
            raise InputError(f"{setting} is a function of the time. {_NOT_OF_TIME}") from None
        if _makes_a_matrix_of_a_number(function, rows, columns):
            error.args = (f"{error}. Is it a function of the time? {_NOT_OF_TIME}",)
        raise
    if names_time_first(function):  # `lambda t: -t` passes the trial, as the operator −I
        warnings.warn(
            f"{setting} names its argument like the time, but is called with a block of vectors. "
            f"If that is meant, rename the argument. {_NOT_OF_TIME}",
            RuntimeWarning,
            stacklevel=2,
        )
    return operator


def _makes_a_matrix_of_a_number(function: Any, rows: int | None, columns: int) -> bool:
    """Or a vector, for a diagonal."""
    with suppress(Exception), np.errstate(all="ignore"):
        shape = np.shape(function(1.0))
        return shape in ((columns,), (rows or shape[0], columns))
    return False


def _takes_blocks(operator: LinearOperator) -> bool:
    """Else SciPy would give the user's matvec d×1 columns, which few are written for."""
    kind = type(operator)
    if kind._matmat is LinearOperator._matmat or kind.__name__.startswith(_TURNED):
        return False
    args = getattr(operator, "args", ()) if kind.__module__.startswith("scipy.") else ()
    parts = [part for part in args if isinstance(part, LinearOperator)]
    own = getattr(operator, "_CustomLinearOperator__matmat_impl", True)
    return own is not None and all(map(_takes_blocks, parts))


def _of_scipy(
    setting: str, of_vector: Any, of_block: Any, shape: tuple[int, int], blocks: bool
) -> Operator:
    def one_by_one(X: Array) -> Array:
        return np.array([np.array(of_vector(x)) for x in np.array(X.T, order="C")]).T

    first, second = (of_block, one_by_one) if blocks else (one_by_one, of_block)
    try:
        return _tried(setting, first, *shape)
    except InputError:
        with suppress(InputError):
            return _tried(setting, second, *shape)
        raise


def _tried(setting: str, function: Any, rows: int | None, columns: int) -> Operator:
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
    gaps = (images @ [1, -3, -1e-3], images[:, 1] - checked(X[:, 1:2])[:, 0])
    gap, size = float(np.abs(gaps).max()), float(np.abs(images[:, :2]).max())
    if not gap <= max(_LINEAR, 1e3 * float_round_off(images)) * size:
        raise _not_linear(setting, gap / (size or gap))
    return FunctionOperator(checked, (height, columns))


def _not_linear(setting: str, gap: float) -> NotLinearError:
    loose = f". It is off by only {gap:.1e}: if it iterates, set its relative tolerance to 1e-10"
    error = NotLinearError(_NOT_LINEAR.format(setting=setting) + loose * (gap < _INEXACT))
    error.gap = gap
    return error
