"""What the rules know of a solver. Vectors are rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache

import numpy as np

from ...base.arrays import Array


class SingularError(ArithmeticError):
    pass


class Solver(ABC):
    batch = 1  # the fewest vectors that it solves at full speed
    iterates = False  # so that its time differs from vector to vector
    nbytes = 0  # that it holds
    description = ""  # for the summary, unless it is a factorisation

    @abstractmethod
    def solve(self, vectors: Array, transposed: bool = False) -> Array:
        """A new array with L⁻¹ v, or L⁻ᵀ v, for each row v. Local."""

    def update(self, vectors: Array, own: float, added: Array | None, back: bool) -> None:
        """v ← L⁻¹ (own v + added), less v if `back`, in place. `added` is overwritten. Local."""
        right = vectors
        if added is not None:
            right = np.add(added, own * vectors, out=added) if own else added
        elif own != 1:
            right = own * vectors
        solved = self.solve(right)
        if back:
            np.subtract(solved, vectors, out=vectors)
        else:
            vectors[:] = solved

    def why_no_transpose(self) -> str | None:
        """With the fix, if it cannot give L⁻ᵀ v. Local."""
        return None

    def verify(self) -> None:  # noqa: B027
        """Raise InputError if making another solver has spoilt this one. Local."""


class Deferred(Solver):
    """Made at its first use, which on most processes of a large job never comes."""

    batch = 8

    def __init__(self, make: Callable[[], Solver]) -> None:
        self._made = cache(make)

    def solve(self, vectors: Array, transposed: bool = False) -> Array:
        return self._made().solve(vectors, transposed) if len(vectors) else vectors.copy()


class InUnits(Solver):
    """From the solver of D⁻¹ L D, so that its tolerance applies to X / scale."""

    def __init__(self, inner: Solver, scale: Array) -> None:
        self._inner, self._scale = inner, scale
        self.batch, self.nbytes, self.iterates = inner.batch, inner.nbytes, inner.iterates
        self.description = inner.description

    def solve(self, vectors: Array, transposed: bool = False) -> Array:
        scale = 1 / self._scale if transposed else self._scale
        return self._inner.solve(vectors / scale, transposed) * scale

    def why_no_transpose(self) -> str | None:
        return self._inner.why_no_transpose()

    def verify(self) -> None:
        self._inner.verify()
