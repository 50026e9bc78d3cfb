"""What the recorder knows of an array: how its N entries depend on the state.

The entries are those of one particle, in C order; the particles' axis is not part of a value.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...base.arrays import Array, Indices, Matrix
from .obstacle import LOOPS, Obstacle

# A product of two sparse matrices is formed only up to this × the entries of both. So a mean that
# is broadcast back to the grid stays two cheap maps, and does not become a dense one.
_MOST_FILL = 8
_MOST_PARTS = 48  # a loop over the entries would add one each time, and revisit all the others


@dataclass(eq=False)
class Base:
    """A vector of which values are linear combinations. As such it is X or the parameters."""

    size: int
    dtype: np.dtype[Any]

    @property
    def sources(self) -> tuple["Base", ...]:
        """The inputs and formulas on which it depends linearly."""
        return (self,)


@dataclass(eq=False)
class Image(Base):
    """The result of a linear `function` of a block of columns, which takes `cost` ns for each."""

    function: Callable[[Array], Array]
    argument: "Value"  # its constant is ignored
    cost: float

    @cached_property
    def sources(self) -> tuple[Base, ...]:
        return self.argument.sources


@dataclass(frozen=True, eq=False)
class Value:
    """Σ matrix · base + constant. No matrix has a stored 0, or is all 0."""

    size: int
    dtype: np.dtype[Any]
    parts: dict[Base, Matrix] = field(default_factory=dict)
    constant: Array | None = None

    @classmethod
    def of(cls, base: Base) -> "Value":
        return cls(base.size, base.dtype, {base: identity(base.size)})

    @classmethod
    def fixed(cls, constant: Array) -> "Value":
        return cls(len(constant), constant.dtype, {}, constant if constant.any() else None)

    @cached_property
    def sources(self) -> tuple[Base, ...]:
        return tuple(dict.fromkeys(source for base in self.parts for source in base.sources))

    def mapped(self, matrix: Matrix) -> "Value":
        """Return matrix · self, for a CSR matrix."""
        if is_identity(matrix):
            return self
        dtype = np.result_type(self.dtype, 1j) if matrix.dtype.kind == "c" else self.dtype
        constant = None if self.constant is None else matrix @ self.constant
        if any(_fills(matrix, inner) for inner in self.parts.values()):
            parts: dict[Base, Matrix] = {Image(self.size, self.dtype, np.asarray, self, 0): matrix}
        else:
            parts = {b: matrix if is_identity(m) else matrix @ m for b, m in self.parts.items()}
        return _tidy(matrix.shape[0], dtype, parts.items(), constant)

    def picked(self, entries: Indices) -> "Value":
        """Return these entries. The index −1 gives 0."""
        return self.mapped(selection(entries, self.size))

    def times(self, factor: Any) -> "Value":
        """Multiply by a number, or entry by entry by a vector."""
        each = np.broadcast_to(factor, self.size)
        parts = (
            (base, _with_data(m, m.data * np.repeat(each, np.diff(m.indptr))))
            for base, m in self.parts.items()
        )
        constant = None if self.constant is None else self.constant * each
        return _tidy(self.size, np.result_type(self.dtype, factor), parts, constant)

    def real(self) -> "Value":
        constant, dtype = self.constant, np.dtype(np.float64)
        parts = {base: m for base, m in self.parts.items() if base.dtype.kind != "c"}
        rest = Value(self.size, self.dtype, {b: m for b, m in self.parts.items() if b not in parts})
        parts = {base: _with_data(m, m.data.real.copy()) for base, m in parts.items()}
        if rest.parts:
            parts[Image(self.size, dtype, np.real, rest, 0)] = identity(self.size)
        return _tidy(self.size, dtype, parts.items(), None if constant is None else constant.real)

    def response(self, source: Base, columns: Array) -> Array:
        """Return the linear part's image of these columns of `source`, which may be no copy."""
        known = {source: columns}

        def of(value: Value) -> Array:
            total = None
            for base in value.parts:
                if source in base.sources:
                    if base not in known and isinstance(base, Image):
                        known[base] = base.function(of(base.argument))
                    image = value._products[base](known[base])
                    total = image if total is None else total + image
            return np.zeros((value.size, columns.shape[1])) if total is None else total

        try:
            return of(self)
        finally:  # `of` refers to itself, so only a garbage collection would free the arrays
            known.clear()

    @cached_property
    def _products(self) -> dict[Base, Callable[[Array], Array]]:
        return {base: _product(matrix) for base, matrix in self.parts.items()}

    def cost(self, source: Base) -> float:
        """Return the nanoseconds that `response` takes for a column."""
        values, seen, total = [self], set(), 0.0
        for value in values:
            for base, matrix in value.parts.items():
                total += matrix.nnz * (source in base.sources and not is_identity(matrix))
                if isinstance(base, Image) and source in base.sources and base not in seen:
                    seen.add(base)
                    values.append(base.argument)
                    total += base.cost
        return total

    def matrix(self, source: Base) -> Matrix | None:
        """Return the sparse matrix of the dependence on `source`, or None if it is not known."""
        if any(source in base.sources for base in self.parts if base is not source):
            return None
        return self.parts.get(source)


