"""Truncation and the pseudo-inverse, both decided from the eigenvalues of the Gramian.

The ensemble is X = offset + UᵀY, and the Gramian is C = E[Y Yᵀ], with E[·] the mean over the
particles. The functions work on a root G = [E[Y], a root of the covariance] with C = G Gᵀ, whose
singular values are accurate to eps; those computed from C itself are accurate only to √eps. An
argument named `offset` is the squared norm of the offset. Nothing here communicates between MPI
processes.

The k rows of U (k×d) are the basis, and Y (k×M) has a column of coordinates for each particle.
"""

from dataclasses import dataclass

import numpy as np

from ..base.algebra.qr import eigen_axes, principal_axes, singular_triples
from ..base.arrays import Array, squared_norms
from ..base.round_off import ROUND_OFF
from ..base.state.moments import Moments
from ..evaluation.sweep import Cross
from .amplification import loss_weights

# A direction counts as empty if its singular value is below this fraction of the square root of
# the total variance.
_EMPTY_DIRECTION = 1e-10
# A variance must exceed the estimate `round_off` by this factor (10 in amplitude) to count as real.
_FLOOR_MARGIN = 100


def round_off(moments: Moments, offset: float = 0.0) -> float:
    """Return the variance that round-off alone can cause, given the mean square of the state."""
    return ROUND_OFF**2 * (moments.variance + float(moments.mean @ moments.mean) + offset)


def emptiness(moments: Moments, offset: float = 0.0) -> float:
    """Return the eigenvalue up to which a direction counts as empty.

    The threshold is relative to the variance, so that a large mean does not make real fluctuations
    count as empty. It is never below a safe multiple of the round-off.
    """
    return max(_EMPTY_DIRECTION**2 * moments.variance, _FLOOR_MARGIN * round_off(moments, offset))


def truncate(
    moments: Moments,
    budget: float,
    limit: int,
    floor: float,
    rough: bool = False,
    sketched: Array | None = None,
) -> tuple[Array, float]:
    """Return the leading eigenvectors of the Gramian, as rows, and the sum of dropped eigenvalues.

    That sum is at most `budget`, unless more than `limit` vectors would be needed. Eigenvalues up
    to `floor` are always dropped, and count as 0. At least one vector is kept. Pass `rough` if the
    budget is far above the round-off of C: then C is decomposed in place of G, in half the time.

    `sketched` has, for each row of U, its products with the rows of `amplification.gain_sketch`,
    which estimate how much the linear part of the model amplifies that row. If it is given, each
    eigenvalue is multiplied by its `loss_weights` factor before the eigenvalues are sorted and
    compared with the budget. The returned sum is unweighted.
    """
    root = moments.gramian_root
    axes, values = eigen_axes(root @ root.T) if rough else principal_axes(root)
    eigenvalues = np.where(values**2 > floor, values**2, 0.0)
    costs = eigenvalues
    if sketched is not None:
        costs = eigenvalues * loss_weights(eigenvalues, axes @ sketched)
        order = np.argsort(-costs, kind="stable")
        axes, eigenvalues, costs = axes[order], eigenvalues[order], costs[order]
    rank = max(1, min(limit, int(np.count_nonzero(np.cumsum(costs[::-1]) > budget))))
    return axes[:rank], float(eigenvalues[rank:].sum())


def needed_rows(moments: Moments, budget: float, sketched: Array | None) -> int:
    """Return how many leading rows of Y must be kept for the others' loss to be within `budget`.

    Y must be in principal axes. `sketched` is as in `truncate`.
    """
    costs = squared_norms(moments.gramian_root)
    if sketched is not None:
        costs = costs * loss_weights(costs, sketched)
    return max(1, int(np.sum(np.cumsum(costs[::-1]) > budget)))


@dataclass(frozen=True)
class Whitening:
    """A matrix K with KᵀK = C⁺, the pseudo-inverse of the Gramian or covariance C of T.

    T is Y, before or after the step's increment Δ. The rows of K are the eigenvectors of C, each
    divided by the square root of its eigenvalue.
    """

    K: Array
    mean: Array  # K E[T], or zero for a covariance

    def of(self, cross: Cross) -> Array:
        """Return K E[T Δᵀ], or K Cov[T, Δ] if C is a covariance."""
        return self.K @ cross.covariance + np.outer(self.mean, cross.mean)


def whitening(moments: Moments, centred: bool, offset: float = 0.0) -> Whitening:
    """Return the whitening of the Gramian, or covariance if `centred`, without empty directions."""
    axes, values, right = singular_triples(moments.root if centred else moments.gramian_root)
    kept = values**2 > emptiness(moments, offset)
    # E[T] is the first column of G, and K G is the matrix of right singular vectors. So K E[T] is
    # read from those; computed as a product, it would be swamped by round-off in the weak rows.
    return Whitening(axes[kept] / values[kept, None], right[kept, 0] * (not centred))


def compound(discarded: float, lost: float, kept: float, floor: float) -> float:
    """Return the share of the variance discarded so far, updated for one more truncation.

    `discarded` is the share before it, and `lost` and `kept` are the variances that it dropped and
    kept. A loss near the round-off variance `floor` is not counted.
    """
    share = lost / (lost + kept) if lost > _FLOOR_MARGIN * floor else 0.0
    return discarded + (1 - discarded) * share
