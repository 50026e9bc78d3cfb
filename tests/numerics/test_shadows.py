"""The measured errors, against dense transcriptions and closed forms; and substeps."""

import numpy as np
import pytest
import reference as ref
from cases import LOW_RANK, NOISES, RULES, against_full_order, case, ensemble, final

import dlra_mpi as dlra
from dlra_mpi.base.keyed import Increments
from dlra_mpi.models.examples import allen_cahn, burgers


def dense(model, X, rule, steps, primes=(), count=16):
    """Full order; the particles with shadows; and the distance of every second from its halves."""
    M, dt, parts = X.shape[1], 0.02 / np.prod(primes), (model.A, model.E, model.f, model.b, rule)
    key = np.random.SeedSequence(1, spawn_key=(9, 0, 0))
    chosen = np.sort(np.random.Generator(np.random.SFC64(key)).choice(M, count, replace=False))
    m = model.b(0, X).shape[1]
    path = [dW for step in range(steps) for dW in ref.bridged(1, step, m, M, 0.02, primes)]
    fine = [h for step, dW in enumerate(path) for h in ref.halves(1, step, dW[:, chosen[::2]], dt)]
    full = ref.march(X, *parts, dt, path)
    return full, chosen, full[:, chosen[::2]] - ref.march(X[:, chosen[::2]], *parts, dt / 2, fine)


def distance(X, Z, ensemble):
    return np.sqrt(np.sum((X - Z) ** 2) / X.shape[1] / ensemble.var(axis=1).sum())


@pytest.mark.parametrize("formulation", [*LOW_RANK, "full-order"])
@pytest.mark.parametrize(("place", "noise"), list(enumerate(NOISES)))
def test_the_errors_are_those_of_the_chosen_particles(formulation, place, noise):
    model, X, rule = case(noise), ensemble(6, 60, 4), RULES[place % 4]
    method = {"formulation": formulation, "rank": 4, "linear": rule, "shadows": 7}
    result = dlra.solve(model.sde(X), end=0.1, step=0.02, seed=1, **method)
    found, (full, chosen, gap) = result.particles(), dense(model, X, rule, 5, count=7)
    step_error = 2**0.5 * distance(gap, 0, found)
    assert result.step_error == pytest.approx(step_error, rel=1e-9)
    assert result.series["step_error"][-1] == result.step_error
    if formulation == "full-order":
        assert (result.error, result.speed_up) == (None, None)
    else:
        assert result.error == pytest.approx(
            distance((found - full)[:, chosen], 0, found), rel=1e-9
        )
        assert result.series["error"][-1] == result.error


def test_shadows_in_many_tiles_and_what_the_start_left_out():
    X = ensemble(40_000, 30, 5, spreads=[1, 1, 1, 0.1, 0.1])
    B = np.ones((40_000, 1))
    sde = dlra.SDE(40_000, drift=lambda t, X: -X, noise=dlra.AdditiveNoise(1e-3 * B), initial=X)
    result = dlra.solve(sde, end=0.1, step=0.1, seed=1, rank=3, shadows=99)
    U, Y = ref.factors(X, 3)
    assert result.series["error"][0] == pytest.approx(distance(U.T @ Y, X, U.T @ Y))
    X, (first, second) = X[:, ::2], ref.halves(1, 0, ref.increments(1, 0, 1, 30, 0.1)[:, ::2], 0.1)
    first, second = 1e-3 * first, 1e-3 * second
    gap = (0.9 * X + first + second) - (0.95 * (0.95 * X + first) + second)
    assert result.step_error == pytest.approx(2**0.5 * distance(gap, 0, result.particles()))


def test_an_ensemble_in_order_is_sampled_fairly():
    """The first particles of this sweep are nearly at rest, and have no error of either kind."""
    sde = burgers(64)
    X = np.outer(sde.initial.mean, np.linspace(0, 2, 1000))
    sde = dlra.SDE(64, linear=sde.linear, drift=sde.drift, initial=X)
    result, error = against_full_order(sde, end=0.3, step=0.01, rank=3)
    coarse, fine = (final(sde, 0.3, 0.01, formulation="full-order", substeps=n) for n in (1, 16))
    assert 1 / 2.5 < result.error / error < 2.5
    assert 1 / 2.5 < result.step_error / ref.pathwise(fine, coarse) < 2.5


def test_without_shadows_nothing_is_measured_and_a_fixed_rank_is_unchanged():
    settings = {"end": 0.2, "step": 0.02, "particles": 99, "seed": 1, "rank": 9}
    on, off = (dlra.solve(allen_cahn(40), shadows=count, **settings) for count in (16, 0))
    assert np.array_equal(on.particles(), off.particles())
    assert (off.error, off.step_error, off.speed_up) == (None, None, None)
    assert np.isnan([off.series["error"], off.series["step_error"]]).all()
    assert "rank not measured, time step not measured" in str(off)


def test_a_run_that_has_lost_all_its_spread_says_so():
    """`do` keeps its one direction on the mean, and never sees the noise."""
    sde = dlra.SDE(2, noise=dlra.AdditiveNoise([0.0, 1.0]), initial=[1e3, 0.0])
    result, error = against_full_order(sde, end=1, step=0.1, particles=99, rank=1, formulation="do")
    assert result.variance.sum() < 1e-20
    assert 0.8 < result.error / error < 1.25
    assert "Raise rank" in result.warnings[0]


def test_a_state_without_spread_is_measured_against_its_size():
    sde = dlra.SDE(3, drift=lambda t, X: -X, initial=[1e5, 0, 0])
    result = dlra.solve(sde, end=1, step=0.1, particles=5, seed=1)
    assert result.error < 1e-13
    assert result.step_error == pytest.approx(2**0.5 * (0.95**20 / 0.9**10 - 1))
    assert result.warnings == []


