"""Keep the mean of X = UᵀY exact while the rank adapts, in a formulation that has no offset.

Truncating X itself would move its mean, and change any linear invariant cᵀX that all particles
share. So only X − E[X] is truncated, whose directions are all orthogonal to c. The part of the mean
that is orthogonal to the kept directions becomes the last row of U, the *mean row*. Every particle
has the same coordinate in that row.

A *frame* is how a step stores vectors of length d (`evaluation/frame.py`). An *offset* is a vector
that is added to every particle and stored apart from U. All MPI processes must call the functions,
except `merged_row`, which is local (it sends no message), and `with_mean`, which only those that
hold the frame call.

The k rows of U (k×d) are the basis, and Y (k×M) has a column of coordinates for each particle.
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
    """Return the same particles as offset + UᵀY, with E[Y] = 0 and no constant row in Y."""
    team, mean, root = step.team, state.moments.mean, state.moments.root
    offset = team.join((mean @ state.U)[None], state.dimension)[0]
    varying = team.decide(lambda: root.any(axis=1))
    Y, moments = state.Y[varying] - mean[varying, None], Moments(0 * mean[varying], root[varying])
    centred = replace(state, U=state.U[varying], Y=Y, moments=moments, offset=offset)
    return centred if centred.rank else first_direction(step, centred)


@dataclass(frozen=True)
class Rows:
    """A basis U, and the small matrix `mix` from which its coordinates Y will be computed.

    Y = mix @ (stack − E[stack]) + moments.mean, where the caller holds the stack, an array with one
    column for each particle.
    """

    U: Array  # stored in a frame
    mix: Array
    moments: Moments
    lost: float = 0.0  # the mean squared error of the directions that were dropped
    # The rows are still the caller's axes, perhaps followed by a mean row. False if `with_mean`
    # had to truncate again, which mixes the rows.
    is_principal: bool = True


def with_mean(frame: Frame, centred: Rows, mean: Array, limit: int) -> Rows:
    """Add `mean`, one row in the frame, to an ensemble of mean 0. Call this inside `Frame.run`.

    A mean row is appended unless the basis already spans the mean. If the rank then exceeds
    `limit`, the weakest direction of X itself, mean included, is dropped. If the variance is only
    round-off, the mean alone is kept.
    """
    U, mix, root = centred.U, centred.mix, centred.moments.root
    inside = frame.inner(mean, U)[0]
    rest = frame.outside(mean - inside @ U, U)  # project twice, as the rest may be tiny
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
    """Write the vector `mean @ U` as a unit row times a coordinate, and return both. Local."""
    norm = float(np.linalg.norm(mean))
    return mean / norm @ U if norm else U[0], norm
