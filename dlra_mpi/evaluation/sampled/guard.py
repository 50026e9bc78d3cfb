"""Where a fit is most likely to miss something: at telling points, in unusual particles."""

from dataclasses import dataclass

import numpy as np

from ...base.arrays import Array, Indices
from ...base.state.ensemble import State
from ..selection import extremes, telling_unknowns, varying
from ..step import Step
from .readings import Readings


@dataclass(frozen=True)
class Guard:
    points: Indices  # that every fit reads
    directions: Array  # in Y
    unusual: Indices  # the particles that are extreme in them
    ahead: bool  # these are in the first sample; else they test the first fit


def guards(step: Step, state: State, terms: list[Readings]) -> list[Guard]:
    """One for each. The terms whose points are the unknowns share theirs. Collective."""

    def guard(points: Indices, at_points: Array, ahead: bool) -> Guard:
        directions = varying(step, state, at_points)
        unusual = extremes(step, state, directions, np.zeros(0, np.int64))
        return Guard(points, directions, unusual, ahead)

    def own(readings: Readings) -> Guard:
        # A product of readings has far more directions than a few random particles show.
        points, directions = readings.telling_points()
        points = np.union1d(points, readings.structure.marked)
        return guard(points, directions, ahead=len(readings.slabs) > 1)

    marked = [term.structure.marked for term in terms if term.structure.on_unknowns]
    if marked:
        points = np.union1d(telling_unknowns(step, state, more=0), np.concatenate(marked))
        shared = guard(points, state.U[:, points].T, ahead=False)
    return [shared if term.structure.on_unknowns else own(term) for term in terms]
