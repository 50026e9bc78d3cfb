"""A common interface for linear maps, whether the user gave a matrix or a function.

Nothing here communicates between MPI processes.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ..base.algebra.wide import images
from ..base.arrays import Array, Matrix, length, tile_width, tiles
from ..base.keyed import Purpose, generator
from ..base.round_off import SUMMED_ROUND_OFF

# The assumed cost of an operator given as a function, in nanoseconds per entry of the vector. It is
# about that of a forward and an inverse FFT.
_FUNCTION_NS_PER_ENTRY = 15.0
# A relative `transpose_gap` up to this may be the error of an iteration inside a user's function.
NEARLY = 1e-7
# SciPy transposes a block of columns, and its loop over fewer than these is two or three times as
# slow as ours. A tile of a large model in full order is that narrow.
_FEW_COLUMNS = 16


class Operator(ABC):
    """A linear map from d-vectors to n-vectors. It takes arrays in C or Fortran order."""

    shape: tuple[int, int]
    matrix: Matrix = None  # the matrix of the map, or None if its entries are not known
    cost = 0.0  # nanoseconds to apply the map to a vector; 0 if that is as cheap as a copy
    is_local = True  # each entry of the result depends on only a few entries of the vector

    @abstractmethod
    def __call__(self, columns: Array) -> Array:
        """Apply the map to each column.

        The result may be a view of the input, but is never a work array that the user's code
        reuses.
        """

    def of_rows(self, vectors: Array) -> Array:
        """Apply the map to each row of `vectors`, and return the results as rows."""
        found = np.empty((len(vectors), self.shape[0]))
        for span in tiles(len(vectors), tile_width(max(self.shape), least=2)):
            found[span] = self(vectors[span].T).T
        return found

    def transposed(self) -> "Operator | None":
        """Return the transpose: the operator itself if it is symmetric, or None if unknown."""
        return None

    def row_sizes(self) -> Array:
        """Return an estimate of the norm of each row. Zero rows get a positive value too."""
        sizes = np.abs(self(trial_columns(self.shape[1], 4))).mean(axis=1)
        return np.where(sizes > 0, sizes, sizes.max() or 1.0)

    def column_sizes(self) -> Array | None:
        """Return the 1-norm of each column, which may be 0, or None if the entries are unknown."""
        return None if self.matrix is None else np.asarray(abs(self.matrix).sum(axis=0))

    def weighted(self, left: Array | None, right: Array | None) -> "Operator":
        """Return diag(left) L diag(right), where L is this map. None stands for the identity."""
        return _Weighted(self, left, right)

    def similar(self, scale: Array) -> "Operator":
        """Return D⁻¹ L D for D = diag(scale), which is this map L acting on X / scale."""
        return self.weighted(1 / scale, scale)


class Restriction(Operator):
    """The map x ↦ x[span], which selects a range of the unknowns, or all of them."""

    def __init__(self, span: slice, dimension: int) -> None:
        self.span, self.shape = span, (length(span), dimension)

    def __call__(self, columns: Array) -> Array:
        return columns[self.span]

    def of_rows(self, vectors: Array) -> Array:
        return vectors[:, self.span]


class Extension(Operator):
    """The transpose of a `Restriction`: it puts a vector in x[span], and zeros elsewhere."""

    def __init__(self, span: slice, dimension: int) -> None:
        self.span, self.shape = span, (dimension, length(span))

    def __call__(self, columns: Array) -> Array:
        extended = np.zeros_like(columns, shape=(self.shape[0], columns.shape[1]))
        extended[self.span] = columns
        return extended


class MatrixOperator(Operator):
    def __init__(self, matrix: Matrix) -> None:
        self.matrix, self.shape = matrix, matrix.shape
        # Estimate 1 ns for each stored entry of a sparse matrix, and 0.06 ns for a dense entry.
        entries = matrix.nnz if sp.issparse(matrix) else 0.06 * matrix.size
        self.is_local = sp.issparse(matrix) and entries <= 32 * self.shape[0]
        self.cost = 0.0 if self.is_local else float(entries)

    def __call__(self, columns: Array) -> Array:
        if columns.ndim == 2 and 1 < columns.shape[1] < _FEW_COLUMNS and columns.flags.f_contiguous:
            return self.of_rows(columns.T).T
        return self.matrix @ columns

    def of_rows(self, vectors: Array) -> Array:
        return images(self.matrix, vectors)

    def transposed(self) -> Operator:
        matrix = sp.csr_array(self.matrix)
        gaps, roots = sp.coo_array(matrix - matrix.T), np.sqrt(np.abs(matrix.diagonal()))
        # Allow for the round-off that assembly leaves in a symmetric matrix.
        if (np.abs(gaps.data) <= 1e-14 * roots[gaps.row] * roots[gaps.col]).all():
            return self
        return MatrixOperator(matrix.T.tocsr())

    def row_sizes(self) -> Array:
        sizes = np.asarray(abs(self.matrix).sum(axis=1))
        return np.where(sizes > 0, sizes, 1.0)

    def similar(self, scale: Array) -> Operator:
        return MatrixOperator(similar(self.matrix, scale))


class FunctionOperator(Operator):
    """An operator given as a function that maps each column of an array.

    `transpose` is called when the transposed operator is needed, and returns it or None.
    """

    def __init__(
        self,
        function: Callable[[Array], Array],
        shape: tuple[int, int],
        transpose: Callable[[], Operator | None] = lambda: None,
    ) -> None:
        self._function, self.shape, self._transpose = function, shape, transpose
        self.cost, self.is_local = _FUNCTION_NS_PER_ENTRY * max(shape), False

    def __call__(self, columns: Array) -> Array:
        return self._function(columns)

    def transposed(self) -> Operator | None:
        asymmetry = transpose_gap(self, self) if self.shape[0] == self.shape[1] else np.inf
        if asymmetry <= SUMMED_ROUND_OFF:
            return self
        # Prefer the given transpose. Without one, a nearly symmetric map serves as its own.
        return self._transpose() or (self if asymmetry <= NEARLY else None)


class _Weighted(Operator):
    """The operator diag(left) · inner · diag(right)."""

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
    """Return D⁻¹ A D for the matrix A and D = diag(scale).

    An entry whose row and column have the same scale is unchanged to the last bit, so a symmetric
    block of such entries stays exactly symmetric.
    """
    if isinstance(matrix, np.ndarray):
        return matrix * (scale / scale[:, None])
    entries = sp.coo_array(matrix, copy=True)
    entries.data *= scale[entries.col] / scale[entries.row]
    return entries.tocsr()


def rows_divided(matrix: Matrix, scale: Array) -> Matrix:
    """Return the matrix with row i divided by scale[i]."""
    return sp.diags_array(1 / scale) @ matrix


def trial_columns(dimension: int, count: int) -> Array:
    """Return random columns for testing an operator, the same on every process and in every run."""
    return generator(0, Purpose.MODEL_CHECK, 2).standard_normal((count, dimension)).T


def transpose_gap(first: Operator, second: Operator) -> float:
    """Return a relative measure of how far `second` is from the transpose of `first`.

    It is the largest |yᵀ first(x) − xᵀ second(y)| over a few random x and y, divided by the typical
    size of such a product. The vectors are weighted so that huge rows do not hide the others.
    """
    rows, columns = first.shape
    if rows == columns:
        X = Y = trial_columns(columns, 3) / np.sqrt(first.row_sizes())[:, None]
    else:
        X, Y = trial_columns(columns, 3), trial_columns(rows, 3) / first.row_sizes()[:, None]
    products = Y.T @ first(X)
    gaps = products - (products if second is first else X.T @ second(Y)).T
    return float(np.abs(gaps).max() / rows**0.5)
