"""The input and the result of a formulation's step, for the ensemble X = UᵀY.

The k rows of U (k×d) are the basis, and Y (k×M) has a column of coordinates for each particle.
"""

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
    """What a step needs besides the ensemble and the `Step` (the time, noise and model)."""

    method: Method
    memory: Memory  # the drifts of earlier steps, for a multistep formula
    budget: StepBudget  # the share of the variance that the step may lose
    paths: Paths  # chooses how the increment is evaluated
    # The indices of the particles that are also integrated in full order. While their error is
    # small, the budget is relaxed, but only for directions whose loss they would show.
    shadows: Indices
    # This process's columns of `amplification.gain_sketch`, which estimates how much the linear
    # part amplifies a direction. An adaptive rank weighs losses by it; None if they are unweighted.
    gains: Array | None


@dataclass(frozen=True)
class Stepped:
    """The result of a step."""

    ensemble: Ensemble
    memory: Memory = field(default_factory=Memory)  # for the next step
    # Applies the same step to other particles; None if the step had to form its particles in full.
    particle_map: ParticleMap | None = None
