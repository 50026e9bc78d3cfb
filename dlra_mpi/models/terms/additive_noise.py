"""Noise that does not depend on the state: b(t) = B diag(amplitude(t)).

There are d unknowns and m Brownian motions, and B is a d×m matrix or an operator. `W` is a k×d
matrix with which a low-rank step projects on its basis, and is unrelated to the increments ΔW.

Nothing here communicates between MPI processes.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from ...base import checks
from ...base.arrays import Array, Matrix, length, tile_width, tiles
from ...base.costs import LARGE_TILE
from ...base.errors import InputError, bad
from ...base.state.ensemble import State
from ..calls import Parameters, names_time_first, require_callable
from ..descriptions import described
from ..operators import FunctionOperator, MatrixOperator, Operator, rows_divided, trial_columns
from ..user_operators import as_operator
from .calculus import Correction
from .linear_noise import AffineNoise, LinearNoise
from .noise import NoiseTerm
from .protocol import Batch, Block, Contribution, Place, Record, Stage

Amplitude = Callable[[float], Any]
# An operator with no more columns and entries than these becomes a dense matrix. That is quicker
# to apply than an FFT, and lets a low-rank step do without the particles in full.
_MOST_DENSE_COLUMNS, _MOST_DENSE_ENTRIES = 512, 1 << 25
# Without a transpose, Bᵀ is applied by forming all columns of B, up to this many entries.
_MOST_SCANNED_ENTRIES = 1 << 29


class AdditiveNoise(LinearNoise):
    """Noise that does not depend on the state: b(t) = B diag(amplitude(t)).

    Parameters
    ----------
    B : matrix, LinearOperator or callable
        A dense or sparse d×m matrix, or an operator that maps an m×n block to a d×n one, such as
        a filter by FFT.
    count : int, optional
        The number m of Brownian motions. It is needed only if B has no shape.
    amplitude : callable, optional
        A function of the time that returns one number, or m.

    Examples
    --------
    >>> import numpy as np, dlra_mpi as dlra
    >>> noise = dlra.AdditiveNoise(lambda W: W.cumsum(axis=0), count=3, amplitude=np.cos)
    """

    def __init__(
        self, B: Any, count: int | None = None, amplitude: Amplitude | None = None
    ) -> None:
        if B is None:
            raise bad("B", B, "give a d×m matrix")
        if callable(B) and not hasattr(B, "shape"):
            _require_operator(B)
        if amplitude is not None:
            require_callable("amplitude", amplitude, ["t"])
        self.matrices, self.amplitude = [], amplitude
        self.additive = B if callable(B) else checks.columns("B", B)
        if isinstance(self.additive, np.ndarray):  # B ΔW is quickest if each column is contiguous
            self.additive = np.asfortranarray(self.additive)
        self.count = None if count is None else checks.integer("count", count)
        self._columns()

    def __repr__(self) -> str:
        return described(self, B=self.additive, count=self.count, amplitude=self.amplitude)

    def _columns(self) -> int:
        shape = getattr(self.additive, "shape", None)
        if shape is None and self.count is None:
            raise InputError("B is a function, which has no shape: give `count`, the rows it takes")
        if shape is not None and self.count not in (None, shape[1]):
            raise bad("count", self.count, f"B has {shape[1]} columns; leave `count` out")
        return int(self.count or shape[1])  # type: ignore[index]

    def _term(self, place: Place) -> NoiseTerm:
        kind, B, d, m = type(self).__name__, self.additive, place.dimension, self._columns()
        if hasattr(B, "shape"):
            checks.require_rows("B", B.shape, d)
        if callable(B):
            operator = as_operator("B", B, d, m)
            if m > _MOST_DENSE_COLUMNS or d * m > _MOST_DENSE_ENTRIES:
                return OperatorTerm(kind, place, operator, self.amplitude)
            B = operator.of_rows(np.eye(m)).T
        return AdditiveTerm(kind, place, B, self.amplitude)


def _require_operator(B: Any) -> None:
    fix = (
        "B must be one fixed linear map of a block of increments. Give a factor that depends on "
        "the time as `amplitude`. For the state or the parameters, use ScaledNoise"
    )
    try:
        require_callable("B", B, ["W"])
    except InputError as error:
        raise InputError(f"{error}. {fix}") from None
    if names_time_first(B):
        raise InputError(f"B is a function of the time. {fix}")


class AdditiveTerm(AffineNoise):
    """An `AdditiveNoise` with a matrix, as the time steps evaluate it."""

    def __init__(self, kind: str, place: Place, B: Matrix, amplitude: Amplitude | None) -> None:
        super().__init__(kind, place, [], B)
        self._amplitude = amplitude

    def amplitudes(self, t: float) -> Array:
        """Return the factor of each Brownian motion at the time t."""
        if self._amplitude is None:
            return np.ones(self.count)
        return checks.vector(f"the {self.name}'s amplitude({t:g})", self._amplitude(t), self.count)

    def evaluate(self, stage: Stage, batch: Batch[Array], W: Array | None) -> Contribution:
        dW, diffusion = batch.dW[self.noises], None
        if self._amplitude is not None:
            dW = self.amplitudes(stage.t)[:, None] * dW
        if W is not None:
            weighted = self.transpose.of_rows(W) * self.amplitudes(stage.t) ** 2
            diffusion = dW.shape[1] * self.operator.of_rows(weighted)
        return Contribution(None, self._noise_increment(batch.states, dW), diffusion)

    def blocks(self, stage: Stage, state: State) -> list[Block]:
        (block,), own = super().blocks(stage, state), self.noises
        if self._amplitude is None:
            return [block]
        a = self.amplitudes(stage.t)
        covariance = sp.diags_array(stage.dt * a * a, format="csr")
        return [replace(block, z=lambda y: a[:, None] * y.dW[own], covariance=covariance)]

    def column_at(self, t: float, X: Array, p: Parameters, q: int) -> Array:
        return self.amplitudes(t)[q] * self.column(X, q)

    @cached_property
    def operator(self) -> Operator:
        return MatrixOperator(self.B)

    @cached_property
    def transpose(self) -> Operator:
        return MatrixOperator(self.B.T)

    @property
    def can_transpose(self) -> bool:
        """Whether `transpose` is quick enough to be applied to a few hundred vectors."""
        return True

    def combined(self, V: Array) -> "AdditiveTerm":
        """Return the noise B V, for an m×r matrix V. Several amplitudes become their r.m.s."""

        def amplitude(t: float) -> float:
            a = self.amplitudes(t)
            return float(np.copysign(np.sqrt(np.mean(a * a)), a.sum()))

        # A step caches L⁻¹B by the term's name.
        place = replace(self.place, name=f"{self.name} in {V.shape[1]} directions")
        B = self.operator.of_rows(V.T).T
        return AdditiveTerm(self.kind, place, B, self._amplitude and amplitude)

    def scaled(self, scale: Array) -> Self:
        return type(self)(self.kind, self.place, rows_divided(self.B, scale), self._amplitude)

    def record(self) -> Record:
        if self._amplitude is None:
            return self._record([self.B])
        return replace(self._record([self.B], self._amplitude), of_time=self.amplitudes)


class OperatorTerm(AdditiveTerm):
    """An `AdditiveNoise` whose operator is too wide to be held as a matrix.

    A low-rank step applies the operator to each particle's ΔW, as it would a user's function. The
    attribute B is one random combination of the columns. That suffices to tell which unknowns the
    noise moves, whether it commutes with another noise, and whether it has changed.
    """

    affine = False

    def __init__(
        self, kind: str, place: Place, operator: Operator, amplitude: Amplitude | None
    ) -> None:
        NoiseTerm.__init__(self, kind, place, operator.shape[1])
        self.N, self.B, self.multiplicative = [], operator(trial_columns(self.count, 1)), False
        self.operator, self._amplitude = operator, amplitude

    def blocks(self, stage: Stage, state: State) -> list[Block]:
        return []

    def why_not_sampled(self, correction: Correction) -> str:
        return (
            f"the {self.name} is an operator on {self.count} Brownian motions. Give it at most "
            f"{_MOST_DENSE_COLUMNS}, or give its leading columns as a matrix"
        )

    def column(self, values: Array, q: int) -> Array:
        return np.repeat(self.operator(np.eye(self.count, 1, -q)), values.shape[1], axis=1)

    def _noise_increment(self, values: Array, dW: Array) -> Array:
        return self.operator(dW)

    @cached_property
    def _given_transpose(self) -> Operator | None:
        return self.operator.transposed()

    @cached_property
    def transpose(self) -> Operator:
        d, m = self.operator.shape

        def by_columns(X: Array) -> Array:
            found = np.empty((m, X.shape[1]))
            for span in tiles(m, tile_width(max(d, m), LARGE_TILE)):
                found[span] = self.operator(np.eye(m, length(span), -span.start)).T @ X
            return found

        return self._given_transpose or _AllAtOnce(by_columns, (m, d))

    @property
    def can_transpose(self) -> bool:
        d, m = self.operator.shape
        return d * m <= _MOST_SCANNED_ENTRIES or self._given_transpose is not None

    def scaled(self, scale: Array) -> Self:
        operator = self.operator.weighted(1 / scale, None)
        return type(self)(self.kind, self.place, operator, self._amplitude)


class _AllAtOnce(FunctionOperator):
    """An operator whose time hardly grows with the number of vectors, so that tiles would waste."""

    def of_rows(self, vectors: Array) -> Array:
        return self(vectors.T).T
