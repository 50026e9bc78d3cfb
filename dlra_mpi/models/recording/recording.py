"""Call a drift on stand-ins, and turn its result into terms and an affine remainder.

The state has d unknowns. `then` is the linear map from a term's points to the drift.
"""

import traceback
import warnings
from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...base.arrays import Array, Matrix
from ...base.parallel.faults import describe
from ..calls import Function
from ..operators import Extension, FunctionOperator, MatrixOperator, Operator, Restriction
from ..terms.functions import Structure
from .arrays import PARTICLES, for_one_particle
from .formulas import Call, Formula, at_points, constant_of, matrix_key
from .obstacle import (
    LEAVES_NUMPY,
    LOOPS,
    MIXES_PARTICLES,
    NESTED,
    OF_TIME,
    OPERATIONS,
    NoTime,
    Obstacle,
    explained,
    users_line,
)
from .program import compiled, table_of
from .scope import Scope
from .stand_in import StandIn, unblanked
from .values import Base, Value, is_identity, selection, span_of

# Each term has a fit of its own, and each reading is applied to the whole basis in every step.
_MOST_TERMS, _MOST_READINGS = 24, 32
_REAL = np.dtype(np.float64)


@dataclass(frozen=True)
class Recording:
    """The drift at one time: Σ structures + linear(x) + of_parameters @ p + constant."""

    structures: list[Structure]
    linear: Operator | None
    of_parameters: Matrix | None
    constant: Array | None
    operations: int  # that were recorded, as a measure of the time that it took


def record(drift: Function, t: float | NoTime, d: int, parameters: int) -> Recording | str:
    """Return the drift's recording, or why there is none. It gets p unless `parameters` is 0.

    For a `NoTime`, the reason is `OF_TIME` if a real time might do better.
    """
    inputs = [Base(size, _REAL) for size in (d, parameters) if size]
    arrays = [StandIn.of(Value.of(base), (base.size, PARTICLES), 1) for base in inputs]
    OPERATIONS.set(0)
    try:
        # The drift's own calls will give any warning.
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            return _recording(_value(Scope(drift).of(drift)(t, *arrays), d), *inputs)
    except (Obstacle, Exception, SystemExit) as error:
        line = users_line(reversed(list(traceback.walk_tb(error.__traceback__))))
        if isinstance(t, NoTime) and getattr(error, "why", OF_TIME) in (OF_TIME, LEAVES_NUMPY):
            return OF_TIME
        if isinstance(error, Obstacle):
            return explained(error.why, error.line or line)
        # NumPy turns an error in the conversion of an element into one of its own.
        if isinstance(error.__cause__ or error.__context__, Obstacle) or "read-only" in str(error):
            return explained(LEAVES_NUMPY, line)
        return explained(f"the recorder's stand-in caused {describe(error)}. {_OTHERWISE}", line)


_OTHERWISE = "If a linear function is the cause, wrap it as dlra.linear(f)"


def _value(result: Any, d: int) -> Value:
    if isinstance(result, list | tuple):
        result = np.stack(result)
    result, shape = unblanked(result), (d, PARTICLES)
    if not isinstance(result, StandIn):
        return Value.fixed(for_one_particle(result, shape, 1).astype(np.float64))
    value, axis = result.value()
    if result.shape != shape or axis != 1 or value.dtype.kind == "c":
        raise Obstacle(MIXES_PARTICLES)
    return value


def _recording(value: Value, state: Base, parameters: Base | None = None) -> Recording:
    sources = value.sources
    # Expressions that share their `then` are added, so that they share a fit.
    terms: dict[Hashable, tuple[Any, Operator | None, Formula]] = {}
    for formula in (source for source in sources if isinstance(source, Formula)):
        for expression, key, then in _real_terms(value, formula):
            if key in terms:
                expression = Call(np.add, [terms[key][0], expression])
            terms[key] = expression, then, formula
        if len(terms) > _MOST_TERMS:
            raise Obstacle(LOOPS, formula.line)
    return Recording(
        [_structure(*term, state) for term in terms.values()],
        _operator(value, state) if state in sources else None,
        table_of(value, parameters) if parameters in sources and parameters else None,
        value.constant if sources or value.constant is not None else np.zeros(value.size),
        OPERATIONS.get(),
    )


def _real_terms(value: Value, formula: Formula) -> list[tuple[Any, Hashable, Operator | None]]:
    """Return the value's dependence on the formula as real expressions, each with its `then`."""
    expression, matrix = formula.expression, value.matrix(formula)
    if matrix is not None:  # a real value has real weights, and so a real formula
        return [_with_sparse_then(expression, matrix)]
    parts = {1.0: np.real, 1j: np.imag} if formula.dtype.kind == "c" else {1.0: np.real}
    found = []
    for unit, part in parts.items():
        then = _as_function(value, formula, unit)
        found.append((Call(part, [expression]), then, then))
    return found  # type: ignore[return-value]


def _with_sparse_then(expression: Any, matrix: Matrix) -> tuple[Any, Hashable, Operator | None]:
    """Drop the points that `then` ignores. If it only places the others, take in its weights."""
    (d, size), points = matrix.shape, np.unique(matrix.indices)
    rows = np.flatnonzero(np.diff(matrix.indptr))
    if len(points) == len(rows) == matrix.nnz:
        points, weights = matrix.indices, matrix.data
        matrix = sp.csr_array(selection(rows, d).T)
    else:
        matrix, weights = matrix[:, points], np.ones(1)
    if not np.array_equal(points, np.arange(size)):
        expression = at_points(expression, points)
    if not (weights == 1).all():
        expression = Call(np.multiply, [constant_of(weights), expression])
    span = span_of(sp.csr_array(matrix.T)) if (matrix.data == 1).all() else None
    then = MatrixOperator(matrix) if span is None else Extension(span, d)
    return expression, (matrix.shape, matrix_key(matrix)), None if is_identity(matrix) else then


def _structure(expression: Any, then: Operator | None, formula: Formula, state: Base) -> Structure:
    try:
        program, readings, fields, takes_p = compiled(expression, state)
    except Obstacle as error:
        raise Obstacle(error.why, formula.line) from None
    if len(readings) > _MOST_READINGS:
        raise Obstacle(NESTED, formula.line)
    reads = [_operator(reading.value, state) for reading in readings]
    if not reads:
        points = state.size if then is None else then.shape[1]
        reads = [MatrixOperator(selection(np.arange(points) % state.size, state.size))]
    return Structure("the recorded drift", program, reads, then, fields, takes_p=takes_p)


def _operator(value: Value, state: Base) -> Operator:
    if (matrix := value.matrix(state)) is None:
        return _as_function(value, state, 1.0)
    span = span_of(matrix) if (matrix.data == 1).all() else None
    return MatrixOperator(matrix) if span is None else Restriction(span, state.size)


def _as_function(value: Value, source: Base, unit: complex) -> Operator:
    operator = FunctionOperator(partial(_response, value, source, unit), (value.size, source.size))
    operator.cost = value.cost(source)
    return operator


def _response(value: Value, source: Base, unit: complex, columns: Array) -> Array:
    return np.real(value.response(source, columns if unit == 1 else unit * columns))
