"""What a multistep method keeps from one step to the next."""

from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import Array

UNKNOWN, PARTICLE = "unknown", "particle"


@dataclass(frozen=True)
class Memory:
    """Named arrays, which only the stepper that made them interprets. Others store or drop them.

    `axes` names the axes of each array. Of a matrix, a process holds its share of the columns,
    so the last axis is UNKNOWN or PARTICLE. A vector is the same on every process.
    """

    dt: float | None = None  # the arrays serve only a step of this length
    arrays: dict[str, Array] = field(default_factory=dict)
    axes: dict[str, tuple[str, ...]] = field(default_factory=dict)

    def repeated(self, copies: int) -> "Memory":
        """The memory of an ensemble that consists of so many copies of this one."""
        names = (name for name, axes in self.axes.items() if axes[-1] == PARTICLE)
        return replace(
            self, arrays=self.arrays | {n: np.tile(self.arrays[n], copies) for n in names}
        )
