"""What users see when they print a value, a model or a result."""

import re
from pathlib import Path

import numpy as np
import pytest
import support
from support import environment, write_case

import dlra_mpi as dlra
from dlra_mpi.base.clock import Clock
from dlra_mpi.base.compiled import access
from dlra_mpi.base.digits import with_error
from dlra_mpi.driver import progress


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.31731, 0.00224, "0.3173 ± 0.0022"),
        (0.31731, 0.00996, "0.317 ± 0.010"),  # the error rounds up to the next power of ten
        (0.99996, 0.012, "1.000 ± 0.012"),
        (-123456.0, 789.0, "-1.2346e+05 ± 7.9e+02"),
        (1234.56, 12.3, "1235 ± 12"),
        (0.0004, 0.12, "0 ± 0.12"),
        (2.5, 1e-17, "2.5 ± 0"),
        (2.5, np.inf, "2.5 ± inf"),
        ([1.234, 5.678], [0.11, 2.2], "[1.23 ± 0.11, 5.7 ± 2.2]"),
        (np.arange(9) / 7, np.full(9, 0.1), "9 values from 0 to 1.14, with errors up to 0.1"),
        ([], [], "[]"),
    ],
)
def test_a_value_ends_at_the_second_digit_of_its_error(value, error, text):
    assert with_error(value, error) == text


def test_estimates_and_answers_print_with_their_errors():
    assert str(dlra.Estimate(np.float64(2 / 3), np.float64(0.021))) == "0.667 ± 0.021"
    assert f"{dlra.Estimate([2 / 3, 1], [0.021, 0.5]):.1f}" == "[0.7 ± 0.0, 1.0 ± 0.5]"
    sde = dlra.SDE(1, linear=[-1.0], noise=dlra.AdditiveNoise([1.0]), initial=1.0)
    found = dlra.estimate(sde, {"x": lambda X: X[0]}, end=1, step=0.5, accuracy=0.05, seed=1)["x"]
    value, error = map(float, str(found).split(" ± "))
    assert error == pytest.approx(np.hypot(found.error, found.bias), rel=0.05)
    assert value == pytest.approx(found.value, abs=error / 20)


def test_an_event_that_no_particle_shows_is_not_called_impossible():
    result = dlra.solve(dlra.SDE(1, initial=[np.arange(500.0)]), end=1, step=1)
    found = result.expectation(lambda X: X > np.c_[[1e9, 399.5, -1]])
    assert found.value == pytest.approx([0, 0.2, 1])
    assert found.error == pytest.approx([1 / 500, (0.2 * 0.8 / 500) ** 0.5, 1 / 500], rel=2e-3)


def test_a_warning_points_at_the_users_line_and_a_stop_explains_itself():
    sde = dlra.SDE(9, noise=dlra.AdditiveNoise(np.eye(9)))
    with pytest.warns(RuntimeWarning, match="measured error") as caught:
        result = dlra.solve(sde, end=1, step=1, particles=50, rank=1, seed=1)
    assert caught[0].filename == __file__
    stop = dlra.Stopped(result)
    assert (stop.code, "resume=True" in str(stop)) == (75, True)


def test_the_summary_gives_the_variance_to_its_sampling_error():
    sde = dlra.SDE(1, noise=dlra.AdditiveNoise([2.0]))
    assert re.search(
        r"variance +\d\.\d\d \(", str(dlra.solve(sde, end=1, step=1, particles=200, seed=1))
    )


def test_a_model_shows_its_parts_and_no_array():
    def cube(t, X):
        return -(X**3)

    B = np.ones((500, 2))
    sde = dlra.SDE(
        500,
        linear=-np.ones(500),
        drift=[cube, dlra.Stencil(lambda t, a, b: a - b, [-1, 0], periodic=True)],
        noise=[dlra.AdditiveNoise(B), dlra.ScaledNoise(cube, B)],
        calculus="stratonovich",
    )
    assert repr(sde) == (
        "SDE(dimension=500, linear=<500×500 sparse>, drift=[<function cube>, "
        "Stencil(function=<function lambda>, reads=[-1, 0], periodic=True)], "
        "noise=[AdditiveNoise(B=<500×2 array>), ScaledNoise(g=<function cube>, B=<500×2 array>)], "
        "initial=0.0, calculus='stratonovich')"
    )


def test_no_public_object_prints_as_an_address(here):
    def f(t, X):
        return X

    sde = dlra.SDE(2, initial=lambda rng, n: rng.random((2, n)), parameters=np.ones((1, 9)))
    sde.drift = lambda t, X, p: p * X
    result = dlra.solve(sde, end=1, step=1, seed=1, output="out", observe=[0])
    run, noises = dlra.open_run("out"), [dlra.DiagonalNoise(f), dlra.GeneralNoise(f, 1)]
    parts = [dlra.LinearNoise([np.eye(2)]), dlra.Pointwise(f), dlra.Term(f, [np.eye(2)])]
    others = [dlra.Gaussian(0, 1), dlra.linear(np.cumsum), dlra.Path([0], f), result.observed]
    for thing in (sde, result, run, run[-1], result.variances(), *noises, *parts, *others):
        assert type(thing).__name__ in repr(thing)
        assert "0x" not in repr(thing)
    assert "2 unknowns, 9 particles" in repr(result)


def test_the_time_left_leaves_out_the_wait_for_the_compiler(monkeypatch):
    worked = [0.0]
    monkeypatch.setattr(progress, "working_time", lambda: worked[0])
    with progress.progress_bar(True, 50, 251) as bar:
        bar.start_t -= 9  # the first step took 9 s on the wall clock, and 0.1 s of it was work
        worked[0] = 0.1
        bar.update()
        assert "<00:20," in str(bar)


def test_the_time_of_a_run_leaves_out_the_wait_for_the_compiler(monkeypatch):
    clock = Clock()
    monkeypatch.setattr(access, "_loading_seconds", [access._loading_seconds[0] + 1000])
    assert clock.read()["other"] < -900  # as if 1000 s that never passed had gone to compiling


@pytest.mark.long
def test_a_name_that_the_locale_cannot_print_is_escaped(here):
    Path("case.toml").write_bytes(Path(write_case()).read_bytes() + 'observe."°C" = 4'.encode())
    env = environment(LC_ALL="C", PYTHONUTF8="0", PYTHONCOERCECLOCALE="0")
    assert r"\xb0C" in support.dlra("run", "case.toml", "-q", env=env).ok().out
