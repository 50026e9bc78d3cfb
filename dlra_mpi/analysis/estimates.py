"""Monte Carlo estimates from all particles' values, with their standard errors. All local."""

from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array
from ..integrators.shadows import NO_SPREAD

_FEW = 10  # particles beyond a quantile


class Estimate(NamedTuple):
    """A Monte Carlo estimate and its standard error, of one shape."""

    value: Array
    error: Array


def beyond_sample(levels: Any, size: int) -> Array:
    return np.minimum(levels, np.subtract(1, levels)) * size < 1 - 1e-6


def quantiles_of(values: Array, q: Array) -> Estimate:
    """Levels × rows, for one particle in each column. It sorts the values in place."""
    size = values.shape[1]
    spread = np.sqrt(q * (1 - q) / size)
    tail = np.clip(np.minimum(q, 1 - q), 0.1 / size, 0.5)
    inner = np.minimum(tail + _FEW / size, 0.5)
    inwards = np.where(q < 0.5, inner, 1 - inner)
    place = np.clip(np.concatenate([q, q - spread, q + spread, inwards]), 0, 1) * (size - 1)
    low, high = np.floor(place).astype(int), np.ceil(place).astype(int)
    values.sort(axis=1)  # faster than a partition at several places
    found = (values[:, low] + (values[:, high] - values[:, low]) * (place - low)).T
    (value, below, above, within), least, most = np.split(found, 4), values[:, 0], values[:, -1]
    # Few particles make the gap erratic. An exponential tail through ten more is a floor.
    few = (tail * size < _FEW) & (inner > 2 * tail)
    factor = np.divide(spread / tail, np.log(inner / tail), out=np.zeros(len(q)), where=few)
    error = np.maximum((above - below) / 2, factor[:, None] * np.abs(value - within))
    varies = most - least > NO_SPREAD * np.maximum(np.abs(least), np.abs(most))
    unknown = beyond_sample(q, size)[:, None] & (varies | (size == 1))
    return Estimate(value, np.where(unknown, np.inf, error))


def share_of(counts: Array, size: int) -> Estimate:
    """A probability. Where no particle counts, or all do, the error is that of one."""
    one = min(0.5, 1 / size)
    near = np.clip(counts / size, one, 1 - one)
    return Estimate(counts / size, np.sqrt(near * (1 - near) / size))
