"""The base classes and helpers that all kinds of noise share.

Each kind has two classes: a `Noise`, which holds what the user gave, and a `NoiseTerm`, the summand
of b dW that the time steps evaluate. There are d unknowns and m Brownian motions, and an array of n
particles has a column for each. b_q is column q of b, and Db_q[v] is its derivative along v.
ΔW and `dW` are the Brownian increments. The argument `W` is unrelated: it is a k×d matrix with
which a low-rank step projects on its k basis vectors.

The drift correction is Σ_q Db_q[P b_q]. The operator P holds the factor ½ of the conversion to Itô
form: with the mass matrix E, it is ½ E⁻¹ for a Stratonovich equation and 0 for an Itô equation.
Some low-rank formulations add to P. In the code, `P(v)` returns √dt P v.

Nothing here communicates between MPI processes.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ...base import checks
from ...base.algebra.wide import product
from ...base.arrays import Array, Matrix
from ...base.errors import InputError
from ..calls import Parameters
from .calculus import Correction
from .functions import Structure
from .protocol import Batch, Contribution, ModelTerm, Place, Record, Stage

# The step of a central difference, relative to the size of the state. It is about eps^(1/3), which
# balances truncation error and round-off.
_STEP_OVER_SIZE = 6e-6
# The upper limit of that step, relative to the distance that the state moves in one time step.
# A large state would otherwise get a difference step over which b is not smooth.
_MAX_STEP_OVER_REACH = 1e-2


class Noise(ABC):
    """The diffusion b(t, x), a d×m matrix whose column q is b_q."""

    @abstractmethod
    def _term(self, place: Place) -> "NoiseTerm":
        """Check the shapes against the model, and return the term that the steps evaluate."""


class NoiseTerm(ModelTerm):
    """A noise that is driven by `count` of the model's Brownian motions.

    The method `values` returns the array from which a subclass builds b for n particles: the
    result of the user's function, or X itself for a linear noise. An argument named `values` is
    that array, passed on to save a call. Only derivatives call the user's code again.
    """

    multiplicative = True

    def __init__(self, kind: str, place: Place, count: int) -> None:
        self.kind, self.place, self.name, self.count = kind, place, place.name, count
        self.noises = slice(place.first_noise, place.first_noise + count)

    def starting_at(self, first: int) -> Self:
        """Return this noise, driven by the rows of ΔW from `first` on."""
        term = copy.copy(self)
        NoiseTerm.__init__(term, self.kind, replace(self.place, first_noise=first), self.count)
        return term

    def evaluate(self, stage: Stage, batch: Batch[Array], W: Array | None) -> Contribution:
        values, drift = self.values(stage.t, batch.states, batch.p), None
        kick = self._noise_increment(values, batch.dW[self.noises])
        diffusion = None if W is None else self._diffusion(values, W)
        if stage.correction and self.multiplicative:
            # Copy the values: the correction calls the user's code, which may overwrite them.
            drift = self._correction(stage.t, batch, np.array(values), stage.correction)
            drift /= math.sqrt(stage.dt)
        return Contribution(drift, kick, diffusion)

    def why_not_sampled(self, correction: Correction) -> str | None:
        return (
            f"{self.kind} cannot be sampled. Write it as ScaledNoise(g, B), LinearNoise or "
            "AdditiveNoise"
        )

    def _record(self, arrays: Sequence[Matrix] = (), code: Any = None, g: Any = None) -> Record:
        """Return the term's part of the fingerprint, which detects a changed model on resuming.

        `code` is the user's function and `g` its wrapper. `g` is recorded only if it is a
        `Structure`: an entrywise function with the linear operators applied before and after it.
        """
        structure = g if isinstance(g, Structure) else None
        return Record(f"{self.kind} {self.count}", arrays, code, structure)

    @abstractmethod
    def column(self, values: Array, q: int) -> Array:
        """Return b_q for each particle, d×n. q counts from this term's first Brownian motion."""

    def column_at(self, t: float, X: Array, p: Parameters, q: int) -> Array:
        return self.column(self.values(t, X, p), q)

    @abstractmethod
    def _noise_increment(self, values: Array, dW: Array) -> Array:
        """Return b ΔW for each particle, as a new d×n array. `dW` holds only this term's rows."""

    def _diffusion(self, values: Array, W: Array) -> Array:
        """Return W b bᵀ = Σ_q (W b_q) b_qᵀ, summed over the particles, for a k×d matrix W."""
        total = np.zeros_like(W)
        for q in range(self.count):
            b = self.column(values, q)
            total += (W @ b) @ b.T
        return total

    def _derivative(self, t: float, X: Array, p: Parameters, q: int, V: Array) -> Array:
        """Return Db_q[v] for each particle and its column v of V, by a central difference."""
        # For each particle, `reach` is about how far one time step moves it. The size of its state
        # is measured where v is large, by weighting the entries with |v|.
        reach = np.abs(V).max(axis=0)
        reach[reach == 0] = 1.0
        h = _difference_step(np.abs(X * V).max(axis=0) / reach, reach) / reach
        ahead = np.array(self.column(self.values(t, X + h * V, p), q))
        return (ahead - self.column(self.values(t, X - h * V, p), q)) / (2 * h)

    def _correction(self, t: float, batch: Batch[Array], values: Array, P: Correction) -> Array:
        """Return √dt Σ_q Db_q[P b_q], d×n. The caller divides by √dt to get the drift correction.

        With that factor, the direction of each derivative is about as long as one step's move.
        """
        total = np.zeros(batch.states.shape)
        for q in range(self.count):
            total += self._derivative(t, batch.states, batch.p, q, P(self.column(values, q)))
        return total


def noise_term(given: Any, place: Place) -> NoiseTerm:
    """Return the term for a noise that the user gave. Raise InputError if it is no `Noise`."""
    if not isinstance(given, Noise):
        raise InputError(
            f"{place.name} is a {type(given).__name__}: declare its kind, as AdditiveNoise(B), "
            "LinearNoise, ScaledNoise, DiagonalNoise or GeneralNoise"
        )
    with checks.within(place.name):
        return given._term(place)


def dot_like(block: Array, B: Matrix, dW: Array) -> Array:
    """Return B ΔW. For a dense B it is in column-major order if the array `block` is.

    The caller combines the result with `block`, and NumPy is slow on arrays of mixed order.
    """
    if isinstance(B, np.ndarray) and block.flags.f_contiguous:
        return product(dW.T, B.T).T
    return B @ dW


def entrywise_slope(g: Callable[[Array], Array], x: Array, reach: Array) -> Array:
    """Return dg/dx for an entrywise g, by central differences with a step for each entry.

    `reach` is about how far one time step moves each entry. Where it is 0, the result is 0.
    """
    h = _difference_step(np.abs(x), reach)
    ahead = np.array(g(x + h))
    return np.divide(ahead - g(x - h), 2 * h, out=np.zeros(x.shape), where=h > 0)


def _difference_step(size: Array, reach: Array) -> Array:
    """Return the finite-difference step for a state of magnitude `size`.

    One time step moves the state by about `reach`, and b is taken to be smooth on that scale.
    """
    return np.minimum(_STEP_OVER_SIZE * np.maximum(size, reach), _MAX_STEP_OVER_REACH * reach)
