"""The time grid of a run.

All steps have the length dt, except that the last may be shorter, to end exactly at the end time.
Step numbers count the steps taken since the run began.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from ..base.errors import bad
from ..base.keyed import time_key
from ..base.times import model_time, time_after

# A remainder below this fraction of dt is round-off in (end - start) / dt, and gets no extra step.
_MIN_ROUND_OFF_IN_STEPS = 1e-9
# Times within this fraction of dt count as equal, since a user may type a time with fewer digits.
_TIME_TOL = 1e-6


@dataclass(frozen=True)
class Schedule:
    """The times `shift + n * dt` for 0 ≤ n < `steps`, followed by `end`."""

    end: float
    dt: float
    steps: int
    # The start time, unless a run was extended after a short last step. The grid is then shifted so
    # that it passes through the time at which that step ended.
    shift: float = 0.0

    @classmethod
    def fresh(cls, start: float, end: float, dt: float) -> "Schedule":
        """Return the schedule of a new run from `start` to `end`, which has at least one step."""
        return cls(end, dt, max(1, math.ceil((end - start) / dt - _eps(start, end, dt))), start)

    @classmethod
    def resumed(cls, end: float, dt: float, step: int, time: float, shift: float) -> "Schedule":
        """Return the schedule of a run that resumes at `time`, after `step` steps.

        `shift` is the shift of the schedule that the run had when it was stored.
        """
        eps = _eps(shift, end, dt)
        if end < time - eps * dt:
            raise bad("end", end, f"the run has reached t = {time:.15g}; give at least that")
        if end <= time + eps * dt and step > 0:  # the run is at its end already
            return cls(time, dt, step, shift)
        if abs(time - (step * dt + shift)) > eps * dt:  # the run ended with a short step
            shift = time_after(time, dt, -step)
        return cls(end, dt, max(step + 1, math.ceil((end - shift) / dt - eps)), shift)

    def time(self, step: int) -> float:
        """Return the time after `step` steps."""
        if step >= self.steps:
            return self.end
        return time_after(self.shift, self.dt, step) if step else self.shift

    def model_time(self, step: int) -> float:
        """Return the time passed to the model's functions in the step that starts at `time(step)`.

        It may exceed `time(step)` by round-off, so that a switch such as `t >= 0.9` in the model is
        not missed by one bit.
        """
        return model_time(self.shift, self.dt, step) if step else self.shift

    def length(self, step: int) -> float:
        """The length of the step that starts at `time(step)`."""
        rest = self.end - self.time(step)
        eps = _eps(self.shift, self.end, self.dt)
        return rest if step == self.steps - 1 and rest < self.dt * (1 - eps) else self.dt

    def steps_at(self, times: Iterable[float]) -> set[int]:
        """Return the step numbers of these times. A time off the grid raises InputError."""
        return {self._step_at(time) for time in times}

    def is_at(self, first: float, second: Any) -> Any:
        """Return whether two times agree up to a small fraction of dt. `second` may be an array."""
        return abs(first - second) <= self.dt * max(_TIME_TOL, _eps(self.shift, self.end, self.dt))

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


def _eps(start: float, end: float, dt: float) -> float:
    """Return the round-off to allow in a time between `start` and `end`, as a fraction of dt."""
    return max(_MIN_ROUND_OFF_IN_STEPS, 1e-15 * max(abs(start), abs(end)) / dt)
