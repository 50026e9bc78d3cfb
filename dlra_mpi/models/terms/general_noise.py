"""Any noise, as a function that returns all of b."""

import copy
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from ...base import checks
from ...base.arrays import Array
from ..calls import Function, read_only, require_callable
from .noise import Noise, NoiseTerm
from .protocol import Place, Record


class GeneralNoise(Noise):
    """`b(t, X)` returns d×m×n for a d×n block, with m = `count`.

    `derivative(t, X, q, V)` returns Db_q[v] for each particle and its column v of V, d×n.
    """

    def __init__(
        self, b: Function, count: int, *, derivative: Callable[..., Any] | None = None
    ) -> None:
        require_callable("b", b)
        if derivative is not None:
            require_callable("derivative", derivative, ("t", "X", "q", "V"))
        self.b = b
        self.count = checks.integer("count", count)
        self.derivative = derivative

    def _term(self, place: Place) -> NoiseTerm:
        return _GeneralNoise(self, place)


class _GeneralNoise(NoiseTerm):
    def __init__(self, given: GeneralNoise, place: Place) -> None:
        super().__init__(type(given).__name__, place, given.count)
        self.depth, self._b, self._along = given.count, given.b, given.derivative
        self._scale: Array | None = None  # as a column

    def _in_units(self, Z: Array) -> Array:
        return read_only(Z if self._scale is None else self._scale * Z)

    def values(self, t: float, X: Array) -> Array:
        shape = (len(X), self.count, X.shape[1])
        b = checks.returned("the noise's b", self._b(t, self._in_units(X)), shape)
        return b if self._scale is None else b / self._scale[:, None]

    def scaled(self, scale: Array) -> Self:
        term = copy.copy(self)
        term._scale = scale[:, None]
        return term

    def record(self) -> Record:
        return self._record(code=self._b)

    def column(self, values: Array, q: int) -> Array:
        return values[:, q]

    def _kick(self, values: Array, dW: Array) -> Array:
        return np.einsum("iqn,qn->in", values, dW)

    def _diffusion(self, values: Array, W: Array) -> Array:
        flat = values.reshape(len(values), -1)
        return (W @ flat) @ flat.T

    def _derivative(self, t: float, X: Array, q: int, V: Array) -> Array:
        if self._along is None:
            return super()._derivative(t, X, q, V)
        given = self._along(t, self._in_units(X), q, self._in_units(V))
        found = checks.returned("the noise's derivative", given, X.shape)
        return found if self._scale is None else found / self._scale
