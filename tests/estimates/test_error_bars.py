"""Whole estimates against known answers. `scripts/estimates` repeats these over 100 seeds."""

import numpy as np
import pytest
from known_answers import KNOWN
from levels_of import particles_of
from scipy.stats import binom

import dlra_mpi as dlra
from dlra_mpi.estimation import blend
from dlra_mpi.models.examples import allen_cahn

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
RUN = {"end": 1.0, "step": 0.1, "seed": 1}
DECAY = dlra.SDE(1, linear=[-1.0], initial=1.0)


@pytest.mark.parametrize("name", KNOWN)
def test_the_accuracy_is_reached_and_the_truth_is_within_the_error(name):
    known = KNOWN[name]()
    answers, accuracy = known.estimate(seed=0), known.keywords["accuracy"]
    assert max(known.scores(answers).values()) < 4
    for quantity, (value, error, bias) in answers.items():
        asked = accuracy[quantity] if isinstance(accuracy, dict) else accuracy
        assert (
            np.shape(value) == np.shape(error) == np.shape(bias) == np.shape(known.truths[quantity])
        )
        assert np.linalg.norm(np.hypot(error, bias)) <= asked * np.linalg.norm(value)
        assert np.any(bias) == known.keywords.get("refine", True)
    is_replayed = 4 * particles_of(answers, "rank") > particles_of(answers, "full")
    assert is_replayed == (name not in ("barrier", "full_rank", "average"))
    assert ("ran in full order, as" in repr(answers)) != is_replayed


@pytest.mark.long
def test_the_error_bars_are_neither_too_short_nor_too_long():
    known = KNOWN["wells"]()
    scores = np.array([[*known.scores(known.estimate(seed)).values()] for seed in range(30)])
    assert ((scores <= 2).sum(axis=0) >= binom.ppf(1e-3, 30, 0.95)).all()
    assert (np.mean(scores**2, axis=0) > 0.38).all()  # the 0.1% quantile of χ² / 30


def test_a_poor_replay_causes_no_bias(monkeypatch):
    monkeypatch.setattr("dlra_mpi.estimation.prospects._FIRST_RANK", 2)
    monkeypatch.setattr("dlra_mpi.estimation.prospects._LAST_RANK", 2)
    known = KNOWN["wells"]()
    answers = known.estimate(seed=0, accuracy={"variance": 5e-3, "below": 1e-2})
    assert particles_of(answers, "rank 2") > 2 * particles_of(answers, "full")
    assert max(known.scores(answers).values()) < 4


@pytest.mark.long
def test_brownian_motion_passes_one():
    known = KNOWN["barrier"]()
    del known.quantities["time"]
    value, error, bias = known.estimate(seed=1, accuracy=1e-2)["chance"]
    assert abs(value - known.truths["chance"]) < 2 * np.hypot(error, bias) < 0.02 * value


def test_a_seed_fixes_the_answer_however_the_rounds_fall(monkeypatch):
    def answer(seed):
        return dlra.estimate(
            allen_cahn(512), {"v": "variance"}, refine=False, **RUN | {"seed": seed}
        )

    first, free = answer(1), answer(None)
    monkeypatch.setattr("dlra_mpi.driver.estimating.director._LONGEST_ROUND", 0.0)
    assert answer(1)["v"].value == pytest.approx(first["v"].value, rel=1e-9)
    assert answer(free.seed)["v"].value == pytest.approx(free["v"].value, rel=1e-9)
    assert free["v"].value != pytest.approx(first["v"].value, rel=1e-6)


def test_a_mean_that_only_a_rare_start_moves_is_not_zero():
    sde = dlra.SDE(3, initial=lambda rng, n: np.ones((3, 1)) * (rng.random(n) < 1e-3))
    for seed in range(4):
        found = dlra.estimate(
            sde, {"m": "mean"}, end=1, step=1, accuracy=0.2, refine=False, seed=seed
        )
        assert np.abs(found["m"].value - 1e-3).max() < 4 * found["m"].error.max()
        assert found["m"].error.max() <= 0.2 * found["m"].value.max()


