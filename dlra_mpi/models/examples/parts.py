"""The grids, operators and noises that the examples share."""

from functools import reduce

import numpy as np
import scipy.sparse as sp

from ...base import checks
from ...base.arrays import Array, Matrix
from ...base.errors import choice
from ...base.memory import require_memory
from ..terms.additive_noise import AdditiveNoise
from ..terms.noise import Noise
from ..terms.scaled_noise import ScaledNoise


def checked_size(setting: str, value: int, least: int, power: int = 1, vectors: int = 40) -> int:
    """Return the integer `value` of a size setting, or raise if it is below `least` or too large.

    It is too large if `vectors` arrays of value**power floats would not fit the memory.
    """
    size = checks.integer(setting, value, least)
    require_memory(f"{setting} = {size}: the model", 8 * vectors * size**power, "make it smaller")
    return size


def interior(points: int) -> Array:
    """Return `points` equally spaced grid points inside (0, 1), without the two ends."""
    return np.arange(1, points + 1) / (points + 1)


def grid_points(x: Array, axes: int) -> Array:
    """Return the points of the tensor grid of `x` in `axes` dimensions, one point in each row.

    The first coordinate varies fastest.
    """
    return np.column_stack([axis.ravel() for axis in np.meshgrid(*[x] * axes, indexing="ij")[::-1]])


def laplacian(points: int) -> Matrix:
    """Return the second-difference matrix on the interior points of (0, 1), zero at both ends."""
    stencil = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(points, points))
    return (points + 1) ** 2 * stencil.tocsr()


def sines(x: Array, count: int, sigma: float) -> Array:
    """Return the columns σ √2 sin(q π x) / q for q = 1, …, count.

    They are the spatial shapes of a smooth noise whose strength falls with the wave number q.
    """
    q = np.arange(1, checked_size("modes", count, 1, vectors=3 * len(x)) + 1)
    return checks.real("sigma", sigma) * np.sqrt(2) * np.sin(np.pi * np.outer(x, q)) / q


def sines_on_grid(x: Array, count: int, sigma: float, axes: int) -> Array:
    """Return the count**axes tensor products of `sines` on a square or a cube, as columns."""
    line = sines(x, checked_size("modes", count, 1, axes, vectors=2 * len(x) ** axes), 1.0)
    return checks.real("sigma", sigma) * reduce(np.kron, [line] * axes)


def noise_of(kind: str, B: Array) -> Noise:
    """Return the noise B dW if `kind` is "additive", or X ∘ (B dW), entrywise, if "scaled"."""
    if choice("noise", kind, ("additive", "scaled")) == "additive":
        return AdditiveNoise(B)
    return ScaledNoise(lambda t, x: x, B, derivative=lambda t, x: 1.0)
