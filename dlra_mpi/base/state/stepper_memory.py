"""What a multistep method keeps from one step to the next."""

from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import Array

UNKNOWN, PARTICLE = "unknown", "particle"


@dataclass(frozen=True)
class Memory:
    """Named arrays, which only the time-stepping method that made them interprets.

    `axes` names the axes of each array. A matrix is split over the MPI processes by columns, so
    its last axis is UNKNOWN or PARTICLE. A vector is the same on every process.
    """

    dt: float | None = None  # the arrays serve only a step of this length
    arrays: dict[str, Array] = field(default_factory=dict)
    axes: dict[str, tuple[str, ...]] = field(default_factory=dict)

    def repeated(self, copies: int) -> "Memory":
        """The memory of an ensemble that repeats this one's particles `copies` times."""
        names = (name for name, axes in self.axes.items() if axes[-1] == PARTICLE)
        longer = {name: np.hstack([self.arrays[name]] * copies) for name in names}
        return replace(self, arrays=self.arrays | longer)
