"""What `estimate` says: of bad input, of an accuracy out of reach, and of what it did."""

import pickle
import re

import numpy as np
import pytest
from levels_of import particles_of

import dlra_mpi as dlra
from dlra_mpi.base.clock import DAY
from dlra_mpi.models.examples import allen_cahn

RUN = {"end": 1.0, "step": 0.1, "seed": 1}
OU = dlra.SDE(3, linear=-np.ones(3), noise=dlra.AdditiveNoise(np.eye(3)), initial=1.0)


@pytest.mark.parametrize(
    ("quantity", "message"),
    [
        (lambda X: X.mean(), r"shape \(\) for n = 7"),
        (lambda X: X.mean(axis=1), r"shape \(3,\) for n = 7"),
        (lambda X: X.T, r"shape \(7, 3\)"),
        (lambda X: X.T @ X, "with the same r for every n"),
        (lambda X: [X[0], X[0, 1:]], "ragged"),
        (lambda X: None, "returned None"),
        (lambda X: X[0] * 1j, "real numbers"),
        (lambda X: X[0] - X[0].mean(), "depends on the other particles"),
        (lambda X: X[0] > np.median(X[0]), "depends on the other particles"),
        (lambda X: np.sort(X[0]), "depends on the other particles"),
        (lambda X: np.random.default_rng().random(X.shape[1]), "or is random"),
        (lambda X: np.log(X[0] - 9), "not finite"),
        (lambda X: 1e170 * X[0], "Change its units"),
        (lambda X: 1e-170 * X[0], "Change its units"),
        (lambda t, X: X[0], r"give a function f\(X\)"),
        ("varience", "did you mean 'variance'"),
        (3, "or a Path"),
        (dlra.Path([3], lambda t, v: v[0, 0]), "outputs of the Path 'q'"),
        (dlra.Path([], lambda t, v: v[0, 0]), "at least one"),
        (dlra.Path([0], lambda t, v: v.max(axis=2)), r"shape \(11, 1\)"),
        (dlra.Path([0], lambda t, v: v[:, 0] - v.mean()), "depends on the other particles"),
    ],
)
def test_a_bad_quantity_is_refused_before_anything_is_written(tmp_path, quantity, message):
    with pytest.raises(dlra.InputError, match=message):
        dlra.estimate(OU, {"q": quantity}, output=tmp_path / "out", **RUN)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"quantities": "mean"}, "give a dictionary"),
        ({"quantities": {1: "mean"}}, "a name, as text"),
        ({"accuracy": 5}, "0.01 for 1%"),
        ({"accuracy": 0}, "give one of them"),
        ({"absolute": -1}, "not negative"),
        ({"accuracy": {"feild": 0.1}}, "did you mean 'field'"),
        ({"refine": "no"}, "true or false"),
        ({"order": 2, "linear": "implicit-euler"}, "is of order 1"),
        ({"resume": True}, "needs a stored run"),
        ({"quantities": {"a/b": "mean"}, "output": "out"}, "have no '/'"),
        ({"quantities": {"a": "mean", "a_bias": "mean"}, "output": "out"}, "differ from"),
        ({"output": __file__}, "is a file"),
    ],
)
def test_bad_settings(here, keywords, message):
    with pytest.raises(dlra.InputError, match=message):
        dlra.estimate(OU, **{"quantities": {"field": "mean"}} | RUN | keywords)


def test_faults_that_show_only_later():
    with pytest.raises(dlra.RunError, match="'q' is not finite"):
        dlra.estimate(OU, {"q": lambda X: np.sqrt(X[0] + 1.5)}, **RUN)
    with pytest.raises(dlra.RunError, match="same r for every n and every step"):
        dlra.estimate(OU, {"q": dlra.Path([0], lambda times, values: values[:, 0])}, **RUN)
    with pytest.raises(dlra.RunError, match="sums of 'q' overflow"):
        dlra.estimate(OU, {"q": lambda X: np.where(X[0] > 2.3, 1e200, X[0])}, **RUN)


@pytest.mark.parametrize(("order", "rate", "warns"), [(2, 15, True), (1, 15, False), (1, 25, True)])
def test_an_unstable_step_is_warned_of(recwarn, order, rate, warns):
    sde = dlra.SDE(1, drift=lambda t, X: -rate * X, noise=dlra.AdditiveNoise([1.0]), initial=1.0)
    keywords = RUN | {"end": 3, "order": order, "refine": False, "accuracy": 0.1}
    assert ("unstable" in str(dlra.estimate(sde, {"v": "variance"}, **keywords).warnings)) == warns
    assert len(recwarn) == warns


def test_a_relative_accuracy_for_a_value_of_zero_is_given_up_and_the_others_are_not():
    sde = dlra.SDE(1, noise=dlra.AdditiveNoise([1.0]))
    quantities, accuracy = {"zero": "mean", "v": "variance"}, {"zero": 1e-4, "v": 1e-2}
    with pytest.warns(RuntimeWarning, match=r"'zero' is out of reach.* at least \d.*`absolute`"):
        answers = dlra.estimate(sde, quantities, end=1, step=1, accuracy=accuracy, seed=1)
    assert abs(answers["zero"].value) < 4 * answers["zero"].error
    assert answers["v"].error <= 1e-2 * answers["v"].value
    assert re.search(r"zero .*accuracy not reached\nv [^\n]*entries\n", repr(answers))


