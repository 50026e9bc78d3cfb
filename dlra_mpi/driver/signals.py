"""Note a request to stop, for the time loop to act on. This module loads nothing slow."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

STOP_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)


class StopRequest:
    """The signal that has come to this process, or 0, and when its time began to count."""

    def __init__(self) -> None:
        self.signal = 0
        self.started = time.monotonic()

    def _note(self, number: int, frame: Any) -> None:
        self.signal = number

    def listen(self) -> dict[int, Any]:
        """Take over the signals, and return their handlers. Only the main thread can."""
        if threading.current_thread() is not threading.main_thread():
            return {}
        before: dict[int, Any] = {
            number: signal.signal(number, self._note) for number in STOP_SIGNALS
        }
        for number in STOP_SIGNALS:
            signal.siginterrupt(number, False)  # MPI-IO fails at an interrupted system call
        return before

    @contextmanager
    def listening(self) -> Iterator[None]:
        before = self.listen()
        try:
            yield
        finally:
            for number, handler in before.items():
                # A launcher may send a signal twice, and the second must not kill a stopping job.
                again = number == self.signal == signal.SIGUSR1 and handler == signal.SIG_DFL
                signal.signal(number, signal.SIG_IGN if again else handler or signal.SIG_DFL)
