"""Wrap the user's own solver for (E − c A) x = b, and check its residual.

E is the mass matrix, A the linear part of the SDE, and c a multiple of the step length.
"""

from functools import cached_property

import numpy as np

from ...base.arrays import Array, squared_norms
from ...base.errors import InputError
from ..operators import Operator, trial_columns
from .solver import Solver

# The largest accepted residual, relative to the right-hand side. It is strict because the solver's
# error adds up over the steps. The run cannot measure that error either, as the particles that
# it integrates in full order for comparison use the same solver.
_RTOL = 1e-7


class GivenSolver(Solver):
    """Solve by applying the user's operator `inverse`, checked against `system` = E − c A."""

    batch = 4
    description = "the model's own"

    def __init__(self, inverse: Operator, system: Operator, c: float) -> None:
        self._inverse, self._system, self._name = inverse, system, f"solver({c:.6g})"
        if (residual := self._residual()) is not None:
            raise InputError(
                f"{self._name} does not solve (E − c A) x = b: the residual is {residual:.1e} of "
                f"b, and must be below {_RTOL:g}. Check the sign and the use of c, the mass "
                "matrix, the boundary, and an FFT's highest wave, which has no derivative. If it "
                "iterates, tighten its relative tolerance to 1e-10"
            )

    def verify(self) -> None:
        """Test again, as the user's solvers for different c may wrongly share their factors."""
        if self._residual() is not None:
            raise InputError(
                f"{self._name} no longer solves its system, since `solver` was called with another "
                "c. The run uses several at once: make new factors and objects in every call"
            )

    def _residual(self) -> float | None:
        """Return the larger residual of two test solves, or None if both are small enough.

        The right-hand sides are a random vector and a constant vector, both of norm 1.
        """
        system, d = self._system, self._system.shape[0]
        rough, signs = trial_columns(d, 2).T
        right = np.column_stack([rough / np.linalg.norm(rough), np.full(d, d**-0.5)])
        found = self._inverse(right)
        residuals = np.linalg.norm(system(found) - right, axis=0)
        # In a stiff system, the round-off of the product (E − c A) x alone can exceed the
        # tolerance, so an estimate of that round-off is allowed too.
        round_off = 1e-14 * np.linalg.norm(system(signs[:, None] * found), axis=0)
        return None if (residuals <= _RTOL + round_off).all() else float(residuals.max())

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
        # Scale small right-hand sides to norm 1. Otherwise an absolute tolerance in the user's
        # solver could accept a wrong solution.
        sizes = np.where(small, sizes, 1.0)
        return operator.of_rows(vectors / sizes) * sizes

    def why_no_transpose(self) -> str | None:
        if self._transposed is not None:
            return None
        return (
            "what `solver` returns is not symmetric, and its transpose is missing or wrong. Return "
            "a LinearOperator whose rmatvec or rmatmat solves with (E − c A)ᵀ"
        )
