"""The times of a run. Steps have one length, but for a last one that ends exactly at the end."""

import math
from dataclasses import dataclass

from ..base.errors import bad

_SLACK = 1e-9  # of a step: a smaller remainder is round-off in end / step


@dataclass(frozen=True)
class Schedule:
    end: float
    dt: float
    steps: int
    shift: float = 0.0  # a run that was extended after a short step is off the first grid

    @classmethod
    def fresh(cls, end: float, dt: float) -> "Schedule":
        return cls(end, dt, max(1, math.ceil(end / dt - _slack(end, dt))))

    @classmethod
    def resumed(cls, end: float, dt: float, step: int, time: float, shift: float) -> "Schedule":
        """The schedule that goes on from this step and time."""
        slack = _slack(end, dt)
        if end < time - slack * dt:
            raise bad("end", end, f"the run has reached t = {time:.15g}; give at least that")
        if end <= time + slack * dt and step > 0:
            return cls(time, dt, step, shift)
        if abs(time - (step * dt + shift)) > slack * dt:
            shift = time - step * dt
        return cls(end, dt, max(step + 1, math.ceil((end - shift) / dt - slack)), shift)

    def time(self, step: int) -> float:
        return self.end if step >= self.steps else step * self.dt + self.shift

    def length(self, step: int) -> float:
        """The length of the step that starts at `time(step)`."""
        rest = self.end - self.time(step)
        short = step == self.steps - 1 and rest < self.dt * (1 - _slack(self.end, self.dt))
        return rest if short else self.dt


def _slack(end: float, dt: float) -> float:
    return max(_SLACK, 1e-15 * end / dt)
