"""Decisions from the spectrum of the Gramian: truncation and the pseudo-inverse. All local.

They work on a root G of C = G Gᵀ, whose singular values are accurate to eps, not √eps.
"""

from dataclasses import dataclass

import numpy as np

from ..base.algebra.qr import eigen_axes, principal_axes, singular_triples
from ..base.arrays import Array, squared_norms
from ..base.round_off import ROUND_OFF
from ..base.state.moments import Moments
from ..evaluation.sweep import Cross
from .amplification import loss_weights

_EMPTY_DIRECTION = 1e-10  # of the fluctuations: a weaker direction counts as empty


def round_off(moments: Moments, offset: float = 0.0) -> float:
    """The variance that is mere round-off in a state with this squared norm of its offset."""
    return ROUND_OFF**2 * (moments.variance + float(moments.mean @ moments.mean) + offset)


def emptiness(moments: Moments, offset: float = 0.0) -> float:
    """The eigenvalue up to which a direction counts as empty.

    It is relative to the fluctuations, so that a large mean does not hide them.
    """
    return max(_EMPTY_DIRECTION**2 * moments.variance, 100 * round_off(moments, offset))


def truncate(
    moments: Moments,
    budget: float,
    limit: int,
    floor: float,
    rough: bool = False,
    readings: Array | None = None,
) -> tuple[Array, float]:
    """The leading eigenvectors of the Gramian, as rows, and the sum of the eigenvalues dropped.

    That sum is within `budget`, unless `limit` leaves too few. Eigenvalues up to `floor` always
    go, and count for nothing. At least one vector stays. If the budget is `rough`, far above the
    round-off of the Gramian itself, that is decomposed, in half the time.

    `readings` has, for each row of the basis, its products with a `gain_sketch`. The eigenvalues
    are then ordered, and held to the budget, with their `loss_weights`.
    """
    root = moments.gramian_root
    axes, values = eigen_axes(root @ root.T) if rough else principal_axes(root)
    eigenvalues = np.where(values**2 > floor, values**2, 0.0)
    costs = eigenvalues
    if readings is not None:
        costs = eigenvalues * loss_weights(eigenvalues, axes @ readings)
        order = np.argsort(-costs, kind="stable")
        axes, eigenvalues, costs = axes[order], eigenvalues[order], costs[order]
    rank = max(1, min(limit, int(np.count_nonzero(np.cumsum(costs[::-1]) > budget))))
    return axes[:rank], float(eigenvalues[rank:].sum())


def needed_rows(moments: Moments, budget: float, readings: Array | None) -> int:
    """How many rows of a Y in principal axes must stay, if the last may go within `budget`.

    `readings` are as in `truncate`.
    """
    costs = squared_norms(moments.gramian_root)
    if readings is not None:
        costs = costs * loss_weights(costs, readings)
    return max(1, int(np.sum(np.cumsum(costs[::-1]) > budget)))


@dataclass(frozen=True)
class Whitening:
    """K with KᵀK = C⁺. Its rows are the eigenvectors of C, each divided by its spread."""

    K: Array
    mean: Array  # K E[T], or zero for a covariance

    def of(self, cross: Cross) -> Array:
        """K E[T Δᵀ]."""
        return self.K @ cross.covariance + np.outer(self.mean, cross.mean)


def whitening(moments: Moments, centred: bool, offset: float = 0.0) -> Whitening:
    """For the Gramian or, if `centred`, the covariance."""
    axes, values, right = singular_triples(moments.root if centred else moments.gramian_root)
    kept = values**2 > emptiness(moments, offset)
    # K G is the right singular vectors. The product K E[T] would be round-off in the weak rows.
    return Whitening(axes[kept] / values[kept, None], right[kept, 0] * (not centred))


def compound(discarded: float, lost: float, kept: float, floor: float) -> float:
    """The discarded share after a step that lost and kept these amounts of variance."""
    share = lost / (lost + kept) if lost > 100 * floor else 0.0
    return discarded + (1 - discarded) * share
