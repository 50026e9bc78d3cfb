"""Solve by a Krylov method, to an error near that of a factorisation. All local.

Every solve starts from zero, so that its result depends on its right-hand side alone.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, bicgstab, cg, gmres

from ...base.arrays import Array, Matrix
from ...base.errors import InputError, RunError
from ..operators import NEARLY, FunctionOperator, Operator, transpose_gap, trial_columns
from .solver import Solver

_AIM = 1e-12  # the residual over the right-hand side
_ACCEPTED = 1e-11  # the true residual over the solution, with every row scaled to size 1
_SOLVED = 1e-5  # and over the right-hand side
_RESTARTS = 3  # from the true residual, which the methods' own recursions drift away from
_DIRECTIONS = 30  # that GMRES keeps
_LEEWAY = 3  # a right-hand side of the run may take so many times the iterations of a trial


class NoConvergenceError(InputError):
    """In the trial of a solver, before the run."""


@dataclass(frozen=True)
class _Plan:
    krylov: str
    preconditioner: str
    most: int  # iterations in the trial


class IterativeSolver(Solver):
    """It takes the first plan that solves a trial, and the later ones where that one fails.

    If all of them fail on a right-hand side, it turns to the solver that `last_resort` makes,
    unless that returns None. The next right-hand side starts with the first plan again, so that
    a resumed run repeats an unbroken one to the last bit.
    """

    iterates = True

    def __init__(
        self, system: Operator, last_resort: Callable[[], Solver | None] = lambda: None
    ) -> None:
        matrix, self._last_resort = system.matrix, cache(last_resort)
        self._system, self._transpose = system, system.transposed()
        self._symmetric = self._transpose is system
        self._weights = 1 / system.row_sizes()
        self._matrix = (
            LinearOperator(system.shape, lambda x: system(x.reshape(-1, 1)), dtype=np.float64)
            if matrix is None
            else _for_products(matrix)
        )
        self._preconditioners: dict[str, Any] = {"": None}
        self.nbytes = 0 if matrix is None else 24 * self._matrix.nnz
        short = "CG" if self._symmetric else "BiCGStab"
        self._plans = [_Plan(short, "", 2000), _Plan("GMRES", "", 600)]
        if matrix is not None and matrix.diagonal().all():
            # A multigrid solve costs as much as about 300 iterations without it. On a wave
            # equation, whose eigenvalues are far from real, multigrid and BiCGStab both fail.
            gmres_plan, short_plan = _Plan("GMRES", "Jacobi", 600), _Plan(short, "Jacobi", 2000)
            self._plans = [
                _Plan(short, "Jacobi", 300),
                _Plan(short, "multigrid", 100),
                _Plan("GMRES", "multigrid", 200),
                *([short_plan, gmres_plan] if self._symmetric else [gmres_plan, short_plan]),
                *self._plans,
            ]
        while (iterations := self._try(self._plans[0])) is None:
            if len(self._plans) == 1:
                raise NoConvergenceError(self._failure())
            del self._plans[0]
        plan = self._plans[0]
        preconditioned = f" with {plan.preconditioner}" * bool(plan.preconditioner)
        self.description = f"{plan.krylov}{preconditioned}, about {iterations} iterations"

    def _try(self, plan: _Plan) -> int | None:
        """The iterations for a random right-hand side, or None if the plan is not to be trusted.

        BiCGStab can converge on that one and break down on a smooth one, so it must solve both.
        """
        d = self._system.shape[0]
        found = self._attempt(plan, trial_columns(d, 1)[:, 0] / self._weights, 1)
        if found and plan.krylov == "BiCGStab" and not self._attempt(plan, np.ones(d), _LEEWAY):
            return None
        return None if found is None else found[1]

    def solve(self, vectors: Array, transposed: bool = False) -> Array:
        iteration = self._of_transpose if transposed and not self._symmetric else self
        solutions = np.empty(vectors.shape)
        for solution, right in zip(solutions, vectors, strict=True):
            found = None if iteration is None else iteration._solve(np.ascontiguousarray(right))
            if found is None:
                if (other := self._last_resort()) is None:
                    raise RunError(self._failure())
                found = other.solve(right[None], transposed)[0]
            solution[:] = found
        return solutions

    @cached_property
    def _of_transpose(self) -> "IterativeSolver | None":
        """None if it does not converge, and the last resort has to stand in."""
        assert self._transpose is not None
        try:
            return IterativeSolver(self._transpose)
        except NoConvergenceError:
            if self._last_resort() is None:
                raise
            return None

    def why_no_transpose(self) -> str | None:
        if self._transpose is not None and (self._system.matrix is not None or self._transposes()):
            return None
        return (
            "`linear` is not symmetric, and its transpose is missing or wrong. Give a "
            "LinearOperator with rmatvec or rmatmat, or a sparse matrix"
        )

    def _transposes(self) -> bool:
        """In a stiff operator the fast modes hide the slow ones, which its inverse shows."""
        forward = FunctionOperator(lambda X: self.solve(X.T).T, self._system.shape)
        back = FunctionOperator(lambda X: self.solve(X.T, transposed=True).T, self._system.shape)
        return transpose_gap(forward, back) <= NEARLY

    def _solve(self, right: Array) -> Array | None:
        size = np.abs(right).max()
        if not 0 < size < np.inf:  # a non-finite value is reported by the step
            return right
        for plan in self._plans:
            if found := self._attempt(plan, right / size, _LEEWAY):
                return size * found[0]
        return None

    def _attempt(self, plan: _Plan, right: Array, leeway: int) -> tuple[Array, int] | None:
        """The solution and the iterations that it took, or None."""
        x, residual, done, aim = np.zeros(len(right)), right, [], _AIM
        krylov = {"CG": cg, "BiCGStab": bicgstab, "GMRES": gmres}[plan.krylov]
        options: dict[str, Any] = {"maxiter": leeway * plan.most}
        if krylov is gmres:
            cycles = math.ceil(leeway * plan.most / _DIRECTIONS)
            options = {"maxiter": cycles, "restart": _DIRECTIONS, "callback_type": "pr_norm"}
        with np.errstate(all="ignore"):
            M = self._preconditioner(plan.preconditioner)
            for _ in range(_RESTARTS):
                size = np.linalg.norm(residual)  # SciPy's tests for a breakdown are absolute
                change, status = krylov(
                    self._matrix,
                    residual / size,
                    rtol=aim,
                    M=M,
                    callback=lambda _: done.append(0),
                    **options,
                )
                x += size * change
                residual = right - self._matrix @ x
                left = np.linalg.norm(self._weights * residual)
                excess = left / np.linalg.norm(x) / _ACCEPTED
                # A singular system can give a huge x, beside which any residual looks small.
                solved = left <= _SOLVED * np.linalg.norm(self._weights * right)
                if solved and excess <= (1 if status == 0 else 1e-3):
                    return x, len(done)
                if status > 0 or not np.isfinite(excess):
                    break
                aim = float(np.clip(1e-3 / excess, _AIM, 0.1))
        return None

    def _preconditioner(self, name: str) -> Any:
        if name not in self._preconditioners:
            matrix = self._matrix
            if name == "Jacobi":
                inverse = 1 / matrix.diagonal()
                made = LinearOperator(matrix.shape, lambda x: inverse * x, dtype=np.float64)
            else:
                made = _multigrid(matrix, self._symmetric)
                self.nbytes *= 3
            self._preconditioners[name] = made
        return self._preconditioners[name]

    def _failure(self) -> str:
        doubt, fix = "", "use linear_solver = 'direct'"
        if self._system.matrix is None:
            doubt, fix = ", or not be applied in double precision", "give A as a sparse matrix"
        return (
            f"the iterative solver did not converge on a system of {self._system.shape[0]:,} "
            f"unknowns, which may be singular{doubt}. Shorten the step, {fix}, or give a `solver`"
        )


def _for_products(matrix: Matrix) -> Matrix:
    """By its diagonals where it has few, as on a grid: a product then takes half the time."""
    matrix = sp.csr_array(matrix)
    rows, columns = matrix.nonzero()
    few = len(np.unique(columns - rows)) <= min(100, 1.5 * matrix.nnz / matrix.shape[0])
    if few:
        matrix.eliminate_zeros()
    return matrix.todia() if few else matrix


def _multigrid(matrix: Matrix, symmetric: bool) -> Any:
    """A cycle of smoothed aggregation, or None if the matrix defeats it."""
    import pyamg

    rows = sp.csr_array(matrix)
    if rows.nnz >= 2**31:
        return None
    indices = (part.astype(np.int32) for part in (rows.indices, rows.indptr))  # it takes no others
    try:
        with warnings.catch_warnings(action="ignore"):
            solver = pyamg.smoothed_aggregation_solver(
                sp.csr_matrix((rows.data.copy(), *indices), shape=rows.shape),
                symmetry="symmetric" if symmetric else "nonsymmetric",
                smooth=("jacobi", {"weighting": "local"}),  # the default draws random numbers
                max_coarse=500,
                coarse_solver="splu",
            )
            for level in solver.levels:  # on its blocks of 1×1 a sweep takes several times as long
                level.A = level.A.tocsr()
            cycle = solver.aspreconditioner()
            cycle @ np.ones(matrix.shape[0])  # the coarsest level is factorised on first use
    except (RuntimeError, ValueError, np.linalg.LinAlgError):
        return None
    return cycle
