"""The particles at one time, in low rank or in full order. Local unless marked."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..algebra.qr import triangular_factor
from ..arrays import Array, squared_norms
from ..parallel.team import Team
from .moments import Moments


@dataclass(frozen=True)
class State:
    """X = offset + Uᵀ Y. U (k×d) is whole on every process; Y (k×n) holds its n particles."""

    U: Array
    Y: Array
    moments: Moments  # of Y, over all particles
    offset: Array | None = None  # if the formulation has one
    discarded: float = 0.0  # the share of variance lost so far

    @property
    def rank(self) -> int:
        return len(self.U)

    @property
    def offset_size(self) -> float:
        """Its squared norm."""
        return 0.0 if self.offset is None else float(self.offset @ self.offset)

    def rebuild(self, Y: Array) -> Array:
        """The d×n particles that have these coordinates."""
        X = self.U.T @ Y
        if self.offset is not None:
            X += self.offset[:, None]
        return X

    def with_offset(self) -> Array:
        """U, with the offset as one more row if there is one: X = with_offset()ᵀ with_ones(Y)."""
        return self.U if self.offset is None else np.vstack([self.U, self.offset])

    def with_ones(self, Y: Array) -> Array:
        return Y if self.offset is None else np.vstack([Y, np.ones(Y.shape[1])])


@dataclass(frozen=True)
class FullState:
    """This process's particles, one to a row (n×d), which is how the solvers want them."""

    rows: Array
    mean: Array
    variance: Array


AnyState = State | FullState


def pick(team: Team, state: AnyState, particles: int, indices: Any) -> Array:
    """These of all the particles, d×n, on every process. Collective."""
    if isinstance(state, FullState):
        return team.pick(state.rows.T, particles, indices)
    return state.rebuild(team.pick(state.Y, particles, indices))


def in_units(state: AnyState, scale: Array | None) -> AnyState:
    """The state of X, from that of X / scale. Its U is no longer orthonormal."""
    if scale is None or isinstance(state, FullState):
        return state
    offset = None if state.offset is None else state.offset * scale
    return replace(state, U=state.U * scale, offset=offset)


def mean_and_variance(state: AnyState) -> tuple[Array, Array]:
    """Of every unknown, with divisor M."""
    if isinstance(state, FullState):
        return state.mean, state.variance
    mean = state.rebuild(state.moments.mean[:, None])[:, 0]
    root = triangular_factor(state.moments.root.T).T
    return mean, squared_norms(state.U.T @ root)
