"""What the rules know of a solver. Vectors are rows."""

from abc import ABC, abstractmethod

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

    def why_no_transpose(self) -> str | None:
        """With the fix, if it cannot give L⁻ᵀ v. Local."""
        return None
