"""Solve linear systems by Krylov methods, to nearly the accuracy of a factorisation.

Every solve starts from zero, so that its result depends only on its right-hand side. Vectors are
stored as rows. Nothing here communicates between MPI processes.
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

_KRYLOV_RTOL = 1e-12  # the residual that SciPy is asked for, relative to the right-hand side
# A solution is accepted if its true residual, with every row of the system scaled to size 1, meets
# both of these bounds.
_MAX_BACKWARD_ERROR = 1e-11  # relative to the norm of the solution
_MAX_RESIDUAL = 1e-5  # relative to the norm of the scaled right-hand side
# The most calls of a Krylov method for one solve. Each starts from the true residual, from which
# the method's recursively updated residual drifts away.
_MAX_PASSES = 3
_GMRES_RESTART = 30  # the number of Krylov vectors that GMRES keeps before it restarts
_OVERRUN = 3  # a solve in the run may take this multiple of the trial's iteration limit


class NoConvergenceError(InputError):
    """No Krylov method converged in the trial solve that is made when a solver is set up."""


@dataclass(frozen=True)
class _Plan:
    """A Krylov method with its preconditioner and its iteration limit."""

    krylov: str
    preconditioner: str  # "" for none
    max_iterations: int  # in the trial solve


class IterativeSolver(Solver):
    """A solver that tries a list of plans (a Krylov method and a preconditioner) in order.

    On construction, plans are dropped from the front of the list until one passes a trial solve. If
    all remaining plans fail on a right-hand side, the solver that `last_resort` returns is used; if
    it returns None, RunError is raised. Every right-hand side starts with the first remaining plan,
    so that a resumed run repeats an uninterrupted run to the last bit.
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
            else _in_fastest_format(matrix)
        )
        self._preconditioners: dict[str, Any] = {"": None}
        self.nbytes = 0 if matrix is None else 24 * self._matrix.nnz
        # CG and BiCGStab are the methods with short recurrences.
        short = "CG" if self._symmetric else "BiCGStab"
        self._plans = [_Plan(short, "", 2000), _Plan("GMRES", "", 600)]
        if matrix is not None and matrix.diagonal().all():
            # A solve with multigrid costs as much as about 300 iterations without multigrid, so
            # Jacobi gets that many first. The later plans cover cases such as a wave equation,
            # whose eigenvalues are far from real, and on which multigrid and BiCGStab both fail.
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
        """Return the iterations that the plan takes on a random right-hand side, or None.

        None means that the plan failed. BiCGStab can converge on a random right-hand side and break
        down on a smooth one, so it must also solve for a constant vector.
        """
        d = self._system.shape[0]
        found = self._attempt(plan, trial_columns(d, 1)[:, 0] / self._weights, 1)
        if found and plan.krylov == "BiCGStab" and not self._attempt(plan, np.ones(d), _OVERRUN):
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
        """The solver for the transpose, or None if it fails and `last_resort` must be used."""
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
        """Return whether the solves with the operator and with its transpose are consistent.

        The inverses are compared because, in a stiff operator itself, the fast modes hide an error
        in the slow modes.
        """
        forward = FunctionOperator(lambda X: self.solve(X.T).T, self._system.shape)
        back = FunctionOperator(lambda X: self.solve(X.T, transposed=True).T, self._system.shape)
        return transpose_gap(forward, back) <= NEARLY

    def _solve(self, right: Array) -> Array | None:
        """Return the solution from the first plan that converges, or None if all plans fail."""
        size = np.abs(right).max()
        if not 0 < size < np.inf:  # 0 solves itself; the time step reports non-finite values
            return right
        for plan in self._plans:
            if found := self._attempt(plan, right / size, _OVERRUN):
                return size * found[0]
        return None

    def _attempt(self, plan: _Plan, right: Array, leeway: int) -> tuple[Array, int] | None:
        """Return the solution and the number of iterations, or None if the plan fails.

        `leeway` multiplies the plan's iteration limit.
        """
        x, residual, done, aim = np.zeros(len(right)), right, [], _KRYLOV_RTOL
        krylov = {"CG": cg, "BiCGStab": bicgstab, "GMRES": gmres}[plan.krylov]
        options: dict[str, Any] = {"maxiter": leeway * plan.max_iterations}
        if krylov is gmres:
            cycles = math.ceil(leeway * plan.max_iterations / _GMRES_RESTART)
            options = {"maxiter": cycles, "restart": _GMRES_RESTART, "callback_type": "pr_norm"}
        with np.errstate(all="ignore"):
            M = self._preconditioner(plan.preconditioner)
            for _ in range(_MAX_PASSES):
                # Normalise the residual, because SciPy's breakdown tests use absolute thresholds.
                size = np.linalg.norm(residual)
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
                excess = left / np.linalg.norm(x) / _MAX_BACKWARD_ERROR
                # A singular system can give a huge x, beside which any residual looks small.
                solved = left <= _MAX_RESIDUAL * np.linalg.norm(self._weights * right)
                # SciPy's status is 0 on convergence, positive at the iteration limit, and negative
                # after a breakdown. Without convergence, the backward error must be far smaller.
                if solved and excess <= (1 if status == 0 else 1e-3):
                    return x, len(done)
                if status > 0 or not np.isfinite(excess):
                    break
                # The next pass need only reduce the residual by what is missing, with a margin.
                aim = float(np.clip(1e-3 / excess, _KRYLOV_RTOL, 0.1))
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


def _in_fastest_format(matrix: Matrix) -> Matrix:
    """Return the matrix in DIA format if it has few diagonals, as on a grid, and else in CSR.

    With few diagonals, a product in DIA format takes half the time.
    """
    matrix = sp.csr_array(matrix)
    rows, columns = matrix.nonzero()
    few = len(np.unique(columns - rows)) <= min(100, 1.5 * matrix.nnz / matrix.shape[0])
    if few:
        matrix.eliminate_zeros()
    return matrix.todia() if few else matrix


def _multigrid(matrix: Matrix, symmetric: bool) -> Any:
    """Return a smoothed-aggregation multigrid preconditioner, or None if its set-up fails."""
    import pyamg

    rows = sp.csr_array(matrix)
    if rows.nnz >= 2**31:
        return None
    # PyAMG accepts only 32-bit indices.
    indices = (part.astype(np.int32) for part in (rows.indices, rows.indptr))
    try:
        with warnings.catch_warnings(action="ignore"):
            solver = pyamg.smoothed_aggregation_solver(
                sp.csr_matrix((rows.data.copy(), *indices), shape=rows.shape),
                symmetry="symmetric" if symmetric else "nonsymmetric",
                smooth=("jacobi", {"weighting": "local"}),  # the default draws random numbers
                max_coarse=500,
                coarse_solver="splu",
            )
            # PyAMG stores 1×1 blocks, on which smoothing takes several times as long as on CSR.
            for level in solver.levels:
                level.A = level.A.tocsr()
            cycle = solver.aspreconditioner()
            cycle @ np.ones(matrix.shape[0])  # the coarsest level is factorised on first use
    except (RuntimeError, ValueError, np.linalg.LinAlgError):
        return None
    return cycle
