"""The law of the initial state, from which any MPI process can draw any number of particles.

Given particles, and those of an earlier run, are drawn with replacement. All states here are
X / scale, if the model has a scale. The state has d unknowns, and U is a k×d basis. `random` is a
new generator; the same generator always gives the same particles. A method marked collective must
be called by all processes, and the others send no message.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg as la
from numpy.random import Generator

from ..base import checks
from ..base.arrays import Array, Indices, Matrix, apply, dense, length, tile_width, tiles
from ..base.costs import LARGE_TILE, SOLVE_TILE
from ..base.errors import InputError
from ..base.keyed import Purpose, generator, standard_normals
from ..base.memory import require_memory
from ..base.parallel.team import Team
from ..base.state.units import over_scale
from ..integrators.earlier_state import EarlierState
from ..models.calls import Parameters, last_argument
from ..models.initial import Initial, Sampler
from ..models.parameters import Drawn, Given
from ..models.starts import Source, block_width

# Gives some rows for each of n new particles that have these parameters
Draw = Callable[[Generator, int, Parameters], Array]
Which = Indices | slice
# Given particles with up to this many entries are held in memory, and more are read as needed.
_MAX_HELD_ENTRIES = 1 << 24
_ROWS_PER_RANK = 16  # random rows of a sampler's result from which its coordinates are fitted


class Law(ABC):
    is_point = False  # whether all particles start alike
    entries = 0  # how many numbers `coordinates` handles for a particle, besides its result

    @abstractmethod
    def particles(
        self, random: Generator, count: int, p: Parameters = None, which: Which = slice(None)
    ) -> Array:
        """Draw `count` particles, and return the columns `which` of them."""

    @abstractmethod
    def coordinates(self, team: Team, U: Array) -> Draw:
        """Return a function that draws as `particles` does, and gives about U X. Collective."""


@dataclass
class _Affine(Law):
    """X = mean + factor ξ, where `draw` gives ξ."""

    mean: Array
    factor: Matrix
    draw: Callable[[Generator, int], Array]

    def __post_init__(self) -> None:
        self.entries = self.factor.shape[1]
        self.is_point = not self.entries

    def particles(
        self, random: Generator, count: int, p: Parameters = None, which: Which = slice(None)
    ) -> Array:
        return self.mean[:, None] + self.factor @ self.draw(random, count)[:, which]

    def coordinates(self, team: Team, U: Array) -> Draw:
        mean, factor = U @ self.mean, apply(self.factor.T, U)
        return lambda random, count, p: mean[:, None] + factor @ self.draw(random, count)


@dataclass
class _Sampled(Law):
    """The law of the user's sampler, which is called for a cache-sized tile at a time."""

    sampler: Sampler
    dimension: int
    scale: Array | None
    takes_p: bool

    def __post_init__(self) -> None:
        self.entries = self.dimension

    def _tiles(self, random: Generator, count: int, p: Parameters) -> Iterator[tuple[slice, Array]]:
        # A sampler may mistake a single particle for a vector, so it is asked for at least two.
        for span in tiles(count, tile_width(self.dimension, SOLVE_TILE, least=2)):
            shape = self.dimension, max(2, length(span))
            own = None if p is None else p[:, span.start + np.arange(shape[1]) % length(span)]
            drawn = self.sampler.function(random, shape[1], *last_argument(self.takes_p, own))
            if np.shape(drawn) != shape:
                wanted = f"(d, n) = {shape}"
                raise checks.wrong_shape("the initial sampler's result", np.shape(drawn), wanted)
            yield span, np.asarray(dense(drawn) if hasattr(drawn, "toarray") else drawn)

    def particles(
        self, random: Generator, count: int, p: Parameters = None, which: Which = slice(None)
    ) -> Array:
        wanted = np.arange(count)[which]
        rows = np.empty((len(wanted), self.dimension))
        for span, X in self._tiles(random, count, p):
            here = (wanted >= span.start) & (wanted < span.stop)
            if here.any():
                X = checks.floats("the initial sampler's result", X, copy=False)
                rows[here] = X[:, wanted[here] - span.start].T
        return over_scale(rows, self.scale).T

    def coordinates(self, team: Team, U: Array) -> Draw:
        # To read all d rows of a sample would add a third to its time. A least-squares fit on a
        # few rows is exact for a particle in the span of U, and nearly as good for another.
        rows, inverse = team.decide(_fit_on_rows, U)
        weights = over_scale(inverse, self.scale, rows)
        return lambda random, count, p: (
            weights
            @ np.hstack([X[rows, : length(span)] for span, X in self._tiles(random, count, p)])
        )


