"""Estimate every particle's residual from a sketch: its products with a few random vectors.

The residual is the part of a particle's increment that a basis or a fit misses. The squares of the
products add up, on average, to the squared norm of the residual. A slab is one MPI process's share
of the d columns of an array. All MPI processes must call the public functions.
"""

from collections.abc import Callable

import numpy as np

from ..base.arrays import Array
from ..base.keyed import Normals, Purpose
from .chosen import Chosen
from .frame import Frame
from .step import Step
from .unusual import ask_largest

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
) -> Callable[[], tuple[float, Chosen]]:
    """Start finding the mean squared residual and the `count` particles with the largest one.

    The columns of Y and `sketched` are this process's particles: their coordinates in the low-rank
    basis, and their sketches. The reduction is deferred: call the returned object for its result.
    """
    found = ask_largest(step, Y, np.einsum("ij,ij->j", sketched, sketched), count)
    return lambda: (found()[0], found()[2].distinct())
