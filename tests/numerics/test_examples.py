"""The built-in models are the equations that they name, to second order in the mesh width."""

import numpy as np
import pytest
import reference as ref
from cases import final

from dlra_mpi.models.examples import advection_diffusion, allen_cahn, allen_cahn_2d, burgers, gbm

DT, M = 1e-3, 5


def euler(sde):
    return final(sde, DT, DT, particles=M, formulation="full-order", linear="explicit")


def assert_rate(sde, start, rate, where=slice(None), bound=1e-3):
    found = (euler(sde)[:, 0] - start.ravel()).reshape(start.shape) / DT
    assert ref.relative(found[where], rate[where]) < bound


def interior(points):
    return np.linspace(0, 1, points + 2)[1:-1]


def sines(x, first, second):
    """u = first · sin πx + second · sin 2πx, with u' and u''."""
    k, c = np.pi * np.array([1, 2]), np.array([first, second])
    phase = np.outer(x, k)
    return np.sin(phase) @ c, np.cos(phase) @ (c * k), -np.sin(phase) @ (c * k**2)


def test_allen_cahn():
    u, _, curvature = sines(interior(200), 0.5, 0.3)
    assert_rate(allen_cahn(200, diffusion=0.1, sigma=0), u, 0.1 * curvature + u - u**3)


def test_allen_cahn_2d():
    x = interior(100)
    u = 0.6 * np.outer(np.sin(np.pi * x), np.sin(2 * np.pi * x))
    assert_rate(allen_cahn_2d(100, diffusion=0.1, sigma=0), u, -0.5 * np.pi**2 * u + u - u**3)


def test_burgers():
    u, slope, curvature = sines(interior(200), 0.2, 0.8)
    assert_rate(burgers(200, viscosity=0.1, sigma=0), u, 0.1 * curvature - u * slope)


def test_the_tracer_moves_with_the_vortex():
    x, y, width = *np.meshgrid(interior(200), interior(200)), 0.08
    squares = ((x - 0.3) ** 2 + (y - 0.5) ** 2) / width**2
    u = np.exp(-squares / 2)
    flow = np.sin(np.pi * x) * np.cos(np.pi * y), -np.cos(np.pi * x) * np.sin(np.pi * y)
    along = -(flow[0] * (x - 0.3) + flow[1] * (y - 0.5)) * u / width**2
    rate = 0.02 * (squares - 2) * u / width**2 - 1.5 * along
    sde = advection_diffusion(200, diffusion=0.02, velocity=1.5, sigma=0)
    # The bump is not quite zero at the walls.
    assert_rate(sde, u, rate, where=np.s_[1:-1, 1:-1], bound=3e-3)


@pytest.mark.parametrize("noise", ["additive", "scaled"])
def test_the_noise_on_a_line_is_a_sum_of_sines(noise):
    x, q = interior(20), np.arange(1, 4)
    B = 0.3 * np.sqrt(2) * np.sin(np.pi * np.outer(x, q)) / q
    if noise == "scaled":
        B *= sines(x, 0.5, 0.3)[0][:, None]
    noisy, calm = (euler(allen_cahn(20, sigma=s, modes=3, noise=noise)) for s in (0.3, 0))
    assert np.abs(noisy - calm - B @ ref.increments(1, 0, 3, M, DT)).max() < 1e-13


def test_every_asset_of_the_basket_has_the_given_volatility():
    kicks = euler(gbm(8, rate=0, volatility=0.3, factors=3)) / 100 - 1
    loadings = kicks @ np.linalg.pinv(ref.increments(1, 0, 3, M, DT))
    assert np.linalg.norm(loadings, axis=1) == pytest.approx(np.full(8, 0.3))
