"""Record a linear function or a table, whose code is not followed but called as it is.

`catalogue.py`, or the user by `dlra.linear`, vouches for the function's kind. A test on random
numbers then finds the shape of the result, and a call that is not of that kind after all.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, update_wrapper
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...base.arrays import Array
from ...base.errors import bad
from ...base.keyed import Purpose, generator
from ..calls import read_only
from ..descriptions import described
from .arrays import PARTICLES, Recorded, Shape
from .catalogue import Function, name_of
from .obstacle import MIXES_PARTICLES, Obstacle
from .operations import entrywise, mapped, recorded_in, require_arithmetic
from .values import Image, Value, total

_LINEARITY_RTOL = 1e-9
_FAR = 1e6  # a function must be linear out to this size too, which one that clips is not
_NS_PER_ENTRY = 7.5  # the assumed time of a linear function, which is about that of an FFT
_NS_PER_PRODUCT = 0.06  # for each entry of a dense matrix among its arguments
_LARGEST_COPY = 8  # × the elements of the argument: a larger constant is not copied


class linear:
    """Mark a function of a block as linear, so that a plain drift which calls it can be recorded.

    NumPy's and SciPy's own functions need no mark. Compiled code of your own does.

    Parameters
    ----------
    function : callable
        Its first argument is an array with an axis for the particles, on which it acts linearly.

    Examples
    --------
    >>> import numpy as np, dlra_mpi as dlra
    >>> integral = dlra.linear(lambda X: np.cumsum(X, axis=0))
    >>> sde = dlra.SDE(100, drift=lambda t, X: -X * integral(X))
    """

    def __init__(self, function: Function) -> None:
        if not callable(function):
            raise bad("the argument of linear", function, "give a function of a block of columns")
        update_wrapper(self, function, updated=())
        self.function = function

    def __repr__(self) -> str:
        return described(self, function=self.function)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if any(not array.is_blank for array in recorded_in((arguments, keywords))):
            return linear_box(self.function, arguments, keywords)
        return self.function(*arguments, **keywords)


def _of_one_array(
    function: Function, arguments: Sequence[Any], keywords: dict[str, Any]
) -> tuple[Function, Recorded]:
    """Return the call as a function of its one recorded array, and that array."""
    array, *others = recorded_in((arguments, keywords))
    if others:
        raise Obstacle(
            f"{name_of(function)} gets several arrays that depend on the state. Write a product "
            "of such arrays with *, and then sum"
        )

    def held(constant: Any) -> Any:
        """Copy a constant, since the drift may change it later."""
        if isinstance(constant, np.ndarray):
            is_small = constant.size <= _LARGEST_COPY * math.prod(array.shape)
            return read_only(np.array(constant) if is_small else np.asarray(constant))
        return constant.copy() if sp.issparse(constant) else constant

    template = mapped(lambda a: _HOLE if a is array else held(a), (list(arguments), keywords))
    return partial(_call, function, template), array


def linear_box(function: Function, arguments: Sequence[Any], keywords: dict[str, Any]) -> Any:
    call, array = _of_one_array(function, arguments, keywords)
    require_arithmetic(array, arguments)
    matrices = (a.size for a in arguments if isinstance(a, np.ndarray) and a.ndim > 1)
    cost = _NS_PER_PRODUCT * sum(matrices) or _NS_PER_ENTRY * array.value()[0].size
    if (found := _as_linear(call, array, cost)) is None:
        raise Obstacle(
            f"{name_of(function)} is not linear in each particle here, or fails on a block of "
            "another width. Let it act along the other axes, with constant coefficients"
        )
    return found


def table_box(function: Function, arguments: Sequence[Any], keywords: dict[str, Any]) -> Any:
    call, array = _of_one_array(function, arguments, keywords)
    dtype, x = np.dtype(np.float64), _random(array.shape, array.dtype)
    try:
        dtype = np.asarray(call(x)).dtype
    except ValueError:  # the values are outside the table
        return entrywise(call, [array], dtype)
    if np.shape(call(x.ravel()[:2, None])) != (2, 1):
        raise Obstacle(f"{name_of(function)} has coefficients for each entry. Write it out")
    return entrywise(call, [array], dtype)


_HOLE = object()  # the place of the recorded array among a function's arguments


def _call(function: Function, template: Any, array: Array) -> Any:
    # The function gets a copy, since it may overwrite its argument.
    arguments, keywords = mapped(lambda a: np.array(array) if a is _HOLE else a, template)
    return function(*arguments, **keywords)


def _random(shape: Shape, dtype: np.dtype[Any]) -> Array:
    random = generator(0, Purpose.MODEL_CHECK, 3)
    real = random.uniform(-1, 1, shape)
    return real + 1j * random.uniform(-1, 1, shape) if dtype.kind == "c" else real


def _as_linear(call: Function, array: Recorded, cost: float) -> Any:
    """Return the result, which may be several arrays, or None if the function is not affine."""
    (value, axis), shape = array.value(), array.shape
    single = shape[:axis] + shape[axis + 1 :]
    dtype = np.result_type(value.dtype, 1.0)

    def of(columns: Array) -> Any:
        block = np.asarray(columns, dtype).reshape(*single, columns.shape[1])
        return call(np.moveaxis(block, -1, axis))

    a, b = _random((2, value.size), dtype)
    offset = 0 * a if value.constant is None else value.constant
    try:
        # The result is copied, as the next call would overwrite a work array.
        wide = mapped(np.array, of(np.column_stack([0 * a, a, b, _FAR * (a - 3 * b), offset])))
        narrow = of(np.column_stack([b, a]))
    except Exception:
        return None
    is_many = isinstance(wide, list | tuple)
    results = []
    for place, (many, few) in enumerate(
        zip(wide, narrow, strict=True) if is_many else [(wide, narrow)]
    ):
        changed: Any = np.flatnonzero(np.subtract(many.shape, np.shape(few))) if many.ndim else []
        if len(changed) != 1 or many.shape[changed[0]] != 5:
            raise Obstacle(MIXES_PARTICLES)
        own = int(changed[0])
        zero, first, second, far, constant = _columns(many, own).T
        gaps = far / _FAR - (first - 3 * second + 2 * zero) - zero / _FAR
        gaps = np.append(gaps, _columns(few, own) - np.column_stack([second, first]))
        size = np.abs(first - zero).max(initial=0.0) + 1e-5 * np.abs(zero).max(initial=0.0)
        if (
            many.dtype not in (np.float64, np.complex128)
            or not (np.abs(gaps) <= _LINEARITY_RTOL * size).all()
        ):
            return None
        function = partial(
            _image, of, place if is_many else None, own, zero if zero.any() else None
        )
        image = Image(len(zero), many.dtype, function, value, cost)
        parts = [Value.fixed(constant), *[Value.of(image)] * bool(value.parts)]
        results.append(
            array.of(total(parts), (*many.shape[:own], PARTICLES, *many.shape[own + 1 :]), own)
        )
    return type(wide)(results) if is_many else results[0]


def _columns(array: Any, axis: int) -> Array:
    return np.moveaxis(array, axis, -1).reshape(-1, np.shape(array)[axis])


def _image(
    of: Callable[[Array], Any], place: int | None, axis: int, zero: Array | None, columns: Array
) -> Array:
    """Return the linear part of one result of an affine function, as a new array."""
    found = np.array(_columns(of(columns) if place is None else of(columns)[place], axis))
    return found if zero is None else found - zero[:, None]
