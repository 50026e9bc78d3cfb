"""The M particles of a run at one time, in low rank (`State`) or in full order (`FullState`).

X is d×M, with a column of d unknowns for each particle. In low rank X = offset + UᵀY, where the k
rows of U are an orthonormal basis, and Y holds the particles' coordinates in that basis.

Each MPI process holds n of the particles. In low rank it also holds a slab of U, that is, its share
of the d columns. A method that takes a `Team` (the processes) must be called by all of them, unless
it is marked local, which means that it sends no message. An argument `particles` is M.

`scale` is the model's optional unit for each unknown. A low-rank ensemble holds X / scale, so that
its truncation does not depend on units. A full-order ensemble holds X itself.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from ..algebra.qr import local_qr, principal_axes, triangular_factor
from ..algebra.tall import tall_product
from ..algebra.wide import Stack, add_powers, product
from ..arrays import Array, squared_norms, tile_width, tiles
from ..costs import L2_TILE, SHORTEST_ROW
from ..keyed import Purpose, generator
from ..parallel.team import Team
from .moments import Moments, measure
from .readout import Readout
from .units import add_offset, over_scale, times_scale

# Three things: the particles minus their mean, as rows, in cache-sized blocks with their ranges;
# the variance of each column of those blocks; and a reference variance, against which a column
# counts as weak (their sum in low rank, their mean in full order).
Deviations = tuple[Iterator[tuple[slice, Array]], Array, float]


class Ensemble(ABC):
    """What the time loop, the error measurement and the output need of either form."""

    low_rank: ClassVar[bool]
    discarded: float = 0.0  # the share of the variance that truncations have removed so far

    @property
    @abstractmethod
    def rank(self) -> int:
        """k in low rank, and d in full order."""

    @property
    @abstractmethod
    def columns(self) -> Array:
        """A column for each of this process's particles: Y in low rank, and X in full order."""

    @abstractmethod
    def with_columns(self, team: Team, columns: Array, particles: int) -> Self:
        """Replace the `columns`, and measure the moments of the new ones."""

    @abstractmethod
    def pick(self, team: Team, particles: int, indices: Any) -> Array:
        """The particles with these global indices, as the columns of an array on every process."""

    @abstractmethod
    def mean_and_variance(self, team: Team) -> tuple[Array, Array]:
        """The mean and the variance of every unknown. The variance has the divisor M."""

    @abstractmethod
    def total_variance(self, team: Team, scale: Array | None) -> float:
        """The trace of the covariance of X."""

    @abstractmethod
    def variance_and_size(self, scale: Array | None) -> tuple[float, float]:
        """The trace of the covariance and the squared norm of the mean, both of X / scale."""

    @abstractmethod
    def deviations(self, team: Team, scale: Array | None) -> Deviations:
        """This process's particles of X / scale minus the mean.

        In low rank they are given along the principal axes of the covariance.
        """

    @abstractmethod
    def outputs(self, team: Team, whole: Readout, of_slab: Readout) -> tuple[Array, Array, Array]:
        """The outputs C x of this process's particles, and their mean and standard deviation.

        `whole` applies the output matrix C, and `of_slab` this process's share of its columns. In
        full order the standard deviation is only an upper bound.
        """

    def in_model_units(self, team: Team, scale: Array | None) -> Self:
        """The ensemble of X itself. In low rank its U is then no longer orthonormal. Local."""
        return self

    def padded(self, team: Team, rank: int, seed: int) -> Self:
        """The same particles, with random orthonormal rows added to U until it has `rank` rows."""
        return self