def total(values: list[Value]) -> Value:
    parts: dict[Base, Matrix] = {}
    for base, matrix in (item for value in values for item in value.parts.items()):
        parts[base] = parts[base] + matrix if base in parts else matrix
    constants = [value.constant for value in values if value.constant is not None]
    constant = sum(constants[1:], 1.0 * constants[0]) if constants else None
    return _tidy(
        values[0].size, np.result_type(*(v.dtype for v in values)), parts.items(), constant
    )


def _tidy(
    size: int, dtype: np.dtype[Any], parts: Iterable[tuple[Base, Matrix]], constant: Array | None
) -> Value:
    kept = {}
    for base, matrix in parts:
        kept[base] = matrix
        if not matrix.data.all():
            kept[base] = matrix.copy()  # its index arrays may be shared
            kept[base].eliminate_zeros()
    kept = {base: matrix for base, matrix in kept.items() if matrix.nnz}
    if len(kept) > _MOST_PARTS:
        raise Obstacle(LOOPS)
    return Value(size, dtype, kept, constant if constant is not None and constant.any() else None)


def _with_data(matrix: Matrix, data: Array) -> Matrix:
    # SciPy sorts indices in place, so two matrices with other data must not share them.
    return sp.csr_array((data, matrix.indices.copy(), matrix.indptr), shape=matrix.shape)


def _fills(outer: Matrix, inner: Matrix) -> bool:
    return bool(np.diff(inner.indptr)[outer.indices].sum() > _MOST_FILL * (outer.nnz + inner.nnz))


def _product(matrix: Matrix) -> Callable[[Array], Array]:
    """Return the product with the matrix. A diagonal one keeps the memory order of the columns."""
    if is_identity(matrix):
        return lambda columns: columns
    if span_of(matrix) == slice(0, matrix.shape[1]):
        return lambda columns: matrix.data[:, None] * columns
    return lambda columns: matrix @ columns


@lru_cache(maxsize=2)
def identity(size: int) -> Matrix:
    return selection(np.arange(size), size)


def selection(entries: Indices, size: int) -> Matrix:
    """Return the matrix that picks these entries from `size`, with a row of zeros for each −1."""
    is_used = entries >= 0
    starts, columns = np.append(0, np.cumsum(is_used)), entries[is_used]
    return sp.csr_array((np.ones(len(columns)), columns, starts), shape=(len(entries), size))


def span_of(matrix: Matrix) -> slice | None:
    """Return the range of columns if row i has a single entry, in column i of that range."""
    rows = matrix.shape[0]
    if not rows or matrix.nnz != rows:
        return None
    first, steps = int(matrix.indices[0]), np.arange(rows)
    is_range = (matrix.indices == first + steps).all() and (matrix.indptr[:-1] == steps).all()
    return slice(first, first + rows) if is_range else None


def is_identity(matrix: Matrix) -> bool:
    rows, columns = matrix.shape
    return rows == columns == matrix.nnz and bool((matrix.data == 1).all() and span_of(matrix))
