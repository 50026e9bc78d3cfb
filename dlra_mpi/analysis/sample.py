"""Values of particles that are in memory, each process's own."""

from typing import Any

from ..base.arrays import Array
from ..base.parallel.team import Team
from .statistics import Statistics


class Sample(Statistics):
    """r values of M particles, of which this process holds its own. Making one is collective."""

    _full = True

    def __init__(self, team: Team, values: Array, size: int) -> None:
        self._team, self._values, self.size = team, values, size
        self.dimension = self.rank = len(values)
        self.components = {}
        self.mean: Array = team.sum(values.sum(axis=1))[0] / size

    @property
    def _mean(self) -> Array:
        return self.mean

    def _block(self, rows: Any, particles: Any) -> Array:
        return own_block(self._values, self._team.share(self.size), rows, particles)


def own_block(shard: Array, mine: slice, rows: Any, particles: Any) -> Array:
    """Of the columns `mine`, which the shard holds, those with these global indices."""
    if isinstance(particles, slice):
        return shard[:, particles.start - mine.start : particles.stop - mine.start][rows]
    return shard[:, particles - mine.start][rows]
