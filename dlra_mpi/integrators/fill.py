"""Rows of U that carry no part of X: a first direction for X = 0, and padding to a fixed rank."""

from dataclasses import replace

import numpy as np

from ..base.algebra.qr import local_qr
from ..base.arrays import Array
from ..base.keyed import Purpose, generator
from ..base.parallel.team import Team
from ..base.state.ensemble import State
from ..base.state.moments import Moments
from ..evaluation.step import Step


def first_direction(step: Step, state: State) -> State:
    """Give a state of rank 0 one direction that the dynamics will use. Collective."""
    team, d = step.team, step.model.dimension

    def direction() -> Array:
        random = generator(step.seed, Purpose.FILL)
        dW = step.dt**0.5 * random.standard_normal((step.model.noises, 1))
        X = np.zeros((d, 1)) if state.offset is None else state.offset[:, None]
        kick = step.increment(step.stage(), X, dW)
        if kick is None or not kick.any() or not np.isfinite(kick).all():
            return random.standard_normal((1, d))
        return step.solve(kick.T / np.abs(kick).max())

    row = team.decide(direction)
    return _with_rows(state, row[:, step.columns] / np.linalg.norm(row))


def padded(team: Team, state: State, rank: int, seed: int) -> State:
    """The same X on `rank` orthonormal rows, the new ones with zero Y. Collective."""
    if state.rank >= rank:
        return state
    U = state.whole(team).U
    rows = generator(seed, Purpose.FILL, 1).standard_normal((rank - state.rank, state.dimension))
    for _ in range(2):
        rows = local_qr(rows - rows @ U.T @ U).rows()
    return _with_rows(state, rows[:, team.share(state.dimension)])


def _with_rows(state: State, rows: Array) -> State:
    def longer(array: Array) -> Array:
        return np.concatenate([array, np.zeros((len(rows), *array.shape[1:]))])

    moments = Moments(longer(state.moments.mean), longer(state.moments.root))
    return replace(state, U=np.vstack([state.U, rows]), Y=longer(state.Y), moments=moments)
