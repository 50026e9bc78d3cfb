"""The object that a drift gets in place of an array, and the recording of a call by its kind."""

import math
import operator
import sys
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.lib.mixins import NDArrayOperatorsMixin

from ...base.arrays import Array
from ...base.checks import sparse_if_empty
from ..calls import read_only
from . import catalogue, masked
from .arrays import PARTICLES, Recorded
from .black_boxes import linear_box, table_box
from .catalogue import Function
from .composed import COMPOSED
from .obstacle import BRANCHES, INDEXES, LEAVES_NUMPY, Obstacle, count_operation
from .operations import entrywise, folded, joined, mapped, product, recorded_in, summed

_INITIALISED: dict[Any, Any] = {np.empty: np.zeros, np.empty_like: np.zeros_like}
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

    def _is_mask(self, key: Any) -> bool:
        return isinstance(key, Recorded) and key.dtype == bool and key.shape == self.shape

    def __getitem__(self, key: Any) -> Any:
        if self._is_mask(key):
            return masked.Masked.of(self, key)
        return blanks(self.rearranged(operator.itemgetter(_index(key))))

    def __setitem__(self, key: Any, given: Any) -> None:
        key, given = mapped(unblanked, (key, given))
        if isinstance(given, list | tuple):
            given = unblanked(apply(np.array, [given], {}))
        if self._is_mask(key):
            key, given = ..., masked.put(self, key, given)
        count_operation()
        self.assign(_index(key), given)

    def __getattr__(self, name: str) -> Any:
        if catalogue.REARRANGING_METHOD.fullmatch(name):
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
        raise Obstacle(INDEXES)
    return key


def apply(function: Function, arguments: Sequence[Any], keywords: dict[str, Any]) -> Any:
    """Call a function of NumPy or SciPy, and record it if an argument depends on the state."""
    first, keywords = arguments[0] if arguments else None, dict(keywords)
    found = _in_place_or_view(function, first, arguments[1:], keywords)
    if found is not None:
        return found
    arguments, out = _without_out(function, arguments, keywords)
    arguments, keywords = mapped(unblanked, (arguments, keywords))
    if function in catalogue.OF_SHAPE and isinstance(first, Recorded):
        arguments[0] = np.zeros(first.shape, first.dtype)
    function = _INITIALISED.get(function, function)
    if not recorded_in((arguments, keywords, unblanked(out[1]))):
        found = function(*arguments, **keywords, **{out[0]: unblanked(out[1])} if out[0] else {})
        return out[1] if out[0] else blanks(found)
    if out[0] and not isinstance(out[1], StandIn):
        raise Obstacle(LEAVES_NUMPY)
    count_operation()
    mask = keywords.pop("where", True) if isinstance(function, np.ufunc) else True
    # A function that wrote into a constant would not be seen to do so.
    arguments = [read_only(a) if isinstance(a, np.ndarray) else a for a in arguments]
    found = _recorded(function, arguments, keywords)
    if mask is not True:
        found = np.where(mask, found, out[1] if out[0] else 0.0)
    if not out[0]:
        return found
    out[1][...] = found
    return out[1]


def _without_out(
    function: Function, arguments: Sequence[Any], keywords: dict[str, Any]
) -> tuple[list[Any], tuple[str, Any]]:
    """Take the array for the result out of a call. Returns its keyword, which is "" for none."""
    place = catalogue.OUT_PLACES.get(function, len(arguments))
    keywords.update(zip(["out"], arguments[place:], strict=False))
    for name in ("out", "output"):
        out = keywords.get(name)
        out = out[0] if isinstance(out, tuple) and len(out) == 1 else out
        if isinstance(out, np.ndarray | StandIn):
            del keywords[name]
            return list(arguments[:place]), (name, out)
    return list(arguments[:place]), ("", None)


