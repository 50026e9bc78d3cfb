"""Combine the means of all groups into the best unbiased estimate, by generalised least squares.

The unknowns are the expectations μ of a quantity on the levels. A group of the levels (a, b)
measures μ_a and μ_b − μ_a, with a covariance that falls like 1/n in its n particles; a group of one
level measures μ_a alone. The least-squares solution for μ in full order is the multilevel sum with
a fitted weight on each level (the "multilevel best linear unbiased estimator" of Schaden and
Ullmann). So a poor level gets little weight, and no particle that was ever run is wasted.

A few particles may show no difference where a rare one would. So the variance of a mean is taken as
V / n + s² / n², as if one more particle had deviated by s. s² is called the *floor*.

For the quantity "variance", μ is the variance on a level, and a group measures sample variances.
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
from .sums import GroupSums, Sums

# × the standard deviation: the least s for a replay's error in a quantity that does not jump
_UNSEEN_DEVIATION = 0.25
# A quantity jumps if at least this share of the particles have one and the same value.
_TIED_SHARE = 0.1
# × the variance: added to the variances when weights are computed, to bound the condition number
_REGULARISATION = 1e-9
_CLOSE_PAIR = 0.25  # × the variance of a level: the most that its close partner differs by
_MANY = 100  # among fewer particles, one may well stand out by chance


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
        self.quantity, self.groups = quantity, list(sums)
        self.levels, self._matrix = design(self.groups)
        self.counts = np.array([found.count for found in sums.values()], float)
        own = [(found.of[quantity.name], found.count) for found in sums.values()]
        is_variance = quantity.kind == "variance"
        self._measured = [s.variances(n) if is_variance else s.means(n) for s, n in own]
        if not is_random:  # any scatter is round-off
            self._measured = [found.without_scatter(is_variance) for found in self._measured]
        variance = self._reconciled()[finest]
        self.variance = float(variance.sum())
        jump, self.has_varied = np.zeros(quantity.size), True
        if is_random:
            jump, self.has_varied = _jumps(quantity, centre, own, variance)
        unseen = np.maximum(jump, _UNSEEN_DEVIATION * np.sqrt(variance))
        self.unseen = float(unseen @ unseen)
        # s is at least the largest deviation so far, which allows for a heavy tail.
        self._floors = [
            np.maximum(found.farthest, unseen if has_replay(group) else jump) ** 2
            for group, found in zip(self.groups, self._measured, strict=True)
        ]
        self.table = Table(np.zeros((len(own), 2, 2)), np.zeros((len(own), 2)))
        for place, size in enumerate(map(len, self.groups)):
            self.table.covariances[place, :size, :size] = self._measured[place].covariance.sum(2)
            self.table.floors[place, :size] = self._floors[place].sum(axis=1)
        value, self.error = self._combined({finest: 1.0})
        self.value = np.maximum(value, 0.0) if is_variance else centre + value
        # For each entry, the error that round-off alone can cause
        self.round_off = SUMMED_ROUND_OFF * (
            np.abs(centre) + np.abs(self.value) * (not is_variance)
        )
        if is_variance:
            self.round_off *= self.round_off + 2 * np.sqrt(self.value)

    @property
    def has_outlier(self) -> bool:
        """Whether one of many particles in full order makes most of its group's variance."""
        return not self.quantity.is_boolean and any(
            count >= _MANY
            and np.sum(found.farthest[-1] ** 2) > count / 2 * found.covariance[-1, -1].sum()
            for group, count, found in zip(self.groups, self.counts, self._measured, strict=True)
            if has_full_order(group)
        )

    def difference(self, halvings: int) -> tuple[Array, Array]:
        """Return what the last of so many halvings changed in full order, and its error."""
        return self._combined({Level(halvings): 1.0, Level(halvings - 1): -1.0})

    def _combined(self, wanted: Mapping[Level, float]) -> tuple[Array, Array]:
        """Estimate a combination of the μ, and the standard error of each entry."""
        vector = np.array([wanted.get(level, 0.0) for level in self.levels])
        found = weights(self._matrix, self.table, self.counts, vector)
        value, variance = np.zeros((2, self.quantity.size))
        for place, (count, measured) in enumerate(zip(self.counts, self._measured, strict=True)):
            own = found[place, : len(self.groups[place])]
            value += own @ measured.mean
            variance += np.einsum("a,b,abe->e", own, own, measured.covariance) / count
            variance += own**2 @ self._floors[place] / count**2
        return value, np.sqrt(np.maximum(variance, 0.0))

    def _reconciled(self) -> dict[Level, Array]:
        """Raise covariances that larger groups show to be too low. Return each level's variance.

        A small sample of a heavy tail mostly has too low a variance, and too low a mean with it.
        Least squares would trust just those groups. So, from the largest group outwards, a group
        whose level has less variance than is known for it gets its whole covariance scaled up.
        """
        known: dict[Level, Array] = {}
        behind: dict[Level, float] = {}  # the number of particles on which `known` rests
        left = list(np.argsort(-self.counts, kind="stable"))
        while left:
            place = next((p for p in left if known.keys() & self.groups[p]), left[0])
            left.remove(place)
            group, covariance = self.groups[place], self._measured[place].covariance
            count = self.counts[place]
            for side, level in enumerate(group):
                own = covariance[: side + 1, : side + 1].sum()
                if behind.get(level, 0) > count and 0 < own < known[level].sum():
                    covariance *= known[level].sum() / own
                elif behind.get(level, 0) > count and own <= 0:
                    covariance[0, 0] += known[level]
            # In a close pair, what is known of one level's variance holds for the other too.
            if covariance[-1, -1].sum() < _CLOSE_PAIR * covariance[0, 0].sum():
                count = max(count, *(behind.get(level, 0) for level in group))
            for side, level in enumerate(group):
                if count > behind.get(level, 0):
                    known[level] = covariance[: side + 1, : side + 1].sum(axis=(0, 1)).clip(0)
                    behind[level] = count
        return known


def _jumps(
    quantity: Quantity, centre: Array, groups: Sequence[tuple[Sums, int]], variance: Array
) -> tuple[Array, bool]:
    """Return by how much each entry may jump unseen, and whether the quantity has varied at all.

    An entry with one very common value, as an indicator has, may jump by its whole range. For an
    entry that has not varied yet, the other entries give the scale, or else its value, or else 1.
    """
    span = np.max([sums.high[0] - sums.low[0] for sums, _ in groups], axis=0)
    size = np.abs(centre).max() or 1.0
    if quantity.kind in MOMENTS:
        has_varied = bool((span > SUMMED_ROUND_OFF * np.abs(centre)).any())
        return np.full(quantity.size, 0.0 if has_varied else size**quantity.powers), has_varied
    is_tied = sum(sums.ties for sums, _ in groups) >= _TIED_SHARE * sum(n for _, n in groups)
    seen = np.where(is_tied, span, _UNSEEN_DEVIATION * np.sqrt(variance)).max()
    return np.where(span > 0, span * is_tied, seen if span.any() else size), bool(span.any())
