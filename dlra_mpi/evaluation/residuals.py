"""Sketch every particle's residual: read it along a few random directions. Collective.

The squares of those values add up, on average, to the square of the residual.
"""

from typing import Any

import numpy as np

from ..base.arrays import Array, Indices
from ..base.keyed import Normals, Purpose
from .frame import Frame
from .step import Step

_DIRECTIONS = 4  # the estimate is then under a tenth of the truth in at most 2% of the steps


def sketch_outside(step: Step, V: Array) -> Array:
    """The slab of this step's directions, outside the basis whose slab is V."""
    d = step.model.dimension
    normals = Normals(step.seed, Purpose.RESIDUALS, step.index, _DIRECTIONS, d, _DIRECTIONS**-0.5)
    return Frame(step.team).outside(normals.span(step.team.share(d)), V)


def largest_residuals(step: Step, sketched: Array, count: int) -> tuple[float, Indices]:
    """The mean square of the residual, and the `count` particles that have most of it."""
    squares = np.einsum("ij,ij->j", sketched, sketched)
    top = np.argpartition(-squares, count)[:count] if len(squares) > count else slice(None)
    offer = (squares.sum(), squares[top], step.mine.start + np.arange(len(squares))[top])

    def merge(offers: list[Any]) -> list[tuple[float, Indices]]:
        totals, sizes, particles = (np.hstack(part) for part in zip(*offers, strict=True))
        worst = np.sort(particles[np.argsort(-sizes)[:count]])
        return [(float(totals.sum()) / step.particles, worst)] * step.team.size

    return step.team.consult(offer, merge)