def _in_place_or_view(
    function: Function, array: Any, others: Sequence[Any], keywords: dict[str, Any]
) -> Any:
    """Record a function that changes the array, or may return a view of it. Else return None."""
    if not isinstance(array, StandIn):
        return None
    if function in (np.add.at, np.subtract.at):
        sign = 1.0 if function == np.add.at else -1.0
        array.assign(_index(others[0]), unblanked(sign * others[1]), adds=True)
        return array
    if function is np.copyto:
        COMPOSED[function](array, *others, **keywords)
        return array
    if recorded_in((others, keywords)):
        return None
    if function in catalogue.REARRANGING:
        return blanks(array.rearranged(lambda a: function(a, *others, **keywords)))
    if function in catalogue.CONVERTING:
        dtype = keywords.get("dtype", others[0] if others else None)
        is_gathered = function is np.ascontiguousarray and not array.positions().flags.c_contiguous
        copies = keywords.get("copy", function in (np.array, np.asfortranarray) or is_gathered)
        return array.astype(array.dtype if dtype is None else dtype, copy=bool(copies))
    if function is np.nan_to_num and not keywords.pop("copy", others[0] if others else True):
        array[...] = apply(function, [array, True, *others[1:]], keywords)
        return array
    if function is np.real and array.dtype.kind != "c":
        return array
    if function in (np.real, np.imag) and not array.is_blank:
        array.twin(part := entrywise(function, [array]))
        return part
    return None


def _recorded(function: Function, arguments: list[Any], keywords: dict[str, Any]) -> Any:
    """Record a call by its kind. No argument is blank."""
    ufunc = getattr(function, "__self__", None)
    if function in (np.matmul, np.dot, operator.matmul):
        return _matrix_product(function, *arguments)
    if catalogue.is_broadcasting(function):
        names = [name for name, a in keywords.items() if isinstance(a, np.ndarray | Recorded)]
        arrays = [*arguments, *map(keywords.pop, names)]
        if names or keywords:
            function = partial(_with_keywords, partial(function, **keywords), names)
        return entrywise(function, arrays)
    if function is np.where and len(arguments) == 3:
        if isinstance(arguments[0], Recorded):
            return entrywise(function, arguments)
        return joined(function, arguments, keywords)
    if function in catalogue.JOINING or _is_copying_pad(function, arguments, keywords):
        return joined(function, arguments, keywords)
    if function in catalogue.CONVERTING:
        return joined(np.array, arguments[:1], {})
    if function in catalogue.REDUCING:
        return _reduce(catalogue.REDUCING[function], *arguments, **keywords)
    if isinstance(ufunc, np.ufunc) and function.__name__ == "reduce":
        array = unblanked(apply(np.asarray, arguments[:1], {}))
        axis = arguments[1] if arguments[1:] else keywords.pop("axis", 0)
        return _reduce(ufunc, array, axis, **keywords)
    if function in COMPOSED:
        return COMPOSED[function](*arguments, **keywords)
    if catalogue.is_table(function):
        return table_box(function, arguments, keywords)
    if catalogue.may_be_linear(function):
        return linear_box(function, arguments, keywords)
    raise Obstacle(
        f"{catalogue.name_of(function)} is not known to be linear or entrywise. If it is linear, "
        "wrap it as dlra.linear(f). If not, write it with NumPy's entrywise functions and slices"
    )


def _with_keywords(function: Function, names: list[str], *arrays: Any) -> Any:
    count = len(arrays) - len(names)
    return function(*arrays[:count], **dict(zip(names, arrays[count:], strict=True)))


def _is_copying_pad(function: Function, arguments: list[Any], keywords: dict[str, Any]) -> bool:
    if function is not np.pad or keywords.get("reflect_type") == "odd":
        return False
    mode = keywords.get("mode", arguments[2] if arguments[2:] else "constant")
    return mode in catalogue.COPYING_PADS


def _matrix_product(function: Function, matrix: Any, array: Any) -> Any:
    matrix, array = (apply(np.array, [a], {}) if type(a) is list else a for a in (matrix, array))
    matrix, array = unblanked(matrix), unblanked(array)
    sparse = matrix
    if isinstance(matrix, np.ndarray) and matrix.ndim == 2:
        dense = np.asarray(matrix)
        sparse = sp.csr_array(dense) if dense.shape[1] <= _NARROW else sparse_if_empty(dense)
    found = product(sparse, array) if sp.issparse(sparse) else None
    return linear_box(function, [matrix, array], {}) if found is None else found


def _reduce(
    ufunc: Any, array: Any, axis: Any = None, dtype: Any = None, *, keepdims: bool = False
) -> Recorded:
    if axis is None and array.dtype == bool:
        raise Obstacle(BRANCHES)
    array = array if dtype is None else array.astype(dtype)
    if ufunc is np.add:
        return summed(array, axis, keepdims, averages=False)
    return folded(ufunc, array, axis, keepdims)
