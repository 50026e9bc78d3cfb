"""An adaptive rank keeps the mean, and the linear invariants that all particles share."""

import numpy as np
import pytest
import scipy.sparse as sp
from cases import final

import dlra_mpi as dlra

D = 60
X = np.arange(D) * 2 * np.pi / D
AHEAD = sp.eye_array(D, k=1) + sp.eye_array(D, k=1 - D)
WAVES = np.cos(np.outer(X, np.arange(1, 21)) + np.arange(20)) / np.arange(1, 21) ** 2


@pytest.mark.parametrize("constant", [1e-3, 1e-9, 1e20])
def test_a_constant_entry_stays_constant(constant):
    noise = dlra.AdditiveNoise([[max(1, 1e-5 * constant)], [0]])
    sde = dlra.SDE(2, noise=noise, initial=[0, constant])
    result = dlra.solve(sde, end=1, step=0.1, particles=1000, seed=1)
    assert result.particles()[1] == pytest.approx(constant, rel=1e-12, abs=1e-15)
    assert result.standard_error[1] < 1e-12 * constant + 1e-15
    assert not result.offset.any()
    assert np.abs(result.U @ result.U.T - np.eye(2)).max() < 1e-14


@pytest.mark.parametrize("start", ["point", "gaussian", "sampler"])
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("evaluation", ["exact", "sampled"])
def test_burgers_on_a_ring_keeps_the_mass_of_every_particle(evaluation, order, start):
    mean = 1e-3 + 0.5 * np.sin(X)
    initial = {
        "point": mean,
        "gaussian": dlra.Gaussian(mean, factor=0.2 * WAVES),
        "sampler": lambda rng, n: mean[:, None] + 0.2 * WAVES @ rng.uniform(-1, 1, (20, n)),
    }[start]
    sde = dlra.SDE(
        D,
        linear=5 * (AHEAD + AHEAD.T - 2 * sp.eye_array(D)),
        drift=dlra.Stencil(lambda t, a, b: 2 * (a * a - b * b), reads=[-1, 1], periodic=True),
        noise=dlra.AdditiveNoise(0.3 * WAVES),
        initial=initial,
    )
    method = {"evaluation": evaluation, "order": order, "tolerance": 0.2}
    result = dlra.solve(sde, end=0.3, step=0.02, particles=300, seed=1, **method)
    assert result.discarded > 1e-5
    assert np.abs(result.particles().mean(axis=0) - 1e-3).max() < 1e-10


@pytest.mark.parametrize("drift", [None, lambda t, u: np.cos(7 * X)[:, None] / 1e3 + 0 * u])
@pytest.mark.parametrize("scale", [None, 2 + np.sin(X)])
def test_the_mean_of_a_linear_model_is_that_of_full_order(drift, scale):
    parts = {"linear": AHEAD - sp.eye_array(D), "noise": dlra.AdditiveNoise(WAVES), "scale": scale}
    sde = dlra.SDE(D, drift=drift, initial=dlra.Gaussian(1e-3 * (X < 1), factor=WAVES), **parts)
    result = dlra.solve(sde, end=1, step=0.1, particles=200, seed=1, tolerance=0.2)
    full = final(sde, 1, 0.1, particles=200, formulation="full-order")
    assert result.error > 1e-2
    assert result.mean == pytest.approx(full.mean(axis=1), abs=1e-12)
    assert result.particles().mean(axis=1) == pytest.approx(result.mean, abs=1e-12)


def test_at_max_rank_the_mean_takes_no_row_from_a_stronger_direction():
    sde = dlra.SDE(3, initial=dlra.Gaussian([0, 0, 1e-4], factor=np.eye(3, 2)))
    result = dlra.solve(sde, end=1, step=0.5, particles=100, seed=1, max_rank=2)
    assert result.rank == 2
    assert result.error == pytest.approx(1e-4 / result.variance.sum() ** 0.5, rel=0.05)
