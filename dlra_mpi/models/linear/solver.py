"""The interface of a solver for a linear system L x = v, and two wrappers of solvers.

Right-hand sides and solutions are stored as rows. "Local." marks a method that does not communicate
between MPI processes.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache

import numpy as np

from ...base.arrays import Array


class SingularError(ArithmeticError):
    """The matrix is singular to working precision."""


class Solver(ABC):
    batch = 1  # the fewest vectors in one call for which the solver reaches full speed
    iterates = False  # whether it is iterative, so that some vectors take longer than others
    nbytes = 0  # the memory that the solver holds
    description = ""  # names the method in the run's summary; empty for a factorisation

    @abstractmethod
    def solve(self, vectors: Array, transposed: bool = False) -> Array:
        """Return a new array with L⁻¹ v, or L⁻ᵀ v if `transposed`, for each row v. Local."""

    def update(self, vectors: Array, own: float, added: Array | None, back: bool) -> None:
        """Set v ← L⁻¹ (own · v + added) in place, minus the old v if `back` is true. Local.

        `added` is overwritten, and None stands for zero.
        """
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
        """Return why L⁻ᵀ v is unavailable and how to fix that, or None if it works. Local."""
        return None

    def verify(self) -> None:  # noqa: B027
        """Raise InputError if setting up another solver has corrupted this solver. Local."""


class Deferred(Solver):
    """A solver that is set up at its first use, as most processes of a large job never solve."""

    batch = 8

    def __init__(self, make: Callable[[], Solver]) -> None:
        self._made = cache(make)

    def solve(self, vectors: Array, transposed: bool = False) -> Array:
        return self._made().solve(vectors, transposed) if len(vectors) else vectors.copy()


class InUnits(Solver):
    """Solve with L by a solver of D⁻¹ L D, where D = diag(scale).

    The inner solver's tolerance then applies to X / scale.
    """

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
