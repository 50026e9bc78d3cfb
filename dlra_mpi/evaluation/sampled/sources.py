"""Find the points at which a nonlinear term acts as a local source.

A term (a summand of f dt + b dW) applies an entrywise function to readings, which are linear maps
of the state, and to fields, which are given arrays with a value for each point. If a field is a
spatial coordinate, the function may act at a few points only, and only beyond a threshold that few
particles reach. Neither the basis nor the field itself shows those points.

So the function is evaluated on readings that are constant in space, at levels that cover the range
of the ensemble. Its values then differ from point to point through the fields alone, and a source
shows as a high leverage: the sum of the squares of an orthonormal basis of the values at a point.

A collective function must be called by all MPI processes.
"""

import numpy as np

from ...base.algebra.qr import ask_spectrum
from ...base.arrays import Array, Indices, length, tile_width, tiles
from ...base.costs import L2_TILE, SHORTEST_ROW
from ...base.keyed import Purpose, generator
from ...base.round_off import SAFE_ROUND_OFF
from ...models.calls import Parameters
from ..selection import fixed_uniforms
from ..step import Step
from .readings import Readings

# The number of levels. This many find a function that acts only in a thirtieth of the range.
_LEVEL_COUNT = 64
# The values at the levels are summed in this many groups, to keep their Gramian small.
_LEVEL_GROUPS = 8
# The range that the extreme particles show is widened at each end by this share of its length,
# because other particles may exceed that range at other points.
_RANGE_MARGIN = 0.25
_SOURCE_LEVERAGE = 10.0  # a point counts as a source above this multiple of the mean leverage
# Points drawn for each unit of leverage: enough that each of several equal sources gets some
_POINTS_PER_LEVERAGE = 32


def source_points(step: Step, readings: Readings, y: Array, p: Parameters) -> Indices:
    """Return a random selection of the points at which the function stands out. Collective.

    The columns of y are the extreme particles and the mean, as coordinates in the ensemble's basis.
    They set the range of the levels. If the state has an offset (a vector that is added to every
    particle), y has a last row of ones. p has the parameters of some particles.
    """
    team, structure, mine = step.team, readings.structure, readings.mine
    levels = _levels(step, readings, y)
    values = np.zeros((_LEVEL_GROUPS, length(mine)))
    # This matrix sums the values at neighbouring levels.
    groups = np.repeat(np.eye(_LEVEL_GROUPS), _LEVEL_COUNT // _LEVEL_GROUPS, axis=1)
    p = None if p is None else p[:, np.arange(_LEVEL_COUNT) % p.shape[1]]
    with np.errstate(all="ignore"):
        for span in tiles(length(mine), tile_width(_LEVEL_COUNT, L2_TILE)):
            uniform = [np.tile(level, (length(span), 1)) for level in levels]
            rows = slice(mine.start + span.start, mine.start + span.stop)
            try:
                found = structure.at(step.t, uniform, rows, p)
            except Exception:  # the states are artificial, so a failure is no error of the model
                continue
            # Discard NaN, and values so large that the Gramian could overflow.
            found = np.where(np.abs(found) < 1e100, found, 0.0)
            values[:, span] = groups @ np.broadcast_to(found, uniform[0].shape).T
    patterns = ask_spectrum(team, values)().directions(values, SAFE_ROUND_OFF)
    leverage = np.einsum("ij,ij->j", patterns, patterns)
    special = leverage > _SOURCE_LEVERAGE * len(patterns) / structure.points
    drawn = special & (fixed_uniforms(step, structure.points) < _POINTS_PER_LEVERAGE * leverage)
    return np.concatenate(team.collect(mine.start + np.flatnonzero(drawn)))


def _levels(step: Step, readings: Readings, y: Array) -> Array:
    """Return a row of levels for each reading. Collective.

    A quarter of the levels cover the reading's range over all points, and the rest its range at an
    average point. An active source can take its few points far beyond all others, and levels over
    the whole range alone would then be too sparse elsewhere.
    """
    # For each reading: its minimum, its maximum, and the sums of the pointwise minima and maxima
    ranges = np.tile([np.inf, -np.inf, 0.0, 0.0], (len(readings.slabs), 1))
    for bounds, slab in zip(ranges, readings.slabs, strict=True):
        for span in tiles(slab.shape[1], tile_width(y.shape[1], L2_TILE, SHORTEST_ROW)):
            found = y.T @ slab[:, span]
            low, high = found.min(axis=0), found.max(axis=0)
            bounds[:2] = min(bounds[0], low.min()), max(bounds[1], high.max())
            bounds[2:] += low.sum(), high.sum()
    every = np.array(step.team.collect(ranges))
    whole = _spaced(every[:, :, 0].min(axis=0), every[:, :, 1].max(axis=0), _LEVEL_COUNT // 4)
    usual = every[:, :, 2:].sum(axis=0) / readings.structure.points
    levels = np.sort(
        np.hstack([whole, _spaced(usual[:, 0], usual[:, 1], 3 * _LEVEL_COUNT // 4)]), axis=1
    )
    # Shuffle, so that each step tries other combinations of the levels of different readings.
    levels[1:] = generator(step.seed, Purpose.ROWS, step.index, 0, 1).permuted(levels[1:], axis=1)
    return levels


def _spaced(least: Array, most: Array, count: int) -> Array:
    """Return a row of `count` evenly spaced values for each range, widened by a margin."""
    margin = _RANGE_MARGIN * (most - least)
    # The margin must not change a reading's sign, as the function may be defined for one sign only.
    least = np.where(least >= 0, np.maximum(least - margin, least / 2), least - margin)
    most = np.where(most <= 0, np.minimum(most + margin, most / 2), most + margin)
    return np.linspace(least, most, count, axis=1)
