"""What each kind of NumPy operation does to recorded arrays.

At least one argument of each function here is `Recorded`, and none is blank.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...base.arrays import Matrix
from .arrays import PARTICLES, Recorded, Shape, Storage, for_one_particle, numbered
from .catalogue import Function
from .formulas import Call, Formula, constant_of, expression_of, is_entrywise
from .obstacle import MIXES_PARTICLES, Obstacle, current_line
from .values import Value, total

_LONGEST_FOLD = 16  # a maximum or a product along an axis up to this long is entrywise
_SMALL_POWERS: dict[Any, Function] = {  # `np.power` takes some twenty times as long
    1: np.positive,
    2: np.square,
    3: lambda x: x * x * x,
    4: lambda x: np.square(x * x),
}


def mapped(function: Callable[[Any], Any], item: Any) -> Any:
    """Apply the function to everything in nested lists, tuples and dicts."""
    if type(item) in (list, tuple):
        return type(item)(mapped(function, part) for part in item)
    if type(item) is dict:
        return {key: mapped(function, part) for key, part in item.items()}
    return function(item)


def recorded_in(item: Any) -> list[Recorded]:
    found: list[Any] = []
    mapped(found.append, item)
    return [part for part in found if isinstance(part, Recorded)]


def entrywise(function: Function, arguments: Sequence[Any], dtype: Any = None) -> Recorded:
    """Record a function that broadcasts its arguments, and then works entry by entry.

    Unless its `dtype` is given, it must accept ones.
    """
    arrays = recorded_in(arguments)
    shape = np.broadcast_shapes(
        *(a.shape if isinstance(a, Recorded) else np.shape(a) for a in arguments)
    )
    known = {id(array): array.broadcast(shape) for array in arrays}
    axis, *others = {axis for _, axis in known.values()}
    if others:
        raise Obstacle(MIXES_PARTICLES)

    def operand(argument: Any) -> Any:
        if id(argument) in known:
            return known[id(argument)][0]
        return argument if np.isscalar(argument) else for_one_particle(argument, shape, axis)

    operands = [None if argument is None else operand(argument) for argument in arguments]
    with np.errstate(all="ignore"):
        samples = (
            np.ones(1, a.dtype) if isinstance(a, Value | np.ndarray) else a for a in operands
        )
        dtype = dtype or function(*samples).dtype
    size = math.prod(shape) // PARTICLES
    value = _linear(function, operands, size, dtype)
    if value is None:
        expressions = list(map(_expression, operands))
        if function is np.power and np.isscalar(operands[1]) and operands[1] in _SMALL_POWERS:
            function, expressions = _SMALL_POWERS[operands[1]], expressions[:1]
        value = Value.of(Formula(size, dtype, Call(function, expressions), current_line()))
    return arrays[0].of(value, shape, axis)


def _expression(operand: Any) -> Any:
    if isinstance(operand, Value):
        return expression_of(operand)
    return constant_of(operand) if isinstance(operand, np.ndarray) else operand


def _linear(function: Function, operands: list[Any], size: int, dtype: Any) -> Value | None:
    """Return the result if the function is affine here, and its operands are not one formula yet.

    An affine function of a formula and of readings is left to a new formula, as one fit is cheaper
    than a fit and a linear term.
    """
    values = [operand for operand in operands if isinstance(operand, Value)]
    has_formula = any(isinstance(source, Formula) for value in values for source in value.sources)
    if dtype not in (np.float64, np.complex128) or (has_formula and all(map(is_entrywise, values))):
        return None
    first, last = operands[0], operands[-1]
    found = None
    if function in (np.add, np.subtract):
        first, last = (
            a if isinstance(a, Value) else Value.fixed(np.broadcast_to(a, size)) for a in operands
        )
        found = total([first, last if function is np.add else last.times(-1.0)])
    elif function is np.multiply and len(values) == 1:
        found = values[0].times(last if first is values[0] else first)
    elif function is np.divide and not isinstance(last, Value) and np.all(last):
        found = first.times(1 / last)
    elif function in (np.negative, np.positive):
        found = first.times(function(1.0))
    elif function in (np.real, np.imag):
        found = first.times(1.0 if function is np.real else -1j).real()
    elif function is np.conjugate:
        found = total([first.real().times(2.0), first.times(-1.0)])
    # An infinite weight would turn the sum of a matrix row into NaN where the drift has none.
    is_finite = found and all(np.isfinite(matrix.data).all() for matrix in found.parts.values())
    return replace(found, dtype=dtype) if found and is_finite else None


def joined(function: Function, arguments: Sequence[Any], keywords: dict[str, Any]) -> Recorded:
    """Record a function whose every element is a copy of an element of some argument.

    It runs twice: on zeros, which leaves the constants, and on the elements' numbers.
    """
    arrays = list({id(array): array for array in recorded_in((arguments, keywords))}.values())
    values = [array.value() for array in arrays]
    starts = np.cumsum([0, *(value.size for value, _ in values)])
    numbers = {}
    for array, (_, axis), start in zip(arrays, values, starts, strict=False):
        particles = np.arange(PARTICLES).reshape(-1, *[1] * (len(array.shape) - 1 - axis))
        numbers[id(array)] = PARTICLES * (start + numbered(array.shape, axis)) + particles + 1.0

    def run(factor: float) -> Any:
        given = mapped(
            lambda a: factor * numbers[id(a)] if id(a) in numbers else a, (arguments, keywords)
        )
        return np.asarray(function(*given[0], **given[1]))

    constants = run(0.0)
    codes = np.where(constants == 0, run(1.0).real, 0).astype(np.int64) - 1
    axis = _particle_axis(codes)
    entries = np.take(codes, 0, axis).ravel() // PARTICLES
    summands = [Value.fixed(for_one_particle(constants, codes.shape, axis))]
    for (value, _), start in zip(values, starts, strict=False):
        is_own = (entries >= start) & (entries < start + value.size)
        summands.append(value.picked(np.where(is_own, entries - start, -1)))
    if all(array.dtype == bool for array in arrays) and np.isin(constants, (0, 1)).all():
        return arrays[0].of(replace(total(summands), dtype=np.dtype(bool)), codes.shape, axis)
    return arrays[0].of(total(summands), codes.shape, axis)


def _particle_axis(codes: Any) -> int:
    """Return the axis along which an entry runs through the particles. Constants have code −1."""
    for axis in (axis for axis, size in enumerate(codes.shape) if size == PARTICLES):
        lines = np.moveaxis(codes, axis, -1)
        first = lines[..., :1]
        if (
            lines == np.where(first < 0, -1, first - first % PARTICLES + np.arange(PARTICLES))
        ).all():
            return axis
    raise Obstacle(MIXES_PARTICLES)


def product(matrix: Matrix, array: Recorded) -> Recorded | None:
    """Return matrix @ array for a sparse matrix, or None unless it is entries × particles."""
    value, axis = array.value()
    if len(array.shape) != 2 or axis != 1 or matrix.ndim != 2:
        return None
    require_arithmetic(array, [matrix])
    own = sp.csr_array(matrix, dtype=np.result_type(matrix.dtype, 1.0), copy=True)
    own.sum_duplicates()
    return array.of(_as_float(value).mapped(own), (own.shape[0], PARTICLES), 1)


def along_axis(matrix: Matrix, array: Recorded, axis: int) -> Recorded:
    """Apply a square sparse matrix to every line of the array along the axis."""
    (value, own), _ = array.value(), _reduced(array, axis)
    require_arithmetic(array, [])
    single = (*array.shape[:own], 1, *array.shape[own + 1 :])
    before, after = (sp.eye_array(math.prod(part)) for part in (single[:axis], single[axis + 1 :]))
    whole = sp.kron(before, sp.kron(matrix, after, format="csr"), format="csr")
    return array.of(_as_float(value).mapped(sp.csr_array(whole)), array.shape, own)


def require_arithmetic(array: Recorded, constants: Sequence[Any]) -> None:
    """Refuse a linear function of booleans alone, as NumPy may take a sum of them as an `or`."""
    if all(item.dtype.kind == "b" for item in (array, *constants) if hasattr(item, "dtype")):
        raise Obstacle("a linear function gets only booleans. Convert them by .astype(float)")


def _as_float(value: Value) -> Value:
    return replace(value, dtype=np.result_type(value.dtype, 1.0))


def _reduced(array: Recorded, axis: Any) -> tuple[tuple[int, ...], Shape]:
    """Return the axes of a reduction, and the shape that it has with `keepdims`."""
    count = len(array.shape)
    axes = tuple(range(count) if axis is None else (int(a) % count for a in np.atleast_1d(axis)))
    if array.value()[1] in axes:
        raise Obstacle(MIXES_PARTICLES)
    return axes, tuple(1 if place in axes else size for place, size in enumerate(array.shape))


def summed(array: Recorded, axis: Any, keepdims: bool, averages: bool) -> Recorded:
    (value, own), (axes, shape) = array.value(), _reduced(array, axis)
    rows = np.broadcast_to(numbered(shape, own), numbered(array.shape, own).shape).ravel()
    size = math.prod(shape) // PARTICLES
    weights = np.full(value.size, size / value.size if averages else 1.0)
    matrix = sp.csr_array((weights, (rows, np.arange(value.size))), shape=(size, value.size))
    found = type(array)(Storage(shape, _as_float(value).mapped(matrix), own))
    return found if keepdims else found.rearranged(lambda positions: positions.squeeze(axes))


def folded(function: Function, array: Recorded, axis: Any, keepdims: bool) -> Recorded:
    """Reduce by an entrywise function of two arrays."""
    axes, shape = _reduced(array, axis)
    sizes = [array.shape[place] for place in axes]
    if math.prod(sizes) > _LONGEST_FOLD:
        raise Obstacle(
            f"it takes the {function.__name__} of many entries. Use one of a few neighbours, as in "
            "a local Lax-Friedrichs flux, or a constant bound"
        )

    def layer(index: tuple[int, ...]) -> Recorded:
        def pick(positions: Any) -> Any:
            found = np.moveaxis(positions, axes, range(len(axes)))[index]
            return found.reshape(shape) if keepdims else found

        return array.rearranged(pick)

    return reduce(lambda a, b: entrywise(function, [a, b]), map(layer, np.ndindex(*sizes)))