@dataclass(frozen=True)
class State(Ensemble):
    """X = offset + Uᵀ Y. A process holds its slab of U, k×d, and its n columns of Y, k×n."""

    dimension: int
    U: Array
    Y: Array
    moments: Moments  # of Y, over all particles
    offset: Array | None = None  # all d entries; only some formulations have one
    discarded: float = 0.0

    low_rank = True

    @property
    def rank(self) -> int:
        return len(self.U)

    @property
    def columns(self) -> Array:
        return self.Y

    @property
    def has_offset(self) -> bool:
        return self.offset is not None

    @property
    def offset_size(self) -> float:
        """The squared norm of the offset."""
        return 0.0 if self.offset is None else float(self.offset @ self.offset)

    @property
    def rows(self) -> int:
        """The number of rows of U, with the offset counted as one more."""
        return self.rank + self.has_offset

    def with_offset(self, team: Team, rows: int = 0) -> Array:
        """The slab of U with the offset as a last row, so that X = with_offsetᵀ [Y; 1]. Local.

        Without an offset that row is left out, or is 0 if `rows` = k + 1 asks for it.
        """
        if max(rows, self.rows) == self.rank:
            return self.U
        mine = team.share(self.dimension)
        return np.vstack([self.U, add_offset(np.zeros(self.U.shape[1]), self.offset, mine)])

    def entries(self, team: Team, Y: Array) -> Array:
        """The slab of the particles that have the coordinates Y, one particle to a row. Local."""
        return add_offset(Y.T @ self.U, self.offset, team.share(self.dimension))

    def whole(self, team: Team) -> "Basis":
        """Gather all of U on every process."""
        return Basis(team.join(self.U, self.dimension), self.offset)

    def with_empty_rows(self, rows: Array) -> Self:
        """Append the slab `rows` to U, with the coordinates 0, so that X does not change."""

        def longer(array: Array) -> Array:
            return np.concatenate([array, np.zeros((len(rows), *array.shape[1:]))])

        moments = Moments(longer(self.moments.mean), longer(self.moments.root))
        return replace(self, U=np.vstack([self.U, rows]), Y=longer(self.Y), moments=moments)

    def mean_square_gaps(self, team: Team, Y: Array, slab: Array, weights: Array) -> Array:
        """Compare the particles that have the coordinates Y with the rows of `slab`. Local.

        Returns, for each unknown of the slab, the weighted sum of the squared differences.
        """
        gaps, first = np.empty(slab.shape[1]), team.share(self.dimension).start
        for span in tiles(len(gaps), tile_width(len(slab), L2_TILE, SHORTEST_ROW)):
            gap = product(Y.T, self.U[:, span], len(gaps))
            gap -= slab[:, span]
            add_offset(gap, self.offset, slice(first + span.start, first + span.stop))
            gaps[span] = weights @ np.square(gap, out=gap)
        return gaps

    def with_columns(self, team: Team, columns: Array, particles: int) -> Self:
        moments = measure(team, Stack([columns]), particles, self.moments.mean)
        return replace(self, Y=columns, moments=moments)

    def pick(self, team: Team, particles: int, indices: Any) -> Array:
        Y = team.pick(self.Y, particles, indices)
        if len(indices) > self.rank:  # U is the smaller message
            return self.whole(team).rebuild(Y)
        return team.join(self.entries(team, Y), self.dimension).T

    def mean_and_variance(self, team: Team) -> tuple[Array, Array]:
        root = triangular_factor(self.moments.root.T)
        slab = np.empty((2, self.U.shape[1]))
        slab[0] = self.entries(team, self.moments.mean[:, None])[0]
        for span in tiles(slab.shape[1], tile_width(self.rank)):
            slab[1, span] = squared_norms((root @ self.U[:, span]).T)
        mean, variance = team.join(slab, self.dimension)
        return mean, variance

    def total_variance(self, team: Team, scale: Array | None) -> float:
        if scale is None:  # U is orthonormal
            return self.moments.variance
        root = triangular_factor(self.moments.root.T) @ self.in_model_units(team, scale).U
        return float(team.sum(np.vdot(root, root))[0])

    def variance_and_size(self, scale: Array | None) -> tuple[float, float]:
        mean = self.moments.mean
        return self.moments.variance, float(mean @ mean) + self.offset_size

    def deviations(self, team: Team, scale: Array | None) -> Deviations:
        axes, values = team.decide(principal_axes, self.moments.root)
        spans = tiles(self.Y.shape[1], tile_width(self.rank))
        found = ((span, (self.Y[:, span].T - self.moments.mean) @ axes.T) for span in spans)
        return found, values**2, self.moments.variance

    def outputs(self, team: Team, whole: Readout, of_slab: Readout) -> tuple[Array, Array, Array]:
        (weights,) = team.sum(of_slab(self.U))
        shift = np.zeros(len(weights)) if self.offset is None else whole(self.offset[None])[:, 0]
        values = add_offset((weights @ self.Y).T, shift).T
        spread = np.linalg.norm(weights @ self.moments.root, axis=1)
        return values, weights @ self.moments.mean + shift, spread

    def in_model_units(self, team: Team, scale: Array | None) -> Self:
        offset = None if self.offset is None else times_scale(self.offset, scale)
        U = times_scale(self.U, scale, team.share(self.dimension))
        return replace(self, U=U, offset=offset)

    def padded(self, team: Team, rank: int, seed: int) -> Self:
        if self.rank >= rank:
            return self
        U = self.whole(team).U
        rows = generator(seed, Purpose.FILL, 1).standard_normal((rank - self.rank, self.dimension))
        for _ in range(2):  # one pass of Gram-Schmidt does not reach round-off
            rows = local_qr(rows - rows @ U.T @ U).rows()
        return self.with_empty_rows(rows[:, team.share(self.dimension)])


