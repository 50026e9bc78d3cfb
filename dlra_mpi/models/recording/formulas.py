"""Entrywise functions of readings, as expressions that can be evaluated at any subset of points.

A *reading* is a linear map of the state or of the parameters, and a *field* is a constant vector.
An expression is a reading, a field, a Python object such as a number, or a function of expressions.

An entrywise function commutes with picking entries: g(u)[1:] is g(u[1:]). So a short stencil of a
formula is again an entrywise function, of shifted readings. That covers finite volumes.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...base.arrays import Array, Indices, Matrix
from .obstacle import NESTED, Line, Obstacle
from .values import Base, Value, is_identity, selection

_WIDEST_STENCIL = 16  # of a formula that enters another
_MOST_OPERATIONS = 1000  # in one formula, after its stencils have been written out


@dataclass(frozen=True, eq=False)
class Reading:
    """The real `value.response(source, …)`."""

    value: Value
    source: Base

    def key(self) -> Hashable:
        """Equal for two readings that are the same map."""
        parts = (item for item in self.value.parts.items() if self.source in item[0].sources)
        return self.source, *((base, matrix_key(matrix)) for base, matrix in parts)


@dataclass(frozen=True, eq=False)
class Field:
    values: Array

    def key(self) -> Hashable:
        return self.values.tobytes()


@dataclass(frozen=True, eq=False)
class Call:
    function: Callable[..., Any]
    arguments: Sequence[Any]


@dataclass(eq=False)
class Formula(Base):
    expression: Any
    line: Line | None  # where the user's code made it


def matrix_key(matrix: Matrix) -> Hashable:
    indices = (np.asarray(a, np.int64).tobytes() for a in (matrix.indptr, matrix.indices))
    return *indices, matrix.data.tobytes()


def is_entrywise(value: Value) -> bool:
    """Whether the value is a single formula, or depends on none."""
    if not any(isinstance(source, Formula) for source in value.sources):
        return True
    (base, matrix), *others = value.parts.items()
    return not others and isinstance(base, Formula) and is_identity(matrix)


def constant_of(values: Array) -> Any:
    """Return the expression of a constant vector. Fields are real; a uniform one is a number."""
    if (values == values[0]).all():
        return values[0].item()
    if values.dtype.kind == "c":
        return _sum([constant_of(values.real), Call(np.multiply, [1j, constant_of(values.imag)])])
    return _as_type(Field(values.astype(np.float64)), values.dtype)


def expression_of(value: Value) -> Any:
    """Return the value as an expression at its own entries."""
    formulas = {base: m for base, m in value.parts.items() if isinstance(base, Formula)}
    rest = Value(
        value.size, value.dtype, {b: m for b, m in value.parts.items() if b not in formulas}
    )
    if any(isinstance(source, Formula) for source in rest.sources):
        raise Obstacle(NESTED)
    summands = [term for base, matrix in formulas.items() for term in _stencil(base, matrix)]
    parts = {1: rest.real(), 1j: rest.times(-1j).real()} if value.dtype.kind == "c" else {1: rest}
    for unit, part in parts.items():
        summands += [_weighted(np.array([unit]), _reading(part, s)) for s in part.sources]
    if value.constant is not None or not summands:
        summands.append(0.0 if value.constant is None else constant_of(value.constant))
    return _as_type(_sum(summands), value.dtype)


def _reading(value: Value, source: Base) -> Any:
    """Return a reading. Weights on picked entries stay apart, so that u and 2 u share one."""
    matrix = value.matrix(source)
    if matrix is None or is_identity(matrix) or np.diff(matrix.indptr).max() > 1:
        return Reading(value, source)
    entries, weights = next(_slots(matrix))
    is_empty = weights == 0
    entries, weights = np.where(is_empty, -1, entries), np.where(is_empty, matrix.data[0], weights)
    picked = Value(value.size, value.dtype, {source: selection(entries, source.size)})
    return _weighted(weights, Reading(picked, source))


def _slots(matrix: Matrix) -> Iterator[tuple[Indices, Array]]:
    """Yield the column and the entry of the first, second, … entry in each row.

    A row that has none gets the entry 0, and a column that is in use, where a formula is finite.
    """
    counts, starts = np.diff(matrix.indptr), matrix.indptr[:-1]
    for slot in range(counts.max()):
        places = np.minimum(starts + slot, matrix.nnz - 1)
        yield matrix.indices[places], matrix.data[places] * (slot < counts)


def _stencil(formula: Formula, matrix: Matrix) -> list[Any]:
    """Return expressions whose sum is matrix · formula."""
    if is_identity(matrix):
        return [formula.expression]
    if np.diff(matrix.indptr).max() > _WIDEST_STENCIL:
        raise Obstacle(NESTED)
    return [_weighted(w, at_points(formula.expression, points)) for points, w in _slots(matrix)]


def _weighted(weights: Array, expression: Any) -> Any:
    return (
        expression
        if (weights == 1).all()
        else Call(np.multiply, [constant_of(weights), expression])
    )


def _sum(summands: list[Any]) -> Any:
    return summands[0] if len(summands) == 1 else Call(np.add, [_sum(summands[:-1]), summands[-1]])


def _as_type(expression: Any, dtype: np.dtype[Any]) -> Any:
    return expression if dtype.kind in "fc" else Call(np.asarray, [expression, dtype])


def in_order(expression: Any) -> list[Any]:
    """Return the readings, fields and calls in an expression, each after those that it needs."""
    found: dict[Any, None] = {}
    pending = [expression] if is_node(expression) else []
    while pending:
        arguments = pending[-1].arguments if isinstance(pending[-1], Call) else ()
        if missing := [a for a in arguments if is_node(a) and a not in found]:
            pending += missing[::-1]
        else:
            found[pending.pop()] = None
        if len(found) > _MOST_OPERATIONS:
            raise Obstacle(NESTED)
    return list(found)


def is_node(expression: Any) -> bool:
    return isinstance(expression, Reading | Field | Call)


def expression_key(expression: Any) -> Hashable:
    """Return a key that is equal for expressions that were computed in the same way."""
    keys: dict[Any, Hashable] = {}
    for node in in_order(expression):
        if isinstance(node, Call):
            keys[node] = node.function, *(keys[a] if is_node(a) else a for a in node.arguments)
        else:
            keys[node] = node.key()
    return keys[expression] if keys else expression


def at_points(expression: Any, points: Indices) -> Any:
    """Return the expression for these of its points."""
    new: dict[Any, Any] = {}
    for node in in_order(expression):
        if isinstance(node, Reading):
            new[node] = replace(node, value=node.value.picked(points))
        elif isinstance(node, Field):
            new[node] = constant_of(node.values[points])
        else:
            new[node] = Call(node.function, [new[a] if is_node(a) else a for a in node.arguments])
    return new.get(expression, expression) if new else expression
