"""The user's own solver, held against the matrix that it is to invert."""

from functools import cached_property

import numpy as np

from ...base.arrays import Array
from ...base.errors import InputError
from ..operators import Operator, trial_columns
from .solver import Solver

_RESIDUAL = 1e-7  # its error adds up over the steps, and the shadows share it


class GivenSolver(Solver):
    batch = 4
    description = "the model's own"

    def __init__(self, inverse: Operator, system: Operator, c: float) -> None:
        d = system.shape[0]
        rough, signs = trial_columns(d, 2).T
        right = np.column_stack([rough, np.ones(d)])
        found = inverse(right)
        residuals = np.linalg.norm(system(found) - right, axis=0) / np.linalg.norm(right, axis=0)
        # In a stiff system the product itself has more round-off than that.
        round_off = 1e-14 * np.linalg.norm(system(signs[:, None] * found), axis=0) / d**0.5
        if not (residuals <= _RESIDUAL + round_off).all():
            raise InputError(
                f"solver({c:.6g}) does not solve (E − c A) x = b: the residual is "
                f"{residuals.max():.1e} of b, and must be below {_RESIDUAL:g}. Check the sign and "
                "the use of c, the mass matrix and the boundary; if it iterates, tighten its "
                "tolerance to 1e-10"
            )
        self._inverse = inverse

    @cached_property
    def _transposed(self) -> Operator | None:
        return self._inverse.transposed()

    def solve(self, vectors: Array, transposed: bool = False) -> Array:
        operator = self._transposed if transposed else self._inverse
        assert operator is not None
        return operator.of_rows(vectors)

    def why_no_transpose(self) -> str | None:
        if self._transposed is not None:
            return None
        return (
            "what `solver` returns is not symmetric, and its transpose is missing or wrong. Return "
            "a LinearOperator whose rmatvec or rmatmat solves with (E − c A)ᵀ"
        )
