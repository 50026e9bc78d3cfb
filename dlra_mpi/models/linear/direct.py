"""Direct solvers: factorise a diagonal, tridiagonal, sparse or dense matrix once, and reuse it.

Right-hand sides and solutions are stored as rows. A kernel is a routine compiled with numba;
`kernels(name)` is None if it is unavailable. `solver.py` describes the methods of a `Solver`, and
`batch`, the fewest vectors in one call for which a solver reaches full speed.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator, onenormest, splu

from ...base.arrays import Array, Matrix, dense, empty_aligned, tiles
from ...base.compiled.access import kernels
from ...base.errors import NoRoomError
from ...base.memory import memory_text
from .solver import SingularError, Solver

# Systems with at least this many unknowns are solved by a compiled kernel, where there is one.
_KERNEL_SIZE = 1000
# Sparse factors with more entries than this are left to SuperLU. The kernel needs a copy of them,
# and for a moment both copies are in memory.
_MAX_COPIED_ENTRIES = 5e7


class _Diagonal(Solver):
    def __init__(self, diagonal: Array) -> None:
        if not diagonal.all():
            raise SingularError
        self.inverse = 1.0 / diagonal
        self.nbytes = self.inverse.nbytes

    def solve(self, vectors: Array, transposed: bool = False) -> Array:
        return vectors * self.inverse


class _Tridiagonal(Solver):
    """LAPACK's L D Lᵀ for a symmetric positive definite matrix, and otherwise its pivoted LU."""

    def __init__(self, matrix: Matrix) -> None:
        below, middle, above = (matrix.diagonal(offset) for offset in (-1, 0, 1))
        *self._factors, failed = lapack.dpttrf(middle, above)
        self._definite = not failed and np.array_equal(below, above)
        if not self._definite:
            *self._factors, failed = lapack.dgttrf(below, middle, above)
            if failed:
                raise SingularError
        self.nbytes = sum(factor.nbytes for factor in self._factors)

    def compiled(self) -> Solver:
        """Return a solver that uses the kernel, or self after pivoting or without a kernel."""
        if self._definite:
            middle, lower = self._factors
            upper = lower
        else:
            lower, middle, above, _, pivots = self._factors
            upper = above / middle[:-1]
            # LAPACK's pivots are 1, 2, 3, … if it swapped no rows.
            if (np.diff(pivots) != 1).any() or pivots[0] != 1:
                return self
        return _Chain(lower, middle, upper) if kernels("tridiagonal") else self

    def solve(self, vectors: Array, transposed: bool = False) -> Array:
        if not len(vectors):
            return vectors.copy()
        if self._definite:
            return lapack.dpttrs(*self._factors, vectors.T)[0].T
        return lapack.dgttrs(*self._factors, vectors.T, trans="T" if transposed else "N")[0].T


class _Chain(Solver):
    """Solve with the L D U factors of a tridiagonal matrix, without pivoting, by the kernel.

    `lower` and `upper` are the off-diagonals of the unit triangular L and U, and `middle` is D.
    """

    batch = 4

    def __init__(self, lower: Array, middle: Array, upper: Array) -> None:
        self._lower, self._inverse = np.pad(lower, 1), 1 / middle
        self._upper = self._lower if np.array_equal(lower, upper) else np.pad(upper, 1)
        self.nbytes = 3 * middle.nbytes

    def solve(self, vectors: Array, transposed: bool = False) -> Array:
        lower, upper = (self._upper, self._lower) if transposed else (self._lower, self._upper)
        result = np.array(vectors, order="C")
        factors = lower[:-1], self._inverse, upper[1:]
        kernels("tridiagonal").solve(*factors, 1.0, 0.0, result, 0.0, result, result)
        return result

    def update(self, vectors: Array, own: float, added: Array | None, back: bool) -> None:
        if vectors.strides[1] != 8:  # the kernel needs contiguous rows
            super().update(vectors, own, added, back)
            return
        if added is not None and added.strides[1] != 8:
            added = np.ascontiguousarray(added)
        factors = self._lower[:-1], self._inverse, self._upper[1:]
        more, source = (0.0, vectors) if added is None else (1.0, added)
        work = np.empty(vectors.shape) if back and added is None else source
        kernels("tridiagonal").solve(*factors, own, more, source, float(back), work, vectors)


class _Triangles(Solver):
    """Solve with SuperLU's factors by a kernel, which reads them once for several vectors."""

    def __init__(self, lu: Any, symmetric: bool) -> None:
        # An entry of the factors takes 12 bytes: 8 for its value and 4 for its index.
        self._symmetric, self.batch, self.nbytes = symmetric, kernels("sparse").BATCH, 12 * lu.nnz
        self._places = [order.astype(np.uint32) for order in (lu.perm_r, lu.perm_c)]
        self._factors = []
        for T in (lu.L, lu.U):
            inverse = 1 / T.diagonal()
            T.setdiag(0.0)
            T.eliminate_zeros()
            indices = (part.astype(np.uint32) for part in (T.indptr, T.indices))
            self._factors.append((*indices, T.data, inverse))

    def solve(self, vectors: Array, transposed: bool = False) -> Array:
        # Substituting by rows solves with the transpose. It is the faster order, so a symmetric
        # matrix always uses it.
        compiled, by_rows = kernels("sparse"), transposed or self._symmetric
        (before, after), (first, second) = (
            pair[:: -1 if by_rows else 1] for pair in (self._places, self._factors)
        )
        result, block = np.empty(vectors.shape), empty_aligned((vectors.shape[1], self.batch))
        for batch in tiles(len(vectors), self.batch):
            compiled.pack(vectors[batch], before, block)
            compiled.substitute(*first, by_rows, True, block)
            compiled.substitute(*second, by_rows, False, block)
            compiled.unpack(block, after, result[batch])
        return result


