"""Choose telling rows and particles, by global index. Everything here is collective."""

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

BATCH = 8  # particles that are probed together
NO_ROWS = np.zeros(0, np.int64)
_CANDIDATES = 16  # rows per basis vector that go to the pivoting; they miss with odds e^−16
_FEW = 32  # vectors; for more, LU's pivots are nearly as good and come many times sooner


def random_particles(step: Step, count: int) -> Indices:
    """Local."""
    return shuffled(step.seed, Purpose.PROBES, step.index, step.particles, count)


def lots_of(step: Step, total: int) -> Array:
    """A fixed random number in (0, 1) for each of this process's share of so many rows. Local."""
    if total not in step.reused.lots:
        normals = Normals(step.seed, Purpose.ROWS, 0, 1, total)
        step.reused.lots[total] = ndtr(normals.span(step.team.share(total))[0])
    return step.reused.lots[total]


def telling_rows(
    step: Step,
    slabs: Sequence[Array],
    total: int,
    decision: Callable[[Indices, list[Array]], T],
    more: float = 0.0,
    also: Indices = NO_ROWS,
) -> Answer[T]:
    """What the leader makes of some of `total` rows, and of each slab's columns there.

    The first slab is of p orthonormal vectors. It gives p rows by pivoting; `more` · p are taken at
    random, and those in `also`. The pivoting sees only candidates, drawn in proportion to their
    leverage. Those span the vectors with near certainty, and there are O(p) of them, however long
    the vectors are.
    """
    basis, p, mine = slabs[0], len(slabs[0]), step.team.share(total)
    lots = lots_of(step, total)
    if more:
        random = shuffled(step.seed, Purpose.ROWS, step.index + 1, total, math.ceil(more * p))
        also = np.concatenate([also, random])
    drawn = lots < _CANDIDATES * np.einsum("ij,ij->j", basis, basis)
    given = np.zeros(len(lots), bool)
    given[also[(also >= mine.start) & (also < mine.stop)] - mine.start] = True
    sent = np.flatnonzero(drawn | given)
    # The uneven weights break the ties of a symmetric problem, which round-off would otherwise.
    weights = drawn[sent] * (1 + 0.01 * lots[sent])
    offer = [sent + mine.start, given[sent], weights, *(slab[:, sent] for slab in slabs)]

    def choose(offer: list[Array]) -> T:
        rows, taken, weights, *columns = offer
        candidates = np.flatnonzero(weights)
        taken[candidates[_pivots(columns[0][:, candidates] * weights[candidates])]] = True
        return decision(rows[taken], [part[:, taken] for part in columns])

    return step.team.ask(offer, lambda a, b: [*map(np.hstack, zip(a, b, strict=True))], choose)


def _pivots(columns: Array) -> Indices:
    p, count = columns.shape
    if not columns.size:
        return NO_ROWS
    if p <= _FEW:
        return la.lapack.dgeqp3(columns, overwrite_a=True)[1][:p] - 1
    swaps = la.lapack.dgetrf(columns.T, overwrite_a=True)[1]
    order = np.arange(count, dtype=np.float64)[:, None]
    return la.lapack.dlaswp(order, swaps)[:p, 0].astype(np.int64)


def telling_unknowns(
    step: Step, state: State, more: float = 0.0, also: Indices = NO_ROWS
) -> tuple[Indices, Array]:
    """Those that tell the state, and the `varying` directions in Y with theirs.

    An event that has once been seen has its place among them.
    """

    def directions(rows: Indices, columns: list[Array]) -> tuple[Indices, Array]:
        return rows, varying(state, columns[0].T)

    return telling_rows(step, [state.U], state.dimension, directions, more, also)()


def varying(state: State, directions: Array) -> Array:
    """Of the rows of Y and these unit-sized directions, those that have true extremes. Local."""
    directions = np.vstack([np.eye(state.rank), directions])
    spread = np.linalg.norm(directions @ state.moments.root, axis=1)
    return directions[spread > SAFE_ROUND_OFF * np.linalg.norm(state.moments.gramian_root)]
