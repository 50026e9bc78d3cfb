"""A thin factor of a given covariance."""

import numpy as np
import scipy.linalg as la

from ..base.arrays import Array, Matrix, dense
from ..base.errors import InputError
from ..base.precision import rounding

COVARIANCE_LIMIT = 10_000  # unknowns; a covariance is factorised as a dense array
_CLOSE = 1e-6  # of the scaled entries
_FEW_ERRORS = 16  # by which an entry may move, when the directions within the rounding are dropped


def root(covariance: Matrix) -> Array:
    """F with F Fᵀ = covariance, to the precision that its numbers have."""
    if covariance.shape[0] > COVARIANCE_LIMIT:
        raise InputError(
            f"covariance has shape {covariance.shape}: beyond {COVARIANCE_LIMIT} unknowns give "
            "a factor F with covariance F Fᵀ"
        )
    covariance = dense(covariance)
    factor = _cholesky(covariance, np.abs(np.diag(covariance)))
    return _without_rounding(covariance) if factor is None else factor


def _spread(variances: Array) -> Array:
    """Entries in different units keep their digits. Powers of two scale without round-off."""
    spread = np.sqrt(variances)
    spread[spread == 0] = spread.max() or 1.0
    return 2.0 ** np.round(np.log2(spread))


def _cholesky(covariance: Array, variances: Array) -> Array | None:
    """With pivoting, which leaves no signs or rotations to round-off. None if it does not fit."""
    spread = _spread(variances)
    scaled = covariance / np.outer(spread, spread)
    upper, order, rank, _ = la.lapack.dpstrf(scaled, tol=1e-13)
    factor = np.zeros((len(scaled), rank))
    factor[order - 1] = np.triu(upper)[:rank].T
    return spread[:, None] * factor if np.abs(scaled - factor @ factor.T).max() <= _CLOSE else None


def _without_rounding(covariance: Array) -> Array:
    """Rounding the entries of a matrix of low rank gives it small eigenvalues of both signs."""
    diagonal = np.abs(np.diag(covariance))
    errors = rounding(covariance, float(np.median(diagonal[diagonal > 0])) if diagonal.any() else 0)
    # A variance that is small beside its own rounding must not be scaled up.
    variances = np.maximum(diagonal, np.diag(errors) * np.abs(covariance).max() / errors.max())
    spread = _spread(variances)
    scaled, errors = (matrix / np.outer(spread, spread) for matrix in (covariance, errors))
    if (np.abs(scaled - scaled.T) > np.maximum(_CLOSE, errors + errors.T)).any():
        raise InputError("covariance is not symmetric: if it is a factor, pass it as `factor`")
    values, vectors = la.eigh((scaled + scaled.T) / 2)
    kept = values > max(-2 * values[0], 1e-13 * values[-1])
    cleaned = vectors[:, kept] * np.sqrt(values[kept])
    if np.abs(cleaned @ cleaned.T - scaled).max() > max(_CLOSE, _FEW_ERRORS * errors.max()):
        raise InputError(
            f"covariance has a negative eigenvalue, {values[0] / np.abs(values).max():.1e} of the "
            "largest, which the rounding of its numbers does not explain: give a positive "
            "semi-definite matrix, with all its digits, or a factor"
        )
    cleaned *= spread[:, None]
    factor = _cholesky(cleaned @ cleaned.T, variances)
    return cleaned if factor is None else factor
