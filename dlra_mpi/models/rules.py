"""One-step rules for the linear part: X⁺ = S X + L⁻¹ (f dt + b ΔW). Vectors are rows; all local."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ..base.arrays import Array, Matrix, apply, dense
from ..base.errors import bad
from .sde import SDE
from .solvers import DiagonalSolver, SingularError, Solver, bandwidth, factorise

RULES = ("trapezoidal", "implicit-euler", "exponential", "explicit")
EXPONENTIAL_LIMIT = 2000  # unknowns; the rule holds two dense d×d arrays


class Rule:
    """The explicit rule, L = E and S = I, which the other rules refine."""

    def __init__(self, solver: Solver | None, in_drift: Matrix | None = None) -> None:
        self._solver = solver
        self.in_drift = in_drift  # A, if the caller has to count A X in f
        self.solves = solver is not None  # whether L differs from I
        self.propagates = False  # whether S does
        self.batch = 1 if solver is None else solver.batch
        self.nbytes = 0  # that a rule for another step length would add

    def solve(self, vectors: Array, transposed: bool = False) -> Array:
        """L⁻¹ v, or L⁻ᵀ v. The result may be the input itself."""
        return vectors if self._solver is None else self._solver.solve(vectors, transposed)

    def advance(self, vectors: Array, increments: Array | None = None) -> Array:
        """S v + L⁻¹ increment, with one solve."""
        return vectors if increments is None else vectors + self.solve(increments)


class _Theta(Rule):
    """L = E − θ dt A, for θ = ½ or 1. As S = (L⁻¹E − (1 − θ) I) / θ, A is never applied."""

    def __init__(self, sde: SDE, dt: float, theta: float) -> None:
        E = sp.eye_array(sde.dimension, format="csr") if sde.mass is None else sde.mass
        super().__init__(factorise(E - (theta * dt) * sde.linear))
        assert self._solver is not None
        self.nbytes = self._solver.nbytes
        self.propagates = True
        self._theta = theta
        self._mass = None if sde.mass is None else sde.mass / theta

    def advance(self, vectors: Array, increments: Array | None = None) -> Array:
        right = vectors * (1 / self._theta) if self._mass is None else apply(self._mass, vectors)
        if increments is not None:
            right += increments
        result = self.solve(right)
        if self._theta != 1:
            result -= vectors
        return result


class _Exponential(Rule):
    """S = exp(Z) and L⁻¹ = φ₁(Z) E⁻¹ for Z = dt E⁻¹A."""

    def __init__(self, sde: SDE, dt: float) -> None:
        super().__init__(None)
        self.solves = self.propagates = True
        d, mass = sde.dimension, sde._mass_solver
        if bandwidth(sde.linear) == 0 and (mass is None or isinstance(mass, DiagonalSolver)):
            weights = 1.0 if mass is None else mass.inverse
            z = dt * weights * sde.linear.diagonal()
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
        # The exponential of [[Z, I], [0, 0]] holds φ₁(Z), also where Z is singular.
        block = np.zeros((2 * d, 2 * d))
        A = dense(sde.linear)
        block[:d, :d] = dt * (A if mass is None else mass.solve(A.T).T)
        block[:d, d:] = np.eye(d)
        self._S, phi = (np.array(half) for half in np.hsplit(la.expm(block)[:d], 2))
        self._inverse = phi if mass is None else mass.solve(phi, transposed=True)

    def solve(self, vectors: Array, transposed: bool = False) -> Array:
        return apply(self._inverse.T if transposed else self._inverse, vectors)

    def advance(self, vectors: Array, increments: Array | None = None) -> Array:
        result = apply(self._S, vectors)
        return result if increments is None else result + self.solve(increments)


def make_rule(name: str, sde: SDE, dt: float) -> Rule:
    if name == "explicit" or sde.linear is None:
        return Rule(sde._mass_solver, sde.linear)
    if name == "exponential":
        return _Exponential(sde, dt)
    try:
        return _Theta(sde, dt, 0.5 if name == "trapezoidal" else 1.0)
    except SingularError:
        raise bad(
            "step", dt, f"the matrix of the {name} rule is singular at this step; use a smaller one"
        ) from None
