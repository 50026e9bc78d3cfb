"""Everything that an estimate has found out so far, and so everything that is stored for a resume.

Only the root process holds it.
"""

from dataclasses import dataclass, field

from ..base.arrays import Array
from .levels import Group, Level
from .lots import Span
from .sums import GroupSums


@dataclass
class Pilot:
    """What is remembered of a pilot. Its record is not stored, but made again after a resume."""

    seconds: float  # summed over the processes
    rank: float = 0.0  # the root mean square of the rank over the steps; 0 if the pilot failed
    rows: float = 0.0  # the mean height of [y; z₁; z₂; …] in its maps
    is_capped: bool = True  # whether it reached its largest rank, so that a higher one would help
    # Checksums of a few replayed particles, and their spread, to tell if a new record is the same
    mark: list[float] = field(default_factory=list)
    is_lost: bool = False  # a resume could not reproduce the record, so its groups cannot grow

    @property
    def is_usable(self) -> bool:
        return self.rank > 0 and not self.is_lost


@dataclass
class Progress:
    centres: dict[str, Array]  # for each quantity, a typical value that is subtracted from all
    examples: dict[str, Array]  # `Worker.examples`, on which a resume compares the user's functions
    halvings: int  # the answer is that of full order with the step halved so often
    sums: dict[Group, GroupSums] = field(default_factory=dict)
    goals: dict[Group, int] = field(default_factory=dict)  # the particles at the end of this stage
    # For a group that has run a part of this stage, the particles that it still needs
    left: dict[Group, list[Span]] = field(default_factory=dict)
    pilots: dict[Level, Pilot] = field(default_factory=dict)  # in the order in which they were run
    core_seconds: float = 0.0  # the wall time of all jobs so far, times their processes

    def count(self, group: Group) -> int:
        return self.sums[group].count if group in self.sums else 0

    def needed(self, group: Group) -> list[Span]:
        """Return the particles that a pending group needs for its goal."""
        return self.left.get(group, [(self.count(group), self.goals[group])])

    def add(self, more: dict[Group, GroupSums], left: dict[Group, list[Span]]) -> None:
        """Take in the sums of a round, and the particles that its groups still need."""
        self.left = {group: spans for group, spans in (self.left | left).items() if spans}
        # The groups arrive in an order that depends on the processes, and would break ties.
        self.sums = dict(sorted(merge(self.sums, more).items()))

    @property
    def pending(self) -> list[Group]:
        """The groups that have not reached their goal."""
        return [group for group, goal in self.goals.items() if self.count(group) < goal]


def merge(sums: dict[Group, GroupSums], more: dict[Group, GroupSums]) -> dict[Group, GroupSums]:
    """Add `more` to `sums` in place, and return `sums`."""
    for group, found in more.items():
        if group in sums:
            sums[group] += found
        else:
            sums[group] = found
    return sums