def test_an_event_that_never_shows_has_an_error_and_a_number_that_never_varies_a_warning():
    sde = dlra.SDE(1, noise=dlra.AdditiveNoise([1.0]))
    keywords = RUN | {"absolute": 1e-4, "refine": False}
    value, error, _ = dlra.estimate(sde, {"far": lambda X: X[0] > 9}, **keywords)["far"]
    assert value == 0
    assert 1e-5 < error <= 1e-4
    with pytest.warns(RuntimeWarning, match="particles gave the same 'loss'"):
        dlra.estimate(sde, {"loss": lambda X: 1e4 * (X[0] > 9)}, **keywords)


@pytest.mark.parametrize("noise", [None, dlra.AdditiveNoise([0.0])])
def test_a_model_without_chance(noise):
    sde = dlra.SDE(1, linear=[-1.0], noise=noise, initial=1.0)
    quantities = {"v": "variance", "m": "mean", "never": lambda X: X[0] > 5}
    answers = dlra.estimate(sde, quantities, accuracy=1e-6, **RUN)
    assert answers["v"].value == answers["never"].value == answers["m"].error == 0
    assert abs(answers["m"].value - np.exp(-1)) < 2 * answers["m"].bias < 1e-6


def test_a_time_that_stays_on_one_point_of_the_grid_has_a_bias():
    passage = dlra.Path([0], lambda times, values: times[(values[:, 0] < 0.5).argmax(axis=0)])
    value, _, bias = dlra.estimate(DECAY, {"time": passage}, accuracy=3e-3, **RUN)["time"]
    assert abs(value - np.log(2)) < 2 * bias


def test_a_huge_constant_unknown_does_not_loosen_the_others():
    sde = dlra.SDE(2, linear=[0, -1.0], noise=dlra.AdditiveNoise([0, 1.0]), initial=[2.0**63, 1])
    value, error, _ = dlra.estimate(sde, {"v": "variance"}, refine=False, **RUN)["v"]
    assert error[1] <= 1e-2 * value[1]


def test_weak_noise_beside_a_large_change_of_the_mean_needs_no_more_particles():
    def particles(sigma):
        sde = dlra.SDE(1, linear=[-1.0], noise=dlra.AdditiveNoise([sigma]), initial=1.0)
        answers = dlra.estimate(
            sde, {"v": "variance"}, linear="implicit-euler", accuracy=0.03, **RUN
        )
        value, error, bias = answers["v"]
        assert abs(value - sigma**2 * (1 - np.exp(-2)) / 2) < 4 * np.hypot(error, bias)
        return particles_of(answers, "full")

    assert particles(1e-4) < 2 * particles(1.0)


def test_a_stored_run_is_a_law_to_draw_from(tmp_path):
    sde = allen_cahn(32)
    dlra.solve(sde, end=0.3, step=0.1, particles=20, seed=1, output=tmp_path)
    snapshot = dlra.open_run(tmp_path)[-1]
    decay = dlra.SDE(32, linear=-np.ones(32), initial=snapshot)
    keywords = {"end": 1.3, "step": 0.5, "linear": "exponential", "refine": False, "seed": 1}
    value, error, _ = dlra.estimate(decay, {"v": "variance"}, **keywords)["v"]
    assert np.linalg.norm(value - snapshot.variance * np.exp(-2)) < 4 * np.linalg.norm(error)


@pytest.mark.long
def test_small_groups_that_miss_a_heavy_tail_do_not_pull_the_answer_down():
    known = KNOWN["heavy_tail"]()
    scores = np.array([known.scores(known.estimate(seed))["variance"] for seed in range(16)])
    assert (scores <= 2).sum() >= binom.ppf(1e-3, 16, 0.95)


def test_an_atom_whose_values_differ_by_round_off_is_still_an_atom(monkeypatch):
    """Most particles have one value, so the error bar must allow for a jump of the whole range."""

    def clipped(X):
        return np.maximum(X[128], level) * (1 + 1e-14 * np.sin(1e3 * X[50]))

    sde, jumps, found = allen_cahn(256), blend._jumps, []
    level = np.quantile(dlra.solve(sde, particles=200, **RUN).particles()[128], 0.95)
    monkeypatch.setattr(blend, "_jumps", lambda *all: found.append(jumps(*all)) or found[-1])
    dlra.estimate(sde, {"q": clipped}, refine=False, accuracy=0.05, **RUN)
    assert found[-1][0] > 0
