"""Choose the points and particles at which a fit of a nonlinear term is most likely to fail.

A term (a summand of f dt + b dW) applies an entrywise function to its readings, which are linear
maps of the state. The term's guard consists of the points that every fit must include, and the
extreme particles that the fit is tested on. The ensemble is X = UᵀY, so Y holds the particles'
coordinates in the basis U. A collective function must be called by all MPI processes.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...base.arrays import Array, Indices
from ...base.parallel.questions import Answer
from ...base.state.ensemble import State
from ...base.state.units import with_ones
from ..chosen import Chosen
from ..selection import interpolation_points
from ..step import Step
from ..unusual import extremes
from .readings import Readings
from .sources import source_points


@dataclass(frozen=True)
class Guard:
    points: Indices  # the points that every fit must include
    directions: Array  # rows in the space of Y, along which extreme particles are sought
    unusual: Answer[Chosen]  # call it to get the extreme particles from a deferred reduction
    ahead: bool  # if True, they join the first sample; otherwise they test the first fit


def guards(step: Step, state: State, terms: list[Readings]) -> list[Guard]:
    """Return a guard for each term, given the term's readings. Collective.

    Terms whose points are the unknowns of the state share one choice of points and particles. Each
    guard includes its term's `marked` points, at which a coefficient is far from its median.
    """

    def guard(points: Indices, directions: Array, ahead: bool) -> Guard:
        return Guard(points, directions, extremes(step, state.Y, directions), ahead)

    def own(readings: Readings) -> Guard:
        points, directions = readings.interpolation_points()
        points = np.union1d(points, readings.structure.marked)
        # A product of several readings spans far more directions than a few random particles
        # show, so the extreme particles then join the first sample.
        return guard(points, directions, ahead=len(readings.slabs) + readings.structure.takes_p > 1)

    marked = [term.structure.marked for term in terms if term.structure.on_unknowns]
    if marked:
        shared = guard(*interpolation_points(step, state, also=np.concatenate(marked)), ahead=False)
    found = [shared if term.structure.on_unknowns else own(term) for term in terms]
    return [_with_sources(step, state, *pair) for pair in zip(found, terms, strict=True)]


def _with_sources(step: Step, state: State, guard: Guard, readings: Readings) -> Guard:
    """Add the points at which the term's fields (given arrays) make it act as a local source."""
    if not readings.structure.fields:
        return guard
    y = with_ones(np.column_stack([guard.unusual().Y, state.moments.mean]), state.rows)
    sources = source_points(step, readings, y, step.parameters_of(guard.unusual()))
    return replace(guard, points=np.union1d(guard.points, sources))
