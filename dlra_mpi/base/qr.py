"""Parallel QR of p long vectors, of which every process holds a slab."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from .arrays import Array
from .team import Team

# Cholesky QR loses cond² · eps of orthogonality in a pass. Up to the first bound one pass is
# exact to round-off; up to the second, two passes are.
_ONE_PASS = 8.0
_TWO_PASSES = 1e6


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


def parallel_qr(team: Team, slab: Array, overwrite: bool = False) -> QR:
    """Factorise the p×d array whose slab this is; V has min(p, d) rows. Collective.

    Cholesky QR, repeated once if need be, runs at the speed of matrix products. Vectors that are
    nearly dependent go to TSQR, which is slower and stable for any input.
    """
    with team.clock("qr"):
        R = np.eye(len(slab))
        for attempt in range(2):
            (gram,) = team.sum(slab @ slab.T)
            factor, inverse, condition = team.decide(_cholesky, gram)
            if condition <= _ONE_PASS:
                return QR(factor @ R, inverse.T, slab)
            if condition > _TWO_PASSES or attempt:
                break
            if slab.size:
                slab = la.blas.dtrsm(1.0, factor, slab.T, side=1, overwrite_b=overwrite).T
            R = factor
        stable = _tsqr(team, slab)
        return QR(stable.R @ R, stable.mix, stable.base)


def _cholesky(gram: Array) -> tuple[Array, Array, float]:
    """R, its inverse, and the condition of the vectors once they are scaled to unit length."""
    norms = np.sqrt(np.diag(gram))
    if norms.min() > 1e-140:
        scaled = gram / np.outer(norms, norms)
        factor, failed = la.lapack.dpotrf(scaled)
        if not failed:
            spectrum = np.linalg.eigvalsh(scaled)
            if spectrum[0] > 0:
                inverse = la.lapack.dtrtri(factor)[0] / norms[:, None]
                return factor * norms, inverse, float(np.sqrt(spectrum[-1] / spectrum[0]))
    return gram, gram, np.inf


def _tsqr(team: Team, slab: Array) -> QR:
    def merge(triangles: list[Array]) -> list[tuple[Array, Array]]:
        merged = local_qr(np.vstack(triangles).T)
        ends = np.cumsum([len(triangle) for triangle in triangles])[:-1]
        return [(merged.R, mix) for mix in np.hsplit(merged.rows(), ends)]

    local = local_qr(slab)
    R, mix = team.consult(local.R, merge)
    return QR(R, mix @ local.mix, local.base)


def local_qr(vectors: Array) -> QR:
    """Householder QR of vectors that this process holds whole. Local."""
    if vectors.size == 0:
        return QR(np.zeros((0, len(vectors))), np.zeros((0, 0)), vectors[:0])
    Q, R = la.qr(vectors.T, mode="economic", check_finite=False)
    signs = np.where(np.diag(R) < 0, -1.0, 1.0)
    return QR(signs[:, None] * R, np.diag(signs), Q.T)


def triangular_factor(matrix: Array) -> Array:
    """A small R with RᵀR = matrixᵀ matrix. Local."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def principal_axes(matrix: Array) -> tuple[Array, Array]:
    """All left singular vectors as rows, with signs fixed, and as many singular values. Local."""
    rows, width = matrix.shape
    if width < rows:
        matrix = np.hstack([matrix, np.zeros((rows, rows - width))])
    try:
        left, values, _ = la.svd(matrix, full_matrices=False, check_finite=False)
    except la.LinAlgError:  # the fast driver fails to converge on rare inputs
        left, values, _ = la.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    largest = left[np.abs(left).argmax(axis=0), np.arange(rows)]
    return left.T * np.sign(largest)[:, None], values
