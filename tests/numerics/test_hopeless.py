"""A run that no rank can save says so at once."""

import itertools
import warnings

import numpy as np
import pytest

import dlra_mpi as dlra

RUN = {"end": 1.0, "step": 0.25, "particles": 400, "seed": 1, "max_rank": 110}


def early_warnings(sde, **run):
    """The early warnings, each with the latest time at which the drift had been called."""
    found, times = [], [0.0]
    sde.drift = dlra.Pointwise(lambda t, x: times.append(t) or -x)
    with warnings.catch_warnings(action="always"):
        warnings.showwarning = lambda message, *_: found.append((str(message), times[-1]))
        result = dlra.solve(sde, **RUN | run)
    return [item for item in found if "already" in item[0]], result


def test_a_start_of_full_rank_is_reported_before_it_is_factorised(monkeypatch):
    monkeypatch.setattr("dlra_mpi.integrators.start.measure", lambda *_: pytest.fail("too late"))
    sde = dlra.SDE(200, initial=lambda rng, n: rng.standard_normal((200, n)))
    with (
        warnings.catch_warnings(action="error"),
        pytest.raises(RuntimeWarning, match=r"already at t = 0,.*Unless.*'full-order'"),
    ):
        dlra.solve(sde, **RUN)


def test_a_noise_of_full_rank_is_reported_once_after_the_first_step():
    ((message, time),), result = early_warnings(
        dlra.SDE(200, noise=dlra.AdditiveNoise(np.eye(200)))
    )
    assert "already at t = 0.25," in message
    assert time < 0.5
    assert message in result.warnings


def test_a_high_rank_that_suffices_and_a_low_cap_are_not():
    wide = np.random.default_rng(0).standard_normal((200, 105))
    assert not early_warnings(dlra.SDE(200, initial=dlra.Gaussian(factor=np.tile(wide, 3))))[0]
    assert not early_warnings(dlra.SDE(200, noise=dlra.AdditiveNoise(wide)), max_rank=5)[0]


@pytest.mark.parametrize(("rate", "confirmed"), [(0.0, True), (1e4, False)])
def test_the_warning_on_a_rough_start_is_confirmed_only_if_it_stays_rough(rate, confirmed):
    rates = rate * (np.arange(200) > 2)
    sde = dlra.SDE(200, linear=-rates, initial=dlra.Gaussian(0, 1.0))
    (start, *later), _ = early_warnings(sde, linear="implicit-euler")
    assert "Unless the model soon smooths the start" in start[0]
    assert ["is not of low rank" in message for message, _ in later] == [True] * confirmed


@pytest.mark.parametrize(
    ("own", "full", "damping", "told"),
    [(20, 1, 0, True), (20, 10, 0, False), (0.2, 0.01, 0, False), (20, 1, 1, False)],
    ids=["slow and long", "not much slower", "soon over", "with a falling rank"],
)
def test_a_run_says_once_and_early_that_full_order_is_far_quicker(
    monkeypatch, caplog, own, full, damping, told
):
    """A step takes `own` seconds on a mock clock, and `full` in full order."""
    clock = itertools.count(0, own)
    monkeypatch.setattr("dlra_mpi.driver.stopwatch.working_time", lambda: next(clock))
    monkeypatch.setattr("dlra_mpi.integrators.timing.step_seconds", lambda *_: full / 50)
    sde = dlra.SDE(30, linear=-damping * np.arange(30.0), initial=dlra.Gaussian(0, 1.0))
    dlra.solve(sde, end=7, step=1, particles=50, seed=1, linear="implicit-euler")
    expected = (
        "dlra: at t = 2 and rank 30, low rank does not pay here: formulation = 'full-order' would "
        "be about 20 times as fast, and has no error of the rank. This run needs about 100 s more"
    )
    assert [text for text in caplog.messages if "advice" not in text] == [expected] * told
