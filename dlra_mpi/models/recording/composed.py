"""Functions of NumPy that are written out in others, so that their stencils stay known."""

import math
import re
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp

from .black_boxes import linear_box
from .obstacle import Obstacle
from .operations import along_axis, recorded_in, require_arithmetic, summed

_LARGEST_PRODUCT = 64  # × the largest operand: the most elements in the product of an `einsum`


def _mean(array: Any, axis: Any = None, dtype: Any = None, keepdims: bool = False) -> Any:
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


def _gradient(array: Any, *spacings: Any, axis: Any = None, edge_order: Any = 1) -> Any:
    if recorded_in(spacings):
        raise Obstacle("the spacing of np.gradient depends on the state. Divide the result by it")
    axes = range(array.ndim) if axis is None else np.atleast_1d(axis) % array.ndim
    if len(spacings) <= 1:
        spacings = (spacings or (1.0,)) * len(axes)
    found = []
    for own, spacing in zip(axes, spacings, strict=True):
        # A derivative reads three neighbours at most, and so one point of each of three combs.
        n = array.shape[own]
        combs = 1.0 * (np.arange(n)[:, None] % 3 == np.arange(3))
        responses = np.gradient(combs, spacing, axis=0, edge_order=edge_order)
        rows = np.arange(n).repeat(min(n, 3))
        columns = np.clip(rows - 1, 0, max(0, n - 3)) + np.tile(np.arange(min(n, 3)), n)
        matrix = sp.csr_array((responses[rows, columns % 3], (rows, columns)), shape=(n, n))
        found.append(along_axis(matrix, array, own))
    return found[0] if len(found) == 1 else tuple(found)


def _piecewise(array: Any, conditions: Any, pieces: Sequence[Any], *more: Any, **named: Any) -> Any:
    """The last condition that holds counts. A further piece serves where none holds."""
    values = [piece(array, *more, **named) if callable(piece) else piece for piece in pieces]
    default = values.pop() if len(values) > len(conditions) else 0.0
    return _select(conditions[::-1], values[::-1], default)


def _multi_dot(arrays: Sequence[Any]) -> Any:
    """Multiply outwards from the state, so that no two large matrices meet."""
    is_last = bool(recorded_in(arrays[-1]))
    return reduce(lambda b, a: a @ b, arrays[::-1]) if is_last else reduce(np.matmul, arrays)


def _select(conditions: Sequence[Any], choices: Sequence[Any], default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(conditions, choices, strict=True))):
        default = np.where(condition, choice, default)
    return default


def _cross(first: Any, second: Any, *, axis: int = -1) -> Any:
    (a, b, c), (x, y, z) = (np.moveaxis(array, axis, 0) for array in (first, second))
    return np.stack([b * z - c * y, c * x - a * z, a * y - b * x], axis)


def _einsum(*arguments: Any, **keywords: Any) -> Any:
    """With several recorded operands, multiply all of them out, and then sum."""
    subscripts, *operands = arguments
    is_simple = isinstance(subscripts, str) and re.fullmatch(r"[a-zA-Z, ]+->[a-zA-Z ]*", subscripts)
    if len(recorded_in(operands)) == 1 or not is_simple:
        return linear_box(np.einsum, arguments, keywords)
    given, _, kept = subscripts.replace(" ", "").partition("->")
    letters, factors = list(dict.fromkeys(kept + given.replace(",", ""))), []
    for own, operand in zip(given.split(","), operands, strict=True):
        ordered = np.transpose(operand, [own.index(letter) for letter in letters if letter in own])
        factors.append(ordered[tuple(slice(None) if letter in own else None for letter in letters)])
    size = math.prod(np.broadcast_shapes(*(factor.shape for factor in factors)))
    if size > _LARGEST_PRODUCT * max(math.prod(array.shape) for array in recorded_in(operands)):
        raise Obstacle("einsum couples all pairs of entries. Write it as products with matrices")
    require_arithmetic(recorded_in(operands)[0], operands)
    return np.sum(reduce(np.multiply, factors), axis=tuple(range(len(kept), len(letters))))


def _copyto(array: Any, given: Any, where: Any = True) -> None:
    array[...] = given if where is True else np.where(where, given, array)


COMPOSED: dict[Any, Any] = {
    np.mean: _mean,
    np.linalg.norm: _norm,
    np.diff: _diff,
    np.gradient: _gradient,
    np.piecewise: _piecewise,
    np.linalg.multi_dot: _multi_dot,
    np.select: _select,
    np.cross: _cross,
    np.einsum: _einsum,
    np.copyto: _copyto,
}
