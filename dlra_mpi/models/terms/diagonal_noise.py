"""Diagonal noise, b = diag(g(t, x)): each of the d unknowns has its own Brownian motion.

So the number m of Brownian motions is d. Arrays of n particles have a column for each. b_q is
column q of b, and Db_q[v] is its derivative along v. `noise.py` describes the methods.
"""

import copy
from typing import Self

import numpy as np

from ...base.arrays import Array
from ..calls import Function, Parameters, require_callable
from ..descriptions import described
from .calculus import Correction
from .noise import Noise, NoiseTerm, entrywise_slope
from .protocol import Batch, Place, Record
from .structured import Pointwise, fitted


class DiagonalNoise(Noise):
    """Noise in which every unknown q has a Brownian motion of its own: g(t, x)[q] dW_q.

    Such noise is seldom of low rank. It takes order 1 and exact evaluation.
    If the SDE has `parameters`, a function with one more argument gets them there.

    Parameters
    ----------
    g : callable or Pointwise
        ``g(t, X)`` maps a d×n block of particles to d×n amplitudes, and may couple the unknowns. If
        it does not, write ``Pointwise(g)`` or give `derivative`: a Stratonovich correction then
        takes at most two evaluations in place of 2d.
    derivative : callable, optional
        ``derivative(t, x)`` is dg/dx, entry by entry. The default is central differences.

    Examples
    --------
    >>> import dlra_mpi as dlra
    >>> noise = dlra.DiagonalNoise(dlra.Pointwise(lambda t, u: 0.1 * u))
    """

    def __init__(self, g: Function, *, derivative: Function | None = None) -> None:
        require_callable("g", g, or_p=True)
        if derivative is not None:
            require_callable("derivative", derivative, or_p=True)
        self.g, self.derivative = g, derivative

    def __repr__(self) -> str:
        return described(self, g=self.g, derivative=self.derivative)

    def _term(self, place: Place) -> NoiseTerm:
        return _DiagonalNoise(self, place)


class _DiagonalNoise(NoiseTerm):
    """A `DiagonalNoise` as the time steps evaluate it. Its `values` are g(t, X), d×n."""

    def __init__(self, given: DiagonalNoise, place: Place) -> None:
        super().__init__(type(given).__name__, place, place.dimension)
        slope = given.derivative
        self._g = fitted("the noise's g", given.g, place)
        self._slope = None if slope is None else fitted("the noise's derivative", slope, place)
        self.takes_p = self._g.takes_p
        if slope is not None or isinstance(given.g, Pointwise):
            # Declares g entrywise. The text names g in error messages.
            self.entrywise = "g of the DiagonalNoise"

    def values(self, t: float, X: Array, p: Parameters = None) -> Array:
        return self._g(t, X, p)

    def scaled(self, scale: Array) -> Self:
        term = copy.copy(self)
        term._g = self._g.scaled(scale, 1 / scale)
        term._slope = self._slope and self._slope.scaled(scale, np.ones(len(scale)))
        return term

    def record(self) -> Record:
        return self._record(code=self._g.function, g=self._g)

    def column(self, values: Array, q: int) -> Array:
        b = np.zeros(values.shape)
        b[q] = values[q]
        return b

    def _noise_increment(self, values: Array, dW: Array) -> Array:
        return values * dW

    def _diffusion(self, values: Array, W: Array) -> Array:
        """Return W b bᵀ, summed over the particles. W is any matrix of d columns, not the noise."""
        return W * np.einsum("ij,ij->i", values, values)

    def _correction(self, t: float, batch: Batch[Array], values: Array, P: Correction) -> Array:
        """Return Σ_q Db_q[P b_q]. For an entrywise g, its entry i is g′_i P_ii g_i.

        For the conversion to Itô form, P is ½ √dt E⁻¹ with the mass matrix E, and the caller
        divides out the √dt.
        """
        if not self.entrywise:
            return super()._correction(t, batch, values, P)
        X, p, moved = batch.states, batch.p, values * P.diagonal[:, None]
        if self._slope is not None:
            return self._slope(t, X, p) * moved
        return entrywise_slope(lambda x: self._g(t, x, p), X, np.abs(moved)) * moved
