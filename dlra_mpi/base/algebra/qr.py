"""Parallel QR of p long vectors, of which every process holds a slab."""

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
from .wide import forward_solve, gramian

Test = Callable[[Array], bool]

# A pass of Cholesky QR loses cond² · eps of orthogonality: up to this condition it is the last.
_ONE_PASS = 8.0
_MOST_PASSES = 4
# Added to a scaled Gramian whose smallest eigenvalues are round-off, so that it has a factor.
_SHIFT = 1e-13
SHIFT_RESOLUTION = 30 * _SHIFT


@dataclass(frozen=True)
class QR:
    """Aᵀ = Vᵀ R with orthonormal rows V = mix @ base; R is triangular with a diagonal ≥ 0.

    V stays factored, so that a later rotation of it costs one product with the long vectors.
    """

    R: Array
    mix: Array
    base: Array

    def rows(self, rotation: Array | None = None) -> Array:
        """The slab of `rotation @ V`. Local."""
        return (self.mix if rotation is None else rotation @ self.mix) @ self.base


@dataclass(frozen=True)
class ShiftedFactors:
    """Aᵀ = Vᵀ R, where A is `base` and R comes from one pass of shifted Cholesky QR.

    The product is exact, but V is not orthonormal: a direction that has less than about
    `SHIFT_RESOLUTION` of the square sum of A is too short in V. So a truncation of R overstates
    what it removes from A, which is safe.
    """

    R: Array
    base: Array

    def rows(self, rotation: Array | None = None) -> Array:
        """The slab of `rotation @ V`. Local."""
        rotation = np.eye(len(self.R)) if rotation is None else rotation
        return la.blas.dtrsm(1.0, self.R, rotation.T).T @ self.base


Factorisation = QR | ShiftedFactors


def parallel_qr(team: Team, slab: Array, overwrite: bool = False, least: int = 1) -> QR:
    """Factorise the p×d array whose slab this is. Collective.

    V has min(p, d) rows. Here d does not count the entries that are 0 in all vectors, provided
    that `least` others remain. Those entries are then exactly 0 in V too, so that a boundary value
    of 0 cannot turn negative.

    Shifted Cholesky QR, repeated until the vectors are orthonormal, runs at the speed of matrix
    products. Vectors that stay dependent go to TSQR, which is slower and takes any input.
    """
    return cast(QR, factorise(team, slab, None, overwrite, least))


def factorise(
    team: Team, slab: Array, one_pass: Test | None, overwrite: bool = False, least: int = 1
) -> Factorisation:
    """`parallel_qr`, but stop after the first pass if the Gramian passes the test `one_pass`."""
    with team.clock("qr"):
        R = np.eye(len(slab))
        for attempt in range(1, _MOST_PASSES + 1):
            decision = partial(_cholesky, one_pass if attempt == 1 else None)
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


def _cholesky(
    one_pass: Test | None, gram: Array, dimension: Array
) -> tuple[Array, Array | None, bool] | None:
    """One pass: R, its inverse if no pass follows, and whether `one_pass` held. None on failure."""
    norms = np.sqrt(np.diag(gram))
    if len(gram) > dimension or norms.min() < 1e-140:
        return None
    scaled = gram / np.outer(norms, norms)
    if one_pass is not None and one_pass(gram):
        factor, failed = la.lapack.dpotrf(scaled + _SHIFT * np.eye(len(gram)))
        if not failed:
            return factor * norms, None, True
    spectrum = np.linalg.eigvalsh(scaled)
    least, most = spectrum[0], spectrum[-1]
    shift = max(0.0, _SHIFT * most - least)
    factor, failed = la.lapack.dpotrf(scaled + shift * np.eye(len(gram)))
    if failed:
        return None
    last = most <= _ONE_PASS**2 * least
    return factor * norms, la.lapack.dtrtri(factor)[0] / norms[:, None] if last else None, False


def _merge_triangles(first: Array, second: Array) -> tuple[Array, Split]:
    """R of the two stacked, and how a mix of its rows becomes a mix of the rows of each."""
    merged = local_qr(np.vstack([first, second]).T)

    def split(mix: Array) -> tuple[Array, Array]:
        rows = merged.rows(mix)
        return rows[:, : len(first)], rows[:, len(first) :]

    return merged.R, split


