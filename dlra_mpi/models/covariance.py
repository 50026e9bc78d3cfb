"""Factorise a d×d covariance matrix as F Fᵀ, where F has as many columns as the numerical rank."""

import numpy as np
import scipy.linalg as la

from ..base.arrays import Array, Matrix, dense
from ..base.errors import InputError
from ..base.precision import rounding

COVARIANCE_LIMIT = 10_000  # the most unknowns, as a covariance is factorised as a dense array
# The absolute error that is always accepted in an entry of the covariance, once the matrix is
# scaled to a diagonal near 1.
_ATOL = 1e-6
# Dropping the eigenvalues that come from rounding may change an entry by this multiple of the
# largest rounding error. A larger change means that the matrix is really indefinite.
_MAX_ROUNDING_ERRORS = 16


def root(covariance: Matrix) -> Array:
    """Return F with F Fᵀ = covariance, to the precision with which the entries were given.

    Raises InputError if the matrix is too large, asymmetric or indefinite.
    """
    if covariance.shape[0] > COVARIANCE_LIMIT:
        raise InputError(
            f"covariance has shape {covariance.shape}: beyond {COVARIANCE_LIMIT} unknowns give "
            "a factor F with covariance F Fᵀ"
        )
    covariance = dense(covariance)
    factor = _cholesky(covariance, np.abs(np.diag(covariance)))
    return _factor_of_rounded(covariance) if factor is None else factor


def _power_of_two_scales(variances: Array) -> Array:
    """Return the standard deviations, rounded to powers of two, by which to scale the matrix.

    Scaling preserves the accuracy of entries in different units, and powers of two add no
    round-off.
    """
    scales = np.sqrt(variances)
    scales[scales == 0] = scales.max() or 1.0
    return 2.0 ** np.round(np.log2(scales))


def _cholesky(covariance: Array, variances: Array) -> Array | None:
    """Return the pivoted Cholesky factor, or None if it does not reproduce the covariance.

    Unlike eigenvectors, this factor has no signs or rotations that round-off could decide.
    `variances` only sets the scaling of the rows and columns.
    """
    scales = _power_of_two_scales(variances)
    scaled = covariance / np.outer(scales, scales)
    upper, order, rank, _ = la.lapack.dpstrf(scaled, tol=1e-13)
    factor = np.zeros((len(scaled), rank))
    factor[order - 1] = np.triu(upper)[:rank].T
    return scales[:, None] * factor if np.abs(scaled - factor @ factor.T).max() <= _ATOL else None


def _factor_of_rounded(covariance: Array) -> Array:
    """Return a factor of a covariance that is positive semi-definite only up to rounding.

    Rounding the entries of a low-rank matrix gives it small eigenvalues of both signs, which are
    dropped here. Raises InputError for asymmetry or negative eigenvalues beyond the rounding.
    """
    diagonal = np.abs(np.diag(covariance))
    errors = rounding(covariance, float(np.median(diagonal[diagonal > 0])) if diagonal.any() else 0)
    # Bound the variances from below, so that the scaling does not magnify a variance that is small
    # compared with its rounding error.
    variances = np.maximum(diagonal, np.diag(errors) * np.abs(covariance).max() / errors.max())
    scales = _power_of_two_scales(variances)
    scaled, errors = (matrix / np.outer(scales, scales) for matrix in (covariance, errors))
    if (np.abs(scaled - scaled.T) > np.maximum(_ATOL, errors + errors.T)).any():
        raise InputError("covariance is not symmetric: if it is a factor, pass it as `factor`")
    values, vectors = la.eigh((scaled + scaled.T) / 2)
    # The most negative eigenvalue shows how large the positive ones from rounding can be.
    kept = values > max(-2 * values[0], 1e-13 * values[-1])
    cleaned = vectors[:, kept] * np.sqrt(values[kept])
    if np.abs(cleaned @ cleaned.T - scaled).max() > max(_ATOL, _MAX_ROUNDING_ERRORS * errors.max()):
        raise InputError(
            f"covariance has a negative eigenvalue, {values[0] / np.abs(values).max():.1e} of the "
            "largest, which the rounding of its numbers does not explain: give a positive "
            "semi-definite matrix, with all its digits, or a factor"
        )
    cleaned *= scales[:, None]
    factor = _cholesky(cleaned @ cleaned.T, variances)
    return cleaned if factor is None else factor
