"""Path statistics, against closed forms and against a snapshot of every step."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from cases import case
from scipy.integrate import trapezoid
from scipy.stats import norm
from support import snapshots, write_case

import dlra_mpi as dlra
from dlra_mpi.base.parallel.team import Team
from dlra_mpi.base.state.ensemble import State
from dlra_mpi.base.state.moments import Moments
from dlra_mpi.integrators.observing import Observer
from dlra_mpi.integrators.run_state import RunState
from dlra_mpi.models.outputs import as_outputs

NAMES = ("mean", "variance", "variance_error", "minimum", "maximum", "average")
DENSE = np.cos(np.arange(12.0)).reshape(2, 6)


def test_the_barrier_and_the_average_of_brownian_motion():
    M, sde = 40_000, dlra.SDE(2, noise=dlra.AdditiveNoise([[1.0], [2.0]]))
    seen = dlra.solve(sde, end=1, step=1e-3, particles=M, seed=1, observe=[0], shadows=0).observed
    chance = 2 * norm.sf(1 + 0.5826 * 1e-3**0.5)
    assert chance == pytest.approx(0.308, abs=1e-3)
    for passed in (seen.maximum > 1, seen.minimum < -1):
        assert passed.mean() == pytest.approx(chance, abs=3.5 * (chance * (1 - chance) / M) ** 0.5)
    assert seen.average.var() == pytest.approx(1 / 3, rel=4 * (2 / M) ** 0.5)
    assert seen.variance[:, 0] == pytest.approx(seen.times, rel=5 * (2 / M) ** 0.5)
    assert seen.variance_error[-1] == pytest.approx((2 / M) ** 0.5, rel=0.05)


@pytest.mark.parametrize(
    ("observe", "C"),
    [
        (["w[1]", 0], np.eye(6)[[4, 0]]),
        (DENSE, DENSE),
        (sp.csr_matrix(DENSE * [0, 1, 0, 0, 0, 1]), DENSE * [0, 1, 0, 0, 0, 1]),
        (DENSE[0], DENSE[:1]),
    ],
    ids=["entries", "dense", "sparse", "vector"],
)
@pytest.mark.parametrize(
    "method",
    [{"order": 2}, {"formulation": "three-term", "substeps": 2}, {"formulation": "full-order"}],
    ids=str,
)
def test_against_a_snapshot_of_every_step(here, observe, C, method):
    labels = {"components": {"v": 3, "w": 3}, "scale": {"v": 5, "w": 0.2}}
    sde = case("scaled", mass=False).sde(dlra.Gaussian(1.0, 0.1), **labels)
    settings = {"start": -1, "end": -0.65, "step": 0.1, "particles": 25, "seed": 1, "every": 1}
    settings |= {"observe": observe, "output": "out", "resume": True, **method}
    result, run = dlra.solve(sde, **settings), dlra.open_run("out")
    run = pickle.loads(pickle.dumps(run))
    paths = np.array([C @ snapshot.particles() for snapshot in run])
    squares = (paths - paths.mean(axis=2, keepdims=True)) ** 2
    expected = (
        *(paths.mean(axis=2), paths.var(axis=2), squares.std(axis=2) / 5),
        *(paths.min(axis=0), paths.max(axis=0), trapezoid(paths, run.times, axis=0) / 0.35),
    )
    for name, value in zip(NAMES, expected, strict=True):
        assert getattr(result.observed, name) == pytest.approx(value, abs=1e-12)
        assert np.array_equal(getattr(run.observed, name), getattr(result.observed, name))
    assert result.observed.standard_error == pytest.approx(paths.std(axis=2) / 5)

    for path in (*snapshots("out")[2:], here / "out/run.h5"):
        path.unlink()
    again = dlra.solve(sde, **settings).observed
    for name in NAMES:
        assert np.array_equal(getattr(again, name), getattr(result.observed, name))


@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_a_faint_spread_in_any_unit(unit):
    sde = dlra.SDE(1, noise=dlra.AdditiveNoise([[1e-9 * unit]]), initial=unit)
    result = dlra.solve(
        sde, end=1, step=0.5, particles=50, seed=1, observe=[0], formulation="full-order"
    )
    z = result.particles()[0] / unit - 1
    assert result.observed.variance[-1] / unit**2 == pytest.approx(z.var(), rel=1e-5, abs=0)
    error = ((z - z.mean()) ** 2).std() / 50**0.5
    assert result.observed.variance_error[-1] / unit**2 == pytest.approx(error, rel=1e-4, abs=0)


def test_only_the_observed_unknowns_are_read():
    """So the cost does not grow with d."""
    U, offset = np.full((1, 99), np.nan), np.full(99, np.nan)
    U[0, [7, 50]], offset[[7, 50]] = (2, 3), (10, 20)
    state = State(99, U, np.array([[-1.0, 1.0]]), Moments(np.zeros(1), np.ones((1, 1))), offset)
    observer = Observer(Team(), as_outputs([50, 7], 99, {}), None, 2, 0.0)
    assert observer.begin(RunState(state), 0.0)[:4].tolist() == [20, 10, 9, 4]


def test_an_output_that_the_rank_loses_is_pointed_out():
    sde = dlra.SDE(3, noise=dlra.AdditiveNoise([[1.0, 0], [1, 0], [0, 1e-5]]))
    settings = {"end": 1, "step": 0.25, "particles": 200, "seed": 1}
    lost = dlra.solve(sde, observe=[0, 2], **settings)
    assert lost.observed.variance[-1, 1] < 1e-11  # of 1e-10
    assert "in X[2], as the tolerance is for the whole state" in str(lost)
    assert "whole state" not in str(dlra.solve(sde, observe=[[1, 0, 0], [1, -1, 0]], **settings))


@pytest.mark.parametrize(
    "observe", [[1, -1, 0], np.ones(3, int), [0.0, 1.0, 2.0], np.ones((3, 1)), np.sum]
)
def test_what_could_be_entries_or_weights_is_refused(observe):
    with pytest.raises(dlra.InputError, match="matrix"):
        dlra.solve(dlra.SDE(3), end=1, step=1, particles=2, observe=observe)


def test_a_resume_refuses_other_outputs(here):
    def run(observe):
        settings = {"end": 0.1, "step": 0.1, "particles": 5, "output": "out", "resume": True}
        return dlra.solve(case("additive").sde(1.0), observe=observe, **settings)

    run([1, 2])
    for other in ([2, 1], [1], None, 2 * np.eye(6)[1:3]):
        with pytest.raises(dlra.InputError, match=r"resume: output\.observe changed"):
            run(other)
    assert run([1, 2]).observed.names == ["X[1]", "X[2]"]


@pytest.mark.parametrize("resumed", [False, True])
def test_the_error_of_an_output_is_the_worst_over_time(here, resumed):
    """Its start is dropped. By the end that has decayed, and a noise that is kept has grown."""
    start = dlra.Gaussian(factor=np.diag([1, 1e-4]))
    sde = dlra.SDE(2, linear=[0, -10], noise=dlra.AdditiveNoise([1, 4e-4]), initial=start)
    settings = {"step": 0.1, "particles": 50, "shadows": 50, "seed": 1, "observe": [1], "rank": 1}
    settings |= {"every": 1, "resume": True}
    for end in [0.5] * resumed + [1]:
        dlra.solve(sde, end=end, output="low", **settings)
    dlra.solve(sde, end=1, output="full", formulation="full-order", **settings)
    low, full = (np.array([s.particles()[1] for s in dlra.open_run(n)]) for n in ("low", "full"))
    spreads = low.std(axis=1)
    errors = np.sqrt(np.mean((low - full) ** 2, axis=1)) / np.maximum(spreads, spreads.max() / 10)
    assert errors.max() > 2 * errors[-1]
    assert dlra.open_run("low").summary["observed_errors"] == {"X[1]": pytest.approx(errors.max())}


def test_the_advice_of_substeps_says_that_they_do_not_refine_a_path_statistic():
    sde = dlra.SDE(1, linear=[-1.0], noise=dlra.AdditiveNoise([[1.0]]))
    settings = {"end": 1, "step": 0.5, "particles": 5000, "seed": 1}
    plain, observed = (str(dlra.solve(sde, observe=entries, **settings)) for entries in (None, [0]))
    assert "substeps = 2" in plain
    assert ["halve the step itself" in text for text in (plain, observed)] == [False, True]


def test_outputs_take_the_names_of_a_dictionary(here, cli):
    sde = dlra.SDE(6, noise=dlra.AdditiveNoise(DENSE.T), components={"u": 4, "v": 2})
    observe = {"probe": "u[1]", "=total": np.ones((1, 6)), "v": "v", "weighted": DENSE[0]}
    result = dlra.solve(sde, end=1, step=1, particles=9, seed=1, observe=observe, output="out")
    X, names = result.particles(), ["probe", "=total", "v[0]", "v[1]", "weighted"]
    assert result.observed.names == dlra.open_run("out").observed.names == names
    expected = np.vstack([X[1], X.sum(axis=0), X[4:], DENSE[0] @ X])
    assert result.observed.maximum == pytest.approx(np.maximum(expected, 0))
    cli("analyze", "out").ok()
    assert "\n'=total," in (here / "out/analysis/observed.csv").read_text()


def test_a_case_file_names_its_outputs(cli):
    np.savetxt("weights.csv", np.full(32, 1 / 32))
    cli("run", write_case(more='observe = { middle = 16, "rod, mean" = "weights.csv" }')).ok()
    run = dlra.open_run("out")
    assert run.observed.names == ["middle", "rod, mean"]
    assert run.observed.mean[-1] == pytest.approx([run[-1].mean[16], run[-1].mean.mean()])


@pytest.mark.parametrize(
    ("observe", "words"),
    [
        ({1: 0}, "line of text"),
        ({"a\nb": 0}, "line of text"),
        ({"a": []}, "an entry, or a row"),
        ({"a": {"b": 0}}, "an entry, or a row"),
        ({"a": 9}, "in the output 'a'"),
        ({"a": [0, 1], "a[0]": 2}, "the same name"),
    ],
)
def test_wrong_named_outputs_are_refused(observe, words):
    with pytest.raises(dlra.InputError, match=words):
        as_outputs(observe, 6, {})
