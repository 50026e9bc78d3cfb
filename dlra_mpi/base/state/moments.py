"""The mean and covariance of particles that are distributed over the MPI processes.

Y is a k×M array with k numbers for each of M particles, such as their coefficients in the low-rank
basis. Each process holds some of the columns, as a `Stack`: a list of arrays that act as their
`np.vstack` without being copied. In the arguments, `total` is M, and `first` and `second` are the
sums Σ y and Σ y yᵀ for y = column − shift.

The covariance is handled as D C D, where the diagonal D holds the root mean square of each row of
Y − shift. If the scaled covariance C has tiny eigenvalues, a second pass over the particles keeps
them accurate. A function marked collective must be called by all processes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg.lapack import dpstrf

from ..algebra.wide import Stack
from ..arrays import Array
from ..parallel.team import Team

# The sums give the eigenvalues of C with an absolute error of about eps. If one is below this
# limit, a second pass recovers the lost digits. It whitens Y: maps it to a covariance near I.
_MIN_ONE_PASS_EIGENVALUE = 1e-7
# Whitening divides by the roots of those eigenvalues. Smaller eigenvalues than this are mostly
# round-off, and may be 0, so they are raised to this value first.
_WHITENING_FLOOR = 1e-14


@dataclass(frozen=True)
class Moments:
    """The moments over all particles: E[Y] = mean and Cov[Y] = root rootᵀ; root has k rows."""

    mean: Array
    root: Array

    def mapped(self, matrix: Array) -> "Moments":
        """Return the moments of `matrix @ Y`."""
        return Moments(matrix @ self.mean, matrix @ self.root)

    def centred(self) -> "Moments":
        return Moments(np.zeros_like(self.mean), self.root)

    @property
    def gramian_root(self) -> Array:
        """A matrix G with E[Y Yᵀ] = G Gᵀ.

        The mean of a quadratic form over the particles equals its sum over the columns of G.
        """
        return np.column_stack([self.mean, self.root])

    @property
    def variance(self) -> float:
        """The trace of the covariance."""
        return float(np.vdot(self.root, self.root))


def measure(team: Team, stack: Stack, total: int, shift: Array) -> Moments:
    """Return the moments of a stack over all `total` particles. Collective.

    `shift` must be the same on every process and near the mean, so that a large mean does not
    cancel the digits of a small covariance.
    """
    return ask_moments(team, stack, total, shift, *stack.sums(shift))()


def ask_moments(
    team: Team,
    stack: Stack,
    total: int,
    shift: Array,
    first: Array,
    second: Array,
    refine: bool = True,
) -> Callable[[], Moments]:
    """Start computing the moments, and return a function that finishes and returns them.

    `first` and `second` are this process's `stack.sums(shift)`. Their reduction is deferred, so
    that it can share a message with others. All processes must call both this function and the
    returned one.

    If `refine` is false on the root process (process 0), there is no second pass. Directions whose
    standard deviation is below about √eps in the scaled covariance C are then dropped.
    """

    answer = team.ask_sum(partial(_decompose, total, shift, refine), first, second)
    return lambda: _refined(team, stack, total, answer())


def from_sums(
    team: Team, stack: Stack, total: int, shift: Array, first: Array, second: Array
) -> Moments:
    """Return the moments, given `stack.sums(shift)` summed over all processes. Collective.

    This saves a message for a caller that has included the sums in another Allreduce.
    """
    return _refined(team, stack, total, team.decide(_decompose, total, shift, True, first, second))


def _decompose(
    total: int, shift: Array, refine: bool, first: Array, second: Array
) -> Moments | tuple[Array, ...]:
    """Compute the moments from the sums over all particles, unless a second pass is needed.

    In that case, return the mean, the row scales, and the eigenvectors and eigenvalues of the
    scaled covariance.
    """
    mean = first / total
    scale, scaled = _scaled(mean, second / total)
    if not refine:
        return Moments(shift + mean, scale[:, None] * _pivoted_root(scaled))
    axes, spectrum = _spectrum(scaled)
    if spectrum.min() >= _MIN_ONE_PASS_EIGENVALUE:
        return Moments(shift + mean, scale[:, None] * axes * np.sqrt(spectrum))
    return shift + mean, scale, axes, spectrum


def _refined(team: Team, stack: Stack, total: int, found: Moments | tuple[Array, ...]) -> Moments:
    """Return the moments from the result of `_decompose`, by a second pass if needed. Collective.

    The second pass measures the whitened columns, whose covariance is well-conditioned, and
    maps their moments back with `colouring`, the inverse of the whitening.
    """
    if isinstance(found, Moments):
        return found
    mean, scale, axes, spectrum = found
    spread = np.sqrt(np.maximum(spectrum, _WHITENING_FLOOR))
    whitening = (axes / spread).T / np.where(scale > 0, scale, 1.0)
    colouring = scale[:, None] * axes * spread

    def coloured(first: Array, second: Array) -> Moments:
        inner, scaled = _scaled(first / total, second / total)
        turn, rest = _spectrum(scaled)
        root = colouring @ (inner[:, None] * turn * np.sqrt(rest))
        return Moments(mean + colouring @ first / total, root)

    return team.ask_sum(coloured, *stack.sums(mean, whitening))()


def _scaled(mean: Array, gramian: Array) -> tuple[Array, Array]:
    """Return the diagonal of D and the matrix C in covariance = D C D.

    `mean` and `gramian` are E[y] and E[y yᵀ]. The scaling lets the rows differ widely in size.
    """
    scale = np.sqrt(np.diag(gramian))
    divisor = np.where(scale > 0, scale, 1.0)
    scaled = (gramian - np.outer(mean, mean)) / divisor[:, None] / divisor
    # A row that equals its shift in every particle has no variance. It gets a row of the identity
    # in C, since an eigenvalue 0 would force a needless second pass. Its 0 in D cancels that 1.
    constant = scale == 0
    scaled[constant] = scaled[:, constant] = 0.0
    scaled[constant, constant] = 1.0
    return scale, scaled


def _spectrum(scaled: Array) -> tuple[Array, Array]:
    """Return the eigenvectors, and the eigenvalues with negative round-off set to 0."""
    spectrum, axes = np.linalg.eigh(scaled)
    return axes, np.maximum(spectrum, 0.0)


def _pivoted_root(scaled: Array) -> Array:
    """Return R with R Rᵀ = scaled, by pivoted Cholesky, in a tenth of the time of `_spectrum`.

    R has as many columns as the numerical rank, and at least one.
    """
    factor, pivots, rank, _ = dpstrf(scaled, tol=4 * np.finfo(float).eps)
    root = np.zeros((len(scaled), max(1, rank)))
    root[pivots - 1, :rank] = np.triu(factor[:rank]).T
    return root
