"""Singular and ill-conditioned Gramians, long runs and large means."""

import numpy as np
import pytest
import reference as ref
import scipy.linalg as la
from cases import ensemble, final

import dlra_mpi as dlra
from dlra_mpi.models.examples import allen_cahn

SCHEMES = ("staggered", "splitting", "augmented")


def confined(inner, X, nonlinear):
    """A model in R²⁰ whose solution stays in a subspace of this size, and its dense solution."""
    random = np.random.default_rng(1)
    V = ref.factors(X, inner)[0].T
    A = V @ (0.3 * random.standard_normal((inner, inner)) - np.eye(inner)) @ V.T
    B = 0.3 * V @ random.standard_normal((inner, 2))

    def f(t, X):
        return nonlinear * V @ np.sin(V.T @ X)

    sde = dlra.SDE(
        20, linear=A, drift=f if nonlinear else None, noise=dlra.AdditiveNoise(B), initial=X
    )
    b = B[:, :, None].repeat(X.shape[1], axis=2)
    return sde, ref.full_order(X, A, np.eye(20), f, lambda t, X: b, "trapezoidal", 0.02, 25, 1)


@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_rank_set_too_high_loses_nothing(scheme, nonlinear):
    sde, expected = confined(4, ensemble(20, 300, 4), nonlinear)
    result = dlra.solve(sde, end=0.5, step=0.02, seed=1, rank=12, scheme=scheme)
    assert ref.relative(result.particles(), expected) < 1e-9
    assert np.abs(result.U @ result.U.T - np.eye(12)).max() < 1e-13
    assert result.series["rank"][-1] == 4


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("sigma", [0.0, 0.3])
def test_a_gramian_of_condition_1e14_does_no_harm(scheme, sigma):
    X = ensemble(20, 300, 5, spreads=np.logspace(0, -7.1, 5))
    assert np.linalg.cond(ref.factors(X, 5)[1]) ** 2 > 1e14
    turn = np.random.default_rng(2).standard_normal((20, 20))
    A = 0.2 * (turn - turn.T)

    def b(t, X):
        return sigma * X[:, None]

    # As a drift, A turns U through the inverse Gramian, where `linear` would carry it exactly.
    sde = dlra.SDE(20, drift=lambda t, X: A @ X, noise=dlra.GeneralNoise(b, 1), initial=X)
    expected = ref.full_order(X, A, np.eye(20), lambda t, X: 0, b, "explicit", 0.005, 100, 1)
    found, (U, Y) = final(sde, 0.5, 0.005, rank=5, scheme=scheme), ref.factors(expected, 5)
    # Without noise the best error is 0, and the bound is a thousandth of the weakest direction.
    assert ref.relative(found, expected) < 2 * ref.relative(U.T @ Y, expected) + 1e-10


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.long
def test_second_moments_stay_bounded_over_10000_steps(scheme):
    """A dissipative model has E|X|² ≤ |B|² / (2λ) at all times, and so has its projection."""
    random = np.random.default_rng(3)
    turn, B = random.standard_normal((8, 8)), random.standard_normal((8, 2))
    sde = dlra.SDE(8, linear=turn - turn.T - np.eye(8), noise=dlra.AdditiveNoise(B))
    method = {"rank": 4, "scheme": scheme, "shadows": 0}
    result = dlra.solve(sde, end=200, step=0.02, particles=400, seed=1, **method)
    bound = np.sum(B**2) / 2
    assert result.steps == 10_000
    # A sample mean of |X|² has a relative standard error of at most √(2/M).
    assert result.series["total_variance"].max() < bound * (1 + 5 * np.sqrt(2 / 400))
    assert result.series["total_variance"][5000:].min() > 0.1 * bound
    assert np.abs(result.U @ result.U.T - np.eye(4)).max() < 1e-13


def test_the_literal_staggered_step_fails_on_a_weak_gramian_and_ours_does_not():
    """C̃⁺ magnifies the sampling error between U E[b bᵀ] dt and the ensemble's own increments."""
    d, M, k, dt, steps = 40, 300, 12, 0.05, 100
    A = 10 * (np.eye(d, k=1) + np.eye(d, k=-1) - 2 * np.eye(d))
    B = np.eye(d)[:, [13]]
    S, inverse, _ = ref.rule("trapezoidal", A, np.eye(d), dt)
    X = np.zeros((d, M))
    for step in range(k):
        X = S @ X + inverse @ B @ ref.increments(2, step, 1, M, dt)
    b, literal = B[:, :, None].repeat(M, axis=2), X
    full = ref.full_order(
        X, A, np.eye(d), lambda t, X: 0, lambda t, X: b, "trapezoidal", dt, steps, 1
    )
    for step in range(steps):
        U, Y = ref.factors(S @ literal, k)
        dW = ref.increments(1, step, 1, M, dt)
        advanced, kick = Y + U @ inverse @ B @ dW, inverse @ B
        right = dt * (U @ kick) @ (kick - U.T @ (U @ kick)).T
        literal = (U + la.pinv(advanced @ advanced.T / M, rtol=1e-15) @ right).T @ advanced
    ours = final(
        dlra.SDE(d, linear=A, noise=dlra.AdditiveNoise(B), initial=X), steps * dt, dt, rank=k
    )
    assert ref.pathwise(ours, full) < ref.pathwise(literal, full) / 10


