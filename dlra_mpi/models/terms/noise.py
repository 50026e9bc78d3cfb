"""What all kinds of noise share. A kind is a `Noise` for the user, and the `NoiseTerm` it makes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...base import checks
from ...base.arrays import Array, Matrix
from ...base.errors import InputError
from .calculus import Correction
from .functions import Structure
from .protocol import Batch, Contribution, ModelTerm, Place, Record, Stage

_CENTRAL_STEP = 6e-6  # about eps^(1/3), which balances truncation and round-off
_LONGEST_STEP = 1e-2


class Noise(ABC):
    """The diffusion b(t, x), a d×m matrix whose column q is b_q."""

    @abstractmethod
    def _term(self, place: Place) -> "NoiseTerm":
        """Check the shapes against the model's."""


class NoiseTerm(ModelTerm):
    """`values` calls the user's code once for a block, and the other methods take its result."""

    multiplicative = True

    def __init__(self, kind: str, place: Place, count: int) -> None:
        self.kind, self.place, self.name, self.count = kind, place, place.name, count
        self.noises = slice(place.first_noise, place.first_noise + count)

    def evaluate(self, stage: Stage, batch: Batch[Array], W: Array | None) -> Contribution:
        values, drift = self.values(stage.t, batch.states), None
        kick = self._kick(values, batch.dW[self.noises])
        diffusion = None if W is None else self._diffusion(values, W)
        if stage.correction and self.multiplicative:
            # The correction calls the user's code again.
            drift = self._correction(stage.t, batch.states, np.array(values), stage.correction)
            drift /= math.sqrt(stage.dt)
        return Contribution(drift, kick, diffusion)

    def why_not_sampled(self, correction: Correction) -> str | None:
        return (
            f"{self.kind} cannot be sampled. Write it as ScaledNoise(g, B), LinearNoise or "
            "AdditiveNoise"
        )

    def _record(self, arrays: Sequence[Matrix] = (), code: Any = None, g: Any = None) -> Record:
        structure = g if isinstance(g, Structure) else None
        return Record(f"{self.kind} {self.count}", arrays, code, structure)

    @abstractmethod
    def column(self, values: Array, q: int) -> Array:
        """b_q of each particle, d×n. q counts this term's own noises."""

    @abstractmethod
    def _kick(self, values: Array, dW: Array) -> Array:
        """b ΔW of each particle, d×n."""

    def _diffusion(self, values: Array, W: Array) -> Array:
        """W b bᵀ summed over the particles, k×d, as Σ_q (W b_q) b_qᵀ."""
        total = np.zeros_like(W)
        for q in range(self.count):
            b = self.column(values, q)
            total += (W @ b) @ b.T
        return total

    def _derivative(self, t: float, X: Array, q: int, V: Array) -> Array:
        """Db_q[v] for each particle and its column v of V, by a central difference."""
        reach = np.abs(V).max(axis=0)
        reach[reach == 0] = 1.0
        h = _difference_step(np.abs(X * V).max(axis=0) / reach, reach) / reach
        ahead = np.array(self.column(self.values(t, X + h * V), q))
        return (ahead - self.column(self.values(t, X - h * V), q)) / (2 * h)

    def _correction(self, t: float, X: Array, values: Array, P: Correction) -> Array:
        """Σ_q Db_q[P b_q], d×n: the term between Itô's and Stratonovich's calculus."""
        total = np.zeros(X.shape)
        for q in range(self.count):
            total += self._derivative(t, X, q, P(self.column(values, q)))
        return total


def noise_term(given: Any, place: Place) -> NoiseTerm:
    if not isinstance(given, Noise):
        raise InputError(
            f"{place.name} is a {type(given).__name__}: declare its kind, as AdditiveNoise(B), "
            "LinearNoise, ScaledNoise, DiagonalNoise or GeneralNoise"
        )
    with checks.within(place.name):
        return given._term(place)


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
