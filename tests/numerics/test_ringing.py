"""Stiff modes under the trapezoidal rule: damped by default, and seen where they are not."""

import numpy as np
import pytest
import reference as ref
import scipy.linalg as la
import scipy.sparse as sp
from cases import against_full_order, case, final
from hard_models import string, transient
from support import snapshots

import dlra_mpi as dlra
from dlra_mpi.models.linear.damped import Damped
from dlra_mpi.models.linear.part import linear_part
from dlra_mpi.models.linear.rules import make_rule

FIRST = dlra.AdditiveNoise([[1], [0]])
FULL = {"formulation": "full-order"}
RUN = {"end": 1, "step": 0.1, "particles": 200, "seed": 1}
METHODS = [{}, FULL, {"substeps": 2}, {"order": 2}, {"rank": 2}, {"shadows": 0}]


def laplacian(d):
    return sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(d, d)) * (d + 1) ** 2


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_a_stiff_unknown_decays(method):
    sde = dlra.SDE(2, linear=[-1, -1e6], noise=FIRST, initial=1.0)
    result = dlra.solve(sde, **RUN, **method)
    assert abs(result.mean[1]) < 1e-12
    assert abs(result.mean[0] - np.exp(-1)) < 4 * result.standard_error[0]
    assert result.warnings == []
    assert "steps damped stiff modes" in str(result)


@pytest.mark.parametrize("method", [{}, FULL], ids=str)
def test_heat_from_white_noise(method):
    """Only the first mode is left. Ten steps of the rule miss its variance by a sixth."""
    sde = dlra.SDE(2000, linear=laplacian(2000), initial=dlra.Gaussian(0, 1))
    result = dlra.solve(sde, end=0.5, step=0.05, particles=60, seed=1, **method)
    first = np.sin(np.pi * np.arange(1, 2001) / 2001) * (2 / 2001) ** 0.5
    start = final(dlra.SDE(2000, initial=sde.initial), 1, 1, particles=60, **FULL)
    exact = np.var(first @ start) * np.exp(-(np.pi**2))
    assert result.variance.sum() == pytest.approx(exact, rel=1 / 6)
    assert result.warnings == []


@pytest.mark.parametrize("method", [*METHODS, FULL | {"order": 2}], ids=str)
@pytest.mark.parametrize("pulse", [(-1, 9), (0.5, 9), (0.4, 0.6)], ids=str)
def test_a_stiff_unknown_follows_a_forcing_that_jumps(method, pulse):
    def forcing(t, X):
        return np.array([[0], [2e6 * (pulse[0] <= t < pulse[1])]])

    parts = {"linear": [-1, -2e6], "mass": [1, 2], "scale": [1, 0.1], "initial": [1, 0]}
    result = dlra.solve(dlra.SDE(2, drift=forcing, noise=FIRST, **parts), **RUN, **method)
    assert result.particles()[1] == pytest.approx(float(pulse[1] > 1), abs=1e-4)


@pytest.mark.parametrize("method", [{}, {"order": 2}, FULL | {"substeps": 2}], ids=str)
@pytest.mark.parametrize(
    ("slow", "stiff"),
    [
        (lambda t: 300 * np.sin(9 * t), lambda t: 1.0 * (t >= 0.4)),
        (lambda t: 0, lambda t: np.sin(8 * t) * (t < 0.5)),
        (lambda t: 0, lambda t: 1.0 * (t % 0.3 < 0.14) * (t < 0.7)),
    ],
    ids=["beside a wave", "a wave that stops", "pulses"],
)
def test_a_jump_in_a_forcing_that_was_changing_already(slow, stiff, method):
    parts = {"linear": [-1, -1], "mass": [1, 1e-6], "noise": FIRST}
    sde = dlra.SDE(2, drift=lambda t, X: np.array([[slow(t)], [stiff(t)]]), **parts)
    result = dlra.solve(sde, **RUN | {"step": 0.05}, **method)
    assert result.particles()[1] == pytest.approx(stiff(1), abs=1e-4)


@pytest.mark.parametrize("method", [{}, FULL], ids=str)
def test_ringing_that_the_state_sets_off_is_reported(method):
    """The first unknown is a clock."""
    sde = dlra.SDE(2, linear=[0, -1e6], drift=lambda t, X: [1 + 0 * X[0], 1e6 * (X[0] > 0.35)])
    with pytest.warns(RuntimeWarning, match="stiff modes ring.*'implicit-euler'$"):
        result = dlra.solve(sde, **RUN, **method)
    assert result.mean == pytest.approx([1, 0], abs=0.01)  # and not 1
    assert result.step_error > 0.5


