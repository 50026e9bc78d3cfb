"""Arithmetic on times that gives the numbers a user would type: 3 · 0.3 is 0.9, not 0.8999….

A model may switch at a time, as in `t >= 0.9`, and one wrong bit would delay the switch by a whole
step. So a time or a step length is read as the short decimal or the simple fraction that it stands
for. Sums are then exact, and only the result is rounded.

Nothing here communicates between MPI processes.
"""

from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np

# The relative distance, in machine epsilons, within which a number stands for a decimal or a
# fraction. An input such as 0.3 / 3 has been rounded twice.
_MATCH_EPSILONS = 2


@lru_cache(maxsize=16, typed=True)  # every tile of particles asks for the same few times
def time_after(start: float, step: float, count: int, parts: int = 1) -> float:
    """Return start + step · count / parts, computed in exact fractions and rounded once."""
    return float(_intended(start) + _intended(step) * count / parts) + 0.0


def model_time(start: float, step: float, count: int, parts: int = 1) -> float:
    """Return start + step · count / parts as the time to pass to the user's model.

    The model may compare the time with a typed decimal, or with a floating-point grid such as
    `arange(n) * step`. The result is the larger of `time_after` and the plain floating-point value,
    so that a switch at this time has happened, whichever way the user wrote it.
    """
    return max(time_after(start, step, count, parts), start + count * step / parts)


def in_double(value: Any) -> Any:
    """Convert a float32 or float16 to the double that the user meant; return other values as is.

    For example, `np.float32(0.01)` becomes 0.01, and not 0.0099999998.
    """
    if isinstance(value, np.float32 | np.float16) and np.isfinite(value):
        return float(_intended(float(value), value.dtype.name))
    return value


@lru_cache(maxsize=64)
def _intended(value: float, kind: str = "float64") -> Fraction:
    """Return the simplest decimal or fraction within round-off of `value`, or else `value` itself.

    `kind` names the floating-point type whose round-off applies. The candidates have fewer digits
    than that type, so that few numbers match by accident.
    """
    exact, precision = Fraction(value), np.finfo(kind)
    digits, error = int(precision.precision), Fraction(_MATCH_EPSILONS * float(precision.eps))
    decimal = Fraction(f"{value:.{digits - 1}g}")
    most = 10 ** (digits // 3 + 1)  # the largest denominator of a simple fraction
    # Two simple fractions differ by at least 1 / most², so a short decimal needs no search.
    is_short = decimal.denominator <= most and 2 * float(error) * abs(value) * most**2 < 1
    if is_short and abs(decimal - exact) <= error * abs(exact):
        return decimal
    candidates = (decimal, exact.limit_denominator(most), exact)
    near = (found for found in candidates if abs(found - exact) <= error * abs(exact))
    return min(near, key=lambda found: found.denominator)