@dataclass(frozen=True)
class Basis:
    """All d columns of U, and the offset, for a process that has to form its particles."""

    U: Array
    offset: Array | None

    def rebuild(self, Y: Array) -> Array:
        """The d×n particles that have the coordinates Y."""
        return add_offset((self.U.T @ Y).T, self.offset).T

    def rebuild_tile(self, Y: Array) -> Array:
        """Like `rebuild`, but faster for many calls with few columns: it caches a copy of Uᵀ."""
        return add_offset(tall_product(self._transposed, np.ascontiguousarray(Y)).T, self.offset).T

    @cached_property
    def _transposed(self) -> Array:
        return np.ascontiguousarray(self.U.T)

    def with_offset(self, rows: int) -> Array:
        """U, and if `rows` is k + 1, the offset as a last row, which is 0 if there is none."""
        if rows == len(self.U):
            return self.U
        return np.vstack([self.U, add_offset(np.zeros(self.U.shape[1]), self.offset)])


@dataclass(frozen=True)
class FullState(Ensemble):
    """This process's particles, one to a row (n×d), which is how the linear solvers want them."""

    rows: Array
    mean: Array
    variance: Array

    low_rank = False

    @classmethod
    def of(cls, team: Team, rows: Array, particles: int) -> Self:
        """Build the state from this process's `rows`, and measure the moments over all."""
        sums = PowerSums(rows.shape[1])
        for span in tiles(len(rows), tile_width(rows.shape[1])):
            sums.add(rows[span])
        return cls(rows, *sums.mean_and_variance(team, particles))

    @property
    def rank(self) -> int:
        return len(self.mean)

    @property
    def columns(self) -> Array:
        return self.rows.T

    def with_columns(self, team: Team, columns: Array, particles: int) -> Self:
        return self.of(team, np.ascontiguousarray(columns.T), particles)

    def pick(self, team: Team, particles: int, indices: Any) -> Array:
        return team.pick(self.columns, particles, indices)

    def mean_and_variance(self, team: Team) -> tuple[Array, Array]:
        return self.mean, self.variance

    def total_variance(self, team: Team, scale: Array | None) -> float:
        return float(self.variance.sum())

    def _scaled_variances(self, scale: Array | None) -> Array:
        return over_scale(over_scale(self.variance, scale), scale)

    def variance_and_size(self, scale: Array | None) -> tuple[float, float]:
        mean = over_scale(self.mean, scale)
        return float(self._scaled_variances(scale).sum()), float(mean @ mean)

    def deviations(self, team: Team, scale: Array | None) -> Deviations:
        variances = self._scaled_variances(scale)
        spans = tiles(len(self.rows), tile_width(self.rank))
        found = ((span, over_scale(self.rows[span] - self.mean, scale)) for span in spans)
        return found, variances, float(variances.mean())

    def outputs(self, team: Team, whole: Readout, of_slab: Readout) -> tuple[Array, Array, Array]:
        spread = whole.bound(np.sqrt(self.variance)[None])
        return whole(self.rows), whole(self.mean[None])[:, 0], spread


class PowerSums:
    """The mean and the variance of particles that arrive as rows, a few at a time.

    Each process sums x − c and (x − c)², where c is its own first particle. With another c, such as
    the last step's mean, round-off would pass for a variance where the particles have next to none.
    """

    def __init__(self, dimension: int) -> None:
        self._centre, self._count = np.zeros(dimension), 0
        self._sums = np.zeros((2, dimension))

    def add(self, rows: Array) -> None:
        if not self._count:
            self._centre = rows[0].copy()
        self._count += len(rows)
        add_powers(rows, self._centre, self._sums)

    def mean_and_variance(self, team: Team, particles: int) -> tuple[Array, Array]:
        (first, second), count = self._sums, self._count
        shift = first / max(1, count)
        own_mean = self._centre + shift
        (mean,) = team.sum(count / particles * own_mean)
        between = count * np.square(own_mean - mean) if count else 0.0
        (squares,) = team.sum(np.maximum(second - first * shift, 0.0) + between)
        return mean, squares / particles
