"""The times of a run. Steps have one length, but for a last one that ends exactly at the end."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from ..base.errors import bad
from ..base.keyed import time_key
from ..base.times import model_time, time_after

_SLACK = 1e-9  # of a step: a smaller remainder is round-off in end / step
_NEAR = 1e-6  # of a step: a time that was typed with fewer digits


@dataclass(frozen=True)
class Schedule:
    end: float
    dt: float
    steps: int
    shift: float = 0.0  # the start, unless the run was extended after a short step

    @classmethod
    def fresh(cls, start: float, end: float, dt: float) -> "Schedule":
        return cls(end, dt, max(1, math.ceil((end - start) / dt - _slack(start, end, dt))), start)

    @classmethod
    def resumed(cls, end: float, dt: float, step: int, time: float, shift: float) -> "Schedule":
        """The schedule that goes on from this step and time."""
        slack = _slack(shift, end, dt)
        if end < time - slack * dt:
            raise bad("end", end, f"the run has reached t = {time:.15g}; give at least that")
        if end <= time + slack * dt and step > 0:
            return cls(time, dt, step, shift)
        if abs(time - (step * dt + shift)) > slack * dt:
            shift = time_after(time, dt, -step)
        return cls(end, dt, max(step + 1, math.ceil((end - shift) / dt - slack)), shift)

    def time(self, step: int) -> float:
        if step >= self.steps:
            return self.end
        return time_after(self.shift, self.dt, step) if step else self.shift

    def model_time(self, step: int) -> float:
        """The time that the model gets in the step that starts at `time(step)`."""
        return model_time(self.shift, self.dt, step) if step else self.shift

    def length(self, step: int) -> float:
        """The length of the step that starts at `time(step)`."""
        rest = self.end - self.time(step)
        slack = _slack(self.shift, self.end, self.dt)
        return rest if step == self.steps - 1 and rest < self.dt * (1 - slack) else self.dt

    def steps_at(self, times: Iterable[float]) -> set[int]:
        """The steps that end at these times."""
        return {self._step_at(time) for time in times}

    def is_at(self, first: float, second: Any) -> Any:
        """Whether two times are the same. The second may be an array."""
        return abs(first - second) <= self.dt * max(_NEAR, _slack(self.shift, self.end, self.dt))

    def _step_at(self, time: float) -> int:
        before = math.floor(min(max(0, (time - self.shift) / self.dt), self.steps - 1))
        for step in (before + 1, before):
            if self.is_at(time, self.time(step)):
                return step
        if not self.time(0) < time < self.end:
            span = f"from {time_key(self.time(0))} to {time_key(self.end)}"
            raise bad("times", time, f"the run goes {span}; give times within that")
        nearest = " and ".join(time_key(self.time(step)) for step in (before, before + 1))
        fix = f"no step ends there; the nearest are at {nearest}. Take one, or a step that fits"
        raise bad("times", time, fix)


def _slack(start: float, end: float, dt: float) -> float:
    return max(_SLACK, 1e-15 * max(abs(start), abs(end)) / dt)
