"""The grids, operators and noises that the examples share."""

from functools import reduce

import numpy as np
import scipy.sparse as sp

from ...base import checks
from ...base.arrays import Array, Matrix
from ...base.errors import choice
from ...base.memory import require_memory
from ..terms.linear_noise import AdditiveNoise
from ..terms.noise import Noise
from ..terms.scaled_noise import ScaledNoise


def checked_size(setting: str, value: int, least: int, power: int = 1, vectors: int = 40) -> int:
    size = checks.integer(setting, value, least)
    require_memory(f"{setting} = {size}: the model", 8 * vectors * size**power, "make it smaller")
    return size


def interior(points: int) -> Array:
    return np.arange(1, points + 1) / (points + 1)


def grid_points(x: Array, axes: int) -> Array:
    """Of a square or a cube, with the first coordinate running fastest."""
    return np.column_stack([axis.ravel() for axis in np.meshgrid(*[x] * axes, indexing="ij")[::-1]])


def laplacian(points: int) -> Matrix:
    """Second differences on the interior points of (0, 1), with zero at both ends."""
    stencil = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(points, points))
    return (points + 1) ** 2 * stencil.tocsr()


def sines(x: Array, count: int, sigma: float) -> Array:
    """Columns σ √2 sin(q π x) / q: smooth noise whose strength falls with the wave number."""
    q = np.arange(1, checked_size("modes", count, 1, vectors=3 * len(x)) + 1)
    return checks.real("sigma", sigma) * np.sqrt(2) * np.sin(np.pi * np.outer(x, q)) / q


def sines_on_grid(x: Array, count: int, sigma: float, axes: int) -> Array:
    """The products of `sines` along each axis of a square or a cube."""
    line = sines(x, checked_size("modes", count, 1, axes, vectors=2 * len(x) ** axes), 1.0)
    return checks.real("sigma", sigma) * reduce(np.kron, [line] * axes)


def noise_of(kind: str, B: Array) -> Noise:
    if choice("noise", kind, ("additive", "scaled")) == "additive":
        return AdditiveNoise(B)
    return ScaledNoise(lambda t, x: x, B, derivative=lambda t, x: 1.0)
