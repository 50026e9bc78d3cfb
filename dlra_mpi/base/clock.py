"""Where the time of a run goes."""

import time
from collections import defaultdict
from typing import Self

PARTS = ("evaluation", "noise", "solves", "qr", "communication", "shadows", "output", "other")


class Clock:
    """Seconds per part of the work. In nested parts the innermost one gets the time, but
    all that the shadows do counts as theirs.
    """

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self._parts = ["other"]  # the open ones, the innermost last
        self._since = time.perf_counter()

    def _book(self) -> None:
        now = time.perf_counter()
        self.seconds[self._parts[-1]] += now - self._since
        self._since = now

    def __call__(self, part: str) -> Self:
        """For a `with` statement."""
        self._book()
        self._parts.append("shadows" if self._parts[-1] == "shadows" else part)
        return self

    def __enter__(self) -> None:
        pass

    def __exit__(self, *error: object) -> None:
        self._book()
        self._parts.pop()

    def read(self) -> dict[str, float]:
        self._book()
        return {part: self.seconds[part] for part in PARTS}
