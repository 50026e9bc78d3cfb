"""The sums over the particles of a group, from which the answers and their errors follow.

For one quantity, let a be its value on the group's first level and b on the second, each minus a
fixed *centre* that keeps round-off small. The *variables* that are summed are a, and b − a for a
pair. For a variance they are a and a², and for a pair also b − a and b² − a². The last axis of
every array counts the entries of the quantity. Nothing here communicates between MPI processes.
"""

from dataclasses import dataclass, field

import numpy as np

from ..base.arrays import Array


@dataclass(frozen=True)
class Measured:
    """What a group measures: a quantity on its first level, and for a pair the difference."""

    mean: Array  # levels × entries
    covariance: Array  # of one particle: levels × levels × entries
    farthest: Array  # the largest deviation of a particle from the mean

    def without_scatter(self, is_variance: bool) -> "Measured":
        return Measured(self.mean * (not is_variance), 0 * self.covariance, 0 * self.farthest)


@dataclass
class Sums:
    """The sums for one quantity.

    `total` is over all particles. The others only serve the error bars, and may be over a random
    subsample, with each particle weighted by the inverse of its chance to be in it.
    """

    total: Array  # of each variable
    weight: float  # the sum of the weights
    first: Array  # of each variable
    second: Array  # of the product of every two variables
    low: Array  # the least value of each variable
    high: Array
    ties: Array  # how often a is exactly 0, as it often is for a quantity that jumps

    @classmethod
    def empty(cls, variables: int, size: int) -> "Sums":
        zeros, second = np.zeros((variables, size)), np.zeros((variables, variables, size))
        return cls(zeros, 0.0, zeros.copy(), second, zeros + np.inf, zeros - np.inf, np.zeros(size))

    def sample(self, variables: list[Array], weights: Array) -> None:
        """Add particles to all sums but `total`. Each variable has a row for each particle."""
        self.weight += float(weights.sum())
        for i, values in enumerate(variables):
            self.first[i] += weights @ values
            np.minimum(self.low[i], values.min(axis=0), out=self.low[i])
            np.maximum(self.high[i], values.max(axis=0), out=self.high[i])
            for j in range(i + 1):
                self.second[j, i] = self.second[i, j] = self.second[i, j] + weights @ (
                    values * variables[j]
                )

    def __iadd__(self, other: "Sums") -> "Sums":
        self.weight += other.weight
        for name in ("total", "first", "second", "ties"):
            np.add(getattr(self, name), getattr(other, name), out=getattr(self, name))
        np.minimum(self.low, other.low, out=self.low)
        np.maximum(self.high, other.high, out=self.high)
        return self

    def means(self, count: int) -> Measured:
        """Return the means of the variables over a group of `count` particles."""
        mean = self.first / self.weight
        covariance = (self.second / self.weight - mean * mean[:, None]) * (count / (count - 1))
        return Measured(
            self.total / count, covariance, np.maximum(self.high - mean, mean - self.low)
        )

    def variances(self, count: int) -> Measured:
        """Return the sample variance of a, and for a pair that of b minus that of a.

        To first order these are the means of (a − ā)² and of (b − b̄)² − (a − ā)², which are linear
        in the variables. That gives their covariance.
        """
        found, levels = self.means(count), len(self.total) // 2
        mean, far, one = found.mean, found.farthest, np.ones(self.total.shape[1])
        values, farthest = [mean[1] - mean[0] ** 2], [far[0] ** 2]
        slopes = [[-2 * mean[0], one, 0 * one, 0 * one][: 2 * levels]]
        if levels == 2:
            values.append(mean[3] - mean[2] * (2 * mean[0] + mean[2]))
            slopes.append([-2 * mean[2], 0 * one, -2 * (mean[0] + mean[2]), one])
            # The first is too large if the centre is far off, and the second is an upper bound.
            farthest.append(np.minimum(far[3], far[2] * (2 * far[0] + far[2])))
        half = np.einsum("aie,ije->aje", slopes, found.covariance)
        covariance = np.einsum("aje,bje->abe", half, slopes)
        return Measured(np.array(values) * (count / (count - 1)), covariance, np.array(farthest))


@dataclass
class GroupSums:
    """The sums of all quantities over the `count` particles of a group."""

    seconds: Array  # for each level of the group, summed over the processes
    reruns: Array  # for each level, the replayed particles that had to be rerun in full order
    count: int = 0
    of: dict[str, Sums] = field(default_factory=dict)

    def __iadd__(self, other: "GroupSums") -> "GroupSums":
        self.count += other.count
        self.seconds, self.reruns = self.seconds + other.seconds, self.reruns + other.reruns
        for name, sums in other.of.items():
            self.of[name] += sums
        return self
