"""With default settings the true error is below the tolerance, or the run says that it is not."""

import re

import numpy as np
import pytest
import scipy.sparse as sp
from cases import against_full_order, ensemble, final
from hard_models import faint, flame, kindling, nerve, sparks, string, transient

import dlra_mpi as dlra
from dlra_mpi.models.examples import EXAMPLES, allen_cahn

# parameters, end, step, and the highest final rank at tolerance 1e-2
SMALL = {
    "allen-cahn": ({"dimension": 96}, 2.0, 0.02, 10),
    "allen-cahn scaled": ({"dimension": 96, "noise": "scaled"}, 2.0, 0.02, 13),
    "burgers": ({"dimension": 96}, 1.0, 0.01, 7),
    "allen-cahn-2d": ({"points": 12}, 1.0, 0.04, None),
    "advection-diffusion": ({"points": 12}, 2.0, 0.04, None),
    "gbm": ({"dimension": 60}, 1.0, 0.02, None),
}
MODES = np.arange(1, 61)
PLUCKED = np.kron([[1], [0]], np.sin(np.outer(np.arange(1, 121), MODES) * np.pi / 121) / MODES**3)


def meets(sde, tolerance=1e-2, **settings):
    result, error = against_full_order(sde, tolerance=tolerance, **settings)
    assert error < tolerance
    assert 1 / 2.5 < result.error / error < 2.5
    assert error > tolerance / 2 or result.warnings == []
    return result


@pytest.mark.parametrize("tolerance", [1e-1, 1e-2, pytest.param(1e-3, marks=pytest.mark.long)])
@pytest.mark.parametrize("name", SMALL)
def test_the_examples(name, tolerance):
    parameters, end, step, most = SMALL[name]
    sde = EXAMPLES[name.split()[0]](**parameters)
    result = meets(sde, tolerance, end=end, step=step, particles=400)
    if most and tolerance == 1e-2:
        assert result.rank <= most


@pytest.mark.parametrize("path", ["thin", "exact", "sampled"])
@pytest.mark.parametrize("exponent", range(-10, 1))
def test_any_spread_in_any_unit(path, exponent):
    unit = 10 ** np.random.default_rng(-exponent).permutation([-8.0, -3.3, 0, 2.7, 8])[0]
    sde = faint(10.0**exponent, unit, "linear" if path == "thin" else "drift")
    evaluation = "auto" if path == "thin" else path
    meets(sde, 1e-3, end=1, step=0.1, particles=200, evaluation=evaluation)


@pytest.mark.parametrize("evaluation", ["exact", "sampled"])
@pytest.mark.parametrize("method", [{}, {"rank": 12}, {"rank": 12, "scheme": "splitting"}], ids=str)
@pytest.mark.parametrize("spread", [1e-6, 1e-5, 1e-4])
def test_a_faint_spread_needs_no_feedback(spread, method, evaluation):
    """Round-off of the mean, through the inverse Gramian, made these errors of order 1."""
    settings = {"end": 1, "step": 0.1, "particles": 200, "shadows": 0, "evaluation": evaluation}
    _, error = against_full_order(faint(spread), **settings, **method)
    assert error < (1e-5 if method else 1e-2)


@pytest.mark.parametrize("spread", [1e-5, 1e-3])
def test_chaos(spread):
    meets(flame(spread), end=2 if spread < 1e-4 else 40, step=0.2, particles=300)


def test_feedback_tightens_where_a_loss_is_amplified():
    """By the drift, since what the linear part amplifies is foreseen without shadows."""
    settings, whole = {"end": 3, "step": 0.02, "particles": 300}, transient(1000.0)
    coupling = sp.triu(whole.linear, 1, "csr")
    parts = {"linear": whole.linear - coupling, "drift": lambda t, X: coupling @ X}
    sde = dlra.SDE(40, noise=whole.noise, **parts)
    blind, error = against_full_order(sde, shadows=0, **settings)
    assert error > 1e-2
    assert meets(sde, **settings).rank > blind.rank


