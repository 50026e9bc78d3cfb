"""Navier-Stokes, FitzHugh-Nagumo and Allen-Cahn in 3-D, against what is known of them."""

import itertools

import numpy as np
import pytest
import reference as ref
from cases import against_full_order, final

import dlra_mpi as dlra
from dlra_mpi.models.examples import allen_cahn_3d, fitzhugh_nagumo, navier_stokes

ALONE = {"particles": 1, "formulation": "full-order"}


def calm(sde, initial):
    parts = {"linear": sde.linear, "solver": sde.solver, "drift": sde.drift}
    return dlra.SDE(sde.dimension, initial=initial.ravel(), **parts)


def test_vorticity_is_advected_as_the_sum_over_triads_says():
    """dω̂(p + q) = Σ (q × p) / |p|² ω̂(p) ω̂(q) without aliases, for u = (ψ_y, −ψ_x) and ω = −Δψ."""
    n, most = 12, 3
    vorticity = np.random.default_rng(0).standard_normal((n, n))
    waves, rates = np.fft.fft2(vorticity) / n**2, np.zeros((n, n), complex)
    for px, py, qx, qy in itertools.product(range(-most, most + 1), repeat=4):
        if (px or py) and max(abs(px + qx), abs(py + qy)) <= most:
            weight = (qx * py - qy * px) / (px**2 + py**2)
            rates[py + qy, px + qx] += weight * waves[py, px] * waves[qy, qx]
    found = navier_stokes(n).drift(0.0, vorticity.reshape(-1, 1))
    assert ref.relative(found.reshape(n, n), np.fft.ifft2(rates).real * n**2) < 1e-13


def test_the_taylor_green_vortex_decays_at_its_rate():
    y, x = 2 * np.pi / 16 * np.mgrid[:16, :16]
    vortex = np.sin(2 * x) * np.sin(y)
    found = final(calm(navier_stokes(16, viscosity=0.1), vortex), 1, 0.01, **ALONE)
    assert ref.relative(found.ravel(), np.exp(-0.5) * vortex.ravel()) < 2e-6  # (dt · rate)² / 24


def test_a_nerve_without_recovery_carries_huxleys_front():
    """v = 1 / (1 + exp((x − c t) / √2)) with c = (1 − 2a) / √2."""
    sde, x = fitzhugh_nagumo(500, threshold=0.2, recovery=0, sigma=0), 0.2 * np.arange(0.5, 500)
    start, end = (1 / (1 + np.exp((x - 30 - 0.6 * t / 2**0.5) / 2**0.5)) for t in (0, 20))
    sde.initial = dlra.Gaussian(np.r_[start, 0 * x])
    assert np.abs(final(sde, 20, 0.02, **ALONE)[:500, 0] - end).max() < 0.01


def test_a_nerve_without_gradients_is_its_two_ordinary_equations():
    from scipy.integrate import solve_ivp

    def rates(t, state):
        v, w = state
        return v * (1 - v) * (v - 0.1) - w, 0.05 * (v - 2 * w)

    sde = fitzhugh_nagumo(2, recovery=0.05, sigma=0)
    sde.initial = dlra.Gaussian([0.5, 0.5, 0, 0])
    expected = solve_ivp(rates, (0, 10), [0.5, 0], rtol=1e-10).y[:, -1]
    assert final(sde, 10, 0.01, **ALONE)[::2, 0] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("way", ["direct", "iterative", "sine"])
def test_allen_cahn_in_the_cube_is_the_dense_transcription(way):
    n, sde = 4, allen_cahn_3d(4, diffusion=0.1, sine_transform=way == "sine")
    cells = np.array(list(itertools.product(range(n), repeat=3)))
    apart = np.abs(cells[:, None] - cells).sum(axis=2)
    A, x = 0.1 * 25 * ((apart == 1) - 6.0 * (apart == 0)), np.pi * (cells + 1) / 5
    modes = itertools.product((1, 2), repeat=3)
    B = np.column_stack([0.1 * np.prod(2**0.5 * np.sin(x * q) / q, axis=1) for q in modes])
    start = np.tile(0.6 * np.prod(np.sin(x * [1, 1, 2]), axis=1)[:, None], 3)
    parts = (A, np.eye(64), lambda t, X: X - X**3, lambda t, X: np.dstack([B] * 3))
    solver = {"linear_solver": "auto" if way == "sine" else way}
    found = final(sde, 0.5, 0.1, particles=3, formulation="full-order", **solver)
    assert ref.relative(found, ref.full_order(start, *parts, "trapezoidal", 0.1, 5, 1)) < 1e-11


@pytest.mark.parametrize(
    ("sde", "end", "step"),
    [(navier_stokes(16), 1, 0.05), (fitzhugh_nagumo(100), 20, 0.4), (allen_cahn_3d(7), 1, 0.05)],
    ids=["navier-stokes", "fitzhugh-nagumo", "allen-cahn-3d"],
)
def test_sampled_they_meet_the_default_tolerance(sde, end, step):
    result, error = against_full_order(sde, end=end, step=step, particles=600, evaluation="sampled")
    assert error < 1e-2
    assert result.error == pytest.approx(error, rel=0.6)
    assert "0 more were evaluated exactly" in str(result)
