"""The drift that a state-dependent noise adds, as in converting Stratonovich's form to Itô's.

E is the mass matrix, b_q is column q of the noise b, and Db_q[v] is the derivative of b_q along v.
The conversion adds ½ Σ_q Db_q[E⁻¹ b_q]. Some low-rank formulations add variants of this drift that
depend on the basis U, which is k×d with orthonormal rows.

Everything here is local: it sends no MPI message.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...base.arrays import Array
from ..linear.part import LinearPart


@dataclass(frozen=True)
class Correction:
    """The operator P = (full · I + outside · Q) E⁻¹ in the drift Σ_q Db_q[P b_q]. Local.

    Q = I − UᵀU projects on the orthogonal complement of the basis. The conversion's factor ½ is
    included in `full`. The object is false if P is 0.
    """

    linear: LinearPart
    dt: float
    full: float
    outside: float = 0.0
    U: Array | None = None

    def __bool__(self) -> bool:
        return bool(self.full or self.outside)

    def __call__(self, columns: Array) -> Array:
        """Return √dt P v for each column v. With v = b_q, this is the direction for Db_q.

        The factor √dt tells a finite difference how far one step moves a particle. The caller
        divides it out of the drift.
        """
        v = self.through_mass(columns)
        moved = (self.full + self.outside) * v
        if self.outside and self.U is not None:
            moved -= self.outside * (self.U.T @ (self.U @ v))
        return math.sqrt(self.dt) * moved

    def through_mass(self, columns: Array, rows: Any = slice(None)) -> Array:
        """Return E⁻¹ v for each column v. If E is diagonal, v may hold only the entries `rows`."""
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
        """The diagonal of √dt P."""
        diagonal = (self.full + self.outside) * self.linear.mass_inverse_diagonal
        if self.outside and self.U is not None:
            solver = self.linear.mass_solver
            # W = U E⁻¹, so that the sum below is the diagonal of UᵀU E⁻¹.
            W = self.U if solver is None else solver.solve(self.U, transposed=True)
            diagonal -= self.outside * np.einsum("ki,ki->i", self.U, W)
        return math.sqrt(self.dt) * diagonal
