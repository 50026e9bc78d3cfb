"""The particles at one time, in low rank or in full order. Local unless marked."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..algebra.qr import triangular_factor
from ..arrays import Array, length, squared_norms, tile_width, tiles
from ..parallel.team import Team
from .moments import Moments


@dataclass(frozen=True)
class Past:
    """The last step's drift, L⁻¹ f dt = Fᵀ Z, which a step of order 2 reads."""

    dt: float
    slab: Array  # of F, p×d
    Z: Array  # p×n
    mean: Array  # E[Z]


@dataclass(frozen=True)
class State:
    """X = offset + Uᵀ Y. A process holds its slab of U, k×d, and its n particles of Y, k×n."""

    dimension: int
    U: Array
    Y: Array
    moments: Moments  # of Y, over all particles
    offset: Array | None = None  # whole, if the formulation has one
    discarded: float = 0.0  # the share of variance lost so far
    past: Past | None = None

    @property
    def rank(self) -> int:
        return len(self.U)

    @property
    def offset_size(self) -> float:
        """Its squared norm."""
        return 0.0 if self.offset is None else float(self.offset @ self.offset)

    @property
    def rows(self) -> int:
        """Of U with the offset."""
        return self.rank + (self.offset is not None)

    def with_offset(self, team: Team, rows: int = 0) -> Array:
        """The slab of U, and the offset as one more row: X = with_offsetᵀ with_ones(Y).

        If there is no offset, and `rows` asks for it, that row is 0.
        """
        if max(rows, self.rows) == self.rank:
            return self.U
        mine = team.share(self.dimension)
        return np.vstack(
            [self.U, np.zeros(length(mine)) if self.offset is None else self.offset[mine]]
        )

    def with_ones(self, Y: Array, rows: int = 0) -> Array:
        return Y if max(rows, self.rows) == self.rank else np.vstack([Y, np.ones(Y.shape[1])])

    def entries(self, team: Team, Y: Array) -> Array:
        """The slab of the particles that have these coordinates, one to a row."""
        slab = Y.T @ self.U
        if self.offset is not None:
            slab += self.offset[team.share(self.dimension)]
        return slab

    def whole(self, team: Team) -> "Basis":
        """Collective."""
        return Basis(team.join(self.U, self.dimension), self.offset)


@dataclass(frozen=True)
class Basis:
    """All of U, for a process that has to form its particles."""

    U: Array
    offset: Array | None

    def rebuild(self, Y: Array) -> Array:
        """The d×n particles that have these coordinates."""
        X = self.U.T @ Y
        if self.offset is not None:
            X += self.offset[:, None]
        return X

    def with_offset(self, rows: int) -> Array:
        """As that of a `State`."""
        if rows == len(self.U):
            return self.U
        return np.vstack(
            [self.U, np.zeros(self.U.shape[1]) if self.offset is None else self.offset]
        )


@dataclass(frozen=True)
class FullPast:
    """The last step's f dt, before L⁻¹, for particles that are held in full."""

    dt: float
    rows: Array


@dataclass(frozen=True)
class FullState:
    """This process's particles, one to a row (n×d), which is how the solvers want them."""

    rows: Array
    mean: Array
    variance: Array
    past: FullPast | None = None

    @property
    def rank(self) -> int:
        return len(self.mean)


AnyState = State | FullState


def pick(team: Team, state: AnyState, particles: int, indices: Any) -> Array:
    """These of all the particles, d×n, on every process. Collective."""
    if isinstance(state, FullState):
        return team.pick(state.rows.T, particles, indices)
    Y = team.pick(state.Y, particles, indices)
    if len(indices) > state.rank:
        return state.whole(team).rebuild(Y)
    return team.join(state.entries(team, Y), state.dimension).T


def in_units(team: Team, state: AnyState, scale: Array | None) -> AnyState:
    """The state of X, from that of X / scale. Its U is no longer orthonormal."""
    if scale is None or isinstance(state, FullState):
        return state
    offset = None if state.offset is None else state.offset * scale
    return replace(state, U=state.U * scale[team.share(len(scale))], offset=offset, past=None)


def mean_and_variance(team: Team, state: AnyState) -> tuple[Array, Array]:
    """Of every unknown, with divisor M. Collective."""
    if isinstance(state, FullState):
        return state.mean, state.variance
    root = triangular_factor(state.moments.root.T)
    slab = np.empty((2, state.U.shape[1]))
    slab[0] = state.entries(team, state.moments.mean[:, None])[0]
    for span in tiles(slab.shape[1], tile_width(state.rank)):
        slab[1, span] = squared_norms((root @ state.U[:, span]).T)
    mean, variance = team.join(slab, state.dimension)
    return mean, variance
