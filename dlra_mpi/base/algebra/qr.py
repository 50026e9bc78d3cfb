"""Parallel QR of p vectors of length d ≫ p, and local factorisations of small matrices.

The vectors are the rows of a p×d array A. Each MPI process holds a slab of A, that is, its share of
the d columns. The Gramian is A Aᵀ, and its trace is called the square sum of A. V is the
transpose of the usual factor Q, and eps is the machine precision.

A function marked local sends no MPI message; a collective one must be called by all processes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np
import scipy.linalg as la

from ..arrays import Array
from ..parallel.questions import Answer
from ..parallel.team import Split, Team
from ..round_off import HALF_PRECISION
from .wide import forward_solve, gramian, product

Test = Callable[[Array], bool]  # a test of a Gramian

# A pass of Cholesky QR leaves an error of cond² · eps in the orthogonality. No further pass is
# needed if the normalised vectors have at most this condition number.
_LAST_PASS_CONDITION = 8.0
_MOST_CHOLESKY_PASSES = 4  # vectors that are still ill-conditioned after so many passes go to TSQR
# The relative shift of the diagonal of a normalised Gramian. It gives the Gramian a Cholesky factor
# even if its smallest eigenvalues are round-off.
_GRAMIAN_SHIFT = 1e-13
# The smallest share of the square sum that one shifted pass resolves, with a margin over the shift
SHIFT_RESOLUTION = 30 * _GRAMIAN_SHIFT


@dataclass(frozen=True)
class QR:
    """The factorisation Aᵀ = Vᵀ R, where V = mix @ base has orthonormal rows.

    R is upper triangular with a diagonal ≥ 0. `mix` is small, and `base` is a slab of long vectors.
    V stays factored, so that a later rotation of V costs only one product with the long vectors.
    """

    R: Array
    mix: Array
    base: Array

    def rows(self, rotation: Array | None = None) -> Array:
        """Return the slab of `rotation @ V`, or of V if there is no rotation. Local."""
        return product(self.mix if rotation is None else rotation @ self.mix, self.base)


@dataclass(frozen=True)
class ShiftedFactors:
    """Aᵀ = Vᵀ R, where `base` is the slab of A and R comes from one pass of shifted Cholesky QR.

    The product is exact, but V is not orthonormal: a direction that has less than about
    `SHIFT_RESOLUTION` of the square sum of A is too short in V. So a truncation of R overstates
    what it removes from A, which is safe.
    """

    R: Array
    base: Array

    def rows(self, rotation: Array | None = None) -> Array:
        """Return the slab of `rotation @ V`, or of V if there is no rotation. Local."""
        rotation = np.eye(len(self.R)) if rotation is None else rotation
        return product(la.blas.dtrsm(1.0, self.R, rotation.T).T, self.base)


Factorisation = QR | ShiftedFactors


def parallel_qr(team: Team, slab: Array, overwrite: bool = False, least: int = 1) -> QR:
    """Return the QR factorisation of the p×d array A, given this process's slab. Collective.

    V has min(p, d) rows. Here d does not count the columns of A that are entirely 0, provided that
    at least `least` other columns remain. Those columns are then exactly 0 in V too, so that a
    boundary value of 0 cannot turn negative. `overwrite` allows the slab to be destroyed.

    The method is shifted Cholesky QR, repeated until the vectors are orthonormal, which runs at the
    speed of matrix products. Vectors that stay dependent go to tall-skinny QR (TSQR), which is
    slower but takes any input.
    """
    return cast(QR, factorise(team, slab, None, overwrite, least))


def factorise(
    team: Team, slab: Array, one_pass: Test | None, overwrite: bool = False, least: int = 1
) -> Factorisation:
    """Factorise like `parallel_qr`, with the option of stopping after one pass. Collective.

    If `one_pass` is given and is true for the Gramian of A, the result is normally the cheaper
    `ShiftedFactors`, whose V is not orthonormal.
    """
    with team.clock("qr"):
        R = np.eye(len(slab))
        for attempt in range(1, _MOST_CHOLESKY_PASSES + 1):
            decision = partial(_cholesky_pass, one_pass if attempt == 1 else None)
            # Sum the slabs' Gramians and widths. Process 0 factorises, and all get its result.
            if (found := team.ask_sum(decision, gramian(slab), slab.shape[1])()) is None:
                break
            factor, inverse, is_shifted = found
            if is_shifted:
                return ShiftedFactors(factor, slab)
            if inverse is not None:
                return QR(factor @ R, inverse.T, slab)
            slab = forward_solve(factor.T, slab, overwrite or attempt > 1)
            R = factor @ R
        stable = _tsqr(team, slab, least)
        return QR(stable.R @ R, stable.mix, stable.base)


def _cholesky_pass(
    one_pass: Test | None, gram: Array, dimension: Array
) -> tuple[Array, Array | None, bool] | None:
    """Compute the factor R of one pass of Cholesky QR from the Gramian. `dimension` is d.

    Return R, its inverse if this is the last pass towards an orthonormal V (or else None), and
    whether `one_pass` accepted the Gramian. Return None if Cholesky QR cannot be used.
    """
    norms = np.sqrt(np.diag(gram))
    # More vectors than entries are dependent. A norm below 1e-140 has a square near underflow.
    if len(gram) > dimension or norms.min() < 1e-140:
        return None
    scaled = gram / np.outer(norms, norms)
    if one_pass is not None and one_pass(gram):
        factor, failed = la.lapack.dpotrf(scaled + _GRAMIAN_SHIFT * np.eye(len(gram)))
        if not failed:
            return factor * norms, None, True
    spectrum = np.linalg.eigvalsh(scaled)
    least, most = spectrum[0], spectrum[-1]
    shift = max(0.0, _GRAMIAN_SHIFT * most - least)
    factor, failed = la.lapack.dpotrf(scaled + shift * np.eye(len(gram)))
    if failed:
        return None
    last = most <= _LAST_PASS_CONDITION**2 * least
    return factor * norms, la.lapack.dtrtri(factor)[0] / norms[:, None] if last else None, False


def _merge_triangles(first: Array, second: Array) -> tuple[Array, Split]:
    """Return the R factor of two stacked triangles, and a function for the descent of the tree.

    That function turns coefficients of the rows of the merged V into coefficients of the rows of
    the V of each triangle.
    """
    merged = local_qr(np.vstack([first, second]).T)

    def split(mix: Array) -> tuple[Array, Array]:
        rows = merged.rows(mix)
        return rows[:, : len(first)], rows[:, len(first) :]

    return merged.R, split


def _tsqr(team: Team, slab: Array, least: int) -> QR:
    """Factorise each slab by Householder QR, and merge the R factors up a tree. Collective.

    Columns that are entirely 0 are left out, unless fewer than `least` would remain in all of A.
    """
    used = np.asarray(slab.any(axis=0))
    if team.sum(np.count_nonzero(used))[0] < least:
        used[:] = True
    sizes = np.einsum("ij,ij->j", slab, slab)
    if used.all() and sizes.min(initial=np.inf) >= HALF_PRECISION**2 * sizes.max(initial=0.0):
        local = local_qr(slab)
        base = local.base
    else:
        # Some columns are 0 or tiny. Leave out the unused ones, and put the largest first: a tiny
        # entry such as sin(π) then mostly keeps its relative accuracy.
        order = np.flatnonzero(used)[np.argsort(-sizes[used], kind="stable")]
        local = local_qr(slab[:, order])
        base = np.zeros((len(local.base), len(used)))
        base[:, order] = local.base
    R, mix = team.merge_and_return(local.R, _merge_triangles, lambda R: np.eye(len(R)))
    return QR(R, mix @ local.mix, base)


@dataclass(frozen=True)
class Spectrum:
    """The singular values and left singular vectors of A, from its Gramian, largest first.

    A direction that has the share s of the square sum is orthonormal only to within eps / s.
    """

    values: Array
    shares: Array  # the squared singular values, divided by their sum
    axes: Array  # the left singular vectors, as rows

    def leading(self, count: int) -> "Spectrum":
        return Spectrum(self.values[:count], self.shares[:count], self.axes[:count])

    def directions(self, slab: Array, least: float) -> Array:
        """Return the slab of the right singular vectors whose share exceeds `least`. Local.

        Every process selects the same vectors.
        """
        kept = self.shares > least
        return product(self.axes[kept] / self.values[kept, None], slab)


def ask_spectrum(team: Team, slab: Array) -> Answer[Spectrum]:
    """Return a callable that gives the `Spectrum` of A. Collective, as is calling the result.

    The sum over the processes waits for that call, so that it can share a message with other sums.
    """

    def decompose(gram: Array) -> Spectrum:
        axes, values = eigen_axes(gram)
        return Spectrum(values, values**2 / (values @ values or 1.0), axes)

    with team.clock("qr"):
        return team.ask_sum(decompose, gramian(slab))


def local_qr(vectors: Array) -> QR:
    """Return the Householder QR of vectors (rows) that this process holds in full. Local."""
    if vectors.size == 0:
        return QR(np.zeros((0, len(vectors))), np.zeros((0, 0)), vectors[:0])
    # LAPACK's recursive QR is made of matrix products, and is twice as fast as scipy.linalg.qr on
    # long vectors. It returns Q = I − W T Wᵀ, with W stored below the diagonal of R.
    size = min(vectors.shape)
    packed, T, _ = la.lapack.dgeqrt(size, vectors.T)
    R, W = np.triu(packed[:size]), packed[:, :size]
    W[:size] = np.tril(W[:size], -1) + np.eye(size)
    rows = -(W[:size] @ T.T) @ W.T
    rows[:, :size] += np.eye(size)
    signs = np.where(np.diag(R) < 0, -1.0, 1.0)
    return QR(signs[:, None] * R, np.diag(signs), rows)


def triangular_factor(matrix: Array) -> Array:
    """Return a small upper triangular R with RᵀR = matrixᵀ matrix. Local."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def principal_axes(matrix: Array) -> tuple[Array, Array]:
    """Return all left singular vectors, as rows, and a singular value for each. Local.

    Each vector's entry of largest magnitude is made positive, so that the signs are reproducible.
    """
    return singular_triples(matrix)[:2]


def eigen_axes(gram: Array) -> tuple[Array, Array]:
    """Return the left singular vectors (rows) and singular values, given the Gramian. Local.

    The order and signs are those of `principal_axes`. Singular values below √eps times the largest
    are not resolved.
    """
    squares, axes = np.linalg.eigh(gram)
    return (axes.T * _signs(axes))[::-1], np.sqrt(np.maximum(squares[::-1], 0.0))


def _signs(axes: Array) -> Array:
    """Return the sign of the entry of largest magnitude in each column, as a column vector."""
    return np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(axes.shape[1])])[:, None]


def singular_triples(matrix: Array) -> tuple[Array, Array, Array]:
    """Return the results of `principal_axes`, then the right singular vectors as rows. Local."""
    rows, width = matrix.shape
    if width < rows:  # pad with zeros, so that the thin SVD gives all left singular vectors
        matrix = np.hstack([matrix, np.zeros((rows, rows - width))])
    try:
        left, values, right = la.svd(matrix, full_matrices=False, check_finite=False)
    except la.LinAlgError:  # the fast driver fails to converge on rare inputs
        left, values, right = la.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    signs = _signs(left)
    return left.T * signs, values, right[:, :width] * signs
