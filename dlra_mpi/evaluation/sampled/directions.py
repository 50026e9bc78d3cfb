"""The leading directions of a sample's values, from which a fit takes its basis.

The sample has a row for each particle, and each MPI process holds a slab of it: its share of the
points. All processes must call `leading_directions`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...base.algebra.qr import eigen_axes, parallel_qr, singular_triples
from ...base.algebra.wide import gramian, product
from ...base.arrays import Array, Indices, squared_norms
from ...base.parallel.team import Team
from ...base.round_off import ROUND_OFF


@dataclass(frozen=True)
class Directions:
    """Nearly orthonormal rows `mix @ base`. The product is left until their number is accepted."""

    mix: Array
    base: Array
    order: Indices  # the places of the sample's particles, the farthest from the span first

    def __len__(self) -> int:
        return len(self.mix)

    def slab(self) -> Array:
        """Local."""
        return product(self.mix, self.base)


def leading_directions(team: Team, sample: Array, cut: Callable[[float], float]) -> Directions:
    """Return the directions whose sum of squares exceeds a cut, and at least one.

    `cut` gets the sum of squares of the whole sample. It is called on the root process alone, and
    may read a deferred reduction that was started earlier.
    """

    def kept(axes: Array, values: Array, least: float) -> tuple[int, Indices]:
        count = max(1, int(np.sum(values**2 > least)))
        outside = squared_norms((values[count:, None] * axes[count:]).T)
        return count, np.argsort(-outside, kind="stable")

    def from_gramian(gram: Array) -> tuple[Array, Indices] | None:
        total = float(np.trace(gram))
        # The Gramian resolves a direction only if its share is well above round-off.
        if not (least := cut(total)) > 100 * ROUND_OFF * total > 0:
            return None
        axes, values = eigen_axes(gram)
        count, order = kept(axes, values, least)
        return axes[:count] / values[:count, None], order

    def from_triangle() -> tuple[Array, Indices]:
        left, values, axes = singular_triples(qr.R)
        total = float(values @ values)
        count, order = kept(axes, values, max(cut(total), ROUND_OFF**2 * total))
        return left[:count], order

    with team.clock("qr"):
        if found := team.ask_sum(from_gramian, gramian(sample))():
            return Directions(found[0], sample, found[1])
        qr = parallel_qr(team, sample)
        rotation, order = team.decide(from_triangle)
        return Directions(rotation @ qr.mix, qr.base, order)
