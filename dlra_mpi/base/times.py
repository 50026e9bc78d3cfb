"""Arithmetic on times that gives the numbers a user would type: 3 · 0.3 is 0.9, not 0.8999….

A model may switch at a time, as in `t >= 0.9`, and one wrong bit would delay that by a whole step.
So a time or a step is read as the short decimal or the simple fraction that it stands for, sums
are exact, and only the result is rounded. All local.
"""

from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np

_ROUNDINGS = 2  # that a number may have gone through, as 0.3 / 3 has


def time_after(start: float, step: float, count: int, parts: int = 1) -> float:
    """start + step · count / parts."""
    return float(_intended(start) + _intended(step) * count / parts) + 0.0


def model_time(start: float, step: float, count: int, parts: int = 1) -> float:
    """The same for a model, which may also look the time up in a grid such as `arange(n) * step`.

    It is the later of the two roundings, so that a switch that is written either way has happened.
    """
    return max(time_after(start, step, count, parts), start + count * step / parts)


def in_double(value: Any) -> Any:
    """`np.float32(0.01)` as 0.01, and not 0.0099999998. Any other type is returned as it is."""
    if isinstance(value, np.float32 | np.float16) and np.isfinite(value):
        return float(_intended(float(value), value.dtype.name))
    return value


@lru_cache(maxsize=64)
def _intended(value: float, kind: str = "float64") -> Fraction:
    """The simplest decimal or fraction within the round-off of this type, or the value itself.

    The candidates have fewer digits than the type, so that few numbers match by accident.
    """
    exact, precision = Fraction(value), np.finfo(kind)
    digits, error = int(precision.precision), Fraction(_ROUNDINGS * float(precision.eps))
    decimal = Fraction(f"{value:.{digits - 1}g}")
    candidates = (decimal, exact.limit_denominator(10 ** (digits // 3 + 1)), exact)
    near = (found for found in candidates if abs(found - exact) <= error * abs(exact))
    return min(near, key=lambda found: found.denominator)
