"""Measure how the wall time of one process is divided between the parts of a run.

The part "shadows" is the work on the particles that are also integrated in full order, to measure
the error. Time that belongs to no other part counts as "other", and the wait for the compiler is
left out.
"""

from collections import defaultdict
from typing import Self

from .compiled.access import working_time

PARTS = ("evaluation", "noise", "solves", "qr", "communication", "shadows", "output", "other")
DAY = 86400.0  # seconds


def duration(seconds: float) -> str:
    """Format a wall time for a reader, as in "3.5 hours"."""
    units = (("years", 365.25 * DAY), ("days", DAY), ("hours", 3600.0), ("minutes", 60.0))
    name, size = next((unit for unit in units if seconds >= 2 * unit[1]), ("s", 1.0))
    return f"{float(f'{seconds / size:.2g}'):,g} {name}"


class Clock:
    """Accumulates the seconds spent in each of `PARTS`. Use it as `with clock("qr"): ...`.

    When such blocks are nested, the time counts for the innermost part only. The exception is
    "shadows", which also gets the time of every block inside it.
    """

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self._parts = ["other"]  # the parts that are being timed, the innermost last
        self._since = working_time()

    def _add_elapsed(self) -> None:
        """Add the time since the last call to the innermost open part."""
        now = working_time()
        self.seconds[self._parts[-1]] += now - self._since
        self._since = now

    def __call__(self, part: str) -> Self:
        """Start timing `part`. Call this only in a `with` statement, whose exit ends the part."""
        self._add_elapsed()
        self._parts.append("shadows" if self._parts[-1] == "shadows" else part)
        return self

    def __enter__(self) -> None:
        pass

    def __exit__(self, *error: object) -> None:
        self._add_elapsed()
        self._parts.pop()

    def read(self) -> dict[str, float]:
        """Return the seconds spent in every part so far."""
        self._add_elapsed()
        return {part: self.seconds[part] for part in PARTS}
