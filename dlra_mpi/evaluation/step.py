"""The data of one time step, and the operations on it that all evaluation paths share.

A step takes X to S X + L⁻¹(f dt + b ΔW), where the operators S and L form the step's *rule* and
each summand of f dt + b ΔW is a *term*. The ensemble is X = UᵀY, with a k×d basis U and a column of
Y for each particle. Each MPI process holds a range of the particles, and a *slab* of U: its share
of the d columns. A linear solve needs all d entries of a vector, so for a solve the processes share
out the rows instead.

A collective method must be called by all processes; a local one sends no message. A method named
`ask_…` defers its messages, and returns an object that is called to get the result.
"""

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
from ..models.calls import Parameters
from ..models.linear.rules import Rule
from ..models.model import Model
from ..models.operators import Operator
from ..models.terms.drift import LinearDrift
from ..models.terms.protocol import Batch, Block, ModelTerm, Stage, evaluate
from .chosen import Chosen

# Up to this many Brownian motions, a process caches ΔW for all its particles during a step. With
# more, it saves the memory and draws the increments again whenever they are needed.
_MAX_CACHED_NOISES = 64


@dataclass
class Reused:
    """Results that are computed once and reused by all steps of the same length."""

    # The slab of L⁻¹B for each noise term with a constant matrix B, by the term's name
    solved: dict[str, Array] = field(default_factory=dict)
    # The results of `selection.fixed_uniforms`, by the total number of points
    uniforms: dict[int, Array] = field(default_factory=dict)
    # The results of `Step.tie_breakers`, by the first and the last of the particles
    tie_breakers: dict[tuple[int, int], Array] = field(default_factory=dict)