@pytest.mark.parametrize("noise", ["additive", "scaled"])
@pytest.mark.parametrize("tolerance", [1e-2, 1e-4])
def test_allen_cahn_from_a_point_meets_the_tolerance(noise, tolerance):
    sde = allen_cahn(128, noise=noise)
    full = final(sde, 2.0, 0.02, particles=400, formulation="full-order")
    result = dlra.solve(sde, end=2.0, step=0.02, particles=400, seed=1, tolerance=tolerance)
    assert ref.pathwise(result.particles(), full) < tolerance
    assert result.rank < 48
    assert result.discarded <= tolerance**2


@pytest.mark.parametrize("method", [{}, {"rank": 4}, {"formulation": "three-term"}])
def test_a_large_mean_does_not_hide_the_fluctuations(method):
    B = np.random.default_rng(0).standard_normal((30, 3))
    sde = dlra.SDE(30, noise=dlra.AdditiveNoise(B), initial=1e8)
    result = dlra.solve(sde, end=1.0, step=0.1, particles=200, seed=1, **method)
    X = B @ sum(ref.increments(1, step, 3, 200, 0.1) for step in range(10))
    assert result.variance == pytest.approx(X.var(axis=1), rel=1e-5)


@pytest.mark.parametrize("method", [{}, {"rank": 2}, {"formulation": "three-term"}])
def test_models_in_which_nothing_happens(method):
    for start in (0.0, 2.0):
        result = dlra.solve(dlra.SDE(3, initial=start), end=1, step=0.5, particles=5, **method)
        assert result.particles() == pytest.approx(np.full((3, 5), start), abs=1e-14)
        assert (result.discarded, result.warnings) == (0, [])


def test_noise_that_sets_in_late_is_found():
    B = np.eye(10)[:, 5:8]
    noise = dlra.ScaledNoise(lambda t, x: float(t > 0.45), B)
    sde = dlra.SDE(10, noise=noise, initial=np.eye(10)[0])
    W = sum(ref.increments(1, step, 3, 100, 0.1) for step in range(5, 10))
    for method in ({}, {"rank": 4}, {"rank": 4, "formulation": "do"}, {"evaluation": "sampled"}):
        X = final(sde, 1.0, 0.1, particles=100, **method)
        assert np.abs(X - np.eye(10, 1) - B @ W).max() < 1e-12, method


@pytest.mark.parametrize(
    ("setting", "advice"), [("rank", "Raise rank"), ("max_rank", "Raise max_rank")]
)
def test_a_rank_that_discards_too_much_warns(setting, advice):
    with pytest.warns(RuntimeWarning, match=advice):
        result = dlra.solve(
            allen_cahn(64), end=0.5, step=0.05, particles=200, seed=1, **{setting: 3}
        )
    assert result.discarded > 0.01


@pytest.mark.parametrize("evaluation", ["exact", "sampled"])
@pytest.mark.parametrize("dt", [1e-2, 1e-3])
@pytest.mark.long
def test_a_slow_drift_into_a_new_direction_is_kept_at_any_step(dt, evaluation):
    """dx₁ = 0.1 (x₀² − 1) dt. At dt = 1e-3 a step's share is under tolerance² · dt / T."""
    X = np.eye(2, 1) * np.random.default_rng(0).standard_normal(200)
    drift = dlra.Stencil(lambda t, x, c: c * (x * x - 1), reads=[-1], fields=[[0, 0.1]])
    sde, exact = dlra.SDE(2, drift=drift, initial=X), np.array([X[0], 0.1 * (X[0] ** 2 - 1)])
    assert ref.pathwise(final(sde, 1.0, dt, evaluation=evaluation), exact) < 1e-2
    with pytest.warns(RuntimeWarning, match=r"measured error is 0\.\d+ .* Raise rank"):
        assert (
            ref.pathwise(final(sde, 1.0, dt, evaluation=evaluation, rank=1, shadows=16), exact)
            > 0.1
        )
