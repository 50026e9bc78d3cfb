"""`evaluation = "auto"`: whether a step is sampled.

The choice rests on sizes and counts, never on a clock, so that a run can be repeated.
"""

from ..base.arrays import length
from ..base.state.ensemble import State
from ..evaluation.step import Step
from ..models.model import Model
from .method import Formulation
from .resolving import why_not_sampled

_RETRY = 16  # steps between tries, on a model whose fits mostly fail


def can_sample(model: Model, formulation: Formulation, order: int) -> bool:
    """Whether there is a nonlinear term, and all have a structure that sampling can use."""
    return bool(model.nonlinear) and why_not_sampled(model, formulation, order) is None


def sampling_pays(model: Model, particles: int, rank: int) -> bool:
    """Compare the parts of a step that differ. The constants are nanoseconds on one core."""
    d, terms = model.dimension, model.nonlinear
    size = 2 * rank + 4 + sum(length(term.noises) for term in terms) / len(terms)  # of a sample
    sampled, exact = 0.0, d * particles * (6 + 0.35 * rank)
    for structure in filter(None, (term.structure for term in terms)):
        n, operators = structure.points, sum(operator.cost for operator in structure.operators)
        sampled += 3e6 + 700 * particles + size**2 * (1e3 + 1.5 * n + 0.8 * particles)
        sampled += 2 * size * operators
        exact += particles * (operators + 6 * max(0, n - d))
    return sampled < exact


def is_sampled(step: Step, state: State, particles: int) -> bool:
    """For a model that `can_sample`, in a run of so many particles. Local."""
    events = step.events
    # A fit that fails costs a step's time, and the step is then exact all the same.
    hopeless = events["exact"] > 2 + events["sampled"] and step.index % _RETRY
    return not hopeless and sampling_pays(step.model, particles, state.rank)
