"""Built-in reaction–diffusion examples: Allen–Cahn in 1, 2 and 3 dimensions, and FitzHugh–Nagumo.

The command line shows each example's docstring as its title. `points` is the number of grid points
along each axis, `sigma` is the amplitude of the noise, and `modes` is the number of its spatial
modes along each axis.
"""

from collections.abc import Callable
from functools import reduce

import numpy as np
import scipy.fft
import scipy.sparse as sp

from ...base import checks
from ...base.arrays import Array
from ...base.errors import bad
from ..sde import SDE
from ..terms.additive_noise import AdditiveNoise
from ..terms.structured import Pointwise, Term
from .parts import checked_size, grid_points, interior, laplacian, noise_of, sines, sines_on_grid


def _cubic(t: float, x: Array) -> Array:
    """Return x − x³, allocating only one array."""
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
    d = checked_size("dimension", dimension, 2)
    x = interior(d)
    return SDE(
        d,
        linear=checks.positive("diffusion", diffusion) * laplacian(d),
        drift=Pointwise(_cubic),
        noise=noise_of(noise, sines(x, modes, sigma)),
        initial=0.5 * np.sin(np.pi * x) + 0.3 * np.sin(2 * np.pi * x),
        coordinates=x,
    )


def allen_cahn_2d(
    points: int = 128,
    diffusion: float = 0.01,
    sigma: float = 0.1,
    modes: int = 3,
    noise: str = "additive",
) -> SDE:
    """du = (ν Δu + u − u³) dt + noise on the unit square"""
    n = checked_size("points", points, 2, power=2)
    x, line = interior(n), laplacian(n)
    return SDE(
        n * n,
        linear=checks.positive("diffusion", diffusion) * sp.kronsum(line, line),
        drift=Pointwise(_cubic),
        noise=noise_of(noise, sines_on_grid(x, modes, sigma, 2)),
        initial=0.6 * np.outer(np.sin(np.pi * x), np.sin(2 * np.pi * x)).ravel(),
        grid=(n, n),
        coordinates=grid_points(x, 2),
    )


def allen_cahn_3d(
    points: int = 32,
    diffusion: float = 0.01,
    sigma: float = 0.1,
    modes: int = 2,
    noise: str = "additive",
    sine_transform: bool = False,
) -> SDE:
    """du = (ν Δu + u − u³) dt + noise in the unit cube"""
    n = checked_size("points", points, 2, power=3)
    if not isinstance(sine_transform, bool):
        raise bad("sine_transform", sine_transform, "give true or false")
    x, line = interior(n), checks.positive("diffusion", diffusion) * laplacian(n)
    half, full = np.sin(np.pi * x), np.sin(2 * np.pi * x)

    def solver(c: float) -> Callable[[Array], Array]:
        """Return a function that solves (I − c ν Δ) y = x for each column x of its argument.

        It uses the discrete sine transform, which diagonalises the Laplacian Δ.
        """
        # The eigenvalues of −ν Δ along one axis. Here x is the grid, whose point j is j / (n + 1).
        rates = 4 * diffusion * ((n + 1) * np.sin(np.pi * x / 2)) ** 2
        inverse = 1 / (1 + c * reduce(np.add.outer, [rates] * 3))

        def solve(X: Array) -> Array:
            waves = scipy.fft.dstn(X.T.reshape(-1, n, n, n), 1, axes=(1, 2, 3))
            waves *= inverse
            return scipy.fft.idstn(waves, 1, axes=(1, 2, 3), overwrite_x=True).reshape(-1, n**3).T

        return solve

    return SDE(
        n**3,
        linear=sp.kronsum(sp.kronsum(line, line), line),
        solver=solver if sine_transform else None,
        drift=Pointwise(_cubic),
        noise=noise_of(noise, sines_on_grid(x, modes, sigma, 3)),
        initial=0.6 * reduce(np.kron, [half, half, full]),
        coordinates=grid_points(x, 3),
    )


def fitzhugh_nagumo(
    cells: int = 1000,
    threshold: float = 0.1,
    recovery: float = 0.01,
    sigma: float = 0.003,
    modes: int = 6,
) -> SDE:
    """dv = (v'' + v(1−v)(v−a) − w) dt + noise, dw = ε(v − 2w) dt: a pulse on a nerve"""
    n = checked_size("cells", cells, 2)
    a, epsilon = checks.real("threshold", threshold), checks.real("recovery", recovery)
    width = 100 / n  # the width of a cell; the nerve has length 100
    x = width * (np.arange(n) + 0.5)
    # −slopeᵀ slope is the second derivative with no flux through either end (a sealed cable).
    slope = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n)) / width
    coupling = sp.kron([[0, -1], [epsilon, -2 * epsilon]], sp.eye_array(n))
    waves = np.arange(checked_size("modes", modes, 1, vectors=4 * n))
    B = checks.real("sigma", sigma) * np.cos(np.outer(x, waves) * np.pi / 100)
    return SDE(
        2 * n,
        components={"v": n, "w": n},
        scale={"v": 1, "w": 0.1},
        linear=coupling - sp.kron([[1, 0], [0, 0]], slope.T @ slope),
        drift=Term(lambda t, v: v * (1 - v) * (v - a), reads=["v"], then="v"),
        noise=AdditiveNoise(np.kron([[1], [0]], B)),
        initial=np.kron([0.5, 0], 1 - np.tanh(x / 2 - 5)),
        coordinates=x,
    )