@dataclass
class Step:
    """The step from time t to t + dt. `index` counts from 0 and keys the step's random numbers.

    If `substeps` is above 1, this object is one substep: `index` counts substeps and dt is their
    length. `particles` is the size of the whole ensemble. `mine` and `columns` are this process's
    ranges of the particles and of the d unknowns.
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
    # At order 2, if the previous step's drift is unknown, take Heun's step instead of Euler's.
    predicts: bool = False
    parameters: Parameters = None  # those of this process's particles

    def __post_init__(self) -> None:
        model, A = self.model, self.rule.in_drift  # the linear part, if the rule leaves it to f
        self.mine, self.columns = map(self.team.share, (self.particles, model.dimension))
        self.drifts = model.drifts if A is None else [LinearDrift(A), *model.drifts]
        self.terms = [*self.drifts, *model.noise_terms]
        self._noises = model.noises
        self._dW_cache: list[Array] = []  # caches ΔW; a list, so that copies from `only` share it
        self._vectors: dict[int, tuple[State, Array]] = {}

    def only(self, terms: Sequence[ModelTerm]) -> "Step":
        """Return a copy of the step that has only these terms, and the same ΔW. Local."""
        part = copy.copy(self)
        part.terms = list(terms)
        return part

    @property
    def nonlinear(self) -> list[ModelTerm]:
        return [term for term in self.terms if not term.affine]

    @property
    def tie_breakers(self) -> Array:
        """A weight between 1 and 1.01 for each of this process's particles, by its index. Local."""
        known, ends = self.reused.tie_breakers, (self.mine.start, self.mine.stop)
        if ends not in known:  # multiples of the golden ratio are spread evenly modulo 1
            known[ends] = 1 + 0.01 * (np.arange(*ends) * (5**0.5 - 1) / 2 % 1)
        return known[ends]

    @cached_property
    def _normals(self) -> Increments:
        count = self._noises
        return Increments(self.seed, self.index, self.substeps, count, self.particles, self.dt)

    def dW(self, span: slice | None = None) -> Array:
        """Return ΔW for this process's particles in `span`, or all, as columns. Local."""
        span, first = span or slice(0, length(self.mine)), self.mine.start
        if self._noises > _MAX_CACHED_NOISES:
            with self.team.clock("noise"):
                return self._normals.span(slice(first + span.start, first + span.stop))
        if not self._dW_cache:
            with self.team.clock("noise"):
                self._dW_cache.append(self._normals.span(self.mine))
        return self._dW_cache[0][:, span]

    def batch(self, columns: Array, span: slice | None = None) -> Batch[Array]:
        """Return the range `span` of this process's particles, or all, with their ΔW. Local.

        `columns` holds the state of each particle of this process, also of those beyond `span`.
        """
        span = span or slice(0, length(self.mine))
        indices = range(self.mine.start, self.mine.stop)[span]
        p = None if self.parameters is None else self.parameters[:, span]
        return Batch(columns[:, span], self.dW(span), indices, p)

    def _with_companions(self, Y: Array) -> list[Array]:
        """Return Y, ΔW and the parameters of this process's particles, as `Chosen` has them."""
        nothing = np.zeros((0, length(self.mine)))
        dW = self.dW() if self._noises <= _MAX_CACHED_NOISES else nothing
        return [Y, dW, nothing if self.parameters is None else self.parameters]

    def parameters_of(self, particles: Chosen) -> Parameters:
        """Local."""
        return None if self.parameters is None else particles.p

    def pick_parameters(self, indices: Indices) -> Parameters:
        """Gather the parameters of the particles with these global indices. Collective."""
        own = self.parameters
        return None if own is None else self.team.pick(own, self.particles, indices)

    def local_places(self, indices: Indices) -> Indices:
        """Return the local indices of those of these particles that this process holds. Local."""
        return indices[(indices >= self.mine.start) & (indices < self.mine.stop)] - self.mine.start

    def own(self, Y: Array, places: Indices) -> Chosen:
        """Return this process's particles at the local indices `places`. Local."""
        return Chosen(self.mine.start + places, *(a[:, places] for a in self._with_companions(Y)))

    def ask_particles(self, Y: Array, indices: Indices) -> Answer[Chosen]:
        """Start a deferred gather of the particles with these global indices. Collective."""
        return self.team.ask_sum(partial(Chosen, indices), *self._summands(Y, indices))

    def pick(self, Y: Array, indices: Indices) -> Chosen:
        """Gather the particles with these global indices at once, in one message. Collective."""
        return Chosen(indices, *self.team.sum(*self._summands(Y, indices)))

    def _summands(self, Y: Array, indices: Indices) -> list[Array]:
        """Return the columns of these particles, with zeros for those that others hold."""
        return [
            self.team.columns(part, self.particles, indices) for part in self._with_companions(Y)
        ]

    def batch_of(self, particles: Chosen) -> Batch[Array]:
        """Return chosen particles as a batch, with their coordinates as the states. Local."""
        with self.team.clock("noise"):
            dW = (
                particles.kept
                if self._noises <= _MAX_CACHED_NOISES
                else self._normals.at(particles.indices)
            )
        return Batch(particles.Y, dW, particles.indices, self.parameters_of(particles))

    def ask_about(self, state: State, Y: Array, decision: Callable[[Array], Any]) -> Answer[Any]:
        """Apply `decision` to the d×n particles with the coordinates Y, as a deferred reduction.

        Only the root process assembles the particles and calls `decision`. Collective.
        """
        slabs = [state.entries(self.team, Y).T]
        return self.team.ask(slabs, list.__add__, lambda slabs: decision(np.vstack(slabs)))

    def stage(self, full: float = 0.0, outside: float = 0.0, U: Array | None = None) -> Stage:
        """Return the stage (time and drift correction) at the start of the step. Local.

        By default the drift is the Itô drift. `full` adds that multiple of Σ Db_q[b_q], the sum of
        the derivatives of the noise's columns b_q along themselves. `outside` does likewise, with
        the derivatives along the part of b_q that is orthogonal to U. See `Correction`.
        """
        return Stage(self.t, self.dt, self.model.correction(self.dt, full, outside, U))

    def last_stage(self) -> Stage:
        """Return the stage at the end of the step. Local.

        Its time is a few ulps early, so that a forcing that switches at t + dt has its old value.
        """
        end = time_after(self.t, self.dt, 1)
        return replace(self.stage(), t=end - 4 * math.ulp(max(abs(self.t), abs(end))))

    def increment(self, stage: Stage, batch: Batch[Array]) -> Array | None:
        """Return f dt + b ΔW for d×n states, without L⁻¹, or None if there is no term. Local."""
        return evaluate(self.terms, stage, batch).increment(self.dt)

    def blocks(self, stage: Stage, state: State) -> list[Block]:
        """Return the increments of the affine terms as low-rank products, without L⁻¹. Local."""
        return [block for term in self.terms for block in term.blocks(stage, state)]

    def vectors(self, state: State, rows: int) -> Array:
        """Return this process's share of the rows of U, each with all d entries.

        If `rows` is k + 1, the offset (a vector that is added to every particle) is a last row. The
        result is cached for the latest state. Collective.
        """
        if rows not in self._vectors or self._vectors[rows][0] is not state:
            slab = state.with_offset(self.team, rows)
            self._vectors[rows] = state, self.team.to_vectors(slab, state.dimension)
        return self._vectors[rows][1]

    def solve(self, vectors: Array, transposed: bool = False) -> Array:
        """Apply L⁻¹, or L⁻ᵀ, to rows of which this process holds all d entries. Local."""
        with self.team.clock("solves"):
            return self.rule.solve(vectors, transposed) if len(vectors) else vectors

    def solve_whole(self, whole: Array) -> Array:
        """Return the slab of L⁻¹ v, for rows v that are replicated on every process. Collective."""
        if not self.rule.solves:
            return whole[:, self.columns]
        team, (order, back) = self.team, self._solve_order(len(whole))
        mine = team.share(len(whole))
        vectors = whole[mine if isinstance(order, slice) else order[mine]]
        return team.to_slab(self.solve(vectors), len(whole))[back]

    def solve_slab(
        self, slab: Array, transposed: bool = False, first: Operator | None = None
    ) -> Array:
        """Return the slab of L⁻¹ v, or of L⁻ᵀ v, given the slab of the rows v. Collective.

        If the operator `first` is given, it is applied to each row before the solve.
        """
        if not self.rule.solves and first is None:
            return slab
        team, (order, back) = self.team, self._solve_order(len(slab))
        vectors = team.to_vectors(slab[order], first.shape[1] if first else self.model.dimension)
        vectors = vectors if first is None else first.of_rows(vectors)
        return team.to_slab(self.solve(vectors, transposed), len(slab))[back]

    def propagate(self, slab: Array, count: int) -> None:
        """In place, apply S to the first `count` rows of a slab and L⁻¹ to the rest.

        Collective.
        """
        team, rule, d = self.team, self.rule, self.model.dimension
        if not rule.propagates:
            slab, count = slab[count:], 0
        if not rule.solves or not len(slab):
            return
        order, back = self._solve_order(len(slab))
        # The rows are reordered in place, as the copies would otherwise set a run's peak memory.
        if is_dealt := not isinstance(order, slice):
            slab[:] = slab[order]
        vectors = team.to_vectors(slab, d)
        # Of this process's rows, the first `carried` get S.
        carried = int(np.sum(np.arange(len(slab))[order][team.share(len(slab))] < count))
        with team.clock("solves"):
            for part, work in (
                (vectors[:carried], rule.advance),
                (vectors[carried:], rule.solve_in_place),
            ):
                for span in tiles(len(part), max(rule.batch, SOLVE_TILE // d)):
                    work(part[span])
        if team.size > 1:
            team.to_slab(vectors, len(slab), out=slab)
        del vectors, part
        if is_dealt:
            slab[:] = slab[back]

    def _solve_order(self, count: int) -> tuple[Any, Any]:
        """Return the order in which to share out `count` rows for a solve, and its inverse.

        For an iterative solver the rows are dealt round-robin, because the last rows of a basis are
        the roughest and need the most iterations.
        """
        if self.team.size == 1 or not self.rule.iterates:
            return slice(None), slice(None)
        order = np.argsort(np.arange(count) % self.team.size, kind="stable")
        return order, np.argsort(order)

    def adjoint(self, slab: Array) -> Array:
        """Return V L⁻¹, replicated on every process, given the slab of V. Collective.

        Its product with z gives the coordinates of L⁻¹ z in the basis V, so that no particle needs
        a solve.
        """
        return self.team.join(self.solve_slab(slab, transposed=True), self.model.dimension)
