"""The object that a drift gets in place of an array, and the kind of each NumPy function."""

import math
import operator
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.lib.mixins import NDArrayOperatorsMixin

from ...base.arrays import Array
from ...base.checks import sparse_if_empty
from .arrays import PARTICLES, Recorded
from .black_boxes import black_box
from .obstacle import BRANCHES, LEAVES_NUMPY, Obstacle
from .operations import Function, entrywise, folded, joined, mapped, product, recorded_in, summed


def _functions(names: str) -> set[Function]:
    return {getattr(np, name) for name in names.split() if hasattr(np, name)}


# Functions that pick and arrange the elements of their first argument
_REARRANGING = {np.fft.fftshift, np.fft.ifftshift} | _functions(
    "array_split atleast_1d atleast_2d broadcast_to copy delete expand_dims flip fliplr flipud "
    "hsplit moveaxis ravel repeat reshape roll rollaxis rot90 split squeeze swapaxes take tile "
    "transpose unstack vsplit"
)
_REARRANGING_METHODS = [
    "copy",
    "flatten",
    "ravel",
    "repeat",
    "reshape",
    "squeeze",
    "swapaxes",
    "take",
    "transpose",
]
# Functions whose every element is a copy of one of several arrays, or a constant
_JOINING = _functions("append block column_stack concatenate dstack hstack insert stack vstack")
_COPYING_PADS = ("constant", "edge", "wrap", "reflect", "symmetric")
_CONVERTING = _functions("array asanyarray asarray ascontiguousarray asfortranarray")
_ENTRYWISE = _functions("angle around clip imag isclose nan_to_num real round sinc")
_OF_SHAPE = _functions(
    "empty_like full_like iscomplexobj isrealobj ndim ones_like shape size zeros_like"
)
_REDUCING: dict[Any, Any] = {
    np.sum: np.add,
    np.prod: np.multiply,
    np.any: np.logical_or,
    np.all: np.logical_and,
}
_REDUCING |= dict.fromkeys((np.max, np.amax), np.maximum) | dict.fromkeys(
    (np.min, np.amin), np.minimum
)
_NARROW = 16  # a dense matrix with up to this many columns is a stencil; see `formulas.py`


class StandIn(Recorded, NDArrayOperatorsMixin):
    __array_priority__ = 1000
    __hash__ = None  # type: ignore[assignment]

    ndim = property(lambda self: len(self.shape))
    size = property(lambda self: math.prod(self.shape))
    T = property(lambda self: self.transpose())
    real = property(lambda self: apply(np.real, [self], {}))
    imag = property(lambda self: apply(np.imag, [self], {}))

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return (self[place] for place in range(len(self)))

    def __getitem__(self, key: Any) -> Any:
        return blanks(self.rearranged(operator.itemgetter(_index(key))))

    def __setitem__(self, key: Any, given: Any) -> None:
        key, given = mapped(unblanked, (key, given))
        if isinstance(given, list | tuple):
            given = unblanked(apply(np.array, [given], {}))
        if isinstance(key, Recorded) and key.dtype == bool and np.isscalar(given):
            key, given = ..., np.where(key, given, self)
        self.assign(_index(key), given)

    def __getattr__(self, name: str) -> Any:
        if name in _REARRANGING_METHODS:
            return lambda *a, **k: blanks(self.rearranged(operator.methodcaller(name, *a, **k)))
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        if self.is_blank:
            return getattr(self.constant(), name)
        if not callable(function := getattr(np, name, None)) or name == "sort":
            raise Obstacle(f"it uses the attribute `{name}` of an array. Use NumPy's functions")
        return partial(function, self)

    def astype(self, dtype: Any, *_: Any, copy: bool = True, **__: Any) -> Any:
        if self.dtype == dtype:
            return self.copy() if copy else self
        if np.dtype(dtype) in (np.float64, np.complex128) and np.can_cast(self.dtype, dtype):
            return self * np.ones((), dtype)
        if self.is_blank:
            return self.constant().astype(dtype)
        return entrywise(partial(np.asarray, dtype=dtype), [self])

    def fill(self, number: Any) -> None:
        self[...] = number

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        # A sparse matrix leaves a product to the other operand if that converts to a lone object.
        if sys._getframe(1).f_code.co_name in ("_matmul_dispatch", "_mul_dispatch"):
            return np.array(None)
        if self.is_blank:
            return np.array(self.constant(), dtype) if copy else np.asarray(self.constant(), dtype)
        raise Obstacle(LEAVES_NUMPY)

    def _number(self, kind: type) -> Any:
        if self.is_blank:
            return kind(self.constant())
        raise Obstacle(BRANCHES)

    def __bool__(self) -> bool:
        return self._number(bool)

    def __float__(self) -> float:
        # NumPy tries this conversion when it is asked to put an array into a single element.
        return self._number(float)

    def __matmul__(self, other: Any) -> Any:
        return apply(operator.matmul, [self, other], {})

    def __rmatmul__(self, other: Any) -> Any:
        return apply(operator.matmul, [other, self], {})

    def __rmul__(self, other: Any) -> Any:
        # For SciPy's older matrices, * is the matrix product.
        return apply(operator.matmul if sp.isspmatrix(other) else np.multiply, [other, self], {})

    def __array_ufunc__(self, ufunc: Any, method: str, *arguments: Any, **keywords: Any) -> Any:
        return apply(ufunc if method == "__call__" else getattr(ufunc, method), arguments, keywords)

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        return apply(function, arguments, keywords)


