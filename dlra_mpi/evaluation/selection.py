"""Choose telling rows and particles, by global index. Everything here is collective."""

import math
from typing import Any

import numpy as np
import scipy.linalg as la
from scipy.special import ndtr

from ..base.arrays import Array, Indices, tile_width, tiles
from ..base.keyed import Normals, Purpose, shuffled
from ..base.state.ensemble import State
from .step import Step

BATCH = 8  # particles that are probed together
_CANDIDATES = 16  # rows per basis vector that go to the pivoting; they miss with odds e^−16
_FEW = 32  # vectors; for more, LU's pivots are nearly as good and come many times sooner
_FLAT = 1e-12  # a coordinate that varies by less, relative to the state, has no true extremes


def random_particles(step: Step, count: int) -> Indices:
    """Local."""
    return shuffled(step.seed, Purpose.PROBES, step.index, step.particles, count)


def telling_rows(step: Step, basis: Array, total: int, more: float) -> Indices:
    """For the slab of p orthonormal vectors: p rows by pivoting, and `more` · p at random.

    The pivoting sees only candidates, drawn in proportion to their leverage. Those span the vectors
    with near certainty, and there are O(p) of them, however long the vectors are.
    """
    team, p, mine = step.team, len(basis), step.team.share(total)
    if total not in step.reused.lots:
        step.reused.lots[total] = ndtr(Normals(step.seed, Purpose.ROWS, 0, 1, total).span(mine)[0])
    lots = step.reused.lots[total]
    chosen = np.flatnonzero(lots < _CANDIDATES * np.einsum("ij,ij->j", basis, basis))
    # The uneven weights break the ties of a symmetric problem, which round-off would otherwise.
    offer = (chosen + mine.start, basis[:, chosen] * (1 + 0.01 * lots[chosen]))

    def pivot(offers: list[Any]) -> list[Indices]:
        rows = np.concatenate([rows for rows, _ in offers])
        columns = np.hstack([columns for _, columns in offers])
        if p <= _FEW:
            pivots = la.qr(columns, mode="r", pivoting=True, check_finite=False)[1][:p]
        else:
            order = np.arange(len(rows), dtype=np.float64)[:, None]
            swaps = la.lapack.dgetrf(columns.T, overwrite_a=True)[1]
            pivots = la.lapack.dlaswp(order, swaps)[:p, 0].astype(np.int64)
        random = shuffled(step.seed, Purpose.ROWS, step.index + 1, total, math.ceil(more * p))
        return [np.union1d(rows[pivots], random)] * team.size

    return team.consult(offer, pivot)


def telling_unknowns(step: Step, state: State, more: float) -> Indices:
    """Those that tell the state. An event that has once been seen has its place among them."""
    d = step.model.dimension
    return telling_rows(step, state.U[:, step.team.share(d)], d, more)


def varying(step: Step, state: State, directions: Array) -> Array:
    """Of the rows of Y and these unit-sized directions in it, those that have true extremes."""
    directions = np.vstack([np.eye(state.rank), directions])
    spread = np.linalg.norm(directions @ state.moments.root, axis=1)
    floor = _FLAT * np.linalg.norm(state.moments.gramian_root)
    return directions[step.team.agree(spread > floor)]


def extremes(step: Step, state: State, directions: Array, skip: Indices) -> Indices:
    """The particles with the least and the greatest value in each direction, outside `skip`."""
    count, first = len(directions), step.mine.start
    best, who = np.full(2 * count, -np.inf), np.full(2 * count, -1)
    each = np.arange(count)
    for span in tiles(state.Y.shape[1], tile_width(count, 1 << 16)):
        values = directions @ state.Y[:, span]
        local = skip - (first + span.start)
        local = local[(local >= 0) & (local < values.shape[1])]
        for sign, side, find in ((1, each, np.argmax), (-1, each + count, np.argmin)):
            values[:, local] = -sign * np.inf
            places = find(values, axis=1)
            found = sign * values[each, places]
            better = found > best[side]
            best[side[better]] = found[better]
            who[side[better]] = first + span.start + places[better]

    def merge(offers: list[Any]) -> list[Indices]:
        winners = np.argmax([values for values, _ in offers], axis=0)
        chosen = np.array([indices for _, indices in offers])[winners, np.arange(2 * count)]
        return [np.unique(chosen[chosen >= 0])] * step.team.size

    return step.team.consult((best, who), merge)
