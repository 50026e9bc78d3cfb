"""What `estimate` returns, and how it is printed. No MPI message is sent."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...base.clock import duration
from ...base.digits import to_error, with_error
from ...base.errors import suggestion
from ...estimation.levels import Level
from ...estimation.progress import Progress
from ...estimation.prospects import uses_replays
from ...estimation.standing import Standing


class Answer(NamedTuple):
    """The expectation of one quantity, as ``answers[name]``.

    It prints as the value ± the total error √(error² + bias²), with the digits that this supports.

    Attributes
    ----------
    value : float or numpy.ndarray
        The estimated expectation.
    error : float or numpy.ndarray
        Its standard error, of the same shape.
    bias : float or numpy.ndarray
        The estimated size of the bias that the time step leaves, of the same shape.
    """

    value: Any
    error: Any
    bias: Any

    def __format__(self, spec: str) -> str:
        return with_error(self.value, np.hypot(self.error, self.bias), spec)

    def __str__(self) -> str:
        return format(self)

    def __repr__(self) -> str:
        return f"<Answer {self}, for the sampling error and the bias together>"


@dataclass(frozen=True, eq=False, repr=False)
class Answers(Mapping[str, Answer]):
    """What `estimate` returns: a mapping from each quantity's name to its `Answer`.

    It is the same on every process, and prints as a table.

    Attributes
    ----------
    warnings : list of str
        For example, that an accuracy was out of reach. An early stop raises `Stopped` instead.
    speed_up : float or None
        The time that plain Monte Carlo in full order would need for the same standard errors at
        the shortest step, over the time that this estimate took. It is computed from timings.
    seed : int
        The seed that repeats this estimate.
    directory : pathlib.Path or None
        Where the estimate is stored.
    """

    _answers: dict[str, Answer]
    _summary: dict[str, Any]
    warnings: list[str]
    speed_up: float | None
    seed: int
    directory: Path | None

    def __getitem__(self, name: str) -> Answer:
        if name not in self._answers:
            raise KeyError(f"{name!r} is no quantity; {suggestion(str(name), self._answers)}")
        return self._answers[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._answers)

    def __len__(self) -> int:
        return len(self._answers)

    def __repr__(self) -> str:
        return summary_text(self._summary)


def answer_of(standing: Standing) -> Answer:
    parts = standing.blend.value, standing.blend.error, standing.bias.size
    return Answer(*(part.reshape(standing.quantity.shape or ())[()] for part in parts))


def summarise(
    standings: Sequence[Standing], progress: Progress, step: float, seconds: float, why: str | None
) -> dict[str, Any]:
    """Return the facts that are printed and stored, in the types of JSON.

    `seconds` is the wall time so far, times the processes, and `why` says why no pilot is possible.
    """

    def named(level: Level) -> str:
        kind = f"rank {level.rank}" if level.rank else "full order"
        return f"{kind}{'′' * level.version} at {step / 2**level.halvings:.4g}"

    quantities = {
        s.quantity.name: {
            "entries": s.quantity.size if s.quantity.shape else None,
            "value": s.size if s.quantity.shape else float(s.blend.value[0]),
            "error": s.error,
            "bias": s.bias.norm if math.isfinite(s.bias.norm) else None,
            "reached": bool(s.is_reached),
        }
        for s in standings
    }
    levels: list[tuple[str, int | None, float]] = [
        (" − ".join(map(named, group[::-1])), found.count, float(found.seconds.sum()))
        for group, found in sorted(progress.sums.items(), key=lambda item: -item[1].count)
    ]
    levels += [
        (f"pilot of {named(level)}" + ", which failed" * (not pilot.rank), None, pilot.seconds)
        for level, pilot in progress.pilots.items()
    ]
    halvings = standings[0].halvings if standings else 0
    plain, notes = max(map(_plain_particles, standings), default=None), []
    if standings and not uses_replays(progress):
        if progress.pilots and not any(pilot.rank for pilot in progress.pilots.values()):
            why = "the pilots diverged, or a function of the model failed on their states"
        why = why or (
            "the pilots found the model not to be of low rank, for these quantities"
            if progress.pilots
            else "a low-rank pilot would not repay its time at this size and accuracy"
        )
        notes.append(f"the particles ran in full order, as {why}")
    if reruns := int(sum(found.reruns.sum() for found in progress.sums.values())):
        notes.append(
            f"{reruns:,} replayed particles were unlike the pilot's, and ran in full order"
        )
    return {
        "quantities": quantities,
        "levels": [
            dict(zip(("level", "particles", "seconds"), row, strict=True)) for row in levels
        ],
        "particles": sum(found.count for found in progress.sums.values()),
        "step": step / 2**halvings,
        "core_seconds": seconds,
        "plain_particles": plain,
        "speed_up": plain and plain * _full_order_seconds(progress, halvings) / seconds,
        "notes": notes,
    }


def _plain_particles(standing: Standing) -> float:
    """Return the particles that plain Monte Carlo would need for what has been reached."""
    allowed = standing.tolerance**2 - standing.bias.norm**2
    return max(1.0, standing.blend.variance / (max(standing.error**2, allowed) or 1.0))


def _full_order_seconds(progress: Progress, halvings: int) -> float:
    """Return the measured time of a particle in full order, with the step halved so often."""
    seconds = particles = 0.0
    for group, found in progress.sums.items():
        for level, own in zip(group, found.seconds.tolist(), strict=True):
            if not level.rank:
                seconds += own
                particles += found.count * 2.0 ** (level.halvings - halvings)
    return seconds / particles


def summary_text(summary: dict[str, Any]) -> str:
    """Return the tables of the quantities and of the levels."""
    rows = [("quantity", "value", "error", "bias", "")]
    for name, found in summary["quantities"].items():
        remarks = [f"norms over {found['entries']:,} entries"] if found["entries"] else []
        remarks += ["accuracy not reached"] * (not found["reached"])
        bias = "unknown" if found["bias"] is None else f"{found['bias']:.2g}"
        value = to_error(found["value"], math.hypot(found["error"], found["bias"] or 0.0))
        rows.append((name, value, f"{found['error']:.2g}", bias, "; ".join(remarks)))
    levels = [("level, at its step", "particles", "core time", "")]
    for found in summary["levels"]:
        count = "" if found["particles"] is None else f"{found['particles']:,}"
        levels.append((found["level"], count, duration(found["seconds"]), ""))
    lines = [*_table(rows), "", *_table(levels), ""]
    total = f"{duration(summary['core_seconds'])} of core time in all"
    if summary["speed_up"] is not None:
        rounded = float(format(summary["speed_up"], ".2g"))
        total += f", {rounded:,g} times as fast as plain Monte Carlo"
    lines += [total, *(f"note: {note}" for note in summary["notes"])]
    return "\n".join(lines + [f"warning: {text}" for text in summary.get("warnings", ())])


def _table(rows: Sequence[Sequence[str]]) -> list[str]:
    """Align the first and the last column to the left, and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            [row[0].ljust(widths[0]), *map(str.rjust, row[1:-1], widths[1:-1]), row[-1]]
        ).rstrip()
        for row in rows
    ]
