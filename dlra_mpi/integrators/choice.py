"""`evaluation = "auto"`: whether a step is sampled.

The choice rests on sizes and counts, never on a clock, so that a run can be repeated.
"""

from ..base.errors import InputError
from ..evaluation.step import State, Step
from ..models.inspection import needs_all_rows
from ..models.noise import ScaledNoise
from ..models.sde import SDE
from .method import require_sampling

_RETRY = 16  # steps between tries, on a model whose fits mostly fail
_ROWS = 64  # on which a term is tried before each step


def can_sample(sde: SDE, formulation: str) -> bool:
    """Whether there is a nonlinear term, and all have a structure that sampling can use."""
    try:
        require_sampling(sde, formulation)
    except InputError:
        return False
    return sde._nonlinear


def sampling_pays(sde: SDE, particles: int, rank: int) -> bool:
    """Compare the parts of a step that differ. The constants are nanoseconds on one core."""
    d, scaled = sde.dimension, isinstance(sde.noise, ScaledNoise)
    terms = (sde.drift is not None) + scaled
    squares = terms * (2 * rank + 4 + scaled * sde._noises / terms) ** 2  # of the samples' sizes
    sampled = terms * (3e6 + 700 * particles) + squares * (1e3 + 1.5 * d + 0.8 * particles)
    return sampled < d * particles * (6 + 0.35 * rank)


def is_sampled(step: Step, state: State, particles: int) -> bool:
    """For a model that `can_sample`, in a run of so many particles. Collective."""
    events = step.events
    # A fit that fails costs a step's time, and the step is then exact all the same.
    hopeless = events["exact"] > 2 + events["sampled"] and step.index % _RETRY
    if hopeless or not sampling_pays(step.sde, particles, state.rank):
        return False
    # A term that reads more than it declares is right on all rows, and may show it only later.
    if step.team.decide(
        lambda: needs_all_rows(step.sde, state.rebuild(state.Y[:, :1]), step.t, _ROWS)
    ):
        events["exact"] += 1
        return False
    return True
