"""Noise whose columns are fixed vectors B[:, q], multiplied by an entrywise function g(t, x).

Row i of b ΔW then depends on x[i] alone, so it can be evaluated at only a few `rows`, which is
called sampling. A piece is a part of a step's increment that can be evaluated in this way. A
`Structure` wraps g for that: its method `at` gives the values at some rows.

The drift correction is Σ_q Db_q[P b_q], where Db_q[v] is the derivative of column q of b along v.
With the mass matrix E, P is ½ E⁻¹ for a Stratonovich equation and 0 for an Itô equation; some
low-rank formulations add to it. In the code, `P(v)` and `P.diagonal` include a factor √dt, and so
do the corrections that are computed from them.

Nothing here communicates between MPI processes.
"""

import math
from typing import Any, Self

import numpy as np

from ...base import checks
from ...base.arrays import Array, Matrix, dense
from ...base.errors import InputError
from ..calls import Function, Parameters, require_callable
from ..descriptions import described
from ..operators import rows_divided
from .calculus import Correction
from .functions import Structure
from .noise import Noise, NoiseTerm, dot_like, entrywise_slope
from .protocol import Batch, OnRows, Piece, Place, Record, Stage
from .structured import Pointwise, Term, as_entrywise


class ScaledNoise(Noise):
    """Coloured noise whose strength depends on the local state: g(t, x) * (B dW), entry by entry.

    If the SDE has `parameters`, a function with one more argument gets them there.

    Parameters
    ----------
    g : callable or Pointwise
        ``g(t, x)``, which works entry by entry. It may get only some rows of the state, so pass
        coefficients that vary in space as the `fields` of a `Pointwise`.
    B : array_like or sparse matrix
        A d×m matrix, with the spatial shape of each Brownian motion as a column.
    derivative : callable, optional
        ``derivative(t, x)`` is dg/dx, entry by entry. Stratonovich terms at order 1 need it, and by
        default take central differences.

    Examples
    --------
    >>> import numpy as np, dlra_mpi as dlra
    >>> noise = dlra.ScaledNoise(lambda t, u: u * (1 - u), 0.1 * np.ones((50, 1)))
    """

    def __init__(self, g: Function, B: Any, *, derivative: Function | None = None) -> None:
        require_callable("g", g, or_p=True)
        if derivative is not None:
            require_callable("derivative", derivative, or_p=True)
        if isinstance(g, Term) and not isinstance(g, Pointwise):
            raise InputError(
                "g of a ScaledNoise must be entrywise, a function or a Pointwise: use GeneralNoise "
                "for a stencil or another Term"
            )
        self.g, self.derivative, self.B = g, derivative, checks.columns("B", B)

    def __repr__(self) -> str:
        return described(self, g=self.g, B=self.B, derivative=self.derivative)

    def _term(self, place: Place) -> NoiseTerm:
        d, slope = place.dimension, self.derivative
        checks.require_rows("B", self.B.shape, d)
        g = as_entrywise("the noise's g", self.g, place)
        dg = None if slope is None else as_entrywise("the noise's derivative", slope, place)
        return EntrywiseNoise(type(self).__name__, place, g, dg, self.B)


class EntrywiseNoise(NoiseTerm):
    """A `ScaledNoise` as the time steps evaluate it. Its `values` are g(t, X), one to a column.

    `slope` is the user's dg/dx, or None to use central differences.
    """

    entrywise = "g of the ScaledNoise"
    structure: Structure

    def __init__(
        self, kind: str, place: Place, g: Structure, slope: Structure | None, B: Matrix
    ) -> None:
        super().__init__(kind, place, B.shape[1])
        self.structure, self.slope, self.B = g, slope, B
        self.takes_p = g.takes_p
        self.row_norms = np.sqrt(np.asarray((B * B).sum(axis=1))).reshape(-1, 1)

    def pieces(self, stage: Stage) -> list[Piece]:
        """Return b ΔW, and any drift correction times dt, as entrywise parts of the increment."""
        g, t, dt = self.structure, stage.t, stage.dt

        def kick(rows: Any) -> OnRows:
            B, there = self.B[rows], g.on(rows)
            return lambda x: there(t, x.states, x.p) * dot_like(x.states[0], B, x.dW[self.noises])

        def covariance(rows: Any) -> OnRows:
            B = dense(self.B[rows])
            products = dt * B @ B.T

            def summed(batch: Batch[list[Array]]) -> Array:
                values = g.at(t, batch.states, rows, batch.p)
                return values @ values.T * products

            return summed

        def correction(rows: Any) -> OnRows:
            def increment(batch: Batch[list[Array]]) -> Array:
                values, x = g.at(t, batch.states, rows, batch.p), batch.at(batch.states[0])
                found = self._diagonal_correction(t, x, values, stage.correction, rows)
                return math.sqrt(dt) * found

            return increment

        drifts = [Piece(g, correction)] if stage.correction else []
        return [Piece(g, kick, covariance, self.count), *drifts]

    def why_not_sampled(self, correction: Correction) -> str | None:
        if correction.outside:  # P then projects orthogonally to the basis, which mixes all rows
            return (
                "this formulation needs every particle in full for a ScaledNoise. Use do, gramian, "
                "mean-covariance or three-term"
            )
        if correction and not correction.is_diagonal:
            return (
                "with a full mass matrix the Stratonovich correction, or a step of order 2, "
                "couples all rows. Lump the mass matrix"
            )
        return None

    def values(self, t: float, X: Array, p: Parameters = None) -> Array:
        return self.structure(t, X, p)

    def scaled(self, scale: Array) -> Self:
        g, B = self.structure.scaled(scale, np.ones(len(scale))), rows_divided(self.B, scale)
        return type(self)(
            self.kind, self.place, g, self.slope and self.slope.scaled(scale, scale), B
        )

    def record(self) -> Record:
        return self._record([self.B], self.structure.function, self.structure)

    def column(self, values: Array, q: int) -> Array:
        return values * dense(self.B[:, [q]])

    def _noise_increment(self, values: Array, dW: Array) -> Array:
        total = dot_like(values, self.B, dW)
        total *= values
        return total

    def _correction(self, t: float, batch: Batch[Array], values: Array, P: Correction) -> Array:
        if P.is_diagonal:
            return self._diagonal_correction(t, batch, values, P, slice(None))
        total, squares = np.zeros((2, *values.shape))
        for q in range(self.count):
            B_q = dense(self.B[:, [q]])
            moved = P(values * B_q)
            total += B_q * moved
            squares += moved * moved
        return self._slope_at(t, batch, np.sqrt(squares), slice(None)) * total

    def _diagonal_correction(
        self, t: float, x: Batch[Array], g: Array, P: Correction, rows: Any
    ) -> Array:
        """Return the correction at `rows` for a diagonal P: √dt g′_i P_ii g_i Σ_q B_iq²."""
        norms = self.row_norms[rows]
        moved = g * (P.diagonal[rows, None] * norms)
        return self._slope_at(t, x, np.abs(moved), rows) * moved * norms

    def _slope_at(self, t: float, batch: Batch[Array], reach: Array, rows: Any) -> Array:
        """Return dg/dx at `rows`. `reach` is about how far one time step moves each entry."""
        x, p = batch.states, batch.p
        if self.slope is not None:
            return self.slope.at(t, [x], rows, p)
        return entrywise_slope(lambda x: self.structure.at(t, [x], rows, p), x, reach)
