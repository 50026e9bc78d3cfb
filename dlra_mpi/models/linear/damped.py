"""A time step that damps the stiff modes which oscillate under the trapezoidal rule.

A rule is the pair of operators S and L in the step X⁺ = S X + L⁻¹ Δ for E dX = (A X + f) dt + b dW,
where Δ = f dt + b ΔW. Vectors are stored as rows. Nothing here communicates between MPI processes.
"""

import numpy as np

from ...base.arrays import Array, Matrix, apply
from .rules import Rule


class Damped(Rule):
    """A damped rule that takes four solves with the factorisation of a given trapezoidal rule.

    With P = (E − ½ dt A)⁻¹ E, the trapezoidal rule has S = 2P − I, which is near −1 on a stiff
    mode. The damped rule has S = 2P³ − P⁴, which is also of order 2 and A-stable, and decays like
    (λ dt)⁻³ for an eigenvalue λ of E⁻¹A. Its L⁻¹ is ½ (I + P + P² − P³) times the trapezoidal L⁻¹,
    so that steady states stay exact.
    """

    def __init__(self, trapezoidal: Rule, E: Matrix | None) -> None:
        super().__init__(trapezoidal.solver)
        self._inner, self._E = trapezoidal, E
        self.propagates = True  # S is not the identity
        self.transposes, self.iterates = trapezoidal.transposes, trapezoidal.iterates

    def _times_mass(self, vectors: Array, transposed: bool = False) -> Array:
        E = self._E
        return vectors if E is None else apply(E.T if transposed else E, vectors)

    def _horner(self, mass_times_state: Array | float, half: Array, transposed: bool) -> Array:
        """Return S v + L⁻¹ Δ by Horner's scheme in P, given E v and `half` = ½ Δ.

        `transposed` gives L⁻ᵀ Δ, and is used only with v = 0.
        """
        found = self._inner.solve(-half - mass_times_state, transposed)
        for added in (half + 2 * mass_times_state, half, half):
            found = self._inner.solve(self._times_mass(found, transposed) + added, transposed)
        return found

    def solve(self, vectors: Array, transposed: bool = False) -> Array:
        return self._horner(0.0, vectors / 2, transposed)

    def solve_in_place(self, vectors: Array) -> None:
        vectors[:] = self.solve(vectors)

    def advance(self, vectors: Array, increments: Array | None = None) -> None:
        half = np.zeros(vectors.shape) if increments is None else increments / 2
        vectors[:] = self._horner(self._times_mass(vectors), half, transposed=False)
