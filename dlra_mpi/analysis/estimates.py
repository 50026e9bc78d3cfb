"""Monte Carlo estimates of quantiles and probabilities, with their standard errors.

`size` is the number of particles in the sample. Nothing here communicates between MPI processes,
so the caller must pass the values or counts of all particles.
"""

from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.digits import with_error
from ..base.round_off import SUMMED_ROUND_OFF

# With fewer particles than this beyond a quantile, the order statistics give an erratic standard
# error. An exponential tail is then fitted through this many further particles.
_TAIL_PARTICLES = 10


class Estimate(NamedTuple):
    """A statistic of the particles, with its Monte Carlo standard error.

    It unpacks as ``value, error``, and prints with the digits that the error supports.

    Attributes
    ----------
    value : numpy.ndarray
        The statistic.
    error : numpy.ndarray
        Its standard error, of the same shape. It leaves out the errors of the rank and of the
        time step.

    Examples
    --------
    >>> import dlra_mpi as dlra
    >>> print(dlra.Estimate(0.317311, 0.002249))
    0.3173 ± 0.0022
    """

    value: Array
    error: Array

    def __format__(self, spec: str) -> str:
        return with_error(self.value, self.error, spec)

    def __str__(self) -> str:
        return format(self)

    def __repr__(self) -> str:
        return f"<Estimate {self}>"


def beyond_sample(levels: Any, size: int) -> Array:
    """Return whether fewer than one of `size` particles is expected beyond each quantile level."""
    return np.minimum(levels, np.subtract(1, levels)) * size < 1 - 1e-6


def quantiles_of(values: Array, q: Array) -> Estimate:
    """Estimate the quantiles at the levels `q` of each row of `values`, as levels × rows.

    A column of `values` is a particle, and the rows are sorted in place. The standard error is half
    the gap between the quantiles at q ± √(q (1 − q) / size), or more far out in a tail. It is
    infinite for a level that is `beyond_sample`, unless the row has several values and they agree
    to round-off.
    """
    size = values.shape[1]
    dq = np.sqrt(q * (1 - q) / size)  # the binomial standard error of each level
    # `tail` is the probability beyond each level, and `inner` is that of a level further inwards.
    tail = np.clip(np.minimum(q, 1 - q), 0.1 / size, 0.5)
    inner = np.minimum(tail + _TAIL_PARTICLES / size, 0.5)
    inwards = np.where(q < 0.5, inner, 1 - inner)
    place = np.clip(np.concatenate([q, q - dq, q + dq, inwards]), 0, 1) * (size - 1)
    low, high = np.floor(place).astype(int), np.ceil(place).astype(int)
    values.sort(axis=1)  # faster than a partition at several places
    found = (values[:, low] + (values[:, high] - values[:, low]) * (place - low)).T
    (value, below, above, within), least, most = np.split(found, 4), values[:, 0], values[:, -1]
    # Far out in a tail the gap `above − below` is erratic, so bound the error from below by that of
    # an exponential tail through the quantiles `value` and `within`. Such a tail has the decay
    # length β = |value − within| / log(inner / tail), and the error β · dq / tail.
    few = (tail * size < _TAIL_PARTICLES) & (inner > 2 * tail)
    factor = np.divide(dq / tail, np.log(inner / tail), out=np.zeros(len(q)), where=few)
    error = np.maximum((above - below) / 2, factor[:, None] * np.abs(value - within))
    varies = most - least > SUMMED_ROUND_OFF * np.maximum(np.abs(least), np.abs(most))
    unknown = beyond_sample(q, size)[:, None] & (varies | (size == 1))
    return Estimate(value, np.where(unknown, np.inf, error))


def proportion_of(counts: Array, size: int) -> Estimate:
    """Estimate a probability as counts / size, with its binomial standard error.

    A count of 0 or of `size` gets the error of a count of 1, rather than an error of zero.
    """
    smallest = min(0.5, 1 / size)
    clipped = np.clip(counts / size, smallest, 1 - smallest)
    return Estimate(counts / size, np.sqrt(clipped * (1 - clipped) / size))
