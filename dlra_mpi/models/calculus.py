"""The drift between Itô's and Stratonovich's calculus, Σ_q Db_q[E⁻¹ b_q], and its variants."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..base.arrays import Array
from .sde import SDE
from .solvers import DiagonalSolver


@dataclass(frozen=True)
class Correction:
    """The drift  Σ_q Db_q[(whole · I + normal · Q) E⁻¹ b_q],  where Q = I − UᵀU.

    It is also the `Direction` that noise types differentiate along. As such it carries a factor
    √dt, so that finite differences know how far one step moves a particle.
    """

    sde: SDE
    dt: float
    whole: float
    normal: float = 0.0
    U: Array | None = None

    def __bool__(self) -> bool:
        return self.sde._multiplicative and bool(self.whole or self.normal)

    def __call__(self, columns: Array) -> Array:
        solver = self.sde._mass_solver
        v = columns if solver is None else solver.solve(columns.T).T
        moved = (self.whole + self.normal) * v
        if self.normal and self.U is not None:
            moved -= self.normal * (self.U.T @ (self.U @ v))
        return math.sqrt(self.dt) * moved

    @property
    def is_diagonal(self) -> bool:
        return not self.normal and isinstance(self.sde._mass_solver, DiagonalSolver | None)

    def diagonal(self) -> Array:
        return self._diagonal

    @cached_property
    def _diagonal(self) -> Array:
        diagonal = (self.whole + self.normal) * self.sde._mass_inverse_diagonal
        if self.normal and self.U is not None:
            solver = self.sde._mass_solver
            W = self.U if solver is None else solver.solve(self.U, transposed=True)
            diagonal -= self.normal * np.einsum("ki,ki->i", self.U, W)
        return math.sqrt(self.dt) * diagonal

    def drift(self, t: float, X: Array, values: Array) -> Array:
        """The drift on a d×n block, from the noise's `values` there."""
        assert self.sde.noise is not None
        return self.sde.noise._correction(t, X, np.array(values), self) / math.sqrt(self.dt)


def to_ito(sde: SDE) -> float:
    """The weight of the whole correction that turns the model's drift into its Itô drift."""
    return 0.5 if sde.calculus == "stratonovich" else 0.0
