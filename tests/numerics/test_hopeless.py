"""A run that no rank can save says so at once."""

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
        pytest.raises(RuntimeWarning, match=r"already at t = 0,.*'full-order'"),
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
