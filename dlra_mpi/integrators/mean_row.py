"""Keep the mean exact while the rank adapts, in a formulation that has no offset. Collective.

Truncating X itself would move its mean, and change any linear invariant cᵀX that all particles
share. So only X − E[X] is truncated, whose directions are all orthogonal to c. What the mean has
outside those directions becomes the last row of U, with the same coordinate in every particle.
"""

from dataclasses import replace

import numpy as np

from ..base.arrays import Array
from ..base.parallel.team import Team
from ..base.state.ensemble import State
from ..base.state.moments import Moments
from ..evaluation.step import Step
from .fill import first_direction
from .spectrum import emptiness, round_off, truncate


def mean_as_offset(step: Step, state: State) -> State:
    """The same particles as offset + UᵀY, with E[Y] = 0 and no constant row in Y."""
    team, mean, root = step.team, state.moments.mean, state.moments.root
    offset = team.join((mean @ state.U)[None], state.dimension)[0]
    varying = team.agree(root.any(axis=1))
    Y, moments = state.Y[varying] - mean[varying, None], Moments(0 * mean[varying], root[varying])
    centred = replace(state, U=state.U[varying], Y=Y, moments=moments, offset=offset)
    return centred if centred.rank else first_direction(step, centred)


def with_mean(
    team: Team, centred: State, mean: Array, limit: int, room: Array | None = None
) -> tuple[State, float]:
    """Add the mean, given as a slab, to particles that have none. Their Y is overwritten.

    `room` may hold Y as its first rows, and one more. If the rank would exceed `limit`, the weakest
    direction goes, and the mean square lost with it is returned.
    """
    U, root = centred.U, centred.moments.root
    (inside,) = team.sum(U @ mean)
    rest = mean - inside @ U

    def sizes(overlap: Array, square: Array) -> tuple[Array, float, bool]:
        """What is still inside the basis, the norm of the rest, and whether Y varies at all."""
        outside = float(square - overlap @ overlap)
        whole = Moments(inside + overlap, root)
        varies = whole.variance > round_off(whole, outside)
        needed = outside > emptiness(whole, outside) and len(U) < centred.dimension
        return overlap, outside**0.5 if needed else 0.0, varies

    overlap, norm, varies = team.ask_sum(sizes, U @ rest, rest @ rest)()
    inside, k = inside + overlap, len(U)
    Y = centred.Y
    Y += inside[:, None]
    state = replace(centred, Y=Y, moments=Moments(inside, root))
    if not norm:
        return state, 0.0
    Y = np.vstack([Y, Y[:1]]) if room is None else room[: k + 1]
    Y[k] = norm
    U = np.vstack([U, (rest - overlap @ U) / norm])
    moments = Moments(np.append(inside, norm), np.vstack([root, 0 * root[:1]]))
    if varies and k < limit:
        return replace(state, U=U, Y=Y, moments=moments), 0.0
    moments = moments if varies else Moments(moments.mean, 0 * moments.root)
    axes, lost = team.decide(truncate, moments, 0.0, limit, round_off(moments))
    Y = Y if varies else np.broadcast_to(moments.mean[:, None], Y.shape)
    return replace(state, U=axes @ U, Y=axes @ Y, moments=moments.mapped(axes)), lost
