"""The linear part E dX = A X dt of an SDE, and the choice of a solver for E − c A.

E is the mass matrix, and c is a multiple of the step length. A solver method (`way`) is direct,
iterative, or given by the user. `room` is the free memory in bytes.

Nothing here communicates between MPI processes.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...base.arrays import Array, Matrix, length, tile_width, tiles
from ...base.errors import InputError, NoRoomError, bad
from ...base.parallel.faults import describe
from ..calls import require_callable
from ..operators import FunctionOperator, MatrixOperator, Operator, similar
from ..user_operators import NotLinearError, as_operator, held
from .direct import bandwidth, factor_entries, factorise
from .given import GivenSolver
from .iterative import IterativeSolver, NoConvergenceError
from .solver import Deferred, InUnits, SingularError, Solver

SOLVERS = ("auto", "direct", "iterative")
# "auto" factorises a matrix with at most this many unknowns, unless the user gave a solver.
_ALWAYS_DIRECT = 10_000
# An iterative solver is faster than a direct one if the LU factors exceed both of these sizes.
_MANY_ENTRIES = 2e7  # entries of the factors
_MUCH_FILL = 60  # entries of the factors for each nonzero entry of the matrix
_BYTES_PER_ENTRY = 12  # an entry of a sparse factor takes 8 bytes, and its index 4


@dataclass(frozen=True)
class LinearPart:
    """The operator A (None for 0) and the mass matrix E (None for I), with their solvers.

    Time steps use it through `solver(c)`, `mass_solver`, and products with A.
    """

    dimension: int
    A: Operator | None
    E: Matrix
    given: Callable[[float], Operator] | None = None  # the user's solver, c ↦ (E − c A)⁻¹
    way: str = "direct"  # the solver method: "direct", "iterative", or "given" (the user's)
    scale: Array | None = None  # typical sizes of the unknowns; tolerances apply to X / scale
    deferred: bool = False  # whether each solver is set up only when it is first used
    room: float = 0.0  # bytes available for a factorisation if an iterative solve fails

    def solver(self, c: float) -> Solver:
        """Return a solver for E − c A.

        Raises SingularError, NoRoomError (out of memory), NoConvergenceError, or InputError if the
        user's solver is wrong. If `deferred`, the first solve raises these instead.
        """
        if self.deferred:
            return Deferred(lambda: self._solver(self._shifted(c), self.way, c))
        return self._solver(self._shifted(c), self.way, c)

    def _solver(self, system: Operator, way: str, c: float = 0.0) -> Solver:
        """Return a solver for `system` by the method `way`. Only the user's solver needs c.

        A diagonal matrix is inverted directly even if `way` is "iterative".
        """
        matrix, scale = system.matrix, self.scale
        if way == "direct" or (way == "iterative" and matrix is not None and not bandwidth(matrix)):
            return factorise(matrix)

        def in_units(operator: Operator) -> Operator:
            return operator if scale is None else operator.similar(scale)

        solver: Solver
        if way == "given" and self.given is not None:
            solver = GivenSolver(in_units(self.given(c)), in_units(system), c)
        else:
            solver = _iterative_solver(in_units(system), self.room)
        return solver if scale is None else InUnits(solver, scale)

    def _shifted(self, c: float) -> Operator:
        """Return the operator E − c A."""
        A, d = self.A, self.dimension
        assert A is not None
        E = sp.eye_array(d, format="csr") if self.E is None else self.E
        if A.matrix is not None:
            return MatrixOperator(E - c * A.matrix)

        def transpose() -> Operator | None:
            other = A.transposed()
            return other and FunctionOperator(lambda X: E.T @ X - c * other(X), A.shape)

        return FunctionOperator(lambda X: E @ X - c * A(X), A.shape, transpose)

    @cached_property
    def mass_solver(self) -> Solver | None:
        """The solver for E, or None if E is the identity."""
        if self.E is None:
            return None
        return Deferred(self._mass_solver) if self.deferred else self._mass_solver()

    def _mass_solver(self) -> Solver:
        # The user's solver is for E − c A, so E alone needs one of the other methods.
        way = _methods_by_fill([self.E], np.inf)[0] if self.way == "given" else self.way
        try:
            return self._solver(MatrixOperator(self.E), way)
        except SingularError:
            raise InputError(
                "the mass matrix E is singular, so the system has algebraic constraints and is no "
                "ordinary SDE: eliminate the constrained unknowns first"
            ) from None

    @cached_property
    def mass_is_diagonal(self) -> bool:
        return self.E is None or bandwidth(self.E) == 0

    @cached_property
    def mass_inverse_diagonal(self) -> Array:
        """The diagonal of E⁻¹. It takes one solve for each unknown, unless E is diagonal."""
        d, solver = self.dimension, self.mass_solver
        if solver is None or self.mass_is_diagonal:
            return np.ones(d) if solver is None else solver.solve(np.ones((1, d)))[0]
        return np.concatenate(
            [
                solver.solve(np.eye(length(span), d, span.start))[:, span].diagonal()
                for span in tiles(d, tile_width(d, least=8))
            ]
        )

    def is_mass(self, operator: Operator) -> bool:
        """Return whether the operator is the sparse matrix E.

        In a finite-element model, E is often the operator applied to a nonlinear function's values.
        """
        E, matrix = self.E, operator.matrix
        both = sp.issparse(E) and sp.issparse(matrix) and E.shape == matrix.shape
        return bool(both and E.nnz == matrix.nnz and not (E != matrix).nnz)

    @property
    def matrices(self) -> list[Matrix]:
        """The matrices A and E, leaving out any that is absent or given only as a function."""
        return [M for M in (self.A and self.A.matrix, self.E) if M is not None]

    def ways(self, asked: str, room: float) -> list[str]:
        """Return the solver methods to try, in order, for the user's choice among `SOLVERS`."""
        matrix_free = self.A is not None and self.A.matrix is None
        if asked == "direct" and matrix_free:
            raise bad(
                "linear_solver",
                asked,
                "a factorisation needs the entries of A, and `linear` is an operator. Use 'auto', "
                "or give A as a sparse matrix",
            )
        if asked != "auto":
            return [asked]
        if self.given is not None or matrix_free:
            return ["iterative" if self.given is None else "given"]
        return _methods_by_fill(self.matrices, room)

    def scaled(self, scale: Array) -> "LinearPart":
        """Return the linear part of the equation for X / scale."""
        given = self.given
        return LinearPart(
            self.dimension,
            self.A and self.A.similar(scale),
            None if self.E is None else similar(self.E, scale),
            None if given is None else lambda c: given(c).similar(scale),
            self.way,
        )


