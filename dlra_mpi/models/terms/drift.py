"""The terms of the drift, that is, the summands of f in f dt + b dW.

`protocol.py` describes their methods. The argument W of `evaluate` is a matrix that only noise
terms use. Nothing here communicates between MPI processes.
"""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import Self

from ...base.arrays import Array
from ...base.state.ensemble import State
from ...base.state.units import with_ones
from ..calls import Parameters
from ..operators import Operator
from .functions import OnPoints, StateFunction, Structure
from .protocol import Batch, Block, Contribution, ModelTerm, Piece, Place, Record, Stage


class Drift(ModelTerm):
    """A drift with the `Structure` of a `Term`, or the base class of a plain one.

    A `Structure` is an entrywise function between linear operators. It lets a step sample the
    drift, that is, evaluate it at only a few of the points at which that function acts.
    """

    def __init__(self, function: StateFunction, place: Place, entrywise: str = "") -> None:
        self.name, self.place, self.entrywise = place.name, place, entrywise
        self._set_function(function)
        self.takes_p = function.takes_p
        if self.structure is not None:
            # The number of d-vectors that the values at the points take for one particle
            self.depth = math.ceil(self.structure.points / place.dimension)

    def _set_function(self, function: StateFunction) -> None:
        self._function = function
        self.structure = function if isinstance(function, Structure) else None

    def evaluate(self, stage: Stage, batch: Batch[Array], W: Array | None) -> Contribution:
        return Contribution(drift=self._function(stage.t, batch.states, batch.p))

    def pieces(self, stage: Stage) -> list[Piece]:
        f = self.structure
        assert f is not None
        return [Piece(f, lambda rows: partial(_values, f.on(rows), stage.t), factor=stage.dt)]

    def values(self, t: float, X: Array, p: Parameters = None) -> Array:
        return self._function(t, X, p)

    def scaled(self, scale: Array) -> Self:
        term = copy.copy(self)
        term._set_function(self._function.scaled(scale, 1 / scale))
        return term

    def record(self) -> Record:
        return Record(code=self._function.function, structure=self.structure)


def _values(function: OnPoints, t: float, batch: Batch[list[Array]]) -> Array:
    return function(t, batch.states, batch.p)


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

    def values(self, t: float, X: Array, p: Parameters = None) -> Array:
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
