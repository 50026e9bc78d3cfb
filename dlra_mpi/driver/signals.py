"""Record a signal that asks the run to stop, so that the time loop can stop between steps.

This module imports nothing slow, so that the handlers can be installed early.
"""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

SIGNAL_NAMES = {signal.SIGUSR1: "SIGUSR1", signal.SIGTERM: "SIGTERM", signal.SIGINT: "Ctrl-C"}
STOP_SIGNALS = tuple(SIGNAL_NAMES)


class StopRequest:
    """Records the stop signal that this process has received.

    `signal` is the signal's number, or 0 if none has come. `started` is the moment of creation,
    from which the job's wall-time limit is counted.
    """

    def __init__(self) -> None:
        self.signal = 0
        self.started = time.monotonic()

    def _note(self, number: int, frame: Any) -> None:
        self.signal = number

    def listen(self) -> dict[int, Any]:
        """Install the handler for the stop signals, and return the previous handlers by signal.

        Only the main thread can install handlers. In any other thread this does nothing.
        """
        if threading.current_thread() is not threading.main_thread():
            return {}
        before: dict[int, Any] = {}
        for number in STOP_SIGNALS:
            before[number] = signal.signal(number, self._note)
            # Restart interrupted system calls, because MPI-IO fails if one is interrupted.
            signal.siginterrupt(number, False)
        return before

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Handle the stop signals inside the `with` block, then restore the previous handlers."""
        before = self.listen()
        try:
            yield
        finally:
            for number, handler in before.items():
                # A launcher may send SIGUSR1 twice. If it has come once, ignore it instead of
                # restoring the default action, which would kill the job while it stops.
                again = number == self.signal == signal.SIGUSR1 and handler == signal.SIG_DFL
                # A handler that was not installed from Python is None, and cannot be restored.
                signal.signal(number, signal.SIG_IGN if again else handler or signal.SIG_DFL)
