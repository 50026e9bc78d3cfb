"""What a run takes over from the earlier legs that it continues, beside their particles."""

from dataclasses import dataclass, field, replace
from typing import Any

from ..base.keyed import time_key
from ..base.summary import Summary


@dataclass(frozen=True)
class History:
    time: float = 0.0  # at which the last leg ended
    legs: list[list[Any]] = field(default_factory=list)  # the seed and the start of each
    elapsed: float = 0.0  # the model time that they spent in low rank
    discarded: float = 0.0
    error: float | None = None  # of the rank, as last measured
    minority: float | None = None  # the share of the variance in a feature that few particles had

    @classmethod
    def before(cls, case: dict[str, Any]) -> "History":
        """That of the run which recorded this case."""
        return cls(**case.get("initial", {}).get("earlier", {}))

    @classmethod
    def after(cls, case: dict[str, Any], summary: Summary, full_order: bool) -> "History":
        """That of a run which continues this one, from the time of the summary."""
        before, start, time = cls.before(case), start_of(case), summary["time"]
        legs = [*before.legs, [case["ensemble"]["seed"], start]]
        if full_order:
            return replace(before, time=time, legs=legs)
        elapsed, minority = before.elapsed + time - start, summary.get("minority")
        return cls(time, legs, elapsed, summary["discarded"], summary.get("error"), minority)

    def repeats(self, start: float) -> int:
        """How many of the legs began at this time."""
        return sum(time_key(earlier) == time_key(start) for _, earlier in self.legs)


def start_of(case: dict[str, Any]) -> float:
    """Older runs record none."""
    return float(case["time"].get("start", 0.0))
