"""`compare` on results and snapshots, against the particles themselves."""

import numpy as np
import pytest
import reference as ref

import dlra_mpi as dlra

pytestmark = pytest.mark.usefixtures("here")
B = np.cos(np.outer(np.linspace(0, 3, 20), [0, 1, 2]))


def solved(parameters=None, **settings):
    drift = (lambda t, X: X - X**3) if parameters is None else lambda t, X, p: p * X - X**3
    sde = dlra.SDE(20, drift=drift, noise=dlra.AdditiveNoise(B / 3), parameters=parameters)
    return dlra.solve(sde, **{"end": 0.5, "step": 0.1, "particles": 50, "seed": 1} | settings)


@pytest.mark.parametrize("reference", [{"formulation": "full-order"}, {"rank": 9}])
@pytest.mark.parametrize("start", [0, -0.2])
def test_every_pairing_of_results_and_files_gives_the_true_errors(reference, start):
    low = solved(rank=3, formulation="three-term", start=start, output="low")
    full = solved(start=start, output="full", **reference)
    X, Z = low.particles(), full.particles()
    gap = np.linalg.norm(np.cov(X) - np.cov(Z)) / np.linalg.norm(np.cov(Z))
    for first in (low, "low", dlra.open_run("low")[-1]):
        for second in (full, dlra.open_run("full"), dlra.open_run("full")[-1]):
            found = dlra.compare(first, second)
            assert found["pathwise_error"] == pytest.approx(ref.pathwise(X, Z))
            assert found["covariance_error"] == pytest.approx(gap)


def test_a_result_chooses_the_time_of_a_stored_run():
    solved(output="long", times=[0.3], formulation="full-order")
    found = dlra.compare(solved(end=0.3, formulation="full-order"), "long")
    assert (found["time"], found["pathwise_error"]) == (pytest.approx(0.3), 0)


def test_results_with_other_noise_or_other_parameters_have_no_pathwise_error():
    assert "differ in seed" in dlra.compare(solved(), solved(seed=2))["note"]
    p = np.linspace(0, 1, 50)[None]
    solved(p, output="out")
    assert dlra.compare(solved(p), "out")["pathwise_error"] < 1e-12
    assert "different parameters" in dlra.compare(solved(2 * p), "out")["note"]


def test_states_of_two_times_and_other_things_are_refused():
    result = solved()
    for other, keywords, words in [
        (solved(end=0.3), {}, "compare states of one time"),
        (result, {"time": 0.3}, "at t = 0.5 alone"),
        (result.mean, {}, "give a Result"),
        (dlra.solve(dlra.SDE(2), end=0.5, step=0.5, particles=2), {}, "the reference has 2"),
    ]:
        with pytest.raises(dlra.InputError, match=words):
            dlra.compare(result, other, **keywords)
