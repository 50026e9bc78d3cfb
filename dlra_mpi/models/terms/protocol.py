"""The interface between the time steps and a term, which is one summand of f dt + b dW.

The ensemble is X = UᵀY. The k rows of U are the basis, d is the number of unknowns, and a column y
of Y holds the coordinates of a particle in that basis. An argument `W` is a k×d matrix with which
a step projects on its basis, and is unrelated to the Brownian increments ΔW (`dW`).

There are m Brownian motions, and each noise term uses its own rows of their increments ΔW. A step
is X⁺ = S X + L⁻¹(f dt + b ΔW), where S and L come from the model's linear part. It evaluates the
increment by one of three paths, and a term has a method for each. The tiled path forms the
particles in full, a few at a time, and calls `evaluate`. The thin path calls `blocks`, which gives
an affine term as products of low-rank factors. The sampled path calls `pieces`, and fits low-rank
factors to the values at a few points.

The user's code may return the same work array from every call, so a result that is needed after the
next call must be copied.

Nothing here communicates between MPI processes.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, Self, TypeVar

import numpy as np

from ...base.arrays import Array, Indices, Matrix, add_multiple
from ...base.state.ensemble import Basis, State
from ...base.times import model_time
from ..calls import Parameters
from ..linear.part import LinearPart
from .calculus import Correction
from .functions import Structure

States = TypeVar("States")
Other = TypeVar("Other")


@dataclass(frozen=True)
class Batch(Generic[States]):
    """The n particles on which a term is evaluated, with one column for each particle.

    Their states may be given as readings, which are the linear maps of the state that a term's
    function receives.
    """

    states: States  # X (d×n), the coordinates y (k×n), or a list of readings (each points×n)
    dW: Array  # the increments of all m Brownian motions, m×n
    indices: range | Indices  # the indices of the particles in the ensemble
    p: Parameters = None

    def at(self, states: Other) -> "Batch[Other]":
        """Return a batch of the same particles, with other states or another representation."""
        return Batch(states, self.dW, self.indices, self.p)

    def part(self: "Batch[Array]", span: slice) -> "Batch[Array]":
        p = None if self.p is None else self.p[:, span]
        return Batch(self.states[:, span], self.dW[:, span], self.indices[span], p)


# A function that maps the readings at some points to a term's values at those points
OnRows = Callable[[Batch[list[Array]]], Array]


@dataclass(frozen=True)
class Place:
    """What a term needs to know of its model, including its own name and its rows of ΔW."""

    name: str  # "drift" or "noise", with an index if the model has several
    dimension: int
    components: dict[str, int]  # the number of unknowns in each named component
    first_noise: int = 0  # the first row of ΔW that drives this term
    parameters: int = 0  # the number of parameters that each particle has


@dataclass(frozen=True)
class Stage:
    """The time t at which terms are evaluated, the step length, and the drift correction.

    The correction is the drift that a state-dependent noise adds, such as the one that converts a
    Stratonovich equation to Itô form.
    """

    t: float
    dt: float
    correction: Correction

    def halfway(self) -> "Stage":
        return Stage(model_time(self.t, self.dt, 1, 2), self.dt, self.correction)


@dataclass(frozen=True)
class Contribution:
    """The value of a term, or of a sum of terms, for n particles. An absent part is None."""

    drift: Array | None = None  # the drift f, with any correction, d×n; may be a user's work array
    kick: Array | None = None  # the noise increment b ΔW, d×n; always a new array
    diffusion: Array | None = None  # W b bᵀ for a given k×d matrix W, summed over the particles

    def increment(self, dt: float) -> Array | None:
        """Return f dt + b ΔW, or None if both are absent. The result may overwrite `kick`."""
        if self.drift is None:
            return self.kick
        if self.kick is None:
            return self.drift * dt
        add_multiple(self.kick, dt, self.drift)
        return self.kick


@dataclass(frozen=True)
class Block:
    """A part of a particle's increment, before L⁻¹ is applied, of the form Fᵀ z(y, ΔW).

    F is p×d and is shared by all particles. Unless F is constant, each of its rows is the image of
    a row of U under a linear map, and a last row may be the image of the ensemble's offset (a
    d-vector that is added to every particle) under the corresponding affine map.
    """

    size: int  # p, the number of rows of F
    # `vectors(rows, ones)` maps any rows of [U; offset], each with all d entries, to the matching
    # rows of F. `ones` is 1 for the offset and 0 for a row of U. Unless `of_basis`, the
    # arguments are ignored and all of F is returned.
    vectors: Callable[[Array, Array], Matrix]
    z: Callable[[Batch[Array]], Array]  # maps the coordinates y of n particles to z, p×n
    covariance: Matrix | None = None  # for noise, E[z zᵀ] with ΔW averaged out; None for a drift
    # If F is the same in every step and z depends on ΔW alone, the name under which L⁻¹F is cached
    constant: str | None = None
    of_basis: bool = True  # false if F does not depend on U

    def whole(self, basis: Basis) -> Matrix:
        """Return all of F, p×d, from a basis that is replicated on every process."""
        rows = basis.with_offset(self.size) if self.of_basis else basis.U
        return self.vectors(rows, 1.0 * (np.arange(len(rows)) == len(basis.U)))


@dataclass(frozen=True)
class Piece:
    """A part of a particle's increment, before L⁻¹, that is entrywise between linear operators.

    `on_rows` and `covariance` take the indices of some points, and return a function of the
    readings at those points.
    """

    structure: Structure  # the user's entrywise function, with the operators before and after it
    on_rows: Callable[[Any], OnRows]  # gives the values at the points, before the last operator
    # For a noise, gives Σ v vᵀ over the particles, where v is the values, with ΔW averaged out.
    covariance: Callable[[Any], OnRows] | None = None
    noises: int = 0  # the number of Brownian motions that drive the piece
    # The caller multiplies the values by this factor, so they can be the user's array, uncopied.
    factor: float = 1.0


@dataclass(frozen=True)
class Record:
    """What a model's fingerprint takes from a term, besides the term's values.

    The fingerprint is stored with a run, to check that the same model resumes it.
    """

    kind: str = ""
    arrays: Sequence[Matrix] = ()
    code: Any = None  # the user's function
    structure: Structure | None = None  # that function with its linear operators, if declared
    of_time: Callable[[float], Array] | None = None  # a user's function of the time alone


class ModelTerm(ABC):
    """One summand of f dt + b dW, checked against the model and ready to be evaluated."""

    name: str
    noises = slice(0, 0)  # the rows of ΔW that drive the term
    affine = False  # whether the term is affine in X: it has `blocks`, and calls no user function
    multiplicative = False  # whether the term is a noise that depends on X
    depth = 1  # the number of d-vectors that `evaluate` holds for each particle
    structure: Structure | None = None  # set if the term has `pieces`
    # If the user declared `values` to be entrywise, the name of that function for error messages
    entrywise = ""
    takes_p = False  # whether a function in the term gets the particles' parameters

    @abstractmethod
    def evaluate(self, stage: Stage, batch: Batch[Array], W: Array | None) -> Contribution:
        """Evaluate the term on d×n states. If a k×d matrix W is given, also compute W b bᵀ."""

    def blocks(self, stage: Stage, state: State) -> list[Block]:
        """Return the increment of an affine term as a sum of low-rank products."""
        return []

    def pieces(self, stage: Stage) -> list[Piece]:
        """Return the increment of a term that has a `structure` as a sum of pieces."""
        return []

    def for_fitting(self, linear: LinearPart) -> Self:
        """Return this term, or a copy that has `pieces` in place of a great many `blocks`.

        Only the sampled path may take the copy, since it adds up both kinds of a term's parts.
        """
        return self

    def why_not_sampled(self, correction: Correction) -> str | None:
        """Return why the sampled path cannot take this term and what to change, or else None."""
        return None

    @abstractmethod
    def values(self, t: float, X: Array, p: Parameters = None) -> Array:
        """Return the array from which the term is computed, with particles along the last axis.

        This is the result of the user's function, if the term has one.
        """

    @abstractmethod
    def scaled(self, scale: Array) -> Self:
        """Return this term in the equation for X / scale; `scale` has an entry for each unknown."""

    @property
    def outline(self) -> Hashable:
        """The sizes of the term's structure. Processes that differ in them would hang."""
        f = self.structure
        kinds = () if f is None else ((type(L), L.shape, L.is_local) for L in f.operators)
        return f and (len(f.fields), *kinds)

    def record(self) -> Record:
        return Record()


def evaluate(
    terms: Sequence[ModelTerm], stage: Stage, batch: Batch[Array], W: Array | None = None
) -> Contribution:
    """Evaluate the sum of the terms. The arguments are those of `ModelTerm.evaluate`."""
    total = last = Contribution()
    # A drift may be the user's work array, so it is copied before another term is evaluated. In
    # reverse order the drift terms come last, so a single drift is never copied.
    for term in reversed(terms):
        if total.drift is not None and total.drift is last.drift:
            total = replace(total, drift=np.array(total.drift))
        last = term.evaluate(stage, batch, W)
        total = Contribution(
            _sum(total.drift, last.drift),
            _sum(total.kick, last.kick),
            _sum(total.diffusion, last.diffusion),
        )
    return total


def _sum(own: Array | None, other: Array | None) -> Array | None:
    """Add `other` to `own` in place. None stands for 0."""
    if own is None or other is None:
        return other if own is None else own
    return np.add(own, other, out=own)
