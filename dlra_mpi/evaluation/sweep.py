"""What a sweep over the particles returns. S is applied, and L⁻¹ is inside Δ = a dt + b ΔW."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..base.algebra.wide import Stack
from ..base.arrays import Array
from ..base.state.ensemble import Past
from ..base.state.moments import Moments
from .frame import Frame


@dataclass(frozen=True)
class Coordinates:
    """Ỹ = mix @ stack, which stays factored until the step's last product."""

    mix: Array
    stack: Stack
    of_stack: Moments

    @classmethod
    def of(cls, Y: Array, moments: Moments) -> "Coordinates":
        return cls(np.eye(len(Y)), Stack([Y]), moments)

    @cached_property
    def moments(self) -> Moments:
        return self.of_stack.mapped(self.mix)


@dataclass(frozen=True)
class Quadrature:
    """s weighted nodes: the sum of a quadratic form over them is its mean over the particles.

    That is exact where the increment is factored, and rests on a random sample otherwise.
    """

    increments: Array  # Δ, as s rows in the frame
    Y: Array  # Ỹ, k×s
    ones: Array  # what stands for the constant 1, s

    def centred(self, increment: Array, Y: Array) -> "Quadrature":
        ones = self.ones
        return Quadrature(
            self.increments - np.outer(ones, increment), self.Y - np.outer(Y, ones), ones
        )


@dataclass(frozen=True)
class Offset:
    """The parts of the next offset, one row each."""

    carried: Array  # the slab of S offset
    increment: Array  # E[Δ], in the frame


@dataclass(frozen=True)
class Advanced:
    """The particles after their increment, before U has turned: all that closes a step."""

    frame: Frame
    U: Array  # the orthonormal basis after S, in the frame
    Y: Coordinates  # Ỹ = Y + U Δ
    quadrature: Quadrature
    offset: Offset | None = None
    lost: float = 0.0  # a mean square that the quadrature does not see
    past: Past | None = None  # for the next step


@dataclass(frozen=True)
class Cross:
    """E[T Δᵀ] = Cov[T, Δ] + E[T] E[Δ]ᵀ, with the long vectors in a frame.

    The parts stay apart until C⁺ has acted. In their sum a large mean would round away the weak
    directions of the covariance, and C⁺ would magnify what is left of them beyond the spread.
    """

    covariance: Array  # a row for each row of T
    mean: Array  # E[Δ], one row


@dataclass(frozen=True)
class Expectations:
    """All that the equation for U needs, as it was `Wanted`."""

    test: Moments  # of T before centring
    cross: Cross  # E[T Δᵀ]
    diffusion: Array | None  # U E[b bᵀ] dt, in the frame
    noise_cross: Cross | None  # E[T (b ΔW)ᵀ]
    complete: bool = False  # U spans every increment, so Q Δ = 0


Sweep = tuple[Advanced, Expectations]
