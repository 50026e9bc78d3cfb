"""The terms of the drift, that is, the summands of f in f dt + b dW.

`protocol.py` describes their methods. The argument W of `evaluate` is a matrix that only noise
terms use. Nothing here communicates between MPI processes.
"""

import copy
import math
from collections.abc import Callable
from typing import Self

from ...base import checks
from ...base.arrays import Array
from ...base.state.ensemble import State
from ...base.state.units import with_ones
from ..calls import Function, require_callable
from ..operators import Operator
from .calculus import Correction
from .functions import StateFunction, Structure
from .protocol import Batch, Block, Contribution, ModelTerm, Piece, Place, Record, Stage
from .structured import Pointwise, fitted


class Drift(ModelTerm):
    """A drift given by the user, as a plain function or as a `Term` that declares its structure.

    A `Structure` is an entrywise function between linear operators. It lets a step sample the
    drift, that is, evaluate it at only a few of the points at which that function acts.
    """

    def __init__(self, given: Function, place: Place) -> None:
        require_callable(place.name, given)
        self.name, self._given = place.name, given
        with checks.within(place.name):
            self._set_function(fitted(f"the {place.name}", given, place))
        if self.structure is not None:
            # The number of d-vectors that the values at the points take for one particle
            self.depth = math.ceil(self.structure.points / place.dimension)
        if isinstance(given, Pointwise):
            self.entrywise = f"the Pointwise {place.name}"

    def _set_function(self, function: StateFunction) -> None:
        self._function = function
        self.structure = function if isinstance(function, Structure) else None

    def evaluate(self, stage: Stage, batch: Batch[Array], W: Array | None) -> Contribution:
        return Contribution(drift=self._function(stage.t, batch.states))

    def pieces(self, stage: Stage) -> list[Piece]:
        f = self.structure
        assert f is not None
        return [Piece(f, lambda rows: lambda x: f.at(stage.t, x.states, rows), factor=stage.dt)]

    def why_not_sampled(self, correction: Correction) -> str | None:
        if self.structure is not None:
            return None
        return (
            f"the {self.name} declares no structure. Write Pointwise(f) if entry i depends on x[i] "
            "alone, Stencil(f, reads=[-1, 0, 1]) with the offsets or sparse matrices it reads, or "
            "Term(f, reads, then=) with the operators before and after an entrywise f"
        )

    def values(self, t: float, X: Array) -> Array:
        return self._function(t, X)

    def scaled(self, scale: Array) -> Self:
        term = copy.copy(self)
        term._set_function(self._function.scaled(scale, 1 / scale))
        return term

    def record(self) -> Record:
        return Record(code=self._function.function, structure=self.structure)

    def as_pointwise(self, dimension: int) -> "Drift":
        """Return the term as it would be if its plain function were declared `Pointwise`."""
        return Drift(Pointwise(self._given), Place(self.name, dimension, {}))


class LinearDrift(ModelTerm):
    """The linear part A X as a term of the drift, for a scheme that treats it explicitly."""

    name = "linear part"
    affine = True

    def __init__(self, A: Operator) -> None:
        self._A = A

    def evaluate(self, stage: Stage, batch: Batch[Array], W: Array | None) -> Contribution:
        return Contribution(drift=self._A(batch.states))

    def blocks(self, stage: Stage, state: State) -> list[Block]:
        return [drift_block(stage, state.rows, lambda rows, ones: self._A.of_rows(rows))]

    def values(self, t: float, X: Array) -> Array:
        return self._A(X)

    def scaled(self, scale: Array) -> Self:
        return type(self)(self._A.similar(scale))


def drift_block(stage: Stage, size: int, images: Callable[[Array, Array], Array]) -> Block:
    """Return the increment f dt of an affine drift f as a low-rank product.

    The ensemble is UᵀY, with a k×d basis U, plus an optional offset vector. `size` is k, plus 1 if
    the offset is included. `images(rows, ones)` applies the linear part of f to rows of U, for
    which `ones` is 0, and all of f to the offset, for which it is 1. The increment is the images,
    transposed, times dt Y, with a row of ones below Y for the offset.
    """
    return Block(size, images, lambda y: with_ones(y.states, size) * stage.dt)
