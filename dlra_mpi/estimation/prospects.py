"""Choose the next pilot, by predicting how much work its replay would save.

The pilots form a chain. Each has twice the rank of the one before, or a shorter step, or both.
The replay of a new pilot brings three groups: itself, its pair with full order, and its pair with
the previous replay. Their covariances are guessed from those of the previous pilot's groups, and
the work is planned again with them. Nothing here communicates between MPI processes.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from .allocation import Bound
from .blend import Table
from .levels import Group, Level, has_replay
from .progress import Progress
from .standing import Standing
from .work import Work

_FIRST_RANK, _LAST_RANK = 10, 320
_MOST_RECORD_BYTES = 6e8  # for the records of all pilots, on every process
# Twice the rank is hoped to divide the variance of a replay's error by this, and to bring it below
# that share of the quantity's variance.
_HOPED_GAIN, _HOPED_SHARE = 8.0, 0.03
# A replay has proved useful once its error has less than this share of a quantity's variance.
_USEFUL_SHARE = 0.3
# Until then, all pilots together may take this share of the work, which is lost if none helps.
_EXPLORING_SHARE = 0.1
_LEAST_RETURN = 2.0  # a pilot must be hoped to save this many times its own work


def groups_of(level: Level, previous: Level | None) -> list[Group]:
    """Return the groups that the replay `level` brings."""
    return [(level,), (level, level.full_order), *([(previous, level)] if previous else [])]


def last_usable(progress: Progress) -> Level | None:
    return next(
        (level for level, pilot in reversed(progress.pilots.items()) if pilot.is_usable), None
    )


class Prospects:
    """`plan` returns the work that remains, given further groups and bounds that cover them."""

    def __init__(
        self,
        progress: Progress,
        work: Work,
        demands: Sequence[tuple[Standing, Bound]],
        plan: Callable[[list[Group], list[Bound]], float],
    ) -> None:
        self._progress, self._work, self._demands, self._plan = progress, work, demands, plan
        self._previous, self._groups = last_usable(progress), demands[0][0].blend.groups

    def best(self, remaining: float, dimension: int) -> Level | None:
        """Return the pilot that is most worth running, if any, given the work that remains."""
        work, pilots = self._work, self._progress.pilots
        spent = sum(map(work.pilot, pilots))
        held = sum(work.record_bytes(level) for level in pilots if pilots[level].is_usable)
        most = remaining / _LEAST_RETURN
        if not self._is_useful():
            most = _EXPLORING_SHARE * remaining - spent
        best, highest = None, 0.0
        for level in self._candidates(min(_LAST_RANK, dimension // 2)):
            if work.pilot(level) < most and held + work.record_bytes(level) <= _MOST_RECORD_BYTES:
                bounds = [self._guessed(level, *demand) for demand in self._demands]
                saved = remaining - self._plan(groups_of(level, self._previous), bounds)
                if (gain := saved - _LEAST_RETURN * work.pilot(level)) > highest:
                    best, highest = level, gain
        return best

    def _candidates(self, most_rank: int) -> list[Level]:
        pilots, previous = self._progress.pilots, self._previous
        halvings = previous.halvings if previous else 0
        rank = max((2 * level.rank for level in pilots), default=_FIRST_RANK)
        ranks = [rank] * (rank <= most_rank and (previous is None or pilots[previous].is_capped))
        found = [Level(halvings, rank) for rank in ranks]
        # A finer pilot may pay only with a higher rank, since its pairs in full order are dearer.
        if previous and self._is_useful():
            finer = range(halvings + 1, self._progress.halvings + 1)
            found += [Level(count, rank) for count in finer for rank in (previous.rank, *ranks)]
        return [level for level in found if level not in pilots]

    def _is_useful(self) -> bool:
        if self._previous is None:
            return False
        place = self._groups.index((self._previous, self._previous.full_order))
        return any(
            bound.table.covariances[place, 1, 1] < _USEFUL_SHARE * standing.blend.variance
            for standing, bound in self._demands
        )

    def _guessed(self, level: Level, standing: Standing, bound: Bound) -> Bound:
        """Return the bound with guesses for the groups of `level` appended to its table."""
        table, previous, variance = bound.table, self._previous, standing.blend.variance

        def difference(group: Group) -> np.ndarray:
            """Return the variance and the floor of a pair's difference."""
            place = self._groups.index(group)
            return np.array([table.covariances[place, 1, 1], table.floors[place, 1]])

        # The error of the previous replay, that of the new one, and the difference of the two
        before = difference((previous, previous.full_order)) if previous else np.full(2, variance)
        error = between = before
        if previous is None or level.rank > previous.rank:
            error = np.minimum(before / _HOPED_GAIN, _HOPED_SHARE * variance)
        if previous and level.halvings > previous.halvings:
            steps = pairwise(map(Level, range(previous.halvings, level.halvings + 1)))
            between = before + sum(np.sqrt(difference(pair)) for pair in steps) ** 2
        rows = np.array([[0.0, 0.0], error, between][: 2 + bool(previous)])
        covariances, floors = np.zeros((len(rows), 2, 2)), np.zeros((len(rows), 2))
        covariances[:, 0, 0], covariances[:, 1, 1] = variance, rows[:, 0]
        floors[:, 0] = np.median(table.floors[:, 0])
        floors[1:, 1] = np.maximum(rows[1:, 1], standing.blend.unseen)
        joined = np.vstack([table.covariances, covariances]), np.vstack([table.floors, floors])
        return replace(bound, table=Table(*joined))


def uses_replays(progress: Progress) -> bool:
    """Whether a good part of the particles were replayed, and not just the first few."""
    replayed = sum(found.count for group, found in progress.sums.items() if has_replay(group))
    return 5 * replayed > sum(found.count for found in progress.sums.values())
