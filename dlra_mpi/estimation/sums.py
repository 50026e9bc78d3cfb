"""The sums over the particles of a group, from which the answers and their errors follow.

For one quantity, let a be its value on the group's first level and b on the second, each minus a
fixed *centre* that keeps round-off small. The *variables* that are summed are a, and b − a for a
pair. For a variance they are a and a², and for a pair also b − a and b² − a². The last axis of
every array counts the entries of the quantity. Nothing here communicates between MPI processes.
"""

from dataclasses import dataclass, field

import numpy as np

from ..base.arrays import Array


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

    def covariance(self, count: int) -> Array:
        """Return the covariance of the variables over a group of `count` particles."""
        mean = self.first / self.weight
        return (self.second / self.weight - mean * mean[:, None]) * (count / (count - 1))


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
