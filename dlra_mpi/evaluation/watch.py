"""Read every particle's increment along a few random directions outside the basis. Collective.

The squares of the readings add up, on average, to the square of all that lies outside it.
"""

from typing import Any

import numpy as np

from ..base.arrays import Array, Indices
from ..base.keyed import Normals, Purpose
from .step import Step
from .sweep import Frame

_DIRECTIONS = 4  # the estimate is then under a tenth of the truth in at most 2% of the steps


def watch_rows(step: Step, V: Array) -> Array:
    """The slab of this step's directions, for the slab V of the basis."""
    d = step.sde.dimension
    normals = Normals(step.seed, Purpose.WATCH, step.index, _DIRECTIONS, d, _DIRECTIONS**-0.5)
    return Frame(step.team).normal(normals.span(step.team.share(d)), V)


def strays(step: Step, readings: Array, count: int) -> tuple[float, Indices]:
    """The mean square outside the basis, and the `count` particles that have most of it."""
    squares = np.einsum("ij,ij->j", readings, readings)
    top = np.argpartition(-squares, count)[:count] if len(squares) > count else slice(None)
    offer = (squares.sum(), squares[top], step.mine.start + np.arange(len(squares))[top])

    def merge(offers: list[Any]) -> list[tuple[float, Indices]]:
        totals, sizes, particles = (np.hstack(part) for part in zip(*offers, strict=True))
        worst = np.sort(particles[np.argsort(-sizes)[:count]])
        return [(float(totals.sum()) / step.particles, worst)] * step.team.size

    return step.team.consult(offer, merge)