def linear_part(d: int, linear: Any, mass: Matrix | None, solver: Any) -> LinearPart:
    """Check the SDE's arguments `linear`, `mass` and `solver`, and return its linear part."""
    A = None if linear is None else as_operator("linear (A)", linear, d, d)
    if solver is None:
        return LinearPart(d, A, mass)
    if A is None or hasattr(solver, "shape"):
        fix = "give it as `linear` too" if A is None else "give a function of c that returns it"
        raise InputError(f"solver stands for (E − c A)⁻¹, which depends on c and on A: {fix}")
    require_callable("solver", solver, ["c"])

    def given(c: float) -> Operator:
        setting = f"solver({c:.6g})"
        try:
            made = solver(c)
        except Exception as error:
            raise InputError(f"{setting} raised {describe(error)}") from error
        if not (callable(made) or hasattr(made, "__matmul__")):
            raise bad(setting, made, "return a LinearOperator, or a function of a block of columns")
        try:
            return as_operator(setting, held(setting, made), d, d)
        except NotLinearError as error:
            raise InputError(
                f"{setting} does not solve (E − c A) x = b accurately enough: its solutions for "
                f"related right-hand sides disagree by {error.gap:.1e} of their size. If it "
                "iterates, tighten its relative tolerance to 1e-10, as in SciPy's cg(M, b, "
                "rtol=1e-10), and let it run until it converges. Else see that it solves for each "
                "column of a block by itself"
            ) from None

    return LinearPart(d, A, mass, given)


def _iterative_solver(system: Operator, room: float) -> Solver:
    """Return an iterative solver that falls back on a factorisation if that fits in `room`."""

    def factors() -> Solver | None:
        if room > 0 and _BYTES_PER_ENTRY * factor_entries(abs(system.matrix)) <= room:
            with suppress(NoRoomError):
                return factorise(system.matrix)
        return None

    try:
        return IterativeSolver(system, factors)
    except NoConvergenceError:
        if (solver := factors()) is None:
            raise
        return solver


def _methods_by_fill(matrices: list[Matrix], room: float) -> list[str]:
    """Return the solver methods to try, in order, from the estimated size of the LU factors."""
    if not matrices or not all(map(sp.issparse, matrices)):
        return ["direct"]
    if matrices[0].shape[0] <= _ALWAYS_DIRECT:
        return ["direct"]
    pattern = abs(matrices[0]) + abs(matrices[-1])
    entries = factor_entries(pattern)
    if entries > max(_MANY_ENTRIES, _MUCH_FILL * pattern.nnz) or _BYTES_PER_ENTRY * entries > room:
        return ["iterative", "direct"]
    return ["direct", "iterative"]
