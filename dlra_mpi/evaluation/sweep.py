"""What a sweep over the particles returns. S is applied, and L⁻¹ is inside Δ = a dt + b ΔW."""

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
    """A part of the increment."""

    slab: Array  # of F, p×d
    Z: Array  # p×n, for this process's particles
    typical: Array  # a value near E[Z], the same on every process
    source: Source | None  # gives Z for any particle; None if that needs the particle in full
    spread: Matrix | None = None  # as in Block
    independent: bool = False  # of Y
    solved: bool = True  # L⁻¹ has been applied
    lost: float = 0.0  # the mean square of what it is known to leave out
    weight: float = 1.0  # in this step's increment
    lag: int = 0  # if above 0, the next step needs it as part of the drift of so many steps ago


@dataclass(frozen=True)
class Coordinates:
    """Ỹ = mix @ stack, which stays factored until the step's last product."""

    mix: Array
    stack: Stack
    of_stack: Moments
    sources: Sequence[Source] = ()  # give the rows of the stack for any particle, if all are known
    kept: Indices = field(default_factory=lambda: NO_ROWS)  # those that the next step needs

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

    start: State  # the particles before the step, in the factors that the sweep used
    frame: Frame
    U: Array  # the orthonormal basis after S, in the frame
    Y: Coordinates  # Ỹ = Y + U Δ
    quadrature: Quadrature
    offset: Offset | None = None
    lost: float = 0.0  # a mean square that the quadrature does not see
    kept: Sequence[Factor] = ()  # the drifts that the next step needs, by their lag, after L⁻¹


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
