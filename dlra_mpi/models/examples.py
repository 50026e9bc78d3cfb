"""The built-in models. A function's keywords are its `[model.parameters]`."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ..base import checks
from ..base.arrays import Array, Matrix
from ..base.errors import bad, choice
from ..base.memory import require_memory
from .drift import Pointwise, Stencil
from .noise import AdditiveNoise, LinearNoise, Noise, ScaledNoise
from .sde import SDE


def _size(setting: str, value: int, least: int, power: int = 1, vectors: int = 40) -> int:
    size = checks.whole(setting, value, least)
    require_memory(f"{setting} = {size}: the model", 8 * vectors * size**power, "make it smaller")
    return size


def _interior(points: int) -> Array:
    return np.arange(1, points + 1) / (points + 1)


def _laplacian(points: int) -> Matrix:
    """Second differences on the interior points of (0, 1), with zero at both ends."""
    stencil = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(points, points))
    return (points + 1) ** 2 * stencil.tocsr()


def _sines(x: Array, count: int, sigma: float) -> Array:
    """Columns σ √2 sin(q π x) / q: smooth noise whose strength falls with the wave number."""
    q = np.arange(1, _size("modes", count, 1, vectors=3 * len(x)) + 1)
    return checks.real("sigma", sigma) * np.sqrt(2) * np.sin(np.pi * np.outer(x, q)) / q


def _sines_2d(x: Array, count: int, sigma: float) -> Array:
    line = _sines(x, _size("modes", count, 1, 2, vectors=2 * len(x) ** 2), 1.0)
    return checks.real("sigma", sigma) * np.kron(line, line)


def _noise(kind: str, B: Array) -> Noise:
    if choice("noise", kind, ("additive", "scaled")) == "additive":
        return AdditiveNoise(B)
    return ScaledNoise(lambda t, x: x, B, derivative=lambda t, x: 1.0)


def _cubic(t: float, x: Array) -> Array:
    """x − x³, with one temporary array."""
    result = x * x
    np.subtract(1.0, result, out=result)
    result *= x
    return result


def allen_cahn(
    dimension: int = 1024,
    diffusion: float = 0.01,
    sigma: float = 0.2,
    modes: int = 8,
    noise: str = "additive",
) -> SDE:
    """du = (ν u'' + u − u³) dt + noise on (0, 1)"""
    d = _size("dimension", dimension, 2)
    x = _interior(d)
    return SDE(
        d,
        linear=checks.positive("diffusion", diffusion) * _laplacian(d),
        drift=Pointwise(_cubic),
        noise=_noise(noise, _sines(x, modes, sigma)),
        initial=0.5 * np.sin(np.pi * x) + 0.3 * np.sin(2 * np.pi * x),
    )


def allen_cahn_2d(
    points: int = 128,
    diffusion: float = 0.01,
    sigma: float = 0.1,
    modes: int = 3,
    noise: str = "additive",
) -> SDE:
    """du = (ν Δu + u − u³) dt + noise on the unit square"""
    n = _size("points", points, 2, power=2)
    x, line = _interior(n), _laplacian(n)
    return SDE(
        n * n,
        linear=checks.positive("diffusion", diffusion) * sp.kronsum(line, line),
        drift=Pointwise(_cubic),
        noise=_noise(noise, _sines_2d(x, modes, sigma)),
        initial=0.6 * np.outer(np.sin(np.pi * x), np.sin(2 * np.pi * x)).ravel(),
        grid=(n, n),
    )


def burgers(
    dimension: int = 1024,
    viscosity: float = 0.05,
    sigma: float = 0.1,
    modes: int = 4,
    noise: str = "additive",
) -> SDE:
    """du = (ν u'' − u u') dt + noise on (0, 1)"""
    d = _size("dimension", dimension, 3)
    x = _interior(d)

    def transport(t: float, left: Array, here: Array, right: Array) -> Array:
        # The form of u u' that conserves energy on the grid.
        return (left + here + right) * (left - right) * ((d + 1) / 6)

    return SDE(
        d,
        linear=checks.positive("viscosity", viscosity) * _laplacian(d),
        drift=Stencil(transport, reads=[-1, 0, 1]),
        noise=_noise(noise, _sines(x, modes, sigma)),
        initial=0.8 * np.sin(2 * np.pi * x) + 0.2 * np.sin(np.pi * x),
    )


def advection_diffusion(
    points: int = 100,
    diffusion: float = 0.02,
    velocity: float = 1.0,
    sigma: float = 1.0,
    sources: int = 3,
) -> SDE:
    """A tracer from random sources in a 2-D vortex (linear)"""
    n = _size("points", points, 2, power=2)
    x, line, identity = _interior(n), _laplacian(n), sp.eye_array(n)
    Y, X = (axis.ravel() for axis in np.meshgrid(x, x, indexing="ij"))
    slope = (n + 1) / 2 * sp.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(n, n))
    along_x = sp.diags_array(np.sin(np.pi * X) * np.cos(np.pi * Y)) @ sp.kron(identity, slope)
    along_y = sp.diags_array(-np.cos(np.pi * X) * np.sin(np.pi * Y)) @ sp.kron(slope, identity)

    def bump(x0: float, y0: float) -> Array:
        return np.exp(-((X - x0) ** 2 + (Y - y0) ** 2) / (2 * 0.08**2))

    count = _size("sources", sources, 1, vectors=2 * n * n)
    angles = 2 * np.pi * np.arange(count) / count
    B = np.column_stack([bump(0.5 + 0.25 * np.cos(a), 0.5 + 0.25 * np.sin(a)) for a in angles])
    return SDE(
        n * n,
        linear=checks.positive("diffusion", diffusion) * sp.kronsum(line, line)
        - checks.real("velocity", velocity) * (along_x + along_y),
        noise=AdditiveNoise(checks.real("sigma", sigma) * B),
        initial=bump(0.3, 0.5),
        grid=(n, n),
    )


def gbm(dimension: int = 200, rate: float = 0.05, volatility: float = 0.2, factors: int = 3) -> SDE:
    """A basket of correlated geometric Brownian motions (linear)"""
    d, m = _size("dimension", dimension, 1), checks.whole("factors", factors)
    if m > d:
        raise bad("factors", m, f"give at most the dimension, {d}")
    place = (np.arange(d) + 0.5) / d
    # A common market factor and ever finer sector factors; every asset has the same volatility.
    loadings = np.cos(np.pi * np.outer(place, np.arange(m))) / (1 + np.arange(m))
    loadings *= checks.real("volatility", volatility) / np.linalg.norm(loadings, axis=1)[:, None]
    return SDE(
        d,
        linear=sp.diags_array(checks.real("rate", rate) * (0.5 + place)),
        noise=LinearNoise([sp.diags_array(column) for column in loadings.T]),
        initial=100.0,
    )


EXAMPLES: dict[str, Callable[..., SDE]] = {
    "allen-cahn": allen_cahn,
    "allen-cahn-2d": allen_cahn_2d,
    "burgers": burgers,
    "advection-diffusion": advection_diffusion,
    "gbm": gbm,
}
