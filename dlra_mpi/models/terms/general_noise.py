"""Noise with no structure, given by a function that returns the full d×m diffusion matrix b.

There are d unknowns and m Brownian motions. Db_q[v] is the derivative of column q of b along v.
If the model has a `scale`, one number for each unknown, a low-rank run integrates X / scale. `dW`
holds Brownian increments, whereas `W` is a k×d matrix that projects on a basis of k vectors.
"""

import copy
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from ...base import checks
from ...base.arrays import Array
from ..calls import (
    Function,
    Parameters,
    last_argument,
    read_only,
    require_callable,
    takes_parameters,
)
from ..descriptions import described
from .noise import Noise, NoiseTerm
from .protocol import Place, Record


class GeneralNoise(Noise):
    """Any noise b(t, x) dW, given by the d×m matrix b of each particle.

    It takes order 1 and exact evaluation, so prefer another kind of noise where one fits.
    If the SDE has `parameters`, a function with one more argument gets them there.

    Parameters
    ----------
    b : callable
        ``b(t, X)`` maps a d×n block of particles to an array of the shape d×m×n.
    count : int
        The number m of Brownian motions.
    derivative : callable, optional
        ``derivative(t, X, q, V)`` returns d×n: for each particle, the derivative of column q of b
        along that particle's column of V. Stratonovich terms need it, and by default take central
        differences.

    Examples
    --------
    >>> import numpy as np, dlra_mpi as dlra
    >>> noise = dlra.GeneralNoise(lambda t, X: np.stack([X, np.sin(X[::-1])], axis=1), count=2)
    """

    def __init__(
        self, b: Function, count: int, *, derivative: Callable[..., Any] | None = None
    ) -> None:
        require_callable("b", b, or_p=True)
        if derivative is not None:
            require_callable("derivative", derivative, ("t", "X", "q", "V"), or_p=True)
        self.b = b
        self.count = checks.integer("count", count)
        self.derivative = derivative

    def __repr__(self) -> str:
        return described(self, b=self.b, count=self.count, derivative=self.derivative)

    def _term(self, place: Place) -> NoiseTerm:
        return _GeneralNoise(self, place)


class _GeneralNoise(NoiseTerm):
    """A `GeneralNoise` as the time steps evaluate it. Its `values` are b(t, X), d×m×n."""

    def __init__(self, given: GeneralNoise, place: Place) -> None:
        super().__init__(type(given).__name__, place, given.count)
        # `depth` is the number of d-vectors that an evaluation holds for each particle.
        self.depth, self._b, self._user_derivative = given.count, given.b, given.derivative
        self._scale: Array | None = None  # d×1; set if the term acts on X / scale
        has = place.parameters > 0
        self.takes_p = takes_parameters("b", given.b, ("t", "X"), has)
        self._derivative_takes_p = given.derivative is not None and takes_parameters(
            "derivative", given.derivative, ("t", "X", "q", "V"), has
        )

    def _in_user_units(self, Z: Array) -> Array:
        """Convert Z = X / scale to a read-only array in the user's units."""
        return read_only(Z if self._scale is None else self._scale * Z)

    def values(self, t: float, X: Array, p: Parameters = None) -> Array:
        shape = (len(X), self.count, X.shape[1])
        found = self._b(t, self._in_user_units(X), *last_argument(self.takes_p, p))
        b = checks.returned("the noise's b", found, shape)
        return b if self._scale is None else b / self._scale[:, None]

    def scaled(self, scale: Array) -> Self:
        term = copy.copy(self)
        term._scale = scale[:, None]
        return term

    def record(self) -> Record:
        return self._record(code=self._b)

    def column(self, values: Array, q: int) -> Array:
        return values[:, q]

    def _noise_increment(self, values: Array, dW: Array) -> Array:
        return np.einsum("iqn,qn->in", values, dW)

    def _diffusion(self, values: Array, W: Array) -> Array:
        flat = values.reshape(len(values), -1)
        return (W @ flat) @ flat.T

    def _derivative(self, t: float, X: Array, p: Parameters, q: int, V: Array) -> Array:
        if self._user_derivative is None:
            return super()._derivative(t, X, p, q, V)
        X, V = self._in_user_units(X), self._in_user_units(V)
        given = self._user_derivative(t, X, q, V, *last_argument(self._derivative_takes_p, p))
        found = checks.returned("the noise's derivative", given, X.shape)
        return found if self._scale is None else found / self._scale
