"""Every kind of start gives the ensemble that it describes."""

import numpy as np
import pytest
import reference as ref
from cases import ensemble, final

import dlra_mpi as dlra
from dlra_mpi.base.algebra.subspace import Cloud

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


def counted_start(spreads, feature=0.0, d=120, particles=4000):
    """Solve from given particles, of which one late one may have a feature. Count those read."""
    random, read = np.random.default_rng(0), []
    waves = np.linalg.qr(random.standard_normal((d, len(spreads) + 1)))[0]
    Y = spreads[:, None] * random.standard_normal((len(spreads), particles))
    X = waves @ np.vstack([Y, feature * (np.arange(particles) == particles - 7)])
    visit = Cloud.visit

    def counting(self, visitor):
        visit(self, lambda span, X: read.append(X.shape[1]) or visitor(span, X))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Cloud, "visit", counting)
        found = final(dlra.SDE(d, initial=X), 1, 1, tolerance=1e-3)
    return X, found, waves[:, -1], sum(read) / particles


@pytest.mark.parametrize("spreads", [np.ones(5), 0.8 ** np.arange(100)], ids=["exact", "decaying"])
def test_a_plain_start_is_read_little_more_than_once(spreads):
    X, found, _, passes = counted_start(spreads)
    assert ref.pathwise(found, X) < 0.5e-3
    assert passes < 1.5


@pytest.mark.parametrize(
    ("spreads", "feature"), [(np.ones(5), 1e-4), (0.6 ** np.arange(100), 5e-3)]
)
def test_a_feature_that_the_first_particles_lack_is_found(spreads, feature):
    _, found, direction, _ = counted_start(spreads, feature)
    assert (direction @ found)[-7] == pytest.approx(feature, rel=0.05)


def test_a_faint_spread_of_many_directions_is_not_taken_for_round_off():
    spreads = 1e-9 * np.where(np.arange(100) < 40, 1.0, 0.002)
    X = 3.0 + spreads[:, None] * np.random.default_rng(0).standard_normal((100, 2000))
    assert ref.pathwise(final(dlra.SDE(100, initial=X), 1, 1, tolerance=1e-3), X) < 1e-3
