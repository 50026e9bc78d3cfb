"""Give the basis U a first row when the ensemble X = UᵀY has rank 0, as for X = 0."""

import numpy as np

from ..base.arrays import Array
from ..base.keyed import Purpose, generator
from ..base.state.ensemble import State
from ..base.state.units import add_offset
from ..evaluation.step import Step


def first_direction(step: Step, state: State) -> State:
    """Return the state of rank 0 with one unit row added to U, and zero coordinates.

    The row is the direction of a trial increment L⁻¹ (f dt + b ΔW), so the dynamics are likely to
    use it. L is the implicit operator of the step. If that increment is zero or not finite, the row
    is random. All MPI processes must call this.
    """
    team, d = step.team, step.model.dimension

    def direction() -> Array:
        random = generator(step.seed, Purpose.FILL)
        dW = step.dt**0.5 * random.standard_normal((step.model.noises, 1))
        X = add_offset(np.zeros(d), state.offset)[:, None]
        increment = step.increment(step.stage(), step.model.example_batch(X, dW))
        if increment is None or not increment.any() or not np.isfinite(increment).all():
            return random.standard_normal((1, d))
        return step.solve(increment.T / np.abs(increment).max())

    row = team.decide(direction)
    return state.with_empty_rows(row[:, step.columns] / np.linalg.norm(row))
