"""The data of one time step: its time, its noise, its terms and its solves."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..base.arrays import Array, Indices, length
from ..base.keyed import Increments
from ..base.parallel.team import Team
from ..base.state.ensemble import State
from ..models.linear.rules import Rule
from ..models.model import Model
from ..models.operators import Operator
from ..models.terms.drift import LinearDrift
from ..models.terms.protocol import Block, ModelTerm, Stage, evaluate

_KEPT_NOISES = 64  # up to this many, a process keeps all its increments of a step


@dataclass
class Reused:
    """What the steps of one length work out once."""

    solved: dict[str, Array] = field(default_factory=dict)  # the slab of L⁻¹B, by the term's name
    lots: dict[int, Array] = field(default_factory=dict)  # see `telling_rows`


@dataclass
class Step:
    """The step from time t to t + dt. `index` counts from 0 and keys its random numbers.

    With `substeps` above 1 this is one of them, and `index` and dt are those of the substeps.
    """

    team: Team
    model: Model
    rule: Rule
    particles: int
    seed: int
    index: int
    t: float
    dt: float
    reused: Reused = field(default_factory=Reused)
    events: Counter[str] = field(default_factory=Counter)  # counted for the summary
    substeps: int = 1

    @cached_property
    def mine(self) -> slice:
        return self.team.share(self.particles)

    @cached_property
    def _normals(self) -> Increments:
        count = self.model.noises
        return Increments(self.seed, self.index, self.substeps, count, self.particles, self.dt)

    @cached_property
    def _shard(self) -> Array:
        return self._normals.span(self.mine)

    def dW(self, span: slice | None = None) -> Array:
        """The Brownian increments, m×n, of a range of this process's particles. Local."""
        span = span or slice(0, length(self.mine))
        with self.team.clock("noise"):
            if self.model.noises <= _KEPT_NOISES:
                return self._shard[:, span]
            first = self.mine.start
            return self._normals.span(slice(first + span.start, first + span.stop))

    def dW_of(self, particles: Indices, wanted: slice = slice(None)) -> Array:
        """The increments of chosen particles, by global index, or this process's `wanted` part
        of them. Collective."""
        if self.model.noises <= _KEPT_NOISES:
            return self.team.pick(self.dW(), self.particles, particles)[:, wanted]
        with self.team.clock("noise"):
            return self._normals.at(particles[wanted])

    @cached_property
    def _terms(self) -> list[ModelTerm]:
        A = self.rule.in_drift
        return self.model.terms if A is None else [LinearDrift(A), *self.model.terms]

    def stage(self, full: float = 0.0, outside: float = 0.0, U: Array | None = None) -> Stage:
        """The start of the step, with the Itô drift plus these weights of a `Correction`. Local."""
        return Stage(self.t, self.dt, self.model.correction(self.dt, full, outside, U))

    def increment(self, stage: Stage, X: Array, dW: Array) -> Array | None:
        """f dt + b ΔW on a d×n block, before L⁻¹; None if the model has neither. Local."""
        return evaluate(self._terms, stage, X, dW).increment(self.dt)

    def blocks(self, stage: Stage, state: State) -> list[Block]:
        """The same in thin factors, for the terms that are affine. Local."""
        return [block for term in self._terms for block in term.blocks(stage, state)]

    def solve(self, vectors: Array, transposed: bool = False) -> Array:
        """L⁻¹ or L⁻ᵀ on rows that this process holds in full. Local."""
        with self.team.clock("solves"):
            return self.rule.solve(vectors, transposed)

    def solve_whole(self, whole: Array) -> Array:
        """The slab of L⁻¹ v for rows that every process holds. Collective."""
        return self._shared_out(self.rule.solve if self.rule.solves else None, whole)

    def propagate(self, whole: Array) -> Array:
        """The slab of S v for rows that every process holds. Collective."""
        return self._shared_out(self.rule.advance if self.rule.propagates else None, whole)

    def _shared_out(self, work: Callable[[Array], Array] | None, whole: Array) -> Array:
        team, count = self.team, len(whole)
        if work is None:
            return whole[:, team.share(self.model.dimension)]
        order, back = self._dealt(count)
        mine = team.share(count) if isinstance(order, slice) else order[team.share(count)]
        with team.clock("solves"):
            vectors = work(whole[mine])
        return team.to_slab(vectors, count)[back]

    def solve_slab(
        self, slab: Array, transposed: bool = False, first: Operator | None = None
    ) -> Array:
        """The slab of L⁻¹ v or L⁻ᵀ v, from that of v, or of a w with v = first w. Collective."""
        if not self.rule.solves and first is None:
            return slab
        team, (order, back) = self.team, self._dealt(len(slab))
        vectors = team.to_vectors(slab[order], first.shape[1] if first else self.model.dimension)
        vectors = vectors if first is None else first.of_rows(vectors)
        return team.to_slab(self.solve(vectors, transposed), len(slab))[back]

    def _dealt(self, count: int) -> tuple[Any, Any]:
        """An order in which to share out rows, and its inverse.

        The last rows of a basis are the roughest, and take an iteration longest. So they go round.
        """
        if self.team.size == 1 or self.rule.solver is None or not self.rule.solver.iterates:
            return slice(None), slice(None)
        order = np.argsort(np.arange(count) % self.team.size, kind="stable")
        return order, np.argsort(order)

    def adjoint(self, slab: Array) -> Array:
        """The whole W with W z = V L⁻¹ z, so that no particle needs a solve. Collective."""
        return self.team.join(self.solve_slab(slab, transposed=True), self.model.dimension)
