"""What the steps know of a term of f dt + b dW. Everything here is local.

A term has one method for each path: `evaluate` for particles in full, `blocks` for the thin path
and `pieces` for the sampled one. Each gets a `Batch`, and reads its own rows of ΔW. The user's code
may return the same work array in every call, so a result that must outlive the next is copied.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, Self, TypeVar

import numpy as np

from ...base.arrays import Array, Indices, Matrix, add_multiple
from ...base.state.ensemble import Basis, State
from ...base.times import model_time
from .calculus import Correction
from .functions import Structure

States = TypeVar("States")
Other = TypeVar("Other")


@dataclass(frozen=True)
class Batch(Generic[States]):
    """n particles as a term gets them, with a column for each."""

    states: States  # X (d×n), the coordinates y (k×n), or a list of readings (each points×n)
    dW: Array  # all their Brownian increments, m×n
    indices: range | Indices  # their numbers in the ensemble

    def at(self, states: Other) -> "Batch[Other]":
        """The same particles, in other states or in another representation."""
        return Batch(states, self.dW, self.indices)

    def part(self: "Batch[Array]", span: slice) -> "Batch[Array]":
        return Batch(self.states[:, span], self.dW[:, span], self.indices[span])


OnRows = Callable[[Batch[list[Array]]], Array]  # from the readings at some points to the values


@dataclass(frozen=True)
class Place:
    """Where a term stands in its model."""

    name: str  # "drift" or "noise", with an index in a sum
    dimension: int
    components: dict[str, int]
    first_noise: int = 0


@dataclass(frozen=True)
class Stage:
    """The time at which terms are evaluated, the step's length, and the drift that noise adds."""

    t: float
    dt: float
    correction: Correction

    def halfway(self) -> "Stage":
        return replace(self, t=model_time(self.t, self.dt, 1, 2))


@dataclass(frozen=True)
class Contribution:
    """Of a term, or of a sum of them, on a d×n block. A part that it lacks is None."""

    drift: Array | None = None  # a; it may be the user's own array
    kick: Array | None = None  # b ΔW; a new array
    diffusion: Array | None = None  # W b bᵀ, summed over the particles

    def increment(self, dt: float) -> Array | None:
        """a dt + b ΔW. It overwrites the kick."""
        if self.drift is None:
            return self.kick
        if self.kick is None:
            return self.drift * dt
        add_multiple(self.kick, dt, self.drift)
        return self.kick


@dataclass(frozen=True)
class Block:
    """A part of a particle's increment, before L⁻¹, of the form Fᵀ z(y, ΔW)."""

    size: int  # p
    # Rows of F. If it is constant, all; else the images of some of the p rows of U with its
    # offset, which are given whole, and with a 1 for the offset and a 0 for the others.
    vectors: Callable[[Array, Array], Matrix]
    z: Callable[[Batch[Array]], Array]  # p×n, from the coordinates y
    spread: Matrix | None = None  # for noise, E[z zᵀ] with ΔW averaged out; None for a drift
    constant: str | None = None  # its name, if F is the same in every step and z is a part of ΔW

    def whole(self, basis: Basis) -> Matrix:
        """F, p×d."""
        rows = basis.U if self.constant else basis.with_offset(self.size)
        return self.vectors(rows, 1.0 * (np.arange(len(rows)) == len(basis.U)))


@dataclass(frozen=True)
class Piece:
    """A part of a particle's increment, before L⁻¹, that is entrywise between its operators."""

    structure: Structure
    on_rows: Callable[[Any], OnRows]  # its values at these points, before `structure.then`
    spread: Callable[[Any], OnRows] | None = None  # for noise, Σ value valueᵀ with ΔW averaged out
    noises: int = 0
    factor: float = 1.0  # that its values still lack; they may then be the user's own array


@dataclass(frozen=True)
class Record:
    """What a model's fingerprint takes from a term, beside its values."""

    kind: str = ""
    arrays: Sequence[Matrix] = ()
    code: Any = None  # the user's function
    structure: Structure | None = None


class ModelTerm(ABC):
    name: str
    noises = slice(0, 0)  # its rows of ΔW
    affine = False  # in X: it has `blocks`, and calls none of the user's functions
    multiplicative = False  # it is a noise that depends on X
    depth = 1  # the d-vectors that `evaluate` holds for each particle
    structure: Structure | None = None  # if it has `pieces`
    entrywise = ""  # what the user declared to be entrywise, if `values` is

    @abstractmethod
    def evaluate(self, stage: Stage, batch: Batch[Array], W: Array | None) -> Contribution:
        """For a d×n block. The diffusion is wanted if there is a W, k×d."""

    def blocks(self, stage: Stage, state: State) -> list[Block]:
        return []

    def pieces(self, stage: Stage) -> list[Piece]:
        return []

    def why_not_sampled(self, correction: Correction) -> str | None:
        """With the fix, for a term that has neither blocks nor pieces."""
        return None

    @abstractmethod
    def values(self, t: float, X: Array) -> Array:
        """What the term is computed from, with the particles along the last axis."""

    @abstractmethod
    def scaled(self, scale: Array) -> Self:
        """The term of the model for X / scale."""

    def record(self) -> Record:
        return Record()


def evaluate(
    terms: Sequence[ModelTerm], stage: Stage, batch: Batch[Array], W: Array | None = None
) -> Contribution:
    """Of the sum of the terms."""
    total = last = Contribution()
    for term in reversed(terms):  # the drifts come last, so that a lone one is never copied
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
    if own is None or other is None:
        return other if own is None else own
    return np.add(own, other, out=own)
