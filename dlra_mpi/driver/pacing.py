"""Decide from the wall clock and from signals when to write a snapshot and when to stop.

Clocks and signals differ between MPI processes, so their findings are summed over the processes,
and all take the same decision. A job is one invocation of a run. A collective function must be
called by all MPI processes; a local one sends no message.
"""

import time

from ..base.parallel.team import Team
from .settings import Output
from .signals import SIGNAL_NAMES, StopRequest

# The speed of a slow disk in bytes per second, assumed until a large write has been timed.
_ASSUMED_WRITE_SPEED = 50e6
# The time of a write with fewer bytes is mostly latency, and does not measure the disk's speed.
_MIN_BYTES_FOR_SPEED = 1e7
# The seconds kept free before the wall-time limit for writing the summary and shutting down MPI.
_SHUTDOWN = 1.0


class Pacer:
    """Times a job's steps and snapshots, so that the job can stop before its wall-time limit."""

    def __init__(self, team: Team, output: Output, request: StopRequest) -> None:
        self._team, self._output, self._request = team, output, request
        self._written_at = self._checked_at = time.monotonic()
        self._step_time, self._checks = 0.0, 0
        self._last_write = (0.0, 0)  # the seconds and bytes of the last snapshot

    def wrote(self, seconds: float, size: int) -> None:
        """Record that a snapshot of `size` bytes has just been written in `seconds`. Local."""
        self._last_write = seconds, size
        self._written_at = self._checked_at = time.monotonic()

    def check(self, size: int) -> tuple[bool, str | None]:
        """Return whether a snapshot is due by the clock, and the reason to stop, or None.

        Call it before every step. `size` is the expected size of a snapshot in bytes. The job stops
        while there is still twice the time needed for a step and a snapshot. Collective.
        """
        now, limit = time.monotonic(), self._output.wall_time
        # Estimate a step's duration by the longest recent one; old maxima decay by 10% a step.
        self._step_time = max(now - self._checked_at, 0.9 * self._step_time)
        self._checked_at = now
        late = False
        # The first check ignores the limit, so that every job advances the run by at least a step.
        if limit is not None and self._checks:
            reserve = 2 * (self._step_time + self._writing(size, limit)) + min(_SHUTDOWN, limit / 4)
            late = now - self._request.started + reserve >= limit
        self._checks += 1
        due = now - self._written_at >= self._output.interval
        heard = [self._request.signal == number for number in SIGNAL_NAMES]
        *signals, any_late, any_due = self._team.sum([*heard, late, due])[0]
        causes = [name for name, count in zip(SIGNAL_NAMES.values(), signals, strict=True) if count]
        return bool(any_due), next(iter(causes), "the wall time" if any_late else None)

    def _writing(self, size: int, limit: float) -> float:
        """Estimate the time to write `size` bytes. `limit` is the job's wall time in seconds."""
        seconds, last_size = self._last_write
        if last_size < _MIN_BYTES_FOR_SPEED:
            # The speed is only a guess, so cap its effect, lest it use up a short job's time.
            return seconds + min(size / _ASSUMED_WRITE_SPEED, limit / 8)
        return seconds * max(1.0, size / last_size)
