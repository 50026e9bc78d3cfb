"""The names of the levels and of their groups, which `estimation/__init__.py` defines."""

from typing import NamedTuple


class Level(NamedTuple):
    """One way to integrate a particle."""

    halvings: int  # how often the user's step is halved
    rank: int = 0  # the largest rank of the pilot that is replayed; 0 for full order
    # Counts the pilots of these settings that a resumed estimate could not reproduce, for example
    # because another processor rounds differently. The sums of two pilots must not be pooled.
    version: int = 0

    @property
    def full_order(self) -> "Level":
        """The level in full order that has the same step."""
        return Level(self.halvings)


# One level, or the cheaper and the dearer of a pair
Group = tuple[Level, ...]


def has_full_order(group: Group) -> bool:
    return not group[-1].rank


def has_replay(group: Group) -> bool:
    return bool(group[0].rank)
