"""Format a number with the digits that its error supports."""

import math
from itertools import repeat
from typing import Any

import numpy as np

from .round_off import SUMMED_ROUND_OFF

_MAX_LISTED = 6  # the longest array whose entries are all printed


def to_error(value: float, error: float) -> str:
    """Format `value` down to the second significant digit of `error`.

    An error that is 0, unknown or only round-off does not limit the digits.
    """
    if not (math.isfinite(value) and SUMMED_ROUND_OFF * abs(value) < error < math.inf):
        return f"{value:.12g}"
    last = int(f"{error:.1e}".partition("e")[2]) - 1  # the decimal place of the last digit
    if not (rounded := round(value, -last)):
        return "0"
    digits = int(f"{rounded:.15e}".partition("e")[2]) - last + 1
    return f"{rounded:#.{digits}g}".replace(".e", "e").rstrip(".")


def with_error(value: Any, error: Any, spec: str = "") -> str:
    """Format a value as "0.317 ± 0.012". An array is listed if it is short, and else summarised.

    A `spec` such as ".3f" fixes the format of both numbers.
    """
    value, error = np.asarray(value, float), np.asarray(error, float)
    if spec:
        if value.ndim:
            return f"[{', '.join(map(with_error, value, error, repeat(spec)))}]"
        return f"{float(value):{spec}} ± {float(error):{spec}}"
    if not value.ndim:
        spread = float(error) * bool(error > SUMMED_ROUND_OFF * abs(value))
        return f"{to_error(float(value), spread)} ± {to_error(spread, spread)}"
    if value.size <= _MAX_LISTED:
        return f"[{', '.join(map(with_error, value, error))}]"
    least, most = (to_error(value.flat[i], error.flat[i]) for i in (value.argmin(), value.argmax()))
    shape = "×".join(f"{n:,}" for n in value.shape)
    return f"{shape} values from {least} to {most}, with errors up to {error.max():.2g}"


def variance_text(variance: float, particles: int) -> str:
    """Format a sample variance to the sampling error that it would have under a normal law."""
    return to_error(variance, variance * math.sqrt(2 / particles))
