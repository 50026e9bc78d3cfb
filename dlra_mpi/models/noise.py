"""The kinds of noise. Each knows its own b, so that no scheme has to.

Every method is local and works on a block X of n particles, d×n. `_evaluate` calls the user's code
once for the block, and the other methods take its result as `values`. The underscores keep these
methods out of the public interface; the evaluation layer is their caller. The user's code may
return the same buffer in every call, so a result that must outlive the next call is copied.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from ..base import checks
from ..base.arrays import Array, Matrix, dense
from ..base.errors import InputError, bad
from .drift import Function, Pointwise, Stencil, call, read_only, require_callable

_CENTRAL_STEP = 6e-6  # about eps^(1/3), which balances truncation and round-off
_LONGEST_STEP = 1e-2


class Direction(Protocol):
    """A linear map P that turns b_q into a displacement of the size of one time step."""

    def __call__(self, columns: Array) -> Array: ...

    def diagonal(self) -> Array: ...

    @property
    def is_diagonal(self) -> bool: ...


class Noise(ABC):
    """The diffusion b(t, x), a d×m matrix whose column q is b_q."""

    @abstractmethod
    def _count(self, dimension: int) -> int:
        """Check the shapes against d, and return m."""

    def _depth(self) -> int:
        """How many d-vectors `_evaluate` holds for each particle."""
        return 1

    @abstractmethod
    def _evaluate(self, t: float, X: Array) -> Array: ...

    @abstractmethod
    def _column(self, values: Array, q: int) -> Array:
        """b_q of each particle, d×n."""

    @abstractmethod
    def _increment(self, values: Array, dW: Array) -> Array:
        """b ΔW of each particle, d×n."""

    def _diffusion(self, values: Array, W: Array) -> Array:
        """W b bᵀ summed over the particles, k×d, as Σ_q (W b_q) b_qᵀ."""
        total = np.zeros_like(W)
        for q in range(self._count(W.shape[1])):
            b = self._column(values, q)
            total += (W @ b) @ b.T
        return total

    def _derivative(self, t: float, X: Array, q: int, V: Array) -> Array:
        """Db_q[v] for each particle and its column v of V, by a central difference."""
        reach = np.abs(V).max(axis=0)
        reach[reach == 0] = 1.0
        h = _difference_step(np.abs(X * V).max(axis=0) / reach, reach) / reach
        ahead = np.array(self._column(self._evaluate(t, X + h * V), q))
        return (ahead - self._column(self._evaluate(t, X - h * V), q)) / (2 * h)

    def _correction(self, t: float, X: Array, values: Array, P: Direction) -> Array:
        """Σ_q Db_q[P b_q], d×n: the term between Itô's and Stratonovich's calculus."""
        total = np.zeros(X.shape)
        for q in range(self._count(len(X))):
            total += self._derivative(t, X, q, P(self._column(values, q)))
        return total


class LinearNoise(Noise):
    """b_q = matrices[q] @ x + additive[:, q]. Dense or sparse; X is never formed."""

    def __init__(self, matrices: Sequence[Any], additive: Any = None) -> None:
        if sp.issparse(matrices) or (isinstance(matrices, np.ndarray) and matrices.ndim != 3):
            raise InputError(
                "matrices must be a list with a d×d matrix for each noise: write LinearNoise([N])"
            )
        if not hasattr(matrices, "__len__") or (len(matrices) == 0 and additive is None):
            raise bad("matrices", matrices, "give a list with a d×d matrix for each noise")
        self.matrices = [checks.square(f"matrices[{q}]", N) for q, N in enumerate(matrices)]
        self.additive: Matrix = None if additive is None else checks.columns("B", additive)

    def _count(self, dimension: int) -> int:
        for q, N in enumerate(self.matrices):
            if N.shape[0] != dimension:
                raise checks.wrong_shape(f"matrices[{q}]", N.shape, f"({dimension}, {dimension})")
        if self.additive is None:
            return len(self.matrices)
        checks.require_rows("B", self.additive.shape, dimension)
        if self.matrices and self.additive.shape[1] != len(self.matrices):
            wanted = f"({dimension}, {len(self.matrices)}), with a column for each matrix"
            raise checks.wrong_shape("additive", self.additive.shape, wanted)
        return int(self.additive.shape[1])

    def _evaluate(self, t: float, X: Array) -> Array:
        return X

    def _column(self, values: Array, q: int) -> Array:
        b = self.matrices[q] @ values if self.matrices else np.zeros(values.shape)
        return b if self.additive is None else b + dense(self.additive[:, [q]])

    def _increment(self, values: Array, dW: Array) -> Array:
        total = 0.0 if self.additive is None else like(values, self.additive, dW)
        for N, w in zip(self.matrices, dW, strict=False):
            total = total + (N @ values) * w
        return np.asarray(total)

    def _derivative(self, t: float, X: Array, q: int, V: Array) -> Array:
        return self.matrices[q] @ V


class AdditiveNoise(LinearNoise):
    """b = B, a dense or sparse d×m matrix."""

    def __init__(self, B: Any) -> None:
        if B is None:
            raise bad("B", B, "give a d×m matrix")
        super().__init__([], additive=B)


class _Entrywise(Noise):
    """Noise built on a d×n factor g(t, X). `derivative(t, x)` is dg/dx, entry by entry."""

    def __init__(self, g: Function, derivative: Function | None) -> None:
        require_callable("g", g)
        if derivative is not None:
            require_callable("derivative", derivative)
        self.g = g
        self.derivative = derivative

    def _evaluate(self, t: float, X: Array) -> Array:
        return call("the noise's g", self.g, t, X)

    def _slope(self, t: float, X: Array, reach: Array) -> Array:
        """dg/dx, where a step moves each entry by about `reach`."""
        if self.derivative is not None:
            return call("the noise's derivative", self.derivative, t, X)
        return entrywise_slope(lambda x: self._evaluate(t, x), X, reach)


class ScaledNoise(_Entrywise):
    """b_q = g(t, x) * B[:, q], with g entrywise. Make g a `Pointwise` to give it fields."""

    def __init__(self, g: Function, B: Any, *, derivative: Function | None = None) -> None:
        super().__init__(g, derivative)
        if isinstance(g, Stencil) and not isinstance(g, Pointwise):
            raise InputError("g of a ScaledNoise must be entrywise: use GeneralNoise for a stencil")
        self._pointwise = g if isinstance(g, Pointwise) else Pointwise(g)
        self.B = checks.columns("B", B)
        self._row_norms = np.sqrt(np.asarray((self.B * self.B).sum(axis=1))).reshape(-1, 1)

    def _count(self, dimension: int) -> int:
        checks.require_rows("B", self.B.shape, dimension)
        return int(self.B.shape[1])

    def _column(self, values: Array, q: int) -> Array:
        return values * dense(self.B[:, [q]])

    def _increment(self, values: Array, dW: Array) -> Array:
        total = like(values, self.B, dW)
        total *= values
        return total

    def _correction(self, t: float, X: Array, values: Array, P: Direction) -> Array:
        reach = np.abs(values * P.diagonal()[:, None]) * self._row_norms
        slope = self._slope(t, X, reach)
        if P.is_diagonal:
            return slope * values * (P.diagonal()[:, None] * self._row_norms**2)
        total = np.zeros(X.shape)
        for q in range(self.B.shape[1]):
            B_q = dense(self.B[:, [q]])
            total += B_q * P(values * B_q)
        return slope * total


class DiagonalNoise(_Entrywise):
    """Entry q has a noise of its own, of size g(t, x)[q]; m = d.

    g may couple the entries. If it does not, say so with `Pointwise(g)` or by giving
    `derivative`: Stratonovich corrections then take one evaluation in place of 2d.
    """

    def __init__(self, g: Function, *, derivative: Function | None = None) -> None:
        super().__init__(g, derivative)

    def _count(self, dimension: int) -> int:
        return dimension

    def _column(self, values: Array, q: int) -> Array:
        b = np.zeros(values.shape)
        b[q] = values[q]
        return b

    def _increment(self, values: Array, dW: Array) -> Array:
        return values * dW

    def _diffusion(self, values: Array, W: Array) -> Array:
        return W * np.einsum("ij,ij->i", values, values)

    def _correction(self, t: float, X: Array, values: Array, P: Direction) -> Array:
        if self.derivative is None and not isinstance(self.g, Pointwise):
            return super()._correction(t, X, values, P)
        moved = values * P.diagonal()[:, None]
        return self._slope(t, X, np.abs(moved)) * moved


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
        self.count = checks.whole("count", count)
        self.derivative = derivative

    def _count(self, dimension: int) -> int:
        return self.count

    def _depth(self) -> int:
        return self.count

    def _evaluate(self, t: float, X: Array) -> Array:
        shape = (len(X), self.count, X.shape[1])
        return checks.returned("the noise's b", self.b(t, read_only(X)), shape)

    def _column(self, values: Array, q: int) -> Array:
        return values[:, q]

    def _increment(self, values: Array, dW: Array) -> Array:
        return np.einsum("iqn,qn->in", values, dW)

    def _diffusion(self, values: Array, W: Array) -> Array:
        flat = values.reshape(len(values), -1)
        return (W @ flat) @ flat.T

    def _derivative(self, t: float, X: Array, q: int, V: Array) -> Array:
        if self.derivative is None:
            return super()._derivative(t, X, q, V)
        given = self.derivative(t, read_only(X), q, read_only(V))
        return checks.returned("the noise's derivative", given, X.shape)


def like(block: Array, B: Matrix, dW: Array) -> Array:
    """B ΔW in the memory order of `block`, since NumPy is slow on arrays of mixed order."""
    if isinstance(B, np.ndarray) and block.flags.f_contiguous:
        return (dW.T @ B.T).T
    return B @ dW


def entrywise_slope(g: Callable[[Array], Array], x: Array, reach: Array) -> Array:
    """dg/dx by central differences, with a step that scales with each entry."""
    h = _difference_step(np.abs(x), reach)
    ahead = np.array(g(x + h))
    return np.divide(ahead - g(x - h), 2 * h, out=np.zeros(x.shape), where=h > 0)


def _difference_step(size: Array, reach: Array) -> Array:
    """For a state of this size that a time step moves by `reach`, on which scale b is smooth."""
    return np.minimum(_CENTRAL_STEP * np.maximum(size, reach), _LONGEST_STEP * reach)