@pytest.mark.parametrize("order", [1, 2])
def test_a_stiff_mode_that_lags_behind_a_smooth_forcing_does_not_ring(order):
    sde = dlra.SDE(2, linear=[-0.1, -200], drift=lambda t, X: [0 * X[0], 200 * (X[0] + np.sin(t))])
    sde.initial = 1.0
    assert dlra.solve(sde, order=order, tolerance=1e-5, **RUN | {"end": 3}).warnings == []


@pytest.mark.parametrize("method", [{}, FULL], ids=str)
def test_a_start_that_is_rough_in_a_few_particles(method):
    X = np.vstack([np.random.default_rng(0).standard_normal(200), np.arange(200) == 77])
    result = dlra.solve(dlra.SDE(2, linear=[-1, -1e6], noise=FIRST, initial=X), **RUN, **method)
    assert np.abs(result.particles()[1]).max() < 1e-12


@pytest.mark.parametrize("initial", [1.0, dlra.Gaussian([0, 10], [0, 0.125])], ids=["point", "law"])
def test_a_stiff_mode_with_noise_loses_its_mean_and_reports_the_variance_that_it_lacks(initial):
    """Its stationary variance is 0.125, which the first unknown's 0.43 does not hide."""
    noise = dlra.AdditiveNoise(np.diag([1, 500]))
    result = dlra.solve(dlra.SDE(2, linear=[-1, -1e6], noise=noise, initial=initial), **RUN)
    assert "their variance may be far too low" in str(result)
    assert abs(result.mean[1]) < 4 * result.standard_error[1] < 0.01
    # Eight particles estimate a spread to a quarter.
    assert result.step_error**2 * result.variance.sum() > 0.125 / 4


def test_a_stiff_mode_that_has_its_stationary_variance_keeps_it():
    noise, law = dlra.AdditiveNoise(np.diag([1, 500])), dlra.Gaussian(0, [0.5, 0.125])
    result = dlra.solve(dlra.SDE(2, linear=[-1, -1e6], noise=noise, initial=law), **RUN)
    assert result.variance[1] == pytest.approx(0.125, rel=4 * (2 / 200) ** 0.5)
    assert result.warnings == []


@pytest.mark.parametrize("steps", [9, 10, 10.00000001])
@pytest.mark.parametrize("method", METHODS, ids=str)
def test_the_plain_rule_rings_and_says_so(method, steps):
    sde = dlra.SDE(2, linear=[-1, -1e6], noise=FIRST, initial=1.0)
    with pytest.warns(RuntimeWarning, match="stiff modes ring.*implicit-euler"):
        result = dlra.solve(sde, linear="trapezoidal", **RUN | {"end": steps / 10}, **method)
    assert abs(result.mean[1]) == pytest.approx(1, abs=0.01)
    if result.step_error is not None:
        assert 1 < result.step_error * result.variance.sum() ** 0.5 < 1.5


def test_ringing_that_has_died_away_is_no_warning():
    sde = dlra.SDE(2, linear=[-1, -100], noise=FIRST, initial=1.0)
    assert dlra.solve(sde, linear="trapezoidal", **RUN | {"end": 3}).warnings == []


def test_a_fast_oscillation_keeps_its_energy_and_its_lost_phase_is_seen():
    sde = dlra.SDE(2, linear=[[0, 1e6], [-1e6, 0]], initial=[1, 0])
    result = dlra.solve(sde, **RUN)
    assert np.linalg.norm(result.mean) == pytest.approx(1)
    assert result.step_error > 1


STATIONARY = dlra.Gaussian(factor=np.diag([2**-0.5, 2e3**-0.5]))
UNDAMPED = {
    "smooth": dlra.SDE(200, linear=laplacian(200), initial=np.sin(np.pi * np.arange(1, 201) / 201)),
    "stationary": dlra.SDE(
        2, linear=[-1, -1e3], noise=dlra.AdditiveNoise(np.eye(2)), initial=STATIONARY
    ),
    "waves": string(),
    "growth": dlra.SDE(1, linear=[12.0], initial=1.0),
}


