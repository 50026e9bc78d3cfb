"""`evaluation = "auto"`: whether a step is sampled. All local.

The choice rests on sizes and counts, never on a clock, so that a run can be repeated.
"""

from collections import Counter

from ..base.errors import InputError
from ..models.noise import ScaledNoise
from ..models.sde import SDE
from .method import require_sampling

_RETRY = 16  # steps between tries, on a model whose fits mostly fail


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


def worth_a_try(events: Counter[str], index: int) -> bool:
    """A fit that fails costs a step's time, and the step is then exact all the same."""
    return events["exact"] <= 2 + events["sampled"] or index % _RETRY == 0
