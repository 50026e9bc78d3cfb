"""The results of a sweep: one evaluation of the increment for all particles.

A step takes the ensemble X = UᵀY (U is k×d, and a column of Y is a particle) to S X + Δ, with Δ =
L⁻¹(f dt + b ΔW). S and L discretise the linear part of the model. In the results U and Y are the
factors of S X, b stands for L⁻¹ b, and Ỹ = Y + U Δ are the advanced coordinates. T is either Y or
Ỹ, as the scheme asks. E is the mean over the particles. An offset is a vector that is added to
every particle and stored apart from U.

A slab is one MPI process's share of the d columns of an array. A frame says how vectors of length d
are stored: as slabs, or as coordinates in a small basis.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..base.algebra.wide import Stack
from ..base.arrays import Array, Indices, Matrix
from ..base.state.ensemble import State
from ..base.state.moments import Moments
from .frame import Frame
from .particle_map import Source
from .selection import NO_ROWS


@dataclass(frozen=True)
class Factor:
    """One summand of the increment, as a low-rank product Fᵀ Z with a column z per particle."""

    slab: Array  # the slab of F, which is p×d
    Z: Array  # p×n, for this process's n particles
    typical: Array  # a value near E[Z], the same on every process
    source: Source | None  # gives Z for any particle; None if that needs the particle in full
    covariance: Matrix | None = None  # for a noise, E[z zᵀ] with ΔW averaged out; None for a drift
    independent: bool = False  # whether Z is independent of Y, as for additive noise
    solved: bool = True  # whether L⁻¹ has been applied to F
    lost: float = 0.0  # the measured mean square of the part of the increment that Fᵀ Z misses
    misfit: float = 0.0  # the same for a fit, as its test estimates it; see `Advanced.misfit`
    weight: float = 1.0  # multiplies Fᵀ Z in this step's increment
    # If above 0, a multistep method keeps this factor. The next step uses it as part of the drift
    # from `lag` steps earlier.
    lag: int = 0


@dataclass(frozen=True)
class Coordinates:
    """The coordinates Ỹ = mix @ stack. The product is not formed until the end of the step."""

    mix: Array
    stack: Stack  # row blocks such as Y and each Z, which act as one array without being copied
    of_stack: Moments  # the mean and covariance of the stack's columns
    sources: Sequence[Source] = ()  # give the rows of the stack for any particle, if all are known
    kept: Indices = field(default_factory=lambda: NO_ROWS)  # stack rows that the next step needs

    @classmethod
    def of(cls, Y: Array, moments: Moments) -> "Coordinates":
        return cls(np.eye(len(Y)), Stack([Y]), moments)

    @cached_property
    def moments(self) -> Moments:
        return self.of_stack.mapped(self.mix)


@dataclass(frozen=True)
class Quadrature:
    """A quadrature with s nodes for the mean of a quadratic form in (Δ, Ỹ, 1) over the particles.

    The nodes include their weights, so the mean is the plain sum of the form over the nodes. This
    is exact if the increment is in factors, and is an estimate from a random sample otherwise.
    """

    increments: Array  # Δ, as s rows in the frame
    Y: Array  # Ỹ, k×s
    ones: Array  # the constant 1 at each of the s nodes, times the node's weight

    def centred(self, increment: Array, Y: Array) -> "Quadrature":
        """Return the quadrature with these constant vectors subtracted from Δ and from Ỹ."""
        ones = self.ones
        return Quadrature(
            self.increments - np.outer(ones, increment), self.Y - np.outer(Y, ones), ones
        )


@dataclass(frozen=True)
class Offset:
    """The two summands of the next offset, S offset + E[Δ], each as one row."""

    carried: Array  # the slab of S offset
    increment: Array  # E[Δ], in the frame


@dataclass(frozen=True)
class Advanced:
    """The particles after their increment, before the basis is updated and truncated."""

    start: State  # the particles before the step, in the factors that the sweep used
    frame: Frame
    U: Array  # the orthonormal basis after S, in the frame
    Y: Coordinates  # Ỹ = Y + U Δ
    quadrature: Quadrature
    offset: Offset | None = None
    lost: float = 0.0  # the mean square of the part of the increment that the quadrature misses
    kept: Sequence[Factor] = ()  # the drifts that the next step needs, by their lag, after L⁻¹
    # The mean square error of the fits. It counts as discarded, but `lost` does not include it.
    misfit: float = 0.0


@dataclass(frozen=True)
class Cross:
    """The cross moment E[T Δᵀ] = Cov[T, Δ] + E[T] E[Δ]ᵀ, with its rows of length d in a frame.

    The two parts stay apart until C⁺, the pseudo-inverse of the Gramian or covariance of T, has
    been applied. In their sum a large mean would round away the weak directions of the covariance,
    and C⁺ would magnify that error until it exceeded the standard deviation of the ensemble.
    """

    covariance: Array  # Cov[T, Δ], with a row for each row of T
    mean: Array  # E[Δ], one row


@dataclass(frozen=True)
class Expectations:
    """The expectations in the equation for U, as the scheme asked for them in `request.Wanted`."""

    test: Moments  # the moments of T, before any centring
    cross: Cross  # E[T Δᵀ]
    diffusion: Array | None  # U E[b bᵀ] dt, in the frame
    noise_cross: Cross | None  # E[T (b ΔW)ᵀ]
    complete: bool = False  # whether U spans every increment, so that (I − UᵀU) Δ = 0


Sweep = tuple[Advanced, Expectations]
