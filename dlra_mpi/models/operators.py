"""Linear maps as the steps use them, whatever form the user gave them in. All local."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ..base.algebra.wide import images
from ..base.arrays import Array, Matrix, length, tile_width, tiles
from ..base.keyed import Purpose, generator

_OF_A_FUNCTION = 15.0  # nanoseconds an entry, as for an FFT there and back
# Gaps from a transpose, in a map that is known by its values: round-off, and an inner iteration's
_EXACT, NEARLY = 1e-13, 1e-7


class Operator(ABC):
    """An n×d map. A block of columns may be in either memory order."""

    shape: tuple[int, int]
    matrix: Matrix = None  # its entries, where they are known
    cost = 0.0  # nanoseconds to apply it to a vector, unless that is as cheap as a copy
    is_local = True  # each entry of the result depends on only a few entries of the vector

    @abstractmethod
    def __call__(self, columns: Array) -> Array:
        """The result may be a view of the input, but is no work array of the user's."""

    def of_rows(self, vectors: Array) -> Array:
        """The image of each row, as a row."""
        found = np.empty((len(vectors), self.shape[0]))
        for span in tiles(len(vectors), tile_width(max(self.shape), least=2)):
            found[span] = self(vectors[span].T).T
        return found

    def transposed(self) -> "Operator | None":
        """The operator itself if it is symmetric, and None if the transpose is not known."""
        return None

    def row_sizes(self) -> Array:
        """About the norm of each row, and never 0."""
        sizes = np.abs(self(trial_columns(self.shape[1], 4))).mean(axis=1)
        return np.where(sizes > 0, sizes, sizes.max() or 1.0)

    def column_sizes(self) -> Array | None:
        """The same for each column, or 0, if the entries are known."""
        return None if self.matrix is None else np.asarray(abs(self.matrix).sum(axis=0))

    def weighted(self, left: Array | None, right: Array | None) -> "Operator":
        """diag(left) L diag(right)."""
        return _Weighted(self, left, right)

    def similar(self, scale: Array) -> "Operator":
        """The same map in the units X / scale."""
        return self.weighted(1 / scale, scale)


class Restriction(Operator):
    """x ↦ x[span], such as one component, or all of x."""

    def __init__(self, span: slice, dimension: int) -> None:
        self.span, self.shape = span, (length(span), dimension)

    def __call__(self, columns: Array) -> Array:
        return columns[self.span]

    def of_rows(self, vectors: Array) -> Array:
        return vectors[:, self.span]


class Extension(Operator):
    """The transpose of a `Restriction`: the other entries are 0."""

    def __init__(self, span: slice, dimension: int) -> None:
        self.span, self.shape = span, (dimension, length(span))

    def __call__(self, columns: Array) -> Array:
        extended = np.zeros_like(columns, shape=(self.shape[0], columns.shape[1]))
        extended[self.span] = columns
        return extended


class MatrixOperator(Operator):
    def __init__(self, matrix: Matrix) -> None:
        self.matrix, self.shape = matrix, matrix.shape
        entries = matrix.nnz if sp.issparse(matrix) else 0.06 * matrix.size
        self.is_local = sp.issparse(matrix) and entries <= 32 * self.shape[0]
        self.cost = 0.0 if self.is_local else float(entries)

    def __call__(self, columns: Array) -> Array:
        return self.matrix @ columns

    def of_rows(self, vectors: Array) -> Array:
        return images(self.matrix, vectors)

    def transposed(self) -> Operator:
        matrix = sp.csr_array(self.matrix)
        gaps, roots = sp.coo_array(matrix - matrix.T), np.sqrt(np.abs(matrix.diagonal()))
        # Assembly leaves round-off in a symmetric matrix.
        if (np.abs(gaps.data) <= 1e-14 * roots[gaps.row] * roots[gaps.col]).all():
            return self
        return MatrixOperator(matrix.T.tocsr())

    def row_sizes(self) -> Array:
        sizes = np.asarray(abs(self.matrix).sum(axis=1))
        return np.where(sizes > 0, sizes, 1.0)

    def similar(self, scale: Array) -> Operator:
        return MatrixOperator(similar(self.matrix, scale))


class FunctionOperator(Operator):
    """`transpose` makes the transposed operator, or returns None."""

    def __init__(
        self,
        function: Callable[[Array], Array],
        shape: tuple[int, int],
        transpose: Callable[[], Operator | None] = lambda: None,
    ) -> None:
        self._function, self.shape, self._transpose = function, shape, transpose
        self.cost, self.is_local = _OF_A_FUNCTION * max(shape), False

    def __call__(self, columns: Array) -> Array:
        return self._function(columns)

    def transposed(self) -> Operator | None:
        asymmetry = transpose_gap(self, self)
        if asymmetry <= _EXACT:
            return self
        return self._transpose() or (self if asymmetry <= NEARLY else None)


class _Weighted(Operator):
    def __init__(self, inner: Operator, left: Array | None, right: Array | None) -> None:
        self._inner, self._left, self._right = inner, left, right
        self.shape, self.cost, self.is_local = inner.shape, inner.cost, inner.is_local

    def __call__(self, columns: Array) -> Array:
        found = self._inner(columns if self._right is None else self._right[:, None] * columns)
        return found if self._left is None else self._left[:, None] * found

    def column_sizes(self) -> Array | None:
        matrix = self._inner.matrix
        if matrix is None:
            return None
        sizes = abs(matrix).T @ (np.ones(self.shape[0]) if self._left is None else self._left)
        return sizes if self._right is None else sizes * self._right

    def transposed(self) -> Operator | None:
        inner = self._inner.transposed()
        return inner and _Weighted(inner, self._right, self._left)


def similar(matrix: Matrix, scale: Array) -> Matrix:
    """D⁻¹ A D. Entries within a component keep every bit, and with it their symmetry."""
    if isinstance(matrix, np.ndarray):
        return matrix * (scale / scale[:, None])
    entries = sp.coo_array(matrix, copy=True)
    entries.data *= scale[entries.col] / scale[entries.row]
    return entries.tocsr()


def rows_divided(matrix: Matrix, scale: Array) -> Matrix:
    return sp.diags_array(1 / scale) @ matrix


def trial_columns(dimension: int, count: int) -> Array:
    """Random vectors on which to try an operator. They are the same everywhere."""
    return generator(0, Purpose.MODEL_CHECK, 2).standard_normal((count, dimension)).T


def transpose_gap(first: Operator, second: Operator) -> float:
    """yᵀ (first x) − xᵀ (second y), over its size. Weights keep huge rows from hiding others."""
    X = trial_columns(first.shape[1], 3) / np.sqrt(first.row_sizes())[:, None]
    products = X.T @ first(X)
    gaps = products - (products if second is first else X.T @ second(X)).T
    return float(np.abs(gaps).max() / len(X) ** 0.5)
