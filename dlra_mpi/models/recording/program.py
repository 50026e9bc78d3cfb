"""Turn an expression into the entrywise function of a term: f(t, *readings, *fields, p)."""

import operator
from collections.abc import Hashable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...base.arrays import Array, Matrix
from .formulas import Call, Field, Reading, in_order, is_node
from .obstacle import Obstacle
from .values import Base

_MOST_DENSE_PARAMETERS = 64  # a table for more stays sparse
_LARGEST_TABLE = 1 << 26  # entries of the matrix of a linear function of the parameters


class Program:
    """The calls of an expression, on numbered registers. It holds no array of the model's size."""

    def __init__(self, inputs: int, constants: list[Any], calls: list[tuple[Any, ...]]) -> None:
        self._inputs, self._constants = inputs, constants
        # A result is freed after its last use, so that few arrays compete for the cache.
        last = {place: step for step, (_, places, _) in enumerate(calls) for place in places}
        self._calls: list[Any] = [
            (*call, [place for place in call[1] if last[place] == step])
            for step, call in enumerate(calls)
        ]

    def __call__(self, t: float, *inputs: Array) -> Any:
        # A function that reads no state is given one reading that it ignores.
        registers = [*inputs[len(inputs) - self._inputs :], *self._constants]
        with np.errstate(all="ignore"):  # as the drift may have done, for one side of an np.where
            for function, places, result, done in self._calls:
                registers[result] = function(*[registers[place] for place in places])
                for place in done:
                    registers[place] = None
        found, shape = registers[-1], inputs[0].shape
        return found if np.shape(found) == shape else np.broadcast_to(found, shape)


def compiled(expression: Any, state: Base) -> tuple[Program, list[Reading], list[Matrix], bool]:
    """Return the real part's function, its readings of `state`, its fields, and if it takes p."""
    nodes = in_order(Call(np.real, [expression]))
    keys = {node: node.key() for node in nodes if not isinstance(node, Call)}
    leaves = {key: node for node, key in keys.items()}
    readings = {k: n for k, n in leaves.items() if isinstance(n, Reading) and n.source is state}
    fields = {key: n.values[:, None] for key, n in leaves.items() if isinstance(n, Field)}
    # A reading of the parameters is table @ p. The table is a field, unless all its rows are alike.
    tables = {key: _table(leaves[key]) for key in leaves if key not in readings | fields}
    fields |= {key: table for key, table in tables.items() if table.shape[0] > 1}
    inputs: list[Hashable] = [*readings, *fields, *["p"] * bool(tables)]
    registers, constants, calls = {key: place for place, key in enumerate(inputs)}, [], []

    def new(content: Any = None) -> int:
        constants.append(content)
        return len(inputs) + len(constants) - 1

    def call(function: Any, places: list[int]) -> int:
        calls.append((function, places, new()))
        return calls[-1][-1]

    for key, table in tables.items():
        own = registers[key] if key in fields else new(table)
        registers[key] = call(operator.matmul, [own, registers["p"]])
    for node in (node for node in nodes if isinstance(node, Call)):
        places = [registers[keys.get(a, a)] if is_node(a) else new(a) for a in node.arguments]
        registers[node] = call(node.function, places)
    program = Program(len(inputs), constants, calls)
    return program, list(readings.values()), list(fields.values()), bool(tables)


def table_of(value: Any, parameters: Base) -> Matrix:
    """Return the matrix of a value's dependence on the parameters."""
    if (matrix := value.matrix(parameters)) is not None:
        return matrix.toarray() if parameters.size <= _MOST_DENSE_PARAMETERS else matrix
    if value.size * parameters.size > _LARGEST_TABLE:
        raise Obstacle("it applies an operator to very many parameters. Do so in their sampler")
    return value.response(parameters, np.eye(parameters.size))


def _table(reading: Any) -> Matrix:
    table = table_of(reading.value, reading.source)
    return table[:1].copy() if not sp.issparse(table) and (table == table[0]).all() else table
