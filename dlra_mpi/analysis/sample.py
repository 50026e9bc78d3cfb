"""Statistics of particle values that are held in memory, divided among the MPI processes.

A function marked local sends no MPI message; a collective one must be called by all processes.
"""

from typing import Any

from ..base.arrays import Array
from ..base.parallel.team import Team
from .statistics import Statistics


class Sample(Statistics):
    """An r×M array of r values for each of M = `size` particles, with the methods of `Statistics`.

    Each process passes the columns of its own particles as `values`. The constructor is collective.
    """

    _full = True  # the values are held as they are, not as low-rank factors
    _mean: Array

    def __init__(self, team: Team, values: Array, size: int) -> None:
        self._team, self._values, self.size = team, values, size
        self.dimension = self.rank = len(values)
        self.components = {}
        self._mean = team.sum(values.sum(axis=1))[0] / size

    def _block(self, rows: Any, particles: Any) -> Array:
        return own_block(self._values, self._team.share(self.size), rows, particles)


def own_block(shard: Array, mine: slice, rows: Any, particles: Any) -> Array:
    """Return the given rows and particles of an array of which this process holds a part. Local.

    `shard` holds the columns `mine` of the whole array. `particles` is a slice or an array of
    column indices of the whole array, and must lie within `mine`.
    """
    if isinstance(particles, slice):
        return shard[:, particles.start - mine.start : particles.stop - mine.start][rows]
    return shard[:, particles - mine.start][rows]