def unblanked(item: Any) -> Any:
    return item.constant() if isinstance(item, Recorded) and item.is_blank else item


def blanks(result: Any) -> Any:
    """Turn each array in a result that might yet hold particles into a blank stand-in."""

    def blank(item: Any) -> Any:
        is_float = isinstance(item, np.ndarray) and item.dtype.kind in "fc"
        return StandIn.blank(item) if is_float and PARTICLES in item.shape else item

    return mapped(blank, result)


def _index(key: Any) -> Any:
    key = mapped(unblanked, key)
    if recorded_in(key):
        raise Obstacle(
            "it indexes by the state. Use np.where(mask, a, b), or np.interp for a table"
        )
    return key


def apply(function: Function, arguments: Sequence[Any], keywords: dict[str, Any]) -> Any:
    """Call a function of NumPy or SciPy, and record it if an argument depends on the state."""
    first, keywords = arguments[0] if arguments else None, dict(keywords)
    if isinstance(first, StandIn) and function in (np.add.at, np.subtract.at):
        sign = 1.0 if function == np.add.at else -1.0
        return first.assign(_index(arguments[1]), unblanked(sign * arguments[2]), adds=True)
    if isinstance(first, StandIn) and not recorded_in((arguments[1:], keywords)):
        if function in _REARRANGING:
            return blanks(first.rearranged(lambda a: function(a, *arguments[1:], **keywords)))
        if function in _CONVERTING:
            dtype = keywords.get("dtype", arguments[1] if arguments[1:] else None)
            copies = keywords.get("copy", function is np.array)
            return first.astype(first.dtype if dtype is None else dtype, copy=bool(copies))
    out = keywords.pop("out", None)
    out = out[0] if isinstance(out, tuple) and len(out) == 1 else out
    arguments, keywords = mapped(unblanked, (list(arguments), keywords))
    if function in _OF_SHAPE and isinstance(first, Recorded):
        arguments[0] = np.zeros(first.shape, first.dtype)
        function = np.zeros_like if function is np.empty_like else function
    if not recorded_in((arguments, keywords)) and not recorded_in(unblanked(out)):
        if out is None:
            return blanks((np.zeros if function is np.empty else function)(*arguments, **keywords))
        function(*arguments, **keywords, out=unblanked(out))
        return out
    mask = keywords.pop("where", True) if isinstance(function, np.ufunc) else True
    found = _recorded(function, arguments, keywords)
    if mask is not True:
        found = np.where(mask, found, 0.0 if out is None else out)
    if isinstance(out, StandIn):
        out[...] = found
    # `constant += array` cannot change the constant, but rebinds its name to the result.
    return out if isinstance(out, StandIn) else found


