"""Where a fit is most likely to miss something: at telling points, in unusual particles."""

from dataclasses import dataclass, replace

import numpy as np

from ...base.arrays import Array, Indices
from ...base.parallel.questions import Answer
from ...base.state.ensemble import State
from ...base.state.units import with_ones
from ..chosen import Chosen
from ..selection import telling_unknowns
from ..step import Step
from ..unusual import extremes
from .readings import Readings
from .sources import special_points


@dataclass(frozen=True)
class Guard:
    points: Indices  # that every fit reads
    directions: Array  # in Y
    unusual: Answer[Chosen]  # the particles that are extreme in them
    ahead: bool  # these are in the first sample; else they test the first fit


def guards(step: Step, state: State, terms: list[Readings]) -> list[Guard]:
    """One for each. The terms whose points are the unknowns share theirs. Collective."""

    def guard(points: Indices, directions: Array, ahead: bool) -> Guard:
        return Guard(points, directions, extremes(step, state.Y, directions), ahead)

    def own(readings: Readings) -> Guard:
        # A product of readings has far more directions than a few random particles show.
        points, directions = readings.telling_points()
        points = np.union1d(points, readings.structure.marked)
        return guard(points, directions, ahead=len(readings.slabs) > 1)

    marked = [term.structure.marked for term in terms if term.structure.on_unknowns]
    if marked:
        shared = guard(*telling_unknowns(step, state, also=np.concatenate(marked)), ahead=False)
    found = [shared if term.structure.on_unknowns else own(term) for term in terms]
    return [_with_sources(step, state, *pair) for pair in zip(found, terms, strict=True)]


def _with_sources(step: Step, state: State, guard: Guard, readings: Readings) -> Guard:
    if not readings.structure.fields:
        return guard
    y = with_ones(np.column_stack([guard.unusual().Y, state.moments.mean]), state.rows)
    return replace(guard, points=np.union1d(guard.points, special_points(step, readings, y)))