class _Sparse(Solver):
    """SuperLU's sparse LU factorisation."""

    batch = 8

    def __init__(self, matrix: Matrix) -> None:
        pattern = (matrix != 0).astype(np.int8)
        self._symmetric = (matrix != matrix.T).nnz == 0
        options = {}
        largest = abs(matrix).max(axis=0).toarray().ravel()
        if (pattern != pattern.T).nnz == 0 and (abs(matrix.diagonal()) >= 0.1 * largest).all():
            # The pattern is symmetric and the diagonal is large enough to pivot on. On
            # finite-element matrices this ordering has half the fill-in of the default. Relaxed
            # supernodes are turned off: they would pad the factors with ten times as many zeros.
            options = {
                "permc_spec": "MMD_AT_PLUS_A",
                "diag_pivot_thresh": 0.1,
                "relax": 1,
                "options": {"SymmetricMode": True},
            }
        try:
            self._lu = splu(sp.csc_array(matrix), **options)
        except (RuntimeError, SystemError) as error:
            # SuperLU also raises these errors when an allocation fails or exceeds its 32-bit
            # indices.
            raise (SingularError if "singular" in str(error) else MemoryError) from None
        self.nbytes = 12 * int(self._lu.nnz)

    def compiled(self) -> Solver:
        """Return a solver that uses the kernel, or self for huge factors or without a kernel."""
        if self._lu.nnz > _MAX_COPIED_ENTRIES or not kernels("sparse"):
            return self
        return _Triangles(self._lu, self._symmetric)

    def solve(self, vectors: Array, transposed: bool = False) -> Array:
        result = np.empty(vectors.shape)
        trans = "T" if transposed and not self._symmetric else "N"
        # Solve a few vectors at a time: they share each pass over the factors, and still fit in the
        # cache.
        for batch in tiles(len(vectors), max(self.batch, (1 << 18) // vectors.shape[1])):
            result[batch] = self._lu.solve(vectors[batch].T, trans=trans).T
        return result


class _Dense(Solver):
    batch = 64

    def __init__(self, matrix: Array) -> None:
        *self._factors, failed = lapack.dgetrf(matrix)
        if failed:
            raise SingularError
        self.nbytes = matrix.nbytes

    def solve(self, vectors: Array, transposed: bool = False) -> Array:
        if not len(vectors):
            return vectors.copy()
        return lapack.dgetrs(*self._factors, vectors.T, trans=int(transposed))[0].T


def bandwidth(matrix: Matrix) -> int:
    rows, columns = matrix.nonzero()
    return int(np.abs(rows - columns).max(initial=0))


def factor_entries(matrix: Matrix) -> float:
    """Estimate the entries of the sparse LU factors, within a factor of two or three on meshes.

    The factors are dense on the separators of the mesh. A separator has about as many nodes as the
    bandwidth of the matrix after reverse Cuthill–McKee ordering.
    """
    pattern = sp.csr_array(matrix + matrix.T)
    local = np.flatnonzero(np.diff(pattern.indptr) < 10 * pattern.shape[0] ** 0.5)
    # Leave out the few nearly full rows. They are eliminated last, and cause no fill-in.
    pattern = pattern[local][:, local]
    if not pattern.nnz:
        return float(matrix.nnz)
    place = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
    rows, columns = pattern.nonzero()
    return matrix.nnz + 40.0 * float(np.abs(place[rows] - place[columns]).max()) ** 2


def factorise(matrix: Matrix) -> Solver:
    """Return a direct solver.

    Raises SingularError if the matrix is numerically singular, and NoRoomError if memory runs out.
    """
    try:
        return _factorise(matrix)
    except MemoryError:
        raise NoRoomError(
            f"the factorisation of a matrix of {matrix.shape[0]:,} unknowns ran out of memory; "
            f"{memory_text()}. Every process that solves makes its own: use linear_solver = "
            "'iterative', put fewer processes on a node, or raise the limit. SuperLU cannot hold "
            "more than about 2³¹ entries at all"
        ) from None


def _factorise(matrix: Matrix) -> Solver:
    width = bandwidth(matrix)
    if width == 0:
        return _Diagonal(matrix.diagonal())
    size = matrix.shape[0]
    solver: _Tridiagonal | _Sparse | _Dense
    if width == 1 and size > 2:
        solver = _Tridiagonal(matrix)
    elif sp.issparse(matrix) and matrix.nnz < 0.25 * size**2:
        solver = _Sparse(matrix)
    else:
        solver = _Dense(dense(matrix))
    if not _condition(matrix, solver) < 1e15:
        raise SingularError
    return solver.compiled() if size >= _KERNEL_SIZE and not isinstance(solver, _Dense) else solver


def _condition(matrix: Matrix, solver: Solver) -> float:
    """Estimate the 1-norm condition number, with rows and columns scaled so that units cancel."""
    magnitudes = abs(sp.csr_array(matrix))
    rows = magnitudes.sum(axis=1)
    columns = magnitudes.T @ (1 / rows)
    inverse = LinearOperator(
        matrix.shape,
        matvec=lambda v: columns * solver.solve(rows * v.reshape(1, -1))[0],
        rmatvec=lambda v: rows * solver.solve(columns * v.reshape(1, -1), transposed=True)[0],
        dtype=np.float64,
    )
    with np.errstate(all="ignore"):
        return float(onenormest(inverse, t=1))  # with t = 1 it draws no random vectors
