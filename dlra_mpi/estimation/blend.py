"""Combine the means of all groups into the best unbiased estimate, by generalised least squares.

The unknowns are the expectations μ of a quantity on the levels. A group of the levels (a, b)
measures μ_a and μ_b − μ_a, with a covariance that falls like 1/n in its n particles; a group of one
level measures μ_a alone. The least-squares solution for μ in full order is the multilevel sum with
a fitted weight on each level (the "multilevel best linear unbiased estimator" of Schaden and
Ullmann). So a poor level gets little weight, and no particle that was ever run is wasted.

A few particles may show no difference where a rare one would. So the variance of a mean is taken as
V / n + s² / n², as if one more particle had deviated by s. s² is called the *floor*.

All entries of a quantity share their weights, which minimise the norm of the error. Nothing here
communicates between MPI processes.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from ..base.round_off import SUMMED_ROUND_OFF
from .levels import Group, Level, has_full_order, has_replay
from .quantities import MOMENTS, Quantity
from .sums import GroupSums

# × the standard deviation: the least s for a replay's error in a quantity that does not jump
_UNSEEN_DEVIATION = 0.25
# A quantity jumps if at least this share of the particles have one and the same value.
_TIED_SHARE = 0.1
# × the variance: added to the variances when weights are computed, to bound the condition number
_REGULARISATION = 1e-9


@dataclass(frozen=True)
class Table:
    """The covariances and floors of one quantity in each group, summed over its entries.

    A group of one level is padded with zeros. Leading axes may count several tables.
    """

    covariances: Array  # groups×2×2
    floors: Array  # groups×2


def design(groups: Sequence[Group]) -> tuple[list[Level], Array]:
    """Return the levels, and the groups×2×levels array that maps their μ to what is measured."""
    levels = sorted({level for group in groups for level in group})
    matrix = np.zeros((len(groups), 2, len(levels)))
    for rows, group in zip(matrix, groups, strict=True):
        rows[0, levels.index(group[0])] = 1.0
        rows[1, levels.index(group[-1])] = 1.0
        rows[1] -= rows[0]
    return levels, matrix


def weights(matrix: Array, table: Table, counts: Array, wanted: Array) -> Array:
    """Return the best weights of the groups' means, groups×2, for the combination `wanted` of μ.

    `matrix` is from `design`. `wanted` has the same leading axes as the table.
    """
    covariances = table.covariances + (table.floors / counts[:, None])[..., None] * np.eye(2)
    size = np.median(covariances[..., 0, 0], axis=-1)[..., None, None, None]
    covariances = covariances / np.where(size > 0, size, 1.0) + _REGULARISATION * np.eye(2)
    weighted = np.linalg.solve(covariances / counts[:, None, None], matrix)
    normal = np.einsum("gai,...gaj->...ij", matrix, weighted)
    inverse, found = np.linalg.inv(normal), np.zeros(table.floors.shape)
    for _ in range(2):  # the second pass removes the round-off, which would be a bias
        missing = wanted - np.einsum("gai,...ga->...i", matrix, found)
        found += np.einsum("...gai,...i->...ga", weighted, (inverse @ missing[..., None])[..., 0])
    return found


class Blend:
    """The estimates of one quantity from the sums of all groups.

    `centre` has been subtracted from its values. `finest` is the level whose answer is wanted.
    `is_random` is false for a model without noise that starts from a point.
    """

    def __init__(
        self,
        quantity: Quantity,
        centre: Array,
        sums: Mapping[Group, GroupSums],
        finest: Level,
        is_random: bool,
    ) -> None:
        self.quantity, self._centre, self.groups = quantity, centre, list(sums)
        self.levels, self._matrix = design(self.groups)
        self.counts = np.array([found.count for found in sums.values()], float)
        self._sums = [found.of[quantity.name] for found in sums.values()]
        self._largest = max(
            (place for place, group in enumerate(self.groups) if has_full_order(group)),
            key=lambda place: self.counts[place],
        )
        self._is_random = is_random
        # The means of the variables in each group: levels × powers × entries
        self._means = [
            (found.total / count).reshape(-1, quantity.powers, quantity.size)
            for found, count in zip(self._sums, self.counts, strict=True)
        ]
        self._tabulate(np.ones((1, 1)))
        self._shift, shift_error = self._linear(self.vector(finest), power=0)
        self.value, self.error = centre + self._shift, shift_error
        size = float(np.linalg.norm(np.abs(self.value) + np.abs(centre)))
        self.round_off = SUMMED_ROUND_OFF * size  # an error below this says nothing more
        if quantity.kind == "variance":
            # To first order, the error of E[a²] − E[a]² is that of the mean of a² − 2 E[a] a.
            self._tabulate(np.array([-2 * self._shift, np.ones(quantity.size)]))
            self.value, self.error = self._linear(self.vector(finest), power=1)
            # The square of a sample mean is too large by the variance of that mean.
            self.value = np.maximum(self.value - self._shift**2 + shift_error**2, 0.0)
            self.round_off *= self.round_off + 2 * np.sqrt(self.value.max())

    def vector(self, level: Level) -> Array:
        """Return the combination of the μ that is the μ of this level."""
        return np.eye(len(self.levels))[self.levels.index(level)]

    def difference(self, halvings: int) -> tuple[Array, Array]:
        """Return what the last of so many halvings changed in full order, and its error."""
        wanted = self.vector(Level(halvings)) - self.vector(Level(halvings - 1))
        change, error = self._linear(wanted, self.quantity.powers - 1)
        if self.quantity.kind == "variance":
            levels = (Level(halvings), Level(halvings - 1))
            fine, coarse = (self._linear(self.vector(level), 0)[0] for level in levels)
            change -= fine**2 - coarse**2
        return change, error

    def _linear(self, wanted: Array, power: int) -> tuple[Array, Array]:
        """Estimate a combination of the μ of a or of a², and the standard error of each entry."""
        found = weights(self._matrix, self.table, self.counts, wanted)
        value, variance = np.zeros((2, self.quantity.size))
        for place, count in enumerate(self.counts):
            own = found[place, : len(self.groups[place])]
            value += own @ self._means[place][:, power]
            variance += np.einsum("a,b,abe->e", own, own, self._covariances[place]) / count
            variance += own**2 @ self._floors[place] / count**2
        return value, np.sqrt(np.maximum(variance, 0.0))

    def _tabulate(self, factors: Array) -> None:
        """Set the covariances and floors for the sum of the first powers times these `factors`."""
        powers, used, self._covariances, self._floors = self.quantity.powers, len(factors), [], []
        for sums, count in zip(self._sums, self.counts, strict=True):
            found = sums.covariance(int(count))
            terms = (
                factors[i] * factors[j] * found[i::powers, j::powers]
                for i in range(used)
                for j in range(used)
            )
            self._covariances.append(sum(terms, np.zeros(1)))
        # The variance of one particle in full order. The largest group measures it best, unless
        # that is a poor replay.
        variance, surer = (
            np.maximum(self._covariances[place].sum(axis=(0, 1)), 0.0)
            for place in (self._largest, int(self.counts.argmax()))
        )
        variance = (
            surer if 2 / 3 * variance.sum() < surer.sum() < 1.5 * variance.sum() else variance
        )
        jump, unseen = self._unseen(np.sqrt(variance))
        self.variance, self.unseen = float(variance.sum()), float(unseen @ unseen)
        self.table = Table(np.zeros((len(self.groups), 2, 2)), np.zeros((len(self.groups), 2)))
        for place, (group, sums) in enumerate(zip(self.groups, self._sums, strict=True)):
            rows, size = slice(used - 1, None, powers), len(group)
            mean = sums.first[rows] / sums.weight
            # s is at least the largest deviation so far, which allows for a heavy tail.
            largest = np.maximum(sums.high[rows] - mean, mean - sums.low[rows])
            self._floors.append(np.maximum(largest, unseen if has_replay(group) else jump) ** 2)
            self.table.covariances[place, :size, :size] = self._covariances[place].sum(axis=2)
            self.table.floors[place, :size] = self._floors[place].sum(axis=1)

    def _unseen(self, deviation: Array) -> tuple[Array, Array]:
        """Return the least s of each entry: in any group, and in a group with a replay.

        An entry that jumps, as an indicator does, may do so by its whole range. If it has not
        varied at all yet, the other entries give the scale, or else its value, or else 1.
        """
        smooth, jump = _UNSEEN_DEVIATION * deviation, np.zeros(self.quantity.size)
        if self.quantity.kind in MOMENTS or not self._is_random:
            return jump, smooth
        span = np.max([s.high[0] for s in self._sums], 0) - np.min(
            [s.low[0] for s in self._sums], 0
        )
        jumps = sum(sums.ties for sums in self._sums) >= _TIED_SHARE * self.counts.sum()
        seen = np.where(jumps, span, smooth).max() or np.abs(self._centre).max() or 1.0
        jump = np.where(span > 0, span * jumps, seen)
        return jump, np.maximum(jump, smooth)
