"""When to write and when to stop, by the clock or a signal. All processes get one answer."""

import signal
import time

from ..base.parallel.team import Team
from .settings import Output
from .signals import StopRequest

_SLOW_DISK = 50e6  # bytes a second, assumed until a large write has been timed
_NAMES = {signal.SIGUSR1: "SIGUSR1", signal.SIGTERM: "SIGTERM", signal.SIGINT: "Ctrl-C"}
_TELLING_SIZE = 1e7  # bytes; the time of a smaller write is mostly latency
_TO_EXIT = 1.0  # seconds for the summary and the end of MPI


class Pacer:
    def __init__(self, team: Team, output: Output, request: StopRequest) -> None:
        self._team, self._output, self._request = team, output, request
        self._written_at = self._checked_at = time.monotonic()
        self._step_time, self._checks = 0.0, 0
        self._write = (0.0, 0)  # the seconds and bytes of the last one

    def wrote(self, seconds: float, size: int) -> None:
        self._write = seconds, size
        self._written_at = self._checked_at = time.monotonic()

    def check(self, size: int) -> tuple[bool, str | None]:
        """Whether a snapshot of `size` bytes is due, and why the run must stop. Collective."""
        now, limit = time.monotonic(), self._output.wall_time
        self._step_time = max(now - self._checked_at, 0.9 * self._step_time)
        self._checked_at = now
        late = False
        if limit is not None and self._checks:  # one step is always taken, so that every go gains
            reserve = 2 * (self._step_time + self._writing(size, limit)) + min(_TO_EXIT, limit / 4)
            late = now - self._request.started + reserve >= limit
        self._checks += 1
        due = now - self._written_at >= self._output.interval
        heard = [self._request.signal == number for number in _NAMES]
        *signals, any_late, any_due = self._team.sum([*heard, late, due])[0]
        causes = [name for name, count in zip(_NAMES.values(), signals, strict=True) if count]
        return bool(any_due), next(iter(causes), "the wall time" if any_late else None)

    def _writing(self, size: int, limit: float) -> float:
        """The seconds that a snapshot of this size is expected to take."""
        seconds, then = self._write
        if then < _TELLING_SIZE:
            return seconds + min(size / _SLOW_DISK, limit / 8)  # a guess must not use up the job
        return seconds * max(1.0, size / then)
