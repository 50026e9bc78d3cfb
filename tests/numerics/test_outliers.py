"""A time step that fails in a few particles, none of which has a shadow."""

import re

import numpy as np
import pytest
import scipy.sparse as sp

import dlra_mpi as dlra

RUN = {"end": 1, "step": 0.02, "seed": 1, "linear": "implicit-euler"}
XI = np.random.default_rng(0).standard_normal(500)
VISCOSITY = 0.1 * np.exp(0.3 * XI)


def random_viscosity(implicit, **changes):
    """Heat on 40 points. The last unknown is the viscosity, of which so much is implicit."""
    second = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(40, 40)) * 41**2
    return dlra.SDE(
        41,
        linear=sp.block_diag([implicit * second, [[0]]]),
        drift=lambda t, X: np.vstack([(X[40] - implicit) * (second @ X[:40]), 0 * X[40]]),
        initial=np.vstack([np.ones((40, 500)), VISCOSITY]),
        **changes,
    )


@pytest.mark.parametrize(
    ("method", "changes"),
    [
        ({"formulation": "full-order"}, {}),
        ({}, {}),
        ({"end": 1.0001}, {}),
        ({"formulation": "three-term", "substeps": 2}, {"scale": np.r_[np.ones(40), 0.01]}),
        ({"formulation": "full-order"}, {"noise": dlra.AdditiveNoise(np.r_[np.ones(40), 0])}),
    ],
    ids=["full", "low", "a short last step", "scaled", "noisy"],
)
def test_a_few_particles_that_blow_up_are_reported(method, changes):
    with pytest.warns(
        RuntimeWarning, match="unstable.*in a few particles.*largest value"
    ) as caught:
        result = dlra.solve(random_viscosity(0.1, **changes), **RUN | method)
    sizes = np.abs(result.particles()).max(axis=0)
    assert 0 < np.sum(sizes > 10) < 10
    assert int(re.search(r"number (\d+)", str(caught[0].message))[1]) == sizes.argmax()
    assert result.step_error > 0.5
    assert result.series["step_error"][-1] == result.step_error


@pytest.mark.parametrize("method", [{"formulation": "full-order"}, {}], ids=str)
def test_the_advised_splitting_is_stable(method):
    result = dlra.solve(random_viscosity(VISCOSITY.max()), **RUN, **method)
    assert (np.abs(result.particles()).max() < 1, result.warnings) == (True, [])


def test_a_noise_that_grows_too_fast_for_the_step_in_a_few_particles():
    start = np.where(np.arange(1000) == 700, 30.0, 0.5)[None]
    sde = dlra.SDE(1, noise=dlra.ScaledNoise(lambda t, u: 0.3 * u * u, [[1.0]]), initial=start)
    with pytest.warns(RuntimeWarning, match="such as number 700"):
        dlra.solve(sde, end=0.3, step=0.1, seed=1)


def test_a_heavy_tail_that_the_step_resolves_is_no_warning():
    sde = dlra.SDE(1, drift=lambda t, u: u, initial=np.exp(3 * XI)[None])
    result = dlra.solve(sde, end=1, step=0.1, seed=1, tolerance=1e-3)
    assert result.warnings == []


def test_geometric_brownian_motion_is_no_warning():
    sde = dlra.SDE(1, noise=dlra.ScaledNoise(lambda t, u: u, [[1.0]]), initial=1.0)
    for seed in range(12):
        assert dlra.solve(sde, end=1, step=0.05, particles=500, seed=seed).warnings == []


def test_a_finished_run_warns_again_when_it_is_resumed(here):
    for _ in range(2):
        with pytest.warns(RuntimeWarning, match="in a few particles"):
            result = dlra.solve(random_viscosity(0.1), output="out", resume=True, **RUN)
        assert result.step_error > 0.5
