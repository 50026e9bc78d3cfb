"""Choose the points and particles at which a fit of a nonlinear term is most likely to fail.

A term (a summand of f dt + b dW) applies an entrywise function to its readings, which are linear
maps of the state. The term's guard consists of the points that every fit must include, and the
extreme particles that the fit is tested on. The ensemble is X = UᵀY, so Y holds the particles'
coordinates in the basis U. A collective function must be called by all MPI processes.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...base.arrays import Array, Indices
from ...base.keyed import Purpose, generator
from ...base.state.ensemble import State
from ...base.state.units import with_ones
from ..chosen import Chosen
from ..selection import interpolation_points
from ..step import Step
from ..unusual import extremes
from .pool import Pool
from .readings import Readings
from .sources import source_points

# Extreme particles are sought along this many directions at most, as each is evaluated in full.
# The leading rows of Y are always among them, and the others are drawn anew in each step.
_MOST_DIRECTIONS, _LEADING_DIRECTIONS = 32, 8


@dataclass(frozen=True)
class Guard:
    points: Indices  # the points that every fit must include
    directions: Array  # rows in the space of Y, along which extreme particles are sought
    unusual: Callable[[], Chosen]  # gives the extreme particles, from a deferred reduction


def guards(step: Step, state: State, terms: list[Readings], pool: Pool) -> list[Guard]:
    """Return a guard for each term, given the term's readings. Collective.

    The extreme particles are the far ones of `pool`, and the most extreme among all the others.
    Otherwise a particle in which an event is under way would hide the next one in which it starts.

    Terms whose points are the unknowns of the state share one choice of points and particles. Each
    guard includes its term's `marked` points, at which a coefficient is far from its median.
    """

    def guard(points: Indices, directions: Array) -> Guard:
        if len(directions) > _MOST_DIRECTIONS:
            leading, others = np.split(directions, [_LEADING_DIRECTIONS])
            order = generator(step.seed, Purpose.ROWS, step.index, 0, 2).permutation(len(others))
            directions = np.vstack([leading, others[order]])[:_MOST_DIRECTIONS]
        far = pool.far()
        rest = extremes(step, state.Y, directions, far.indices)
        return Guard(points, directions, lambda: far + rest())

    def own(readings: Readings) -> Guard:
        points, directions = readings.interpolation_points()
        return guard(np.union1d(points, readings.structure.marked), directions)

    marked = [term.structure.marked for term in terms if term.structure.on_unknowns]
    if marked:
        shared = guard(*interpolation_points(step, state, also=np.concatenate(marked)))
    found = [shared if term.structure.on_unknowns else own(term) for term in terms]
    return [_with_sources(step, state, *pair) for pair in zip(found, terms, strict=True)]


def _with_sources(step: Step, state: State, guard: Guard, readings: Readings) -> Guard:
    """Add the points at which the term's fields (given arrays) make it act as a local source."""
    if not readings.structure.fields:
        return guard
    y = with_ones(np.column_stack([guard.unusual().Y, state.moments.mean]), state.rows)
    sources = source_points(step, readings, y, step.parameters_of(guard.unusual()))
    return replace(guard, points=np.union1d(guard.points, sources))