def _recorded(function: Function, arguments: list[Any], keywords: dict[str, Any]) -> Any:
    """Record a call by its kind. No argument is blank."""
    ufunc = getattr(function, "__self__", None)
    if function in (np.matmul, np.dot, operator.matmul):
        return _matrix_product(function, *arguments)
    if (isinstance(function, np.ufunc) and not function.signature) or function in _ENTRYWISE:
        names = [name for name in keywords if name.endswith(("min", "max"))]  # the bounds of a clip
        arrays = [*arguments, *map(keywords.pop, names)]
        if names or keywords:
            function = partial(_with_keywords, partial(function, **keywords), names)
        return entrywise(function, arrays)
    if function is np.where and len(arguments) == 3:
        if isinstance(arguments[0], Recorded):
            return entrywise(function, arguments)
        return joined(function, arguments, keywords)
    if function in _JOINING or _is_copying_pad(function, arguments, keywords):
        return joined(function, arguments, keywords)
    if function in _CONVERTING:
        return joined(np.array, arguments[:1], {})
    if function in _REDUCING:
        return _reduce(_REDUCING[function], *arguments, **keywords)
    if isinstance(ufunc, np.ufunc) and function.__name__ == "reduce":
        array = unblanked(apply(np.asarray, arguments[:1], {}))
        axis = arguments[1] if arguments[1:] else keywords.pop("axis", 0)
        return _reduce(ufunc, array, axis, **keywords)
    return _COMPOSED.get(function, partial(_as_black_box, function))(*arguments, **keywords)


def _as_black_box(function: Function, *arguments: Any, **keywords: Any) -> Any:
    # A function of the user's, as in `np.apply_along_axis`, may have branches that no test finds.
    if any(callable(a) and not isinstance(a, type) for a in (*arguments, *keywords.values())):
        raise Obstacle(LEAVES_NUMPY)
    return black_box(function, arguments, keywords)


def _with_keywords(function: Function, names: list[str], *arrays: Any) -> Any:
    count = len(arrays) - len(names)
    return function(*arrays[:count], **dict(zip(names, arrays[count:], strict=True)))


def _is_copying_pad(function: Function, arguments: list[Any], keywords: dict[str, Any]) -> bool:
    mode = keywords.get("mode", arguments[2] if arguments[2:] else "constant")
    return function is np.pad and mode in _COPYING_PADS and keywords.get("reflect_type") != "odd"


def _matrix_product(function: Function, matrix: Any, array: Any) -> Any:
    matrix, array = (apply(np.array, [a], {}) if type(a) is list else a for a in (matrix, array))
    matrix, array = unblanked(matrix), unblanked(array)
    sparse = matrix
    if isinstance(matrix, np.ndarray) and matrix.ndim == 2:
        dense = np.asarray(matrix)
        sparse = sp.csr_array(dense) if dense.shape[1] <= _NARROW else sparse_if_empty(dense)
    found = product(sparse, array) if sp.issparse(sparse) else None
    return black_box(function, [matrix, array], {}) if found is None else found


def _reduce(ufunc: Any, array: Recorded, axis: Any = None, keepdims: bool = False) -> Recorded:
    if axis is None and array.dtype == bool:
        raise Obstacle(BRANCHES)
    if ufunc is np.add:
        return summed(array, axis, keepdims, averages=False)
    return folded(ufunc, array, axis, keepdims)


def _mean(array: Recorded, axis: Any = None, keepdims: bool = False) -> Recorded:
    return summed(array, axis, keepdims, averages=True)


def _norm(array: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    if ord not in (None, 2):
        raise Obstacle("it takes a norm other than the Euclidean. Write the norm out")
    return np.sqrt(np.sum(np.abs(array) ** 2, axis=axis, keepdims=keepdims))


def _diff(array: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Any:
    edge = list(np.shape(array))
    edge[axis] = 1
    parts = [part for part in (prepend, array, append) if part is not None]
    if len(parts) > 1:
        array = np.concatenate([np.full(edge, a) if np.isscalar(a) else a for a in parts], axis)
    before = (slice(None),) * (axis % len(edge))
    for _ in range(n):
        array = array[(*before, slice(1, None))] - array[(*before, slice(-1))]
    return array


def _select(conditions: Sequence[Any], choices: Sequence[Any], default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(conditions, choices, strict=True))):
        default = np.where(condition, choice, default)
    return default


# Functions that are written out in others, so that their stencils stay known
_COMPOSED: dict[Any, Callable[..., Any]] = {
    np.mean: _mean,
    np.linalg.norm: _norm,
    np.diff: _diff,
    np.select: _select,
    np.copyto: lambda array, given: array.__setitem__(..., given),
}