def _tsqr(team: Team, slab: Array, least: int) -> QR:
    """Householder QR of each slab, and then of their triangles in pairs, up a tree."""
    used = np.asarray(slab.any(axis=0))
    if team.sum(np.count_nonzero(used))[0] < least:
        used[:] = True
    sizes = np.einsum("ij,ij->j", slab, slab)
    if used.all() and sizes.min(initial=np.inf) >= HALF_PRECISION**2 * sizes.max(initial=0.0):
        local = local_qr(slab)
        base = local.base
    else:
        # With the largest entries first, a tiny one such as sin(π) mostly keeps its digits.
        order = np.flatnonzero(used)[np.argsort(-sizes[used], kind="stable")]
        local = local_qr(slab[:, order])
        base = np.zeros((len(local.base), len(used)))
        base[:, order] = local.base
    R, mix = team.merge_and_return(local.R, _merge_triangles, lambda R: np.eye(len(R)))
    return QR(R, mix @ local.mix, base)


@dataclass(frozen=True)
class Spectrum:
    """The singular values of p long vectors, from one Gramian, with the largest first.

    A direction with the share s of the square sum is orthonormal only to eps / s.
    """

    values: Array
    shares: Array
    axes: Array

    def directions(self, slab: Array, least: float) -> Array:
        """The slab of those with over this share. Local, and the same choice on every process."""
        kept = self.shares > least
        return (self.axes[kept] / self.values[kept, None]) @ slab


def ask_spectrum(team: Team, slab: Array) -> Answer[Spectrum]:
    """Collective."""

    def decompose(gram: Array) -> Spectrum:
        axes, values = eigen_axes(gram)
        return Spectrum(values, values**2 / (values @ values or 1.0), axes)

    with team.clock("qr"):
        return team.ask_sum(decompose, gramian(slab))


def local_qr(vectors: Array) -> QR:
    """Householder QR of vectors that this process holds whole. Local."""
    if vectors.size == 0:
        return QR(np.zeros((0, len(vectors))), np.zeros((0, 0)), vectors[:0])
    # The recursive form is made of matrix products, and twice as fast as scipy.linalg.qr on
    # long vectors. It leaves Q = I − W T Wᵀ, with W below the diagonal.
    size = min(vectors.shape)
    packed, T, _ = la.lapack.dgeqrt(size, vectors.T)
    R, W = np.triu(packed[:size]), packed[:, :size]
    W[:size] = np.tril(W[:size], -1) + np.eye(size)
    rows = -(W[:size] @ T.T) @ W.T
    rows[:, :size] += np.eye(size)
    signs = np.where(np.diag(R) < 0, -1.0, 1.0)
    return QR(signs[:, None] * R, np.diag(signs), rows)


def triangular_factor(matrix: Array) -> Array:
    """A small R with RᵀR = matrixᵀ matrix. Local."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def principal_axes(matrix: Array) -> tuple[Array, Array]:
    """All left singular vectors as rows, with signs fixed, and as many singular values. Local."""
    return singular_triples(matrix)[:2]


def eigen_axes(gram: Array) -> tuple[Array, Array]:
    """`principal_axes` of a matrix from its Gramian, so down to √eps of the largest. Local."""
    squares, axes = np.linalg.eigh(gram)
    return (axes.T * _signs(axes))[::-1], np.sqrt(np.maximum(squares[::-1], 0.0))


def _signs(axes: Array) -> Array:
    return np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(axes.shape[1])])[:, None]


def singular_triples(matrix: Array) -> tuple[Array, Array, Array]:
    """As `principal_axes`, and the right singular vectors as rows. Local."""
    rows, width = matrix.shape
    if width < rows:
        matrix = np.hstack([matrix, np.zeros((rows, rows - width))])
    try:
        left, values, right = la.svd(matrix, full_matrices=False, check_finite=False)
    except la.LinAlgError:  # the fast driver fails to converge on rare inputs
        left, values, right = la.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    signs = _signs(left)
    return left.T * signs, values, right[:, :width] * signs