@pytest.mark.parametrize("name", UNDAMPED)
def test_what_does_not_ring_takes_the_plain_steps(name):
    default, plain = (
        final(UNDAMPED[name], 0.5, 0.1, particles=20, linear=rule, **FULL)
        for rule in ("auto", "trapezoidal")
    )
    assert np.array_equal(default, plain)


def test_a_smooth_forcing_is_damped_only_at_its_start():
    sde = dlra.SDE(1, linear=[-1e6], drift=lambda t, X: 1e6 * np.sin(1.3 * t + 1) + 0 * X)
    result = dlra.solve(sde, end=20, step=0.1, particles=1)
    assert "3 of 200 steps damped" in str(result)


def test_the_damped_rule_against_its_formula():
    model, dt = case("additive"), 0.7
    rule = make_rule("trapezoidal", linear_part(6, model.A, model.E, None), dt)
    damped, P = Damped(rule, model.E), la.solve(model.E - dt / 2 * model.A, model.E)
    S = 2 * np.linalg.matrix_power(P, 3) - np.linalg.matrix_power(P, 4)
    inverse = (S - np.eye(6)) @ la.inv(dt * model.A)  # which makes steady states exact
    X, increments = np.random.default_rng(0).standard_normal((2, 4, 6))
    expected = X @ S.T + increments @ inverse.T
    damped.advance(X, increments)
    assert X == pytest.approx(expected, abs=1e-12)
    assert damped.solve(np.eye(6), transposed=True) == pytest.approx(inverse, abs=1e-12)


def switched(initial=1.0):
    """Heat with a reaction, cold walls, and a source at one point from t = 0.2 on."""
    source = 900.0 * (np.arange(30) == 9)
    return dlra.SDE(
        30,
        linear=laplacian(30),
        drift=dlra.Pointwise(lambda t, u, c: c * (t >= 0.2) - u**3 / 10, fields=[source]),
        noise=dlra.ScaledNoise(lambda t, u: 1 + u / 4, np.sin(np.pi * np.arange(1, 31) / 31)),
        initial=initial,
    )


@pytest.mark.parametrize("evaluation", ["exact", "sampled"])
@pytest.mark.parametrize("order", [1, 2])
def test_low_rank_takes_the_damped_steps_of_full_order(evaluation, order):
    settings = {"end": 0.4, "step": 0.025, "particles": 100, "order": order, "tolerance": 1e-6}
    result, error = against_full_order(switched(), evaluation=evaluation, **settings)
    assert (error < 1e-6, result.error < 1e-6) == (True, True)
    assert "5 of 16 steps damped" in str(result)
    fine = final(switched(), 0.4, 0.025, particles=100, order=2, substeps=16, **FULL)
    with pytest.warns(RuntimeWarning, match="stiff modes ring"):
        plain = dlra.solve(switched(), linear="trapezoidal", seed=1, **settings | FULL)
    damped, ringing = (ref.relative(run.mean, fine.mean(axis=1)) for run in (result, plain))
    assert order == 1 or damped < ringing / 10  # at order 1 the reaction's error is the larger


@pytest.mark.parametrize("kept", [1, 2, 5, 6, 7])
def test_a_resume_repeats_the_damped_steps(here, kept):
    settings = {"end": 0.4, "step": 0.05, "particles": 20, "order": 2, "every": 1, "resume": True}
    whole = dlra.solve(switched(), output="out", seed=1, **settings)
    for path in (*snapshots("out")[kept:], here / "out/run.h5"):
        path.unlink()
    again = dlra.solve(switched(), output="out", seed=1, **settings)
    assert np.array_equal(again.particles(), whole.particles())
    assert again.step_error == whole.step_error


def test_a_resume_into_a_damped_step_still_weighs_losses_by_their_gains(here):
    """The gains come from the trapezoidal rule, whichever step first asks for them."""
    base = transient()
    A, B = sp.block_diag([base.linear, [[-1e6]]]), np.vstack([base.noise.additive, [0, 0]])
    sde = dlra.SDE(41, linear=A, noise=dlra.AdditiveNoise(B), initial=np.eye(41)[40])
    settings = {"end": 0.5, "step": 0.05, "particles": 200, "seed": 1, "every": 1, "resume": True}
    whole = dlra.solve(sde, output="out", **settings)
    assert "2 of 10 steps damped" in str(whole)
    for path in (*snapshots("out")[2:], here / "out/run.h5"):
        path.unlink()
    again = dlra.solve(sde, output="out", **settings)
    assert np.array_equal(again.particles(), whole.particles())