@pytest.mark.long
@pytest.mark.parametrize(
    ("changes", "method"),
    [
        ({}, {}),
        ({"noises": 80}, {"formulation": "three-term", "linear": "exponential"}),
        ({"noises": 80}, {"step": 0.004}),
        ({"mass": np.linspace(1, 2, 240), "drift": lambda t, X: -0.1 * X**3}, {"order": 2}),
        ({"initial": dlra.Gaussian(factor=PLUCKED)}, {}),
    ],
    ids=["struck", "exponential", "short steps", "nonlinear", "plucked"],
)
def test_a_loss_in_the_displacement_counts_as_the_velocity_that_it_becomes(changes, method):
    settings = {"end": 0.4, "step": 0.04, "particles": 200} | method
    result, error = against_full_order(string(**changes), **settings)
    assert (error < 0.5e-2, result.warnings) == (True, [])


def test_a_growth_that_was_foreseen_is_not_guarded_against_twice():
    settings = {"end": 0.4, "step": 0.04, "particles": 300, "tolerance": 0.1}
    result, error = against_full_order(string(noises=80), **settings)
    assert 0.1 / 5 < error < 0.1 / 2
    assert result.rank < 130  # of the ensemble's 161


def test_a_cable_in_millivolts_with_its_scale():
    sde = nerve(100, components={"v": 100, "w": 100}, scale={"v": 100, "w": 1})
    meets(sde, end=60, step=0.2, particles=200)


@pytest.mark.parametrize("evaluation", ["exact", "sampled"])
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_reaction_in_one_particle_of_a_thousand(seed, evaluation):
    sde, settings = kindling(1.2), {"end": 0.4, "step": 0.01, "particles": 3000, "seed": seed}
    result, error = against_full_order(sde, evaluation=evaluation, **settings)
    lit = np.flatnonzero(result.particles().max(axis=0) > 1.5)
    assert 0 < len(lit) <= 6
    assert lit.min() >= 16  # no shadow knows of it
    assert error < 1e-2


def test_a_particle_that_burns_does_not_hide_the_next_one_that_lights():
    settings = {"end": 0.4, "step": 0.01, "particles": 3000, "seed": 3, "tolerance": 1e-3}
    assert against_full_order(kindling(1.2), evaluation="sampled", **settings)[1] < 0.35e-3


@pytest.mark.parametrize("seed", [2, pytest.param(3, marks=pytest.mark.long)])
def test_a_rare_reaction_beside_a_smooth_one(seed):
    """Spending the relaxation on the fit or on rare rows causes a silent miss here."""
    settings = {"end": 2, "step": 0.02, "particles": 2000, "seed": seed}
    assert against_full_order(sparks(), evaluation="sampled", **settings)[1] < 0.35e-2


def test_shadows_that_see_nothing_earn_no_slack(monkeypatch):
    """Half of the particles stay at zero, and all the shadows are among them.

    To keep the mean, a truncation would move those too. Here it does not, so that they see nothing.
    """
    monkeypatch.setattr("dlra_mpi.integrators.method.Method.has_mean_row", False)
    monkeypatch.setattr("dlra_mpi.integrators.shadows.choose", lambda *_: np.arange(16))
    sde = allen_cahn(64, noise="scaled")
    X = np.outer(sde.initial.mean, np.arange(200) >= 100)
    sde = dlra.SDE(64, linear=sde.linear, drift=sde.drift, noise=sde.noise, initial=X)
    result, error = against_full_order(sde, end=1, step=0.01)
    assert result.error < 1e-10
    assert error < 1e-3


@pytest.mark.parametrize("rare", [True, False])
def test_a_weak_direction_with_a_rare_event_in_it_is_kept(rare):
    """It is fed at the end, when there is slack. The shadows see half of it, in either case."""
    X = np.zeros((3, 4000))
    X[0] = np.random.default_rng(0).standard_normal(4000)

    def drift(t, X):
        event = 30.0 * (X[0] > 3.2) if rare else np.cos(5 * X[0])
        return np.outer([0, 0.04 * (t > 0.975), 0], np.sin(9 * X[0]) + event)

    result = dlra.solve(dlra.SDE(3, drift=drift, initial=X), end=1, step=0.02, seed=1)
    assert np.linalg.matrix_rank(np.cov(result.particles())) == 1 + rare


