"""What a scheme asks of a sweep over the particles."""

from dataclasses import dataclass

from ..models.terms.protocol import Stage
from .budget import StepBudget


@dataclass(frozen=True)
class Wanted:
    """The expectation E[T Δᵀ] that the equation for U needs, and what else."""

    advanced: bool  # T is Ỹ; else it is Y before the increment
    noise_in_cross: bool  # Δ includes b ΔW; else it is the drift's part alone
    centred: bool = False  # the scheme inverts the covariance of T, not its Gramian
    diffusion: bool = False  # also U E[b bᵀ] dt

    @property
    def noise_apart(self) -> bool:
        """Whether E[Ỹ (b ΔW)ᵀ], the sampled twin of the diffusion, is wanted beside it."""
        return self.diffusion and self.advanced


@dataclass(frozen=True)
class Growth:
    """How far the basis may take in new directions before Y is advanced."""

    limit: int  # its largest size; 0 if it must not grow
    budget: StepBudget
    truncated: bool  # the scheme cuts the basis back, so more may be offered if it is free
    adaptive: bool  # it is cut by the budget, so no weaker direction stays


@dataclass(frozen=True)
class Request:
    stage: Stage
    wanted: Wanted
    growth: Growth
