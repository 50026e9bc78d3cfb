"""The kind of each function of NumPy and SciPy. A function that is not listed is not recorded.

A numerical test cannot take the place of these lists: on any few values a table or a threshold may
look linear, and `np.unwrap` entrywise.
"""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

Function = Callable[..., Any]


def _of_numpy(names: str) -> set[Function]:
    return {getattr(np, name) for name in names.split() if hasattr(np, name)}


# Functions that pick and arrange the elements of their first argument
REARRANGING = {np.fft.fftshift, np.fft.ifftshift, sliding_window_view} | _of_numpy(
    "array_split atleast_1d atleast_2d broadcast_to copy delete expand_dims flip fliplr flipud "
    "hsplit moveaxis ravel repeat reshape roll rollaxis rot90 split squeeze swapaxes take tile "
    "transpose unstack vsplit"
)
REARRANGING_METHOD = re.compile("copy|flatten|ravel|repeat|reshape|squeeze|swapaxes|take|transpose")
# Functions whose every element is a copy of one of several arrays, or a constant
JOINING = _of_numpy("append block column_stack concatenate dstack hstack insert stack vstack")
COPYING_PADS = ("constant", "edge", "wrap", "reflect", "symmetric")
CONVERTING = _of_numpy("array asanyarray asarray ascontiguousarray asfortranarray")
OF_SHAPE = _of_numpy(
    "empty_like full_like iscomplexobj isrealobj ndim ones_like shape size zeros_like"
)
REDUCING: dict[Any, Any] = {
    np.sum: np.add,
    np.prod: np.multiply,
    np.any: np.logical_or,
    np.all: np.logical_and,
    np.max: np.maximum,
    np.amax: np.maximum,
    np.min: np.minimum,
    np.amin: np.minimum,
}
# The place of `out` among the positional arguments
OUT_PLACES: dict[Any, int] = {np.clip: 3, np.cumsum: 3}
OUT_PLACES |= dict.fromkeys(_of_numpy("around round dot concatenate stack"), 2)

_BROADCASTING = _of_numpy("angle around clip imag isclose nan_to_num real round sinc")
_TABLE = re.compile(r"interp|digitize|searchsorted|splev|(poly|cheb|leg|lag|herm|herme)val")
_TABLE_CLASSES = {
    "poly1d",
    "ABCPolyBase",
    "PPoly",
    "BPoly",
    "BSpline",
    "UnivariateSpline",
    "interp1d",
}
_OF_DISTRIBUTION = re.compile("(log)?(pdf|cdf|sf)|ppf|isf")
_LINEAR = re.compile(
    r"i?[rh]?fft[2n]?|i?d[cs]tn?|hilbert|resample|diff|pad|average|trace|tri[lu]"
    r"|cumsum|cumulative_sum|(cumulative_)?(trapezoid|simpson)|accumulate|reduceat"
    r"|einsum|tensordot|inner|outer|kron|dot|r?mat(vec|mat)|__r?(mat)?mul__"
    r"|expm_multiply|matmul_toeplitz"
    r"|(sp|lu_|cho_)?solveh?(_banded|_triangular|_toeplitz|_circulant)?"
    r"|(fft|oa)?(convolve|correlate)([12]d)?|(gaussian|uniform|savgol)_filter(1d)?|lfilter|sosfilt"
    r"|(gaussian_)?laplace|sobel|prewitt|shift|zoom"
)


def name_of(function: Any) -> str:
    return str(getattr(function, "__name__", type(function).__name__))


def _classes(function: Any) -> set[str]:
    """Return the names of the classes of a callable object, or of the owner of a method."""
    return {kind.__name__ for kind in type(getattr(function, "__self__", function)).__mro__}


def is_broadcasting(function: Any) -> bool:
    """Whether it broadcasts all its arrays against each other, and works entry by entry."""
    # `numba.vectorize` returns a DUFunc. Its class is found by name, as numba is slow to import.
    if isinstance(function, np.ufunc | np.vectorize) or "DUFunc" in _classes(function):
        return function.signature is None
    is_distribution = "rv_continuous" in _classes(function)
    return function in _BROADCASTING or bool(
        is_distribution and _OF_DISTRIBUTION.fullmatch(name_of(function))
    )


def is_table(function: Any) -> bool:
    """Whether it works entry by entry on one array, and any others are its coefficients."""
    name, classes = name_of(function), _classes(function)
    if "rv_frozen" in classes:
        return bool(_OF_DISTRIBUTION.fullmatch(name))
    is_called = name == "__call__" or not hasattr(function, "__self__")
    return bool(_TABLE.fullmatch(name) or (is_called and classes & _TABLE_CLASSES))


def may_be_linear(function: Any) -> bool:
    """Whether it is linear in some argument, for some settings. A test must tell the rest."""
    return bool(_LINEAR.fullmatch(name_of(function))) or "LinearOperator" in _classes(function)