@pytest.mark.parametrize(("share", "warnings"), [(0.6, 0), (0.8, 1)])
def test_an_error_near_the_tolerance_warns(share, warnings):
    sde = dlra.SDE(2, initial=dlra.Gaussian(factor=np.diag([1, 0.05])))
    settings = {"end": 1, "step": 1, "particles": 99, "max_rank": 1, "shadows": 99}
    _, error = against_full_order(sde, **settings)
    result = dlra.solve(sde, tolerance=error / share, seed=1, **settings)
    assert ["cannot tell from a miss" in text for text in result.warnings] == [True] * warnings


def test_a_start_is_cut_no_further_than_a_step_may():
    sde = dlra.SDE(60, initial=ensemble(60, 200, 60, spreads=0.8 ** np.arange(60)))
    meets(sde, end=1, step=1)
    assert dlra.solve(sde, end=1, step=1, seed=1).error < 0.5e-2


def late_growth():
    """The second unknown is a millionth of the first, until the last steps blow it up."""
    drift = dlra.Pointwise(lambda t, x, c: c * (t > 0.75) * x, fields=[[0, 210.0]])
    return dlra.SDE(2, drift=drift, initial=dlra.Gaussian(factor=np.diag([1, 1e-4])))


def test_a_miss_says_by_how_much_from_when_and_what_to_try():
    settings = {"end": 1, "step": 0.1, "particles": 500}
    with pytest.warns(RuntimeWarning, match="measured error") as caught:
        result, error = against_full_order(late_growth(), **settings)
    (text,) = (str(warning.message) for warning in caught)
    assert error > 1e-2
    assert f"{result.error / 1e-2:.2g} times the tolerance" in text
    assert "above it since t = 1." in text
    tighter = float(re.search(r"try tolerance = ([^,]+)", text)[1])
    assert against_full_order(late_growth(), tolerance=tighter, **settings)[1] < 1e-2


def test_a_miss_that_has_passed_warns_only_if_a_snapshot_holds_it(tmp_path):
    rates = np.array([0, 0, -20.0])
    sde = dlra.SDE(3, linear=np.diag(rates), initial=dlra.Gaussian(factor=np.diag([1, 1, 0.2])))
    settings = {"end": 1, "step": 0.05, "particles": 200, "seed": 1, "max_rank": 2}
    settings |= {"linear": "exponential", "tolerance": 0.05}
    result = dlra.solve(sde, **settings)
    assert (result.error < 0.025, result.warnings) == (True, [])
    assert "largest at t = 0," in str(result)
    with pytest.warns(RuntimeWarning, match="snapshot at t = 0. Raise max_rank"):
        dlra.solve(sde, output=tmp_path, **settings)


def test_a_tolerance_below_round_off_is_named():
    with pytest.warns(RuntimeWarning, match="That is round-off"):
        final(faint(1e-10), 1, 0.1, particles=50, tolerance=1e-7)


@pytest.mark.long
def test_a_long_calm_run_does_not_warn_of_losses_that_have_decayed():
    sde = allen_cahn(40, modes=16)
    sde = dlra.SDE(40, linear=30 * sde.linear, noise=sde.noise)
    # Which modes the staggered scheme holds here depends on round-off, and so on the processor.
    method = {"rank": 12, "scheme": "augmented"}
    result, error = against_full_order(sde, end=20, step=0.02, particles=200, **method)
    assert result.discarded > 0.03**2 > (2 * error) ** 2
    assert result.warnings == []


def test_growth_that_the_step_resolves_is_not_called_unstable():
    sde = dlra.SDE(1, linear=[[5.0]], initial=dlra.Gaussian(0, 1))
    result = dlra.solve(sde, end=2, step=0.1, particles=50, seed=1)
    assert (np.diff(np.log2(result.series["total_variance"])) > 1).all()
    assert result.warnings == []
