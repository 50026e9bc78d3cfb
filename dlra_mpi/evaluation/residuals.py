"""Sketch every particle's residual: read it along a few random directions. Collective.

The squares of those values add up, on average, to the square of the residual.
"""

import numpy as np

from ..base.arrays import Array, Indices
from ..base.keyed import Normals, Purpose
from ..base.parallel.questions import Answer
from .chosen import Chosen
from .frame import Frame
from .step import Step

_DIRECTIONS = 4  # the estimate is then under a tenth of the truth in at most 2% of the steps


def sketch_outside(step: Step, V: Array) -> Array:
    """The slab of this step's directions, outside the basis whose slab is V."""
    d = step.model.dimension
    normals = Normals(step.seed, Purpose.RESIDUALS, step.index, _DIRECTIONS, d, _DIRECTIONS**-0.5)
    return Frame(step.team).outside(normals.span(step.columns), V)


def largest_residuals(
    step: Step, Y: Array, sketched: Array, count: int
) -> Answer[tuple[float, Chosen]]:
    """The mean square of the residual, and the `count` particles that have most of it."""
    Offer = tuple[float, Array, Chosen]

    def merge(first: Offer, second: Offer) -> Offer:
        squares = np.append(first[1], second[1])
        top = np.argsort(-squares, kind="stable")[:count]
        return first[0] + second[0], squares[top], (first[2] + second[2])[top]

    squares = np.einsum("ij,ij->j", sketched, sketched)
    top = _largest(squares, count)
    offer = (float(squares.sum()), squares[top], step.own(Y, top))
    return step.team.ask(offer, merge, lambda all: (all[0] / step.particles, all[2].distinct()))


def _largest(values: Array, count: int) -> Indices:
    """Their places; of equal ones the first. A bound from a few spares the sorting of all."""
    few = values[:: max(1, len(values) // (64 * count))]
    bound = np.partition(few, -count)[-count] if len(few) > count else -np.inf
    places = np.flatnonzero(~(values < bound))
    return places[np.argsort(-values[places], kind="stable")[:count]]
