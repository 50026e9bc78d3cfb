"""Choose the interpolation points of a basis, and random particles, by global index.

The interpolation points of p orthonormal vectors are p entries whose values determine any vector in
their span, as in DEIM. The leverage of a point is the sum of the squares of the p vectors there.
The vectors are stored as slabs: each MPI process holds its share of the points. The ensemble is
X = UᵀY, with the basis in the rows of U. All processes must call each function, unless it is marked
local, which means that it sends no message.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
import scipy.linalg as la
from scipy.special import ndtr

from ..base.arrays import Array, Indices
from ..base.keyed import Normals, Purpose, shuffled
from ..base.parallel.questions import Answer
from ..base.round_off import SAFE_ROUND_OFF
from ..base.state.ensemble import State
from .step import Step

T = TypeVar("T")

PROBE_BATCH = 8  # the number of probes (particles evaluated at all points) that are taken together
NO_ROWS = np.zeros(0, np.int64)
# Candidate points drawn for each basis vector. They all miss a vector with a probability of e^−16.
_CANDIDATES_PER_VECTOR = 16
# Up to this many vectors, pivoted QR chooses the points. For more, the pivots of LU are nearly as
# good and many times faster to compute.
_MAX_VECTORS_FOR_QR = 32
# × the root mean square of the particles, of which the round-off in the mean can reach 1e-9
_FIRM_MEAN = 1e-5


def random_particles(step: Step, count: int) -> Indices:
    """Return the indices of `count` random particles, drawn anew in each step. Local."""
    return shuffled(step.seed, Purpose.PROBES, step.index, step.particles, count)


def fixed_uniforms(step: Step, total: int) -> Array:
    """Return a uniform random number in (0, 1) for each of this process's points. Local.

    `total` counts the points of all processes. The numbers are the same in every step.
    """
    if total not in step.reused.uniforms:
        normals = Normals(step.seed, Purpose.ROWS, 0, 1, total)
        step.reused.uniforms[total] = ndtr(normals.span(step.team.share(total))[0])
    return step.reused.uniforms[total]


def ask_interpolation_points(
    step: Step,
    slabs: Sequence[Array],
    total: int,
    decision: Callable[[Indices, list[Array]], T],
    more: float = 0.0,
    also: Indices = NO_ROWS,
    vectors: int | None = None,
) -> Answer[T]:
    """Start choosing interpolation points among `total` points. Call the result to finish.

    `slabs[0]` holds p orthonormal vectors, from which pivoting selects p points, or one for each of
    the first `vectors` if that is given. To these are added `more` · p random points and the points
    in `also`. The result is `decision(points, columns)`, computed on the root process, where
    `columns` has the columns of each slab at the points.

    The pivoting sees only candidate points, drawn with probabilities in proportion to their
    leverage. The vectors are almost surely independent on the candidates, of which there are O(p)
    however long the vectors are.
    """
    basis, p, mine = slabs[0][:vectors], len(slabs[0]), step.team.share(total)
    uniforms = fixed_uniforms(step, total)
    if more:
        random = shuffled(step.seed, Purpose.ROWS, step.index + 1, total, math.ceil(more * p))
        also = np.concatenate([also, random])
    drawn = uniforms < _CANDIDATES_PER_VECTOR * np.einsum("ij,ij->j", basis, basis)
    given = np.zeros(len(uniforms), bool)
    given[also[(also >= mine.start) & (also < mine.stop)] - mine.start] = True
    sent = np.flatnonzero(drawn | given)
    # A symmetric problem has tied pivots. Weights that differ by up to 1% break the ties, so that
    # round-off does not. The weight 0 marks a point that is not a candidate.
    weights = drawn[sent] * (1 + 0.01 * uniforms[sent])
    offer = [sent + mine.start, given[sent], weights, *(slab[:, sent] for slab in slabs)]

    def choose(offer: list[Array]) -> T:
        rows, taken, weights, *columns = offer
        candidates = np.flatnonzero(weights)
        taken[candidates[_pivots(columns[0][:vectors, candidates] * weights[candidates])]] = True
        return decision(rows[taken], [part[:, taken] for part in columns])

    return step.team.ask(offer, lambda a, b: [*map(np.hstack, zip(a, b, strict=True))], choose)


def _pivots(columns: Array) -> Indices:
    """Return the indices of p well-conditioned columns of a matrix with p rows. Local."""
    p, count = columns.shape
    if not columns.size:
        return NO_ROWS
    if p <= _MAX_VECTORS_FOR_QR:
        return la.lapack.dgeqp3(columns, overwrite_a=True)[1][:p] - 1  # LAPACK counts from 1
    swaps = la.lapack.dgetrf(columns.T, overwrite_a=True)[1]
    order = np.arange(count, dtype=np.float64)[:, None]
    return la.lapack.dlaswp(order, swaps)[:p, 0].astype(np.int64)


def interpolation_points(
    step: Step, state: State, more: float = 0.0, also: Indices = NO_ROWS
) -> tuple[Indices, Array]:
    """Return the interpolation points of U, and directions in which to seek extreme particles.

    The directions are the coordinate axes of Y and the columns of U at the points, as filtered by
    `varying`. Such a column maps a particle's coordinates to its value at the point. Points are
    chosen by their leverage in U, so a localised feature that is in the basis stays monitored.
    `more` and `also` are as in `ask_interpolation_points`.
    """

    def directions(rows: Indices, columns: list[Array]) -> tuple[Indices, Array]:
        return rows, varying(state, columns[0].T)

    where = (step, [state.U], state.dimension)
    return ask_interpolation_points(*where, directions, more, also, firm_rows(state))()


def firm_rows(state: State) -> int:
    """Return the number of rows of U, less a last row whose direction round-off may have turned.

    That is a row in which all particles have the same tiny coordinate: what little the mean has
    outside the other rows. Points that were chosen by it would depend on the number of processes.
    This is local, so no message or shape of an offer may depend on the result.
    """
    mean, root = state.moments.mean, state.moments.root
    size = np.linalg.norm(state.moments.gramian_root)
    is_loose = state.rank > 1 and not root[-1].any() and abs(mean[-1]) < _FIRM_MEAN * size
    return state.rank - int(is_loose)


def varying(state: State, directions: Array) -> Array:
    """Return those coordinate axes of Y and rows of `directions` along which Y varies. Local.

    The rows of `directions` have norms of at most about 1. A direction is dropped if the standard
    deviation along it is round-off, because round-off would then choose its extreme particles.
    """
    directions = np.vstack([np.eye(state.rank), directions])
    spread = np.linalg.norm(directions @ state.moments.root, axis=1)
    return directions[spread > SAFE_ROUND_OFF * np.linalg.norm(state.moments.gramian_root)]
