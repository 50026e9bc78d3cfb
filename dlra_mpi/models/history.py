"""What a continued run inherits from the earlier runs, besides their particles.

A `case` is the dictionary of settings that is stored with a run, and a `Summary` holds the run's
results at one time. A run in full order keeps every particle exactly, without a low-rank basis.
"""

from dataclasses import dataclass, field, replace
from typing import Any

from ..base.keyed import time_key
from ..base.summary import Summary


@dataclass(frozen=True)
class History:
    """A summary of the chain of earlier runs. It is stored in the case under these field names."""

    time: float = 0.0  # the model time at which the last of the earlier runs ended
    legs: list[list[Any]] = field(default_factory=list)  # [seed, start time] of each earlier run
    elapsed: float = 0.0  # the model time that the earlier runs spent in low rank
    discarded: float = 0.0  # the share of the variance that their truncations removed
    error: float | None = None  # the error due to the low rank, as last measured
    minority: float | None = None  # the share of the variance in a feature that few particles had

    @classmethod
    def before(cls, case: dict[str, Any]) -> "History":
        """Return the history that the run with this case inherited."""
        return cls(**case.get("initial", {}).get("earlier", {}))

    @classmethod
    def after(cls, case: dict[str, Any], summary: Summary, full_order: bool) -> "History":
        """Return the history that the run with this case passes on, at the time of `summary`.

        A run in full order adds no low-rank time or error, and passes on what it inherited.
        """
        before, start, time = cls.before(case), start_of(case), summary["time"]
        legs = [*before.legs, [case["ensemble"]["seed"], start]]
        if full_order:
            return replace(before, time=time, legs=legs)
        elapsed, minority = before.elapsed + time - start, summary.get("minority")
        return cls(time, legs, elapsed, summary["discarded"], summary.get("error"), minority)

    def repeats(self, start: float) -> int:
        """Return how many earlier runs began at the time `start`, so that new noise can differ."""
        return sum(time_key(earlier) == time_key(start) for _, earlier in self.legs)


def start_of(case: dict[str, Any]) -> float:
    """Return the start time of a run, which is 0 if an older version stored none."""
    return float(case["time"].get("start", 0.0))
