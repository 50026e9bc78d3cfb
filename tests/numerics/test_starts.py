"""Every kind of start gives the ensemble that it describes."""

import numpy as np
import pytest
import reference as ref
from cases import ensemble, final

import dlra_mpi as dlra

M = 20_000
F = np.random.default_rng(0).standard_normal((5, 2))
MEAN, VARIANCES = np.arange(5.0), np.array([1.0, 0, 4, 2, 0.5])
STARTS = {
    "factor": (dlra.Gaussian(MEAN, factor=F), F @ F.T),
    "covariance": (dlra.Gaussian(MEAN, F @ F.T), F @ F.T),
    "variances": (dlra.Gaussian(MEAN, VARIANCES), np.diag(VARIANCES)),
    "one variance": (dlra.Gaussian(MEAN, 2.0), 2 * np.eye(5)),
    "sampler": (lambda rng, n: MEAN[:, None] + F @ rng.standard_normal((2, n)), F @ F.T),
}


@pytest.mark.parametrize("kind", STARTS)
def test_the_law_of_a_start(kind):
    initial, covariance = STARTS[kind]
    sde = dlra.SDE(5, initial=initial)
    X = final(sde, 1, 1, particles=M, tolerance=1e-8)
    variances = np.diag(covariance)
    assert (np.abs(X.mean(axis=1) - MEAN) <= 4 * np.sqrt(variances / M) + 1e-12).all()
    error = np.sqrt((np.outer(variances, variances) + covariance**2) / M)
    assert (np.abs(ref.covariance(X) - covariance) <= 4 * error + 1e-12).all()
    assert np.abs(X - final(sde, 1, 1, particles=M, formulation="full-order")).max() < 1e-12


@pytest.mark.parametrize("rank", [3, 10])
def test_an_ensemble_is_cut_as_by_the_svd_and_says_what_it_lost(rank):
    X = ensemble(150, 200, 80, spreads=0.7 ** np.arange(80))
    result = dlra.solve(dlra.SDE(150, initial=X), end=1, step=1, rank=rank, seed=1)
    U, Y = ref.factors(X, rank)
    lost = np.sum((X - U.T @ Y) ** 2) / 200
    assert np.sum((X - result.particles()) ** 2) / 200 == pytest.approx(lost, rel=1e-6)
    assert result.discarded == pytest.approx(lost / (lost + Y.var(axis=1).sum()), rel=1e-6)
    assert f"the starting rank {rank} left out" in str(result)


def test_a_missing_seed_is_drawn_and_recorded():
    sde = dlra.SDE(5, initial=STARTS["factor"][0])
    first, second = (dlra.solve(sde, end=1, step=1, particles=9) for _ in range(2))
    assert first.seed != second.seed
    assert np.array_equal(first.particles(), final(sde, 1, 1, first.seed, particles=9))
