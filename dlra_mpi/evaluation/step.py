"""A low-rank state, and the data of one time step."""

from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..base.arrays import Array, Indices, length
from ..base.keyed import Increments
from ..base.moments import Moments
from ..base.team import Team
from ..models.calculus import Correction
from ..models.drift import call
from ..models.rules import Rule
from ..models.sde import SDE

_WHOLE_SHARD = 64  # up to this many noises, a process keeps all its increments of a step


@dataclass(frozen=True)
class State:
    """X = offset + Uᵀ Y. U (k×d) is whole on every process; Y (k×n) holds its n particles."""

    U: Array
    Y: Array
    moments: Moments  # of Y, over all particles
    offset: Array | None = None  # three-term only
    discarded: float = 0.0  # the share of variance lost so far

    @property
    def rank(self) -> int:
        return len(self.U)

    @property
    def offset_size(self) -> float:
        """Its squared norm."""
        return 0.0 if self.offset is None else float(self.offset @ self.offset)

    def rebuild(self, Y: Array) -> Array:
        """The d×n particles that have these coordinates. Local."""
        X = self.U.T @ Y
        if self.offset is not None:
            X += self.offset[:, None]
        return X

    def with_offset(self) -> Array:
        """U, with the offset as one more row if there is one."""
        return self.U if self.offset is None else np.vstack([self.U, self.offset])


@dataclass
class Step:
    """The step from time t to t + dt. `index` counts from 0 and keys its random numbers.

    With `substeps` above 1 this is one of them, and `index` and dt are those of the substeps.
    """

    team: Team
    sde: SDE
    rule: Rule
    particles: int
    seed: int
    index: int
    t: float
    dt: float
    cache: dict[str, Any] = field(default_factory=dict)  # shared by the steps of one length
    events: Counter[str] = field(default_factory=Counter)  # counted for the summary
    substeps: int = 1

    @cached_property
    def mine(self) -> slice:
        return self.team.share(self.particles)

    @cached_property
    def _normals(self) -> Increments:
        count = self.sde._noises
        return Increments(self.seed, self.index, self.substeps, count, self.particles, self.dt)

    @cached_property
    def _shard(self) -> Array:
        return self._normals.span(self.mine)

    def dW(self, span: slice | None = None) -> Array:
        """The Brownian increments, m×n, of a range of this process's particles. Local."""
        span = span or slice(0, length(self.mine))
        with self.team.clock("noise"):
            if self.sde._noises <= _WHOLE_SHARD:
                return self._shard[:, span]
            first = self.mine.start
            return self._normals.span(slice(first + span.start, first + span.stop))

    def dW_of(self, particles: Indices, wanted: slice = slice(None)) -> Array:
        """The increments of chosen particles, by global index, or this process's `wanted` part
        of them. Collective."""
        if self.sde._noises <= _WHOLE_SHARD:
            return self.team.pick(self.dW(), self.particles, particles)[:, wanted]
        with self.team.clock("noise"):
            return self._normals.at(particles[wanted])

    def increment(self, X: Array, dW: Array, correction: Correction) -> Array | None:
        """f dt + b ΔW on a d×n block, before L⁻¹; None if the model has neither. Local."""
        sde, dt = self.sde, self.dt
        # Each result is used up at once: the user's functions may all return one work array.
        parts = [] if sde.drift is None else [call("the drift", sde.drift, self.t, X) * dt]
        if self.rule.in_drift is not None:
            parts.append((self.rule.in_drift @ X) * dt)
        if sde.noise is not None:
            values = sde.noise._evaluate(self.t, X)
            parts.insert(0, sde.noise._increment(values, dW))
            if correction:
                parts.append(correction.drift(self.t, X, values) * dt)
        for part in parts[1:]:
            parts[0] += part
        return parts[0] if parts else None

    def solve(self, vectors: Array, transposed: bool = False) -> Array:
        """L⁻¹ or L⁻ᵀ on rows that this process holds in full. Local."""
        with self.team.clock("solves"):
            return self.rule.solve(vectors, transposed)

    def solve_whole(self, whole: Array) -> Array:
        """The slab of L⁻¹ v for rows that every process holds; each solves a share. Collective."""
        team = self.team
        if not self.rule.solves:
            return whole[:, team.share(self.sde.dimension)]
        return team.to_slab(self.solve(whole[team.share(len(whole))]), len(whole))

    def solve_slab(self, slab: Array, transposed: bool = False) -> Array:
        """The slab of L⁻¹ v or L⁻ᵀ v, from the slab of v. Collective."""
        if not self.rule.solves:
            return slab
        vectors = self.team.to_vectors(slab, self.sde.dimension)
        return self.team.to_slab(self.solve(vectors, transposed), len(slab))

    def adjoint(self, slab: Array) -> Array:
        """The whole W with W z = V L⁻¹ z, so that no particle needs a solve. Collective."""
        return self.team.join(self.solve_slab(slab, transposed=True), self.sde.dimension)
