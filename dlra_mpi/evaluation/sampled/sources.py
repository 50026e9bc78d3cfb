"""Find the points at which a term's fields make its function special. Collective.

With a coordinate as its field, a function may act at a few points only, and only beyond a threshold
that few particles reach. Neither the basis nor the field itself shows those points. So the function
is evaluated on states that are the same at every point, over the range of the ensemble. Its values
then differ from point to point through the fields alone.
"""

import numpy as np

from ...base.algebra.qr import ask_spectrum
from ...base.arrays import Array, Indices, length, tile_width, tiles
from ...base.costs import L2_TILE, SHORTEST_ROW
from ...base.keyed import Purpose, generator
from ...base.round_off import SAFE_ROUND_OFF
from ..selection import lots_of
from ..step import Step
from .readings import Readings

# States that are the same at every point. So many find a function that acts only in a band of a
# thirtieth of the range. Their values are added up in a few groups, to keep the Gramian small.
_LEVELS, _GROUPS = 64, 8
_BEYOND = 0.25  # of the range that the extreme particles show, as others may exceed it elsewhere
_LOCAL = 10.0  # times the mean leverage, from which a point is special
_DRAWN = 32  # points for each unit of leverage, so that each of several equal sources gets some


def special_points(step: Step, readings: Readings, y: Array) -> Indices:
    """y has the coordinates of the extreme particles, with a 1 for the offset if there is one."""
    team, structure, mine = step.team, readings.structure, readings.mine
    levels = _levels(step, readings, y)
    values = np.zeros((_GROUPS, length(mine)))
    groups = np.repeat(np.eye(_GROUPS), _LEVELS // _GROUPS, axis=1)  # of neighbouring levels
    with np.errstate(all="ignore"):
        for span in tiles(length(mine), tile_width(_LEVELS, L2_TILE)):
            uniform = [np.tile(level, (length(span), 1)) for level in levels]
            rows = slice(mine.start + span.start, mine.start + span.stop)
            try:
                found = structure.at(step.t, uniform, rows)
            except Exception:  # no particle need be in such a state
                continue
            found = np.where(np.abs(found) < 1e100, found, 0.0)
            values[:, span] = groups @ np.broadcast_to(found, uniform[0].shape).T
    patterns = ask_spectrum(team, values)().directions(values, SAFE_ROUND_OFF)
    leverage = np.einsum("ij,ij->j", patterns, patterns)
    special = leverage > _LOCAL * len(patterns) / structure.points
    drawn = special & (lots_of(step, structure.points) < _DRAWN * leverage)
    return np.concatenate(team.collect(mine.start + np.flatnonzero(drawn)))


def _levels(step: Step, readings: Readings, y: Array) -> Array:
    """For each reading, values over its whole range, and more of them over that of a usual point.

    Once a source has set in, its few points can reach far beyond all others.
    """
    ranges = np.tile([np.inf, -np.inf, 0.0, 0.0], (len(readings.slabs), 1))
    for bounds, slab in zip(ranges, readings.slabs, strict=True):
        for span in tiles(slab.shape[1], tile_width(y.shape[1], L2_TILE, SHORTEST_ROW)):
            found = y.T @ slab[:, span]
            low, high = found.min(axis=0), found.max(axis=0)
            bounds[:2] = min(bounds[0], low.min()), max(bounds[1], high.max())
            bounds[2:] += low.sum(), high.sum()
    every = np.array(step.team.collect(ranges))
    whole = _spaced(every[:, :, 0].min(axis=0), every[:, :, 1].max(axis=0), _LEVELS // 4)
    usual = every[:, :, 2:].sum(axis=0) / readings.structure.points
    levels = np.sort(
        np.hstack([whole, _spaced(usual[:, 0], usual[:, 1], 3 * _LEVELS // 4)]), axis=1
    )
    # Several readings meet in other combinations in every step.
    levels[1:] = generator(step.seed, Purpose.ROWS, step.index, 0, 1).permuted(levels[1:], axis=1)
    return levels


def _spaced(least: Array, most: Array, count: int) -> Array:
    """For each pair, a row of values from below the least to above the most."""
    margin = _BEYOND * (most - least)
    # A reading that keeps its sign keeps it here too, as the function may need that.
    least = np.where(least >= 0, np.maximum(least - margin, least / 2), least - margin)
    most = np.where(most <= 0, np.minimum(most + margin, most / 2), most + margin)
    return np.linspace(least, most, count, axis=1)