def _fit_on_rows(U: Array) -> tuple[Any, Array]:
    """Return some of the d rows of X, and the matrix that maps them to about U X."""
    (k, d), count = U.shape, _ROWS_PER_RANK * len(U)
    if 4 * count > d:
        return slice(None), U
    # Weights break ties between the pivots, which round-off would otherwise do.
    random = generator(0, Purpose.ROWS)
    pivots = la.qr(U * random.uniform(1, 1.01, d), mode="r", pivoting=True)[1][:k]
    rows = np.union1d(pivots, random.choice(d, count, replace=False))
    return rows, np.linalg.pinv(U[:, rows].T)


@dataclass
class _Given(Law):
    """One of `size` given particles. `held` has them all, or else `source` reads them."""

    source: Source
    size: int
    held: Array | None

    def particles(
        self, random: Generator, count: int, p: Parameters = None, which: Which = slice(None)
    ) -> Array:
        chosen = random.integers(self.size, size=count)[which]
        if self.held is not None:
            return self.held[:, chosen]
        return np.hstack([self.source(slice(j, j + 1)) for j in chosen.tolist()])

    def coordinates(self, team: Team, U: Array) -> Draw:
        table = _of_all(team, self.source, self.size, U.shape[1], U)
        return lambda random, count, p: table[:, random.integers(self.size, size=count)]


def _of_all(team: Team, source: Source, size: int, d: int, U: Array | None = None) -> Array:
    """Return all given particles X, or U X, on every process. Each reads its share. Collective."""
    mine = team.share(size)

    def read() -> Array:
        rows = np.empty((d if U is None else len(U), length(mine)))
        for span in tiles(length(mine), max(1, LARGE_TILE // d)):
            X = source(slice(mine.start + span.start, mine.start + span.stop))
            rows[:, span] = X if U is None else U @ X
        return rows

    return team.join(team.each(read), size)


def parameter_sampler(team: Team, initial: Initial) -> Drawn | None:
    """Return the parameters' law as a sampler. Given ones are drawn with replacement. Collective.

    If the particles are given too, the sampler has the `purpose` of the start. With the start's
    generator it then picks the same indices as the law of the start does.
    """
    law = initial.parameters
    if not isinstance(law, Given):
        assert law is None or isinstance(law, Drawn)
        return law
    held = _of_all(team, law.read, law.size, law.count)
    sampler = Drawn(lambda random, count: held[:, random.integers(law.size, size=count)], law.count)
    if initial.particles is not None:
        sampler.purpose, sampler.width = Purpose.START, block_width(initial.dimension)
    return sampler


def law_of(team: Team, initial: Initial) -> Law:
    """Return the law of a model's initial state. Collective."""
    start, d, size = initial.start, initial.dimension, initial.particles
    if (parts := initial.gaussian()) is not None:
        rows = parts[1].shape[1]
        return _Affine(*parts, lambda rng, n: standard_normals(rng, rows * n).reshape(rows, n))
    if isinstance(start, Sampler):
        return _Sampled(start, d, initial.scale, initial.takes_p)
    if size is None:
        raise InputError("the initial state is of an unknown kind: give an array or a sampler")
    is_held = d * size <= _MAX_HELD_ENTRIES
    if isinstance(start, EarlierState):
        start.require(team)
        if (state := start.factors(team)) is not None:
            U, Y = team.join(state.with_offset(team, state.rank + 1), d), team.join(state.Y, size)
            U = over_scale(U, initial.scale)
            return _Affine(U[-1], U[:-1].T, lambda rng, n: Y[:, rng.integers(size, size=n)])
        # In a `Result`, a process can read only its own particles.
        is_held |= start.folder is None
    source = initial.source(size, 0)
    if is_held:
        fix = "store that run, and start from open_run(folder)[-1]"
        team.each(require_memory, "a copy of the initial particles", 8 * d * size, fix)
    return _Given(source, size, _of_all(team, source, size, d) if is_held else None)
