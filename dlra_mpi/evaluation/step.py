"""The data of one time step: its time, its noise, its terms and its solves."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..base.arrays import Array, Indices, length, tiles
from ..base.costs import SOLVE_TILE
from ..base.keyed import Increments
from ..base.parallel.questions import Answer
from ..base.parallel.team import Team
from ..base.state.ensemble import State
from ..base.times import time_after
from ..models.linear.rules import Rule
from ..models.model import Model
from ..models.operators import Operator
from ..models.terms.drift import LinearDrift
from ..models.terms.protocol import Batch, Block, ModelTerm, Stage, evaluate
from .chosen import Chosen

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
    substeps: int = 1
    order: int = 1
    predicts: bool = (
        False  # at order 2, without the last step's drift: take Heun's step, not Euler's
    )

    def __post_init__(self) -> None:
        model, A = self.model, self.rule.in_drift
        self.mine, self.columns = map(self.team.share, (self.particles, model.dimension))
        self.drifts = model.drifts if A is None else [LinearDrift(A), *model.drifts]
        self.terms = [*self.drifts, *model.noise_terms]
        self._noises = model.noises
        self._shard: list[Array] = []  # ΔW once it is drawn, for this step and its parts
        self._vectors: dict[int, tuple[State, Array]] = {}

    def only(self, terms: Sequence[ModelTerm]) -> "Step":
        """The part of the step that has these terms. Local."""
        part = copy.copy(self)
        part.terms = list(terms)
        return part

    @property
    def nonlinear(self) -> list[ModelTerm]:
        return [term for term in self.terms if not term.affine]

    @cached_property
    def _normals(self) -> Increments:
        count = self._noises
        return Increments(self.seed, self.index, self.substeps, count, self.particles, self.dt)

    def dW(self, span: slice | None = None) -> Array:
        """The Brownian increments, m×n, of a range of this process's particles. Local."""
        span, first = span or slice(0, length(self.mine)), self.mine.start
        if self._noises > _KEPT_NOISES:
            with self.team.clock("noise"):
                return self._normals.span(slice(first + span.start, first + span.stop))
        if not self._shard:
            with self.team.clock("noise"):
                self._shard.append(self._normals.span(self.mine))
        return self._shard[0][:, span]

    def batch(self, columns: Array, span: slice | None = None) -> Batch[Array]:
        """A range of this process's particles, or all, with these `columns` as states. Local."""
        span = span or slice(0, length(self.mine))
        return Batch(columns[:, span], self.dW(span), range(self.mine.start, self.mine.stop)[span])

    def _kept(self) -> Array:
        return self.dW() if self._noises <= _KEPT_NOISES else np.zeros((0, length(self.mine)))

    def local_places(self, indices: Indices) -> Indices:
        """The places among this process's particles of those global indices that it has. Local."""
        return indices[(indices >= self.mine.start) & (indices < self.mine.stop)] - self.mine.start

    def own(self, Y: Array, places: Indices) -> Chosen:
        """Those at these places among this process's particles. Local."""
        return Chosen(self.mine.start + places, Y[:, places], self._kept()[:, places])

    def ask_particles(self, Y: Array, indices: Indices) -> Answer[Chosen]:
        """Those with these global indices. Collective."""
        return self.team.ask_sum(partial(Chosen, indices), *self._summands(Y, indices))

    def pick(self, Y: Array, indices: Indices) -> Chosen:
        """The same at once, in one message. Collective."""
        return Chosen(indices, *self.team.sum(*self._summands(Y, indices)))

    def _summands(self, Y: Array, indices: Indices) -> list[Array]:
        return [self.team.columns(part, self.particles, indices) for part in (Y, self._kept())]

    def batch_of(self, particles: Chosen) -> Batch[Array]:
        """Chosen particles, with their coordinates as states. Local."""
        with self.team.clock("noise"):
            dW = (
                particles.kept
                if self._noises <= _KEPT_NOISES
                else self._normals.at(particles.indices)
            )
        return Batch(particles.Y, dW, particles.indices)

    def ask_about(self, state: State, Y: Array, decision: Callable[[Array], Any]) -> Answer[Any]:
        """What the leader makes of the d×n particles that have these coordinates. Collective."""
        slabs = [state.entries(self.team, Y).T]
        return self.team.ask(slabs, list.__add__, lambda slabs: decision(np.vstack(slabs)))

    def stage(self, full: float = 0.0, outside: float = 0.0, U: Array | None = None) -> Stage:
        """The start of the step, with the Itô drift plus these weights of a `Correction`. Local."""
        return Stage(self.t, self.dt, self.model.correction(self.dt, full, outside, U))

    def last_stage(self) -> Stage:
        """The end of the step, just before a forcing that switches there. Local."""
        end = time_after(self.t, self.dt, 1)
        return replace(self.stage(), t=end - 4 * math.ulp(max(abs(self.t), abs(end))))

    def increment(self, stage: Stage, batch: Batch[Array]) -> Array | None:
        """f dt + b ΔW on a d×n block, before L⁻¹; None if the model has neither. Local."""
        return evaluate(self.terms, stage, batch).increment(self.dt)

    def blocks(self, stage: Stage, state: State) -> list[Block]:
        """The same in thin factors, for the terms that are affine. Local."""
        return [block for term in self.terms for block in term.blocks(stage, state)]

    def vectors(self, state: State, rows: int) -> Array:
        """This process's vectors of `state.with_offset`. Collective."""
        if rows not in self._vectors or self._vectors[rows][0] is not state:
            slab = state.with_offset(self.team, rows)
            self._vectors[rows] = state, self.team.to_vectors(slab, state.dimension)
        return self._vectors[rows][1]

    def solve(self, vectors: Array, transposed: bool = False) -> Array:
        """L⁻¹ or L⁻ᵀ on rows that this process holds in full. Local."""
        with self.team.clock("solves"):
            return self.rule.solve(vectors, transposed) if len(vectors) else vectors

    def solve_whole(self, whole: Array) -> Array:
        """The slab of L⁻¹ v for rows that every process holds. Collective."""
        if not self.rule.solves:
            return whole[:, self.columns]
        team, (order, back) = self.team, self._dealt(len(whole))
        mine = team.share(len(whole))
        vectors = whole[mine if isinstance(order, slice) else order[mine]]
        return team.to_slab(self.solve(vectors), len(whole))[back]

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

    def propagate(self, slab: Array, count: int) -> None:
        """In place, S on the first `count` rows of a slab, and L⁻¹ on the rest. Collective."""
        team, rule, d = self.team, self.rule, self.model.dimension
        if not rule.propagates:
            slab, count = slab[count:], 0
        if not rule.solves or not len(slab):
            return
        order, back = self._dealt(len(slab))
        vectors = team.to_vectors(slab[order], d)
        carried = int(np.sum(np.arange(len(slab))[order][team.share(len(slab))] < count))
        with team.clock("solves"):
            for part, work in (
                (vectors[:carried], rule.advance),
                (vectors[carried:], rule.solve_in_place),
            ):
                for span in tiles(len(part), max(rule.batch, SOLVE_TILE // d)):
                    work(part[span])
        if team.size > 1 and isinstance(back, slice):
            team.to_slab(vectors, len(slab), out=slab)
        elif team.size > 1:
            slab[:] = team.to_slab(vectors, len(slab))[back]

    def _dealt(self, count: int) -> tuple[Any, Any]:
        """An order in which to share out rows, and its inverse.

        The last rows of a basis are the roughest, and take an iteration longest. So they go round.
        """
        if self.team.size == 1 or not self.rule.iterates:
            return slice(None), slice(None)
        order = np.argsort(np.arange(count) % self.team.size, kind="stable")
        return order, np.argsort(order)

    def adjoint(self, slab: Array) -> Array:
        """The whole W with W z = V L⁻¹ z, so that no particle needs a solve. Collective."""
        return self.team.join(self.solve_slab(slab, transposed=True), self.model.dimension)
