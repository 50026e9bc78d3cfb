"""What a time-stepping scheme asks of a sweep, the evaluation of all particles' increments.

The ensemble is X = UᵀY, with the basis in the rows of U. Δ is the increment f dt + b ΔW of a
particle after the linear solve, and Ỹ = Y + U Δ are the advanced coordinates. E is the mean over
the particles, and T is Y or Ỹ, as `Wanted.advanced` says.
"""

from dataclasses import dataclass

from ..models.terms.protocol import Stage
from .budget import StepBudget


@dataclass(frozen=True)
class Wanted:
    """Which expectations the equation for U needs. The main one has the form E[T Δᵀ]."""

    advanced: bool  # if True, T is Ỹ; otherwise T is Y before the increment
    noise_in_cross: bool  # if True, Δ in E[T Δᵀ] includes b ΔW; otherwise only the drift
    centred: bool = False  # whether the scheme inverts the covariance of T instead of E[T Tᵀ]
    diffusion: bool = False  # whether U E[b bᵀ] dt is needed too

    @property
    def noise_apart(self) -> bool:
        """Whether E[Ỹ (b ΔW)ᵀ], a sample estimate of U E[b bᵀ] dt, is needed as well."""
        return self.diffusion and self.advanced


@dataclass(frozen=True)
class Growth:
    """How far the basis may take in new directions before Y is advanced."""

    limit: int  # the largest number of basis vectors, or 0 if the basis must not grow
    budget: StepBudget
    # Whether the scheme truncates the basis afterwards. If so, a sweep may exceed `limit` with
    # directions that cost it nothing extra.
    truncated: bool
    # Whether `budget` sets the rank, so that the truncation removes every weaker direction
    adaptive: bool


@dataclass(frozen=True)
class Request:
    """When to evaluate the increment, which expectations to take, and how the basis may grow."""

    stage: Stage  # the time, the step length, and the correction to the drift
    wanted: Wanted
    growth: Growth
