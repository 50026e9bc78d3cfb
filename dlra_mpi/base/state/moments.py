"""Mean and covariance of sharded coordinates, kept accurate where they are ill-conditioned."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg.lapack import dpstrf

from ..algebra.wide import Stack
from ..arrays import Array
from ..parallel.team import Team

# A Gramian resolves singular values only down to sqrt(eps) of the largest. Below this scaled
# eigenvalue, a second pass over whitened coordinates recovers the lost digits.
_ILL_CONDITIONED = 1e-7
_WHITENING_FLOOR = 1e-14


@dataclass(frozen=True)
class Moments:
    """E[Y] = mean (k) and Cov[Y] = root rootᵀ (root is k×r), over all particles."""

    mean: Array
    root: Array

    def mapped(self, matrix: Array) -> "Moments":
        """The moments of `matrix @ Y`."""
        return Moments(matrix @ self.mean, matrix @ self.root)

    def centred(self) -> "Moments":
        return Moments(np.zeros_like(self.mean), self.root)

    @property
    def gramian_root(self) -> Array:
        """G with E[Y Yᵀ] = G Gᵀ. Its columns stand in for the particles in any quadratic form."""
        return np.column_stack([self.mean, self.root])

    @property
    def variance(self) -> float:
        """The trace of the covariance."""
        return float(np.vdot(self.root, self.root))


def measure(team: Team, stack: Stack, total: int, shift: Array) -> Moments:
    """The moments of a stack over all `total` particles. Collective.

    `shift` is the same on every process and near the mean, so that a large mean does not cancel
    the digits of a small covariance.
    """
    return ask_moments(team, stack, total, shift, *stack.sums(shift))()


def ask_moments(
    team: Team,
    stack: Stack,
    total: int,
    shift: Array,
    first: Array,
    second: Array,
    refine: bool = True,
) -> Callable[[], Moments]:
    """As `measure`, from this process's `Stack.sums`. The call of the result is collective too.

    Unless the leader says `refine`, directions under √eps of the largest are left to round-off.
    """

    answer = team.ask_sum(partial(_decompose, total, shift, refine), first, second)
    return lambda: _refined(team, stack, total, answer())


def from_sums(
    team: Team, stack: Stack, total: int, shift: Array, first: Array, second: Array
) -> Moments:
    """As `measure`, when `Stack.sums` has travelled in another Allreduce. Collective."""
    return _refined(team, stack, total, team.decide(_decompose, total, shift, True, first, second))


def _decompose(
    total: int, shift: Array, refine: bool, first: Array, second: Array
) -> Moments | tuple[Array, ...]:
    """The moments, or what a second pass needs."""
    mean = first / total
    scale, scaled = _scaled(mean, second / total)
    if not refine:
        return Moments(shift + mean, scale[:, None] * _pivoted_root(scaled))
    axes, spectrum = _spectrum(scaled)
    if spectrum.min() >= _ILL_CONDITIONED:
        return Moments(shift + mean, scale[:, None] * axes * np.sqrt(spectrum))
    return shift + mean, scale, axes, spectrum


def _refined(team: Team, stack: Stack, total: int, found: Moments | tuple[Array, ...]) -> Moments:
    if isinstance(found, Moments):
        return found
    mean, scale, axes, spectrum = found
    spread = np.sqrt(np.maximum(spectrum, _WHITENING_FLOOR))
    whitening = (axes / spread).T / np.where(scale > 0, scale, 1.0)
    colouring = scale[:, None] * axes * spread

    def coloured(first: Array, second: Array) -> Moments:
        inner, scaled = _scaled(first / total, second / total)
        turn, rest = _spectrum(scaled)
        root = colouring @ (inner[:, None] * turn * np.sqrt(rest))
        return Moments(mean + colouring @ first / total, root)

    return team.ask_sum(coloured, *stack.sums(mean, whitening))()


def _scaled(mean: Array, gramian: Array) -> tuple[Array, Array]:
    """Covariance = D C D, with D taking out the scale of each row, which may vary widely."""
    scale = np.sqrt(np.diag(gramian))
    divisor = np.where(scale > 0, scale, 1.0)
    scaled = (gramian - np.outer(mean, mean)) / divisor[:, None] / divisor
    constant = scale == 0  # such a row is known exactly, whatever round-off its products have
    scaled[constant] = scaled[:, constant] = 0.0
    scaled[constant, constant] = 1.0
    return scale, scaled


def _spectrum(scaled: Array) -> tuple[Array, Array]:
    spectrum, axes = np.linalg.eigh(scaled)
    return axes, np.maximum(spectrum, 0.0)


def _pivoted_root(scaled: Array) -> Array:
    """With as many columns as round-off leaves. It takes a tenth of the time of `_spectrum`."""
    factor, pivots, rank, _ = dpstrf(scaled, tol=4 * np.finfo(float).eps)
    root = np.zeros((len(scaled), max(1, rank)))
    root[pivots - 1, :rank] = np.triu(factor[:rank]).T
    return root
