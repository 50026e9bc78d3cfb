"""Time-stepping rules for the linear part of E dX = (A X + f) dt + b dW.

A rule is the pair of operators S and L in X⁺ = S X + L⁻¹ (f dt + b ΔW), for one step length dt.
Methods act on each row v of `vectors`. Nothing here communicates between MPI processes.
"""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ...base.algebra.wide import images
from ...base.arrays import Array, apply
from ...base.errors import bad
from ..operators import Operator
from .direct import bandwidth
from .part import LinearPart
from .solver import SingularError, Solver

RULES = ("trapezoidal", "implicit-euler", "exponential", "explicit")
EXPONENTIAL_LIMIT = 2000  # the most unknowns d for the exponential rule with dense d×d S and L⁻¹


class Rule:
    """The explicit rule, L = E and S = I, and the base class of the other rules."""

    def __init__(self, solver: Solver | None, in_drift: Operator | None = None) -> None:
        self.solver = solver
        self.in_drift = in_drift  # A, if the caller must add A X to the drift f; else None
        self.solves = solver is not None  # whether L differs from I
        self.propagates = False  # whether S differs from I
        self.batch = 1 if solver is None else solver.batch  # vectors per call for full speed
        # integrators/rule_book.py sets the next two, so that all MPI processes agree on them.
        self.transposes = True  # whether L⁻ᵀ is available; a user's solver may lack it
        self.iterates = False  # whether the solver is iterative, as the root process reports
        self.nbytes = 0  # the memory that a rule for another step length would add

    def solve(self, vectors: Array, transposed: bool = False) -> Array:
        """Return L⁻¹ v, or L⁻ᵀ v if `transposed`. The result may be the input array itself."""
        return vectors if self.solver is None else self.solver.solve(vectors, transposed)

    def solve_in_place(self, vectors: Array) -> None:
        if self.solver is None:
            vectors[:] = self.solve(vectors)
        else:
            self.solver.update(vectors, 1.0, None, back=False)

    def advance(self, vectors: Array, increments: Array | None = None) -> None:
        """Set v ← S v + L⁻¹ increment, in place and with one solve. Overwrites `increments`."""
        if increments is not None:
            vectors += self.solve(increments)

    def propagate_transposed(self, vectors: Array) -> Array:
        """Return Sᵀ v. The result may be the input array itself."""
        return vectors


class _Theta(Rule):
    """The θ-method, L = E − θ dt A: trapezoidal for θ = ½, and implicit Euler for θ = 1.

    Since S = (L⁻¹E − (1 − θ) I) / θ, a step needs no product with A.
    """

    def __init__(self, linear: LinearPart, dt: float, theta: float) -> None:
        solver = linear.solver(theta * dt)
        super().__init__(solver)
        self.nbytes, self.propagates = solver.nbytes, True
        self._theta = theta
        self._mass = None if linear.E is None else linear.E / theta

    def advance(self, vectors: Array, increments: Array | None = None) -> None:
        assert self.solver is not None
        own = 1 / self._theta
        if self._mass is not None:
            own, right = 0.0, images(self._mass, vectors)
            increments = right if increments is None else np.add(right, increments, out=right)
        # v ← L⁻¹ (own · v + increments). `own` is 1 / θ, or 0 if E v / θ is in the increments.
        # With `back`, for θ = ½, the old v is then subtracted, as (1 − θ) / θ is 1.
        self.solver.update(vectors, own, increments, back=self._theta != 1)

    def propagate_transposed(self, vectors: Array) -> Array:
        solved = self.solve(vectors, transposed=True)
        solved = solved / self._theta if self._mass is None else apply(self._mass.T, solved)
        return solved - (1 / self._theta - 1) * vectors


class _Exponential(Rule):
    """The exponential rule: S = exp(Z) and L⁻¹ = φ₁(Z) E⁻¹.

    Here Z = dt E⁻¹A, and φ₁(z) = (exp(z) − 1) / z.
    """

    def __init__(self, linear: LinearPart, A: Operator, dt: float) -> None:
        super().__init__(None)
        self.solves = self.propagates = True
        d, mass = linear.dimension, linear.mass_solver
        if A.matrix is not None and bandwidth(A.matrix) == 0 and linear.mass_is_diagonal:
            weights = linear.mass_inverse_diagonal
            z = dt * weights * A.matrix.diagonal()
            phi = np.divide(np.expm1(z), z, out=np.ones(d), where=z != 0)
            self._S = sp.diags_array(np.exp(z), format="csr")
            self._inverse = sp.diags_array(phi * weights, format="csr")
            return
        if d > EXPONENTIAL_LIMIT:
            raise bad(
                "linear",
                "exponential",
                f"this rule is dense, so it takes at most {EXPONENTIAL_LIMIT} unknowns unless A "
                f"and E are diagonal, and the model has {d}; use 'trapezoidal'",
            )
        self.batch, self.nbytes = 64, 16 * d * d
        # The top blocks of exp([[Z, I], [0, 0]]) are exp(Z) and φ₁(Z), even if Z is singular.
        block, columns = np.zeros((2 * d, 2 * d)), A.of_rows(np.eye(d))
        block[:d, :d] = dt * (columns if mass is None else mass.solve(columns)).T
        block[:d, d:] = np.eye(d)
        self._S, phi = (np.array(half) for half in np.hsplit(la.expm(block)[:d], 2))
        self._inverse = phi if mass is None else mass.solve(phi, transposed=True)

    def solve(self, vectors: Array, transposed: bool = False) -> Array:
        return apply(self._inverse.T if transposed else self._inverse, vectors)

    def advance(self, vectors: Array, increments: Array | None = None) -> None:
        vectors[:] = apply(self._S, vectors)
        super().advance(vectors, increments)

    def propagate_transposed(self, vectors: Array) -> Array:
        return apply(self._S.T, vectors)


def make_rule(name: str, linear: LinearPart, dt: float) -> Rule:
    """Return the rule `name` of `RULES` for the step dt; without an A, the explicit rule."""
    if name == "explicit" or linear.A is None:
        return Rule(linear.mass_solver, linear.A)
    if name == "exponential":
        return _Exponential(linear, linear.A, dt)
    try:
        return _Theta(linear, dt, 0.5 if name == "trapezoidal" else 1.0)
    except SingularError:
        raise bad(
            "step", dt, f"the matrix of the {name} rule is singular at this step; use a smaller one"
        ) from None
