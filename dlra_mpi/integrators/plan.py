"""What the time loop hands to a formulation's step, and what it gets back."""

from dataclasses import dataclass, field

from ..base.arrays import Array, Indices
from ..base.state.ensemble import Ensemble
from ..base.state.stepper_memory import Memory
from ..evaluation.budget import StepBudget
from ..evaluation.particle_map import ParticleMap
from .method import Method
from .paths import Paths


@dataclass(frozen=True)
class Plan:
    method: Method
    memory: Memory  # what the stepper kept in the previous step
    budget: StepBudget
    paths: Paths
    shadows: Indices  # the particles whose measured error has earned the budget's relaxation
    gains: Array | None  # this process's columns of the `gain_sketch`, for an adaptive rank


@dataclass(frozen=True)
class Stepped:
    ensemble: Ensemble
    memory: Memory = field(default_factory=Memory)  # for the next step
    particle_map: ParticleMap | None = None  # None unless the path was thin or sampled
