"""Where the time of a run goes."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

PARTS = ("evaluation", "noise", "solves", "qr", "communication", "shadows", "output", "other")


class Clock:
    """Seconds per part of the work. In nested parts the innermost one gets the time, but
    all that the shadows do counts as theirs.
    """

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self._part = "other"
        self._since = time.perf_counter()

    def _switch(self, part: str) -> str:
        now = time.perf_counter()
        previous = self._part
        self.seconds[previous] += now - self._since
        self._part, self._since = part, now
        return previous

    @contextmanager
    def __call__(self, part: str) -> Iterator[None]:
        previous = self._switch("shadows" if self._part == "shadows" else part)
        try:
            yield
        finally:
            self._switch(previous)

    def read(self) -> dict[str, float]:
        self._switch(self._part)
        return {part: self.seconds[part] for part in PARTS}
