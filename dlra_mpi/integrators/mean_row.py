"""Keep the mean exact while the rank adapts, in a formulation that has no offset. Collective.

Truncating X itself would move its mean, and change any linear invariant cᵀX that all particles
share. So only X − E[X] is truncated, whose directions are all orthogonal to c. What the mean has
outside those directions becomes the last row of U, with the same coordinate in every particle.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import Array
from ..base.state.ensemble import State
from ..base.state.moments import Moments
from ..evaluation.frame import Frame
from ..evaluation.step import Step
from .fill import first_direction
from .spectrum import emptiness, round_off, truncate


def mean_as_offset(step: Step, state: State) -> State:
    """The same particles as offset + UᵀY, with E[Y] = 0 and no constant row in Y."""
    team, mean, root = step.team, state.moments.mean, state.moments.root
    offset = team.join((mean @ state.U)[None], state.dimension)[0]
    varying = team.decide(lambda: root.any(axis=1))
    Y, moments = state.Y[varying] - mean[varying, None], Moments(0 * mean[varying], root[varying])
    centred = replace(state, U=state.U[varying], Y=Y, moments=moments, offset=offset)
    return centred if centred.rank else first_direction(step, centred)


@dataclass(frozen=True)
class Rows:
    """A basis and what to make Y of: Y = mix @ (stack − E[stack]) + moments.mean."""

    U: Array  # in a frame
    mix: Array
    moments: Moments
    lost: float = 0.0  # the mean square that a limit on the rank has cost
    is_principal: bool = True  # its rows are still those given, and perhaps the mean's after them


def with_mean(frame: Frame, centred: Rows, mean: Array, limit: int) -> Rows:
    """Add the mean, one row in the frame, to particles that have none. Call it inside `Frame.run`.

    If the rank would exceed `limit`, the weakest direction of X itself goes.
    """
    U, mix, root = centred.U, centred.mix, centred.moments.root
    inside = frame.inner(mean, U)[0]
    rest = frame.outside(mean - inside @ U, U)  # twice, as the rest may be tiny
    square = float(frame.squared_norms(rest)[0])
    whole = Moments(inside, root)
    needed, varies = frame.team.decide(
        lambda: (square > emptiness(whole, square), whole.variance > round_off(whole, square))
    )
    if not needed:
        return Rows(U, mix, whole)
    U = np.vstack([U, rest / square**0.5])
    mix, root = (np.vstack([varies * rows, 0 * rows[:1]]) for rows in (mix, root))
    moments = Moments(np.append(inside, square**0.5), root)
    if varies and len(U) <= limit:
        return Rows(U, mix, moments)
    axes, lost = frame.team.decide(truncate, moments, 0.0, limit, round_off(moments))
    return Rows(axes @ U, axes @ mix, moments.mapped(axes), lost, is_principal=False)


def merged_row(U: Array, mean: Array) -> tuple[Array, float]:
    """One unit row, and its coordinate, for the part of the mean in these rows of U. Local."""
    norm = float(np.linalg.norm(mean))
    return mean / norm @ U if norm else U[0], norm
