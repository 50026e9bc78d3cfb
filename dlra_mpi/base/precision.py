"""Estimate how coarsely input numbers were rounded.

The estimate uses the values and not their type, because numbers that were once stored in single
precision or printed as text may have been converted to float64 since.
"""

import numpy as np

from .arrays import Array

# The largest error, relative to a typical number, that is put down to rounding. Numbers with fewer
# digits than that, such as 0.5, are taken as exact.
_MAX_RELATIVE_ROUNDING = 1e-3


def float_round_off(values: Array) -> float:
    """Return the unit round-off of float32 if all values are exact in it, else that of float64."""
    with np.errstate(over="ignore"):
        return 2.0**-24 if np.array_equal(values.astype(np.float32), values) else 2.0**-53


def rounding(values: Array, typical: float) -> Array:
    """Return a bound on the absolute rounding error of each value.

    It detects rounding to single or half precision, and printing with few significant digits or few
    decimal places. `typical` is a typical magnitude of the values.
    """
    sizes = np.abs(values)
    # The factor 8 allows for the further round-off of sums computed in that precision.
    bound = 8 * float_round_off(values) * sizes
    sample = sizes[sizes > 0]
    # A large array is judged by an evenly spaced sample of about 10⁴ values.
    sample = sample[:: max(1, len(sample) // 9973)]
    if not len(sample):
        return bound

    def whole(numbers: Array) -> bool:
        """Whether all of the positive `numbers` are integers, up to round-off."""
        return bool((np.abs(numbers - np.round(numbers)) < 1e-13 * numbers).all())

    with np.errstate(over="ignore"):
        # Half precision. Values that are all multiples of 1/16 are taken as exact instead.
        if np.array_equal(sample.astype(np.float16), sample) and not whole(sample * 16):
            bound = np.maximum(2.0**-11 * sizes, min(2.0**-25, _MAX_RELATIVE_ROUNDING * typical))
    leading = 10.0 ** np.floor(np.log10(sample))
    # Find the fewest significant digits that represent every number, as after printing with %.6g.
    if digits := next((n for n in range(1, 11) if whole(sample / leading * 10.0 ** (n - 1))), 0):
        relative = 5 * 10.0**-digits
        bound = np.maximum(bound, relative * (relative <= _MAX_RELATIVE_ROUNDING) * sizes)
    # Find the last decimal place that any number uses, as after printing with %.6f.
    units = (leading.max() * 10.0**-n for n in range(11))
    if unit := next((unit for unit in units if whole(sample / unit)), 0.0):
        bound = np.maximum(bound, unit / 2 * (unit / 2 <= _MAX_RELATIVE_ROUNDING * typical))
    return bound
