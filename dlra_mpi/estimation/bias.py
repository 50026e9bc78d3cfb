"""Estimate the bias of the time step from what each halving of the step has changed.

If every halving changes the answer r times less than the one before, and the last changed it by Δ,
the bias that remains is Δ / (r − 1). The ratio r is 2 to the power of the weak order, but only √2
for a barrier that is watched at the steps alone, and stiff modes may lower it too. So r is
measured. The changes are noisy, most of all the last, so Δ is a weighted mean of the last change
and of what the earlier ones predict. Nothing here communicates between MPI processes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.linalg import norm

from ..base.arrays import Array

# The ratio r that is assumed where the changes are too noisy to show it
_RATIO_OF_PATH, _RATIO_OF_STATE = 2**0.5, 2.0
_LEAST_RATIO = 1.15  # for changes that hardly fall; r = 1 would mean an infinite bias
_RATIOS_USED = 3  # earlier halvings may be too coarse to tell the ratio
_MISFIT = 0.25  # the relative error of a change that is predicted from the one before


@dataclass(frozen=True)
class Bias:
    size: Array  # for each entry of the quantity
    noise: float = 0.0  # the standard error of the norm of `size`
    ratio: float = 2.0  # r

    @property
    def norm(self) -> float:
        return float(norm(self.size))


def step_bias(changes: Sequence[tuple[Array, Array]], order: int, is_path: bool) -> Bias:
    """Return the bias, given the changes of two or more halvings and their standard errors."""
    ratio = _ratio(changes, 2.0**order, _RATIO_OF_PATH if is_path else _RATIO_OF_STATE)
    change, variance = changes[0][0], changes[0][1] ** 2
    for measured, error in changes[1:]:
        predicted = change / ratio
        doubt = variance / ratio**2 + (_MISFIT * predicted) ** 2
        gain = doubt.sum() / ((doubt.sum() + error @ error) or 1.0)
        change = predicted + gain * (measured - predicted)
        variance = (1 - gain) ** 2 * doubt + (gain * error) ** 2
    # The last change may be small by chance, where two errors of opposite signs cancel.
    size = np.maximum(
        np.abs(change if norm(change) > norm(predicted) else predicted), variance**0.5
    )
    # The misfit is left out of the noise, because more particles on the last level do not always
    # reduce it, and a further halving does.
    noise = min(float(norm(error)), float(np.sqrt(variance.sum())))
    return Bias(size / (ratio - 1), noise / (ratio - 1), ratio)


def _ratio(changes: Sequence[tuple[Array, Array]], most: float, assumed: float) -> float:
    """Return a cautious r: the largest that the last changes prove, within [`assumed`, `most`].

    If the very last ratio is surely lower than that, it is taken instead.
    """
    sizes = [(float(norm(change)), float(norm(error))) for change, error in changes]
    pairs = list(pairwise(sizes))[-_RATIOS_USED:]
    proven = max((a - da) / ((b + db) or np.inf) for (a, da), (b, db) in pairs)
    (a, da), (b, db) = pairs[-1]
    at_most = (a + 2 * da) / (b - 2 * db) if b > 2 * db else np.inf
    return float(min(np.clip(proven, assumed, most), max(at_most, _LEAST_RATIO)))
