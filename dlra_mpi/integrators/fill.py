"""A first row of U for an ensemble that needs none, such as X = 0."""

import numpy as np

from ..base.arrays import Array
from ..base.keyed import Purpose, generator
from ..base.state.ensemble import State
from ..base.state.units import add_offset
from ..evaluation.step import Step
from ..models.terms.protocol import Batch


def first_direction(step: Step, state: State) -> State:
    """Give a state of rank 0 one direction that the dynamics will use. Collective."""
    team, d = step.team, step.model.dimension

    def direction() -> Array:
        random = generator(step.seed, Purpose.FILL)
        dW = step.dt**0.5 * random.standard_normal((step.model.noises, 1))
        X = add_offset(np.zeros(d), state.offset)[:, None]
        kick = step.increment(step.stage(), Batch(X, dW, range(1)))
        if kick is None or not kick.any() or not np.isfinite(kick).all():
            return random.standard_normal((1, d))
        return step.solve(kick.T / np.abs(kick).max())

    row = team.decide(direction)
    return state.with_empty_rows(row[:, step.columns] / np.linalg.norm(row))
