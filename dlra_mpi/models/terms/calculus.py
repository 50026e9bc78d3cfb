"""The drift between Itô's and Stratonovich's calculus, Σ_q Db_q[E⁻¹ b_q], and its variants."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...base.arrays import Array
from ..linear.part import LinearPart


@dataclass(frozen=True)
class Correction:
    """The drift  Σ_q Db_q[(full · I + outside · Q) E⁻¹ b_q],  where Q = I − UᵀU. Local.

    A call gives the direction that b_q is differentiated along. It carries a factor √dt, so that
    finite differences know how far one step moves a particle.
    """

    linear: LinearPart
    dt: float
    full: float
    outside: float = 0.0
    U: Array | None = None

    def __bool__(self) -> bool:
        return bool(self.full or self.outside)

    def __call__(self, columns: Array) -> Array:
        v = self.through_mass(columns)
        moved = (self.full + self.outside) * v
        if self.outside and self.U is not None:
            moved -= self.outside * (self.U.T @ (self.U @ v))
        return math.sqrt(self.dt) * moved

    def through_mass(self, columns: Array, rows: Any = slice(None)) -> Array:
        """E⁻¹ v. If E is diagonal, the columns may hold only these rows."""
        solver = self.linear.mass_solver
        if solver is None:
            return columns
        if self.linear.mass_is_diagonal:
            return columns * self.linear.mass_inverse_diagonal[rows, None]
        return solver.solve(columns.T).T

    @property
    def is_diagonal(self) -> bool:
        return not self.outside and self.linear.mass_is_diagonal

    @cached_property
    def diagonal(self) -> Array:
        diagonal = (self.full + self.outside) * self.linear.mass_inverse_diagonal
        if self.outside and self.U is not None:
            solver = self.linear.mass_solver
            W = self.U if solver is None else solver.solve(self.U, transposed=True)
            diagonal -= self.outside * np.einsum("ki,ki->i", self.U, W)
        return math.sqrt(self.dt) * diagonal
