"""What a scheme asks of the particles, and what it gets back."""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array, squared_norms
from ..base.moments import Moments, Stack
from ..base.qr import QR, local_qr, parallel_qr
from ..base.team import Team
from ..models.calculus import Correction, to_ito
from .step import State, Step


@dataclass(frozen=True)
class Request:
    """The expectation E[T Δᵀ] that a scheme needs, and what else."""

    advanced: bool = True  # T is Ỹ; else it is Y before the increment
    centred: bool = False  # the scheme inverts the covariance of T, not its Gramian
    noise_in_cross: bool = False  # Δ includes b ΔW; else it is the drift's part alone
    diffusion: bool = False  # also U E[b bᵀ] dt
    mean: bool = False  # also the mean of the whole increment
    whole: float = 0.0  # add this multiple of Σ Db_q[b_q] to the Itô drift
    normal: float = 0.0  # and this multiple of Σ Db_q[Q b_q]
    grow_to: int = 0  # the basis may take in new directions, up to this size
    truncates: bool = False  # the scheme cuts the basis back, so more may be offered if it is free
    allowance: float = 0.0  # the share of the variance that the step may lose
    sampled: bool = False
    optional: bool = False  # sampling was our choice, so a model that fails under it is no error

    @property
    def noise_apart(self) -> bool:
        """Whether E[Ỹ (b ΔW)ᵀ], the sampled twin of the diffusion, is wanted beside it."""
        return self.diffusion and self.advanced

    def correction(self, step: Step, state: State) -> Correction:
        return Correction(step.sde, step.dt, to_ito(step.sde) + self.whole, self.normal, state.U)


class Frame:
    """How a sweep stores long vectors. Here as slabs. Methods are collective unless marked."""

    def __init__(self, team: Team) -> None:
        self.team = team

    def inner(self, A: Array, B: Array) -> Array:
        """A Bᵀ."""
        return self.team.sum(A @ B.T)[0]

    def squared_norms(self, A: Array) -> Array:
        return self.team.sum(squared_norms(A))[0]

    def qr(self, A: Array) -> QR:
        return parallel_qr(self.team, A)

    def slab(self, A: Array) -> Array:
        """Local."""
        return A

    def normal(self, A: Array, U: Array) -> Array:
        """A Q, with Q = I − UᵀU."""
        return A - self.inner(A, U) @ U


class CoordinateFrame(Frame):
    """Long vectors as their few coordinates in a basis that holds the whole step."""

    def __init__(self, team: Team, basis: QR) -> None:
        super().__init__(team)
        self._basis = basis

    def inner(self, A: Array, B: Array) -> Array:
        return A @ B.T

    def squared_norms(self, A: Array) -> Array:
        return squared_norms(A)

    def qr(self, A: Array) -> QR:
        with self.team.clock("qr"):
            return self.team.decide(lambda: local_qr(A))

    def slab(self, A: Array) -> Array:
        with self.team.clock("qr"):
            return self._basis.rows(A)


@dataclass(frozen=True)
class Witnesses:
    """s stand-ins for the particles: summing a quadratic form over them gives its expectation.

    They are exact where the increment is factored, and a random sample otherwise.
    """

    increments: Array  # Δ, as s rows in the frame
    Y: Array  # Ỹ, k×s
    ones: Array  # what stands for the constant 1, s

    def centred(self, increment: Array, Y: Array) -> "Witnesses":
        ones = self.ones
        return Witnesses(
            self.increments - np.outer(ones, increment), self.Y - np.outer(Y, ones), ones
        )


@dataclass(frozen=True)
class Cross:
    """E[T Δᵀ] = Cov[T, Δ] + E[T] E[Δ]ᵀ, with the long vectors in a frame.

    The parts stay apart until C⁺ has acted. In their sum a large mean would round away the weak
    directions of the covariance, and C⁺ would magnify what is left of them beyond the spread.
    """

    covariance: Array  # a row for each row of T
    mean: Array  # E[Δ], one row


@dataclass(frozen=True)
class Sweep:
    """One pass over the particles, with S applied and L⁻¹ inside a, b and Δ = a dt + b ΔW."""

    frame: Frame
    U: Array  # the orthonormal basis after S, in the frame
    mix: Array  # Ỹ = Y + U Δ = mix @ stack; it stays factored until the step's last product
    stack: Stack
    stack_mean: Array
    moments: Moments  # of Ỹ
    test: Moments  # of T before centring
    cross: Cross  # E[T Δᵀ]
    diffusion: Array | None  # U E[b bᵀ] dt, in the frame
    noise_cross: Cross | None  # E[T (b ΔW)ᵀ]
    mean: Array | None  # E[Δ], one row in the frame
    offset: Array | None  # the slab of S offset, one row
    witnesses: Witnesses
    complete: bool = False  # U spans every increment, so Q Δ = 0