@pytest.mark.parametrize("seed", range(3))
def test_the_step_error_against_the_closed_form_of_a_basket(seed):
    volatility = 0.3 * np.eye(6)
    noise = dlra.LinearNoise([np.diag(row) for row in volatility])
    result = dlra.solve(
        dlra.SDE(6, noise=noise, initial=1.0), end=1, step=0.02, particles=2000, seed=seed
    )
    W = sum(ref.increments(seed, step, 6, 2000, 0.02) for step in range(50))
    true = ref.pathwise(result.particles(), np.exp(0.3 * W - 0.045))
    assert 1 / 2.5 < result.step_error / true < 2.5


@pytest.mark.parametrize("primes", [[2], [3], [2, 2], [5, 3, 2]], ids=str)
@pytest.mark.parametrize("method", [{"formulation": "full-order"}, {"tolerance": 1e-9}], ids=str)
def test_substeps_are_short_steps_on_a_brownian_bridge(primes, method):
    model, X, parts = case("scaled"), ensemble(6, 40, 2), int(np.prod(primes))
    result = dlra.solve(model.sde(X), end=0.04, step=0.02, seed=1, substeps=parts, **method)
    full, _, gap = dense(model, X, "trapezoidal", 2, primes)
    assert ref.pathwise(result.particles(), full) < 1e-9
    assert result.step_error == pytest.approx(2**0.5 * distance(gap, 0, full))
    assert result.series["step"].tolist() == [0, 1, 2]


@pytest.mark.parametrize("parts", [2, 6, 7])
def test_the_parts_of_a_step_are_independent_and_add_up_to_it(parts):
    M, dt = 100_000, 0.3 / parts
    dW = np.vstack(
        [Increments(1, 2 * parts + j, parts, 1, M, dt).span(slice(0, M)) for j in range(parts)]
    )
    assert np.abs(dW.sum(axis=0) - ref.increments(1, 2, 1, M, 0.3)).max() < 1e-14
    assert np.abs(ref.covariance(dW) / dt - np.eye(parts)).max() < 4 * np.sqrt(2 / M)
    chosen = np.array([M - 1, 5])
    assert np.array_equal(Increments(1, 2 * parts, parts, 1, M, dt).at(chosen), dW[:1, chosen])


def test_substeps_split_a_short_last_step_too():
    sde = dlra.SDE(1, drift=lambda t, X: t + 0 * X)
    starts, lengths = np.array([0, 0.1, 0.2, 0.25]), np.array([0.1, 0.1, 0.05, 0.05])
    assert final(sde, 0.3, 0.2, particles=2, substeps=2) == pytest.approx(starts @ lengths)


def test_a_second_factorisation_that_does_not_fit_is_skipped(monkeypatch):
    A = np.random.default_rng(0).standard_normal((400, 400)) / 40 - np.eye(400)
    sde = dlra.SDE(400, linear=A, noise=dlra.AdditiveNoise(np.ones(400)))
    settings = {"end": 0.2, "step": 0.1, "particles": 30, "seed": 1}
    roomy = dlra.solve(sde, **settings)
    monkeypatch.setattr("dlra_mpi.driver.preflight.memory_per_process", lambda *_: 1e9)
    monkeypatch.setattr("dlra_mpi.driver.preflight.memory", lambda sharing: 1e9 + 1.5 * A.nbytes)
    tight = dlra.solve(sde, **settings)
    assert (roomy.step_error > 0, tight.step_error, tight.error) == (True, None, roomy.error)
    assert "does not fit in memory" in str(tight)


def test_a_model_that_fails_between_the_steps_still_runs():
    forcing = {0.0: 1.0, 0.5: 3.0, 1.0: 0.0}
    sde = dlra.SDE(2, drift=lambda t, X: forcing[t] + 0 * X)
    result = dlra.solve(sde, end=1, step=0.5, particles=3, seed=1)
    assert result.mean == pytest.approx([2, 2])
    assert (result.error < 1e-14, result.step_error, result.warnings) == (True, None, [])
    assert "the half steps failed after t = 0: the model raised KeyError: 0.25" in str(result)


def test_shadows_that_blow_up_end_the_measurement_and_not_the_run():
    """The drift is infinite at the true start, and not at its truncation."""
    start = np.array([np.random.default_rng(0).standard_normal(20), np.full(20, 1e-30)])
    sde = dlra.SDE(2, drift=lambda t, X: np.where(X == 1e-30, np.inf, 0), initial=start)
    with pytest.warns(RuntimeWarning, match="error is unknown.*non-finite"):
        result = dlra.solve(sde, end=30, step=1, seed=1, rank=1)
    assert (result.error, result.steps) == (None, 30)


@pytest.mark.parametrize("spread", [0, 1e-11])
def test_full_order_keeps_the_digits_of_a_variance_that_is_far_below_the_step(spread):
    start = np.array([0.1, 0.2, 0.3])[:, None] + spread * ensemble(3, 100, 3)
    sde = dlra.SDE(3, drift=dlra.Pointwise(lambda t, u: u - u**3), initial=start)
    result = dlra.solve(sde, end=1, step=0.1, seed=1, formulation="full-order")
    X = result.particles()
    assert result.variance == pytest.approx((X - X[:, :1]).var(axis=1), rel=1e-6, abs=1e-40)
    if not spread:
        fine = start[:, 0]
        for _ in range(20):
            fine = fine + 0.05 * (fine - fine**3)
        assert result.step_error == pytest.approx(2**0.5 * ref.relative(fine, X[:, 0]))
