"""Built-in examples of transport: Burgers, advection–diffusion and 2-D Navier–Stokes.

The command line shows each example's docstring as its title. `points` is the number of grid points
along each axis, `sigma` is the amplitude of the noise, and `modes` and `sources` count its Brownian
motions.
"""

from collections.abc import Callable

import numpy as np
import scipy.fft
import scipy.sparse as sp

from ...base import checks
from ...base.arrays import Array
from ..sde import SDE
from ..terms.additive_noise import AdditiveNoise
from ..terms.structured import Stencil, Term
from .parts import checked_size, grid_points, interior, laplacian, noise_of, sines


def burgers(
    dimension: int = 1024,
    viscosity: float = 0.05,
    sigma: float = 0.1,
    modes: int = 4,
    noise: str = "additive",
) -> SDE:
    """du = (ν u'' − u u') dt + noise on (0, 1)"""
    d = checked_size("dimension", dimension, 3)
    x = interior(d)

    def transport(t: float, left: Array, here: Array, right: Array) -> Array:
        # This is −u u' in the skew-symmetric form −(u u' + (u²)') / 3 with central differences,
        # which conserves the discrete energy.
        return (left + here + right) * (left - right) * ((d + 1) / 6)

    return SDE(
        d,
        linear=checks.positive("viscosity", viscosity) * laplacian(d),
        drift=Stencil(transport, reads=[-1, 0, 1]),
        noise=noise_of(noise, sines(x, modes, sigma)),
        initial=0.8 * np.sin(2 * np.pi * x) + 0.2 * np.sin(np.pi * x),
        coordinates=x,
    )


def advection_diffusion(
    points: int = 100,
    diffusion: float = 0.02,
    velocity: float = 1.0,
    sigma: float = 1.0,
    sources: int = 3,
) -> SDE:
    """A tracer from random sources in a 2-D vortex (linear)"""
    n = checked_size("points", points, 2, power=2)
    x, line, identity = interior(n), laplacian(n), sp.eye_array(n)
    X, Y = grid_points(x, 2).T
    slope = (n + 1) / 2 * sp.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(n, n))
    along_x = sp.diags_array(np.sin(np.pi * X) * np.cos(np.pi * Y)) @ sp.kron(identity, slope)
    along_y = sp.diags_array(-np.cos(np.pi * X) * np.sin(np.pi * Y)) @ sp.kron(slope, identity)

    def bump(x0: float, y0: float) -> Array:
        return np.exp(-((X - x0) ** 2 + (Y - y0) ** 2) / (2 * 0.08**2))

    count = checked_size("sources", sources, 1, vectors=2 * n * n)
    angles = 2 * np.pi * np.arange(count) / count
    B = np.column_stack([bump(0.5 + 0.25 * np.cos(a), 0.5 + 0.25 * np.sin(a)) for a in angles])
    return SDE(
        n * n,
        linear=checks.positive("diffusion", diffusion) * sp.kronsum(line, line)
        - checks.real("velocity", velocity) * (along_x + along_y),
        noise=AdditiveNoise(checks.real("sigma", sigma) * B),
        initial=bump(0.3, 0.5),
        grid=(n, n),
        coordinates=np.column_stack([X, Y]),
    )


def navier_stokes(points: int = 96, viscosity: float = 0.05, sigma: float = 0.1) -> SDE:
    """dω = (ν Δω − u·∇ω) dt + noise on a torus: pseudo-spectral and dealiased"""
    n = checked_size("points", points, 7, power=2)
    nu = checks.positive("viscosity", viscosity)
    ky, kx = np.meshgrid(np.fft.fftfreq(n, 1 / n), np.fft.rfftfreq(n, 1 / n), indexing="ij")
    squares = kx**2 + ky**2
    # The 2/3 rule: no product of two kept Fourier modes aliases onto a kept mode.
    kept = 3 * np.maximum(abs(kx), abs(ky)) < n
    # The symbol that maps the vorticity ω to the stream function ψ = −Δ⁻¹ω. Then u = (ψ_y, −ψ_x).
    stream = kept / np.where(squares > 0, squares, np.inf)

    def spectral(symbol: Array) -> Callable[[Array], Array]:
        """Return the operator that multiplies each column of X by `symbol` in Fourier space."""

        def multiply(X: Array) -> Array:
            waves = scipy.fft.rfft2(X.T.reshape(-1, n, n))
            waves *= symbol
            return scipy.fft.irfft2(waves, (n, n), overwrite_x=True).reshape(-1, n * n).T

        return multiply

    def advection(t: float, u: Array, v: Array, along_x: Array, along_y: Array) -> Array:
        result = u * along_x
        result += v * along_y
        return result

    # These give the arguments of `advection` from ω: the two velocity components, ω_x and ω_y.
    symbols = (1j * ky * stream, -1j * kx * stream, 1j * kx * kept, 1j * ky * kept)
    y, x = (axis.ravel() for axis in 2 * np.pi / n * np.mgrid[:n, :n])
    forced = np.column_stack([np.cos(x), np.sin(x + y), np.cos(2 * y), np.sin(2 * x - y)])
    return SDE(
        n * n,
        linear=spectral(-nu * squares),
        solver=lambda c: spectral(1 / (1 + c * nu * squares)),
        # `then` acts on the result of `advection`: it dealiases u·∇ω and gives the minus sign.
        drift=Term(advection, [spectral(s) for s in symbols], then=spectral(-1.0 * kept)),
        noise=AdditiveNoise(checks.real("sigma", sigma) * forced),
        initial=2 * np.sin(x) * np.sin(y) + np.cos(2 * x + y),
        grid=(n, n),
        coordinates=np.column_stack([x, y]),
    )
