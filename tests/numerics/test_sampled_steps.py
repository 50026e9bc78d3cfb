"""Sampled evaluation with an offset, a diffusion term and a mass, against dense transcriptions."""

import numpy as np
import pytest
import reference as ref
import scipy.sparse as sp
from cases import case, ensemble

import dlra_mpi as dlra

DT, M, K = 0.01, 400, 3


@pytest.mark.parametrize("scheme", ["forward", "staggered"])
@pytest.mark.parametrize("formulation", ["do", "gramian", "mean-covariance", "three-term"])
def test_a_sample_that_spans_the_terms_gives_the_exact_step(formulation, scheme):
    model, X = case("scaled", mass=False), ensemble(6, M, K)
    a, b, dW = model.A @ X + model.f(0, X), model.b(0, X), ref.increments(1, 0, 2, M, DT)
    offset = X.mean(axis=1, keepdims=True) * (formulation == "three-term")
    theta, centred = float(formulation != "do"), formulation in ("mean-covariance", "three-term")
    expected = ref.family_step(*ref.factors(X - offset, K), a, b, dW, DT, scheme, theta, centred)
    if formulation == "three-term":
        mean = (X + a * DT + ref.kick(b, dW)).mean(axis=1, keepdims=True)
        expected += mean - expected.mean(axis=1, keepdims=True)
    method = {"formulation": formulation, "scheme": scheme, "linear": "explicit", "shadows": 0}
    result = dlra.solve(
        model.sde(X), end=DT, step=DT, seed=1, rank=K, evaluation="sampled", **method
    )
    assert "; 0 more were evaluated exactly" in str(result)
    assert np.abs(result.particles() - expected).max() < 1e-10


@pytest.mark.parametrize("unit", [1.0, 1e-8])
def test_a_fit_is_judged_by_how_far_it_moves_the_state(unit):
    """Both sides of E dX = f dt carry this unit. Few particles reach the threshold of f."""
    d = 100
    modes = np.cos(np.pi * np.outer(np.linspace(0, 1, d), range(3)))
    X = modes @ np.random.default_rng(0).standard_normal((3, 1000))

    def f(x):
        return 10 * np.maximum(x - 4, 0) - x

    drift = dlra.Pointwise(lambda t, x: unit * f(x))
    sde = dlra.SDE(d, mass=unit * sp.eye_array(d), drift=drift, initial=X)
    method = {"tolerance": 1e-3, "evaluation": "sampled", "shadows": 0}
    found = dlra.solve(sde, end=0.1, step=0.1, seed=1, **method).particles()
    assert ref.pathwise(0.9 * X, X + 0.1 * f(X)) > 1e-2
    assert ref.pathwise(found, X + 0.1 * f(X)) < 1e-3