@pytest.mark.parametrize("refine", [False, True])
def test_an_accuracy_that_would_take_years_is_given_up_at_once(refine):
    with pytest.warns(RuntimeWarning, match="out of reach.*would take at least"):
        answers = dlra.estimate(
            allen_cahn(64), {"v": "variance"}, accuracy=1e-10, refine=refine, **RUN
        )
    assert answers._summary["particles"] < 1e5


def test_a_quantity_without_a_limit_is_given_up():
    count = dlra.Path([0], lambda times, values: np.abs(np.diff(values[:, 0], axis=0)).sum(axis=0))
    with pytest.warns(RuntimeWarning, match="has a limit as the step shrinks"):
        dlra.estimate(OU, {"length": count}, end=1, step=1, seed=1)


def test_a_long_wait_is_announced(monkeypatch, caplog):
    monkeypatch.setattr("dlra_mpi.estimation.reach._NOTICE_SECONDS", 1e-9)
    monkeypatch.setattr("dlra_mpi.estimation.reach._ZERO_NOTICE_SECONDS", 1e-9)
    monkeypatch.setattr("dlra_mpi.estimation.planner._TIMED_BLOCKS", 0)
    answers = dlra.estimate(OU, {"v": "variance"}, linear="implicit-euler", **RUN)
    assert "more halvings of the step and" in caplog.text
    assert "To be quicker, ask for less" in caplog.text
    assert not answers.warnings


def test_a_variance_is_not_suspected_of_being_zero(monkeypatch, caplog):
    monkeypatch.setattr("dlra_mpi.estimation.reach._ZERO_NOTICE_SECONDS", 1e-9)
    monkeypatch.setattr("dlra_mpi.estimation.planner._TIMED_BLOCKS", 0)
    sde = dlra.SDE(2000, initial=lambda rng, n: np.tile(rng.exponential(size=n), (2000, 1)))
    dlra.estimate(sde, {"v": "variance"}, end=1, step=1, accuracy=0.1, refine=False, seed=1)
    assert "needs a value that is not 0" not in caplog.text


def test_the_slow_first_particles_of_a_group_do_not_put_an_accuracy_out_of_reach(monkeypatch):
    """On a mock clock the estimate takes a fifth of the limit, but starts ten times slower."""

    def seconds(self, group):
        is_new = self.progress.count(group) < self.width(group)
        return DAY / 5 / needed * (10 if is_new else 1)

    needed = 2 / 3e-3**2  # the particles for a normal variance
    monkeypatch.setattr("dlra_mpi.estimation.planner.Planner.seconds", seconds)
    sde = dlra.SDE(1, noise=dlra.AdditiveNoise([1.0]))
    run = {"end": 1, "step": 1, "refine": False, "seed": 1}
    assert not dlra.estimate(sde, {"v": "variance"}, accuracy=3e-3, **run).warnings


def test_the_table_the_bar_and_the_pickle(capsys):
    quantities = {"field": "variance", "hot": lambda X: X.max(axis=0) > 0.9}
    keywords = RUN | {"accuracy": {"hot": 0.05}, "refine": False, "progress": True}
    answers = dlra.estimate(allen_cahn(512), quantities, **keywords)
    assert re.search(r"100%.*finished", capsys.readouterr().err)
    printed = re.search(r"\nhot +(\S+) +(\S+) +0\n", str(answers))
    assert float(printed[1]) == pytest.approx(answers["hot"].value, abs=answers["hot"].error / 10)
    assert re.search(r"\nrank 10 at 0.1 +[\d,]+ +[\d.]+ s\n", str(answers))
    assert answers.speed_up > 0
    assert pickle.loads(pickle.dumps(answers))["hot"] == answers["hot"]
    with pytest.raises(KeyError, match="did you mean 'hot'"):
        answers["hoot"]


def test_a_drift_without_a_structure_runs_in_full_order_and_says_why():
    sde = allen_cahn(64)
    sde.drift = lambda t, X: -X * X.max(axis=0)
    answers = dlra.estimate(sde, {"v": "variance"}, accuracy=0.03, refine=False, **RUN)
    assert "ran in full order, as the terms of the drift cannot be found" in repr(answers)
    assert "-X * X.max(axis=0)" in repr(answers)
    assert particles_of(answers, "rank") == 0


def test_a_few_huge_particles_get_the_advice_to_shorten_the_step():
    def start(rng, n):
        return np.where(rng.random((1, n)) < 1e-3, 5.0, 1.0)

    sde = dlra.SDE(1, drift=lambda t, X: -(X**3), noise=dlra.AdditiveNoise([0.1]), initial=start)
    keywords = RUN | {"end": 0.5, "order": 1, "refine": False}
    with pytest.warns(RuntimeWarning, match="shorten the step if it is unstable for a few"):
        dlra.estimate(sde, {"v": "variance"}, accuracy=1e-6, **keywords)
