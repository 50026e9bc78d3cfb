"""How finely given numbers were rounded. Their values tell, whatever type they have by now."""

import numpy as np

from .arrays import Array

_COARSEST = 1e-3  # of a typical number; with fewer digits the numbers are taken as exact


def float_round_off(values: Array) -> float:
    """The relative round-off of single precision if they all have it, else that of double."""
    with np.errstate(over="ignore"):
        return 2.0**-24 if np.array_equal(values.astype(np.float32), values) else 2.0**-53


def rounding(values: Array, typical: float) -> Array:
    """A bound for each number's error, as of a short binary type or of a few printed digits."""
    sizes = np.abs(values)
    bound = 8 * float_round_off(values) * sizes  # sums in that precision have left some more
    some = sizes[sizes > 0]
    some = some[:: max(1, len(some) // 9973)]
    if not len(some):
        return bound

    def whole(numbers: Array) -> bool:
        return bool((np.abs(numbers - np.round(numbers)) < 1e-13 * numbers).all())

    with np.errstate(over="ignore"):
        if np.array_equal(some.astype(np.float16), some) and not whole(some * 16):
            bound = np.maximum(2.0**-11 * sizes, min(2.0**-25, _COARSEST * typical))
    leading = 10.0 ** np.floor(np.log10(some))
    # As by %.6g: so many digits of every number
    if digits := next((n for n in range(1, 11) if whole(some / leading * 10.0 ** (n - 1))), 0):
        relative = 5 * 10.0**-digits
        bound = np.maximum(bound, relative * (relative <= _COARSEST) * sizes)
    # As by %.6f: so many places for all
    units = (leading.max() * 10.0**-n for n in range(11))
    if unit := next((unit for unit in units if whole(some / unit)), 0.0):
        bound = np.maximum(bound, unit / 2 * (unit / 2 <= _COARSEST * typical))
    return bound
