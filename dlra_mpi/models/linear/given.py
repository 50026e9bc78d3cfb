"""The user's own solver, held against the matrix that it is to invert."""

from functools import cached_property

import numpy as np

from ...base.arrays import Array, squared_norms
from ...base.errors import InputError
from ..operators import Operator, trial_columns
from .solver import Solver

_RESIDUAL = 1e-7  # its error adds up over the steps, and the shadows share it


class GivenSolver(Solver):
    batch = 4
    description = "the model's own"

    def __init__(self, inverse: Operator, system: Operator, c: float) -> None:
        self._inverse, self._system, self._name = inverse, system, f"solver({c:.6g})"
        if (residual := self._residual()) is not None:
            raise InputError(
                f"{self._name} does not solve (E − c A) x = b: the residual is {residual:.1e} of "
                f"b, and must be below {_RESIDUAL:g}. Check the sign and the use of c, the mass "
                "matrix, the boundary, and an FFT's highest wave, which has no derivative. If it "
                "iterates, tighten its relative tolerance to 1e-10"
            )

    def verify(self) -> None:
        if self._residual() is not None:
            raise InputError(
                f"{self._name} no longer solves its system, since `solver` was called with another "
                "c. The run uses several at once: make new factors and objects in every call"
            )

    def _residual(self) -> float | None:
        """On a rough and a smooth vector of norm 1; None if it is small enough."""
        system, d = self._system, self._system.shape[0]
        rough, signs = trial_columns(d, 2).T
        right = np.column_stack([rough / np.linalg.norm(rough), np.full(d, d**-0.5)])
        found = self._inverse(right)
        residuals = np.linalg.norm(system(found) - right, axis=0)
        # In a stiff system the product itself has more round-off than that.
        round_off = 1e-14 * np.linalg.norm(system(signs[:, None] * found), axis=0)
        return None if (residuals <= _RESIDUAL + round_off).all() else float(residuals.max())

    @cached_property
    def _transposed(self) -> Operator | None:
        return self._inverse.transposed()

    def solve(self, vectors: Array, transposed: bool = False) -> Array:
        operator = self._transposed if transposed else self._inverse
        assert operator is not None
        sizes = np.sqrt(squared_norms(vectors))[:, None]
        small = (sizes > 0) & (sizes < 0.5)
        if not small.any():
            return operator.of_rows(vectors)
        sizes = np.where(small, sizes, 1.0)  # an absolute tolerance would pass a wrong solution
        return operator.of_rows(vectors / sizes) * sizes

    def why_no_transpose(self) -> str | None:
        if self._transposed is not None:
            return None
        return (
            "what `solver` returns is not symmetric, and its transpose is missing or wrong. Return "
            "a LinearOperator whose rmatvec or rmatmat solves with (E − c A)ᵀ"
        )
