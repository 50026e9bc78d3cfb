"""Find the numbers of particles that meet several bounds on variances with the least work.

For fixed weights of the groups' means (`blend.py`), a variance is Σ (A / n + B / n²) over the
groups, and the best n is proportional to √(A / cost), as in multilevel Monte Carlo. For fixed n,
least squares gives the best weights. The two steps alternate, while a Lagrange multiplier for each
bound is adjusted. A group that does not help dwindles away. Nothing here sends an MPI message.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from ..base.round_off import UNDERFLOW
from .blend import Table, design, weights
from .levels import Group, Level

_ITERATIONS = 40  # the work is flat near its minimum, so this many come within a few percent
_SETTLED = 0.003  # it ends sooner once an iteration moves less than this share of the work


@dataclass(frozen=True)
class Bound:
    """The demand that a combination of the levels' expectations has at most this standard error."""

    table: Table
    wanted: dict[Level, float]
    error: float


def allocate(groups: Sequence[Group], bounds: Sequence[Bound], have: Array, costs: Array) -> Array:
    """Return the particles that each group should have in all, which is at least what it has.

    `costs` is the work for a particle of each group, and is infinite if a group cannot be extended.
    """
    levels, matrix = design(groups)
    scales = np.array([bound.error**2 + UNDERFLOW for bound in bounds])
    table = Table(
        np.array([bound.table.covariances for bound in bounds]) / scales[:, None, None, None],
        np.array([bound.table.floors for bound in bounds]) / scales[:, None, None],
    )
    wanted = np.array([[bound.wanted.get(level, 0.0) for level in levels] for bound in bounds])

    def parts(counts: Array) -> tuple[Array, Array]:
        """Return A / n and B / n² for each bound and group, in units of the bound."""
        found = weights(matrix, table, counts, wanted)
        A = np.einsum("kga,kgab,kgb->kg", found, table.covariances, found).clip(0)
        return A / counts, np.einsum("kga,kga->kg", found**2, table.floors) / counts**2

    excess = np.sum(parts(have), axis=(0, 2))
    if excess.max() <= 1:
        return have
    # Start with the same work for every group, so that each can show its worth.
    can_grow = np.isfinite(costs)
    work = excess.max() * (have[can_grow] @ costs[can_grow])
    counts, multipliers = np.maximum(have, work / costs), np.full(len(bounds), work)
    for _ in range(_ITERATIONS):
        (A, B), before = parts(counts), counts
        multipliers *= np.clip((A + B).sum(axis=1), 0.03, 30) ** 1.5
        counts = np.maximum(have, np.sqrt(multipliers @ (A + 2 * B) * counts / costs))
        if np.abs(counts - before)[can_grow] @ costs[can_grow] < _SETTLED * (
            (counts - have)[can_grow] @ costs[can_grow]
        ):
            break
    # Make up for what the iteration has left over.
    for _ in range(3):
        A, B = (part.sum(axis=1) for part in parts(counts))
        factor = np.max(A / 2 + np.sqrt(A**2 / 4 + B))  # solves A / x + B / x² = 1
        counts = np.where(counts > have, np.maximum(have, counts * factor), have)
    return counts
