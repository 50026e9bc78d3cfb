"""Estimate every particle's residual from a sketch: its products with a few random vectors.

The residual is the part of a particle's increment that a basis or a fit misses. The squares of the
products add up, on average, to the squared norm of the residual. A slab is one MPI process's share
of the d columns of an array. All MPI processes must call the public functions.
"""

import numpy as np

from ..base.arrays import Array, Indices
from ..base.keyed import Normals, Purpose
from ..base.parallel.questions import Answer
from .chosen import Chosen
from .frame import Frame
from .step import Step

# The number of random vectors. With 4, the estimate of a squared residual is under a tenth of the
# true value in at most 2% of the steps.
_SKETCH_SIZE = 4


def sketch_outside(step: Step, V: Array) -> Array:
    """Return the slab of this step's random vectors, made orthogonal to the basis with slab V."""
    d = step.model.dimension
    normals = Normals(step.seed, Purpose.RESIDUALS, step.index, _SKETCH_SIZE, d, _SKETCH_SIZE**-0.5)
    return Frame(step.team).outside(normals.span(step.columns), V)


def largest_residuals(
    step: Step, Y: Array, sketched: Array, count: int
) -> Answer[tuple[float, Chosen]]:
    """Start finding the mean squared residual and the `count` particles with the largest one.

    The columns of Y and `sketched` are this process's particles: their coordinates in the low-rank
    basis, and their sketches. The reduction is deferred: call the returned object for its result.
    """
    # From each process: the sum of all its squares, the largest squares, and their particles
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
    """Return the positions of the `count` largest values. Among equal values the first wins.

    A subsample gives a lower bound for those values, so that only the values above it are sorted.
    Some 64 subsampled values for each one wanted make the bound tight enough.
    """
    few = values[:: max(1, len(values) // (64 * count))]
    bound = np.partition(few, -count)[-count] if len(few) > count else -np.inf
    places = np.flatnonzero(~(values < bound))  # unlike >=, this keeps NaN
    return places[np.argsort(-values[places], kind="stable")[:count]]
