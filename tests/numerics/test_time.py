"""A clock that does not start at 0, and snapshots at chosen times."""

import hashlib

import numpy as np
import pytest
from cases import case, final

import dlra_mpi as dlra

METHODS = [{}, {"formulation": "full-order"}, {"evaluation": "sampled"}, {"substeps": 2}]


@pytest.mark.parametrize("method", METHODS, ids=str)
@pytest.mark.parametrize(("start", "end", "integral"), [(10, 11, 10.5), (-3, -2, -2.5)])
@pytest.mark.parametrize("order", [1, 2])
def test_the_integral_of_time(method, start, end, integral, order):
    """Euler's steps each miss dt²/2. Order 2 misses nothing, as it starts with Heun's step."""
    seen = []

    def clock(t, x):
        seen.append(t)
        return t + 0 * x

    sde = dlra.SDE(5, drift=dlra.Pointwise(clock))
    result = dlra.solve(
        sde, start=start, end=end, step=0.05, particles=20, seed=1, order=order, **method
    )
    dt = 0.05 / method.get("substeps", 1)
    assert result.mean == pytest.approx(integral - (order == 1) * dt / 2, abs=1e-9)
    assert result.series["time"] == pytest.approx(np.linspace(start, end, 21))
    assert not result.warnings
    assert start == min(seen) < max(seen) <= end


def test_the_noise_is_keyed_by_the_start_as_the_manual_says():
    def drawn(seed):
        key = np.random.SeedSequence(seed, spawn_key=(0, 0, 0))
        return np.random.Generator(np.random.SFC64(key)).standard_normal(9)

    def keyed(text):
        return int.from_bytes(hashlib.sha256(text.encode()).digest()[:16], "big")

    def brownian(start, initial=None):
        sde = dlra.SDE(1, noise=dlra.AdditiveNoise([[1.0]]), initial=initial)
        return dlra.solve(sde, start=start, end=start + 1, step=1, particles=9, seed=7)

    first = brownian(0)
    assert first.particles()[0] == pytest.approx(drawn(7))
    assert brownian(3 * 0.1).particles()[0] == pytest.approx(drawn(keyed("7 0.3 0")))
    again = brownian(0, first).particles() - first.particles()
    assert again[0] == pytest.approx(drawn(keyed("7 0 1")))


@pytest.mark.parametrize(("start", "step"), [(-0.9, 0.3), (-0.3, 0.1), (-10.2, 0.3), (-1, 1 / 3)])
def test_a_clock_from_before_0_meets_it(start, step):
    sde = dlra.SDE(1, drift=lambda t, x: 1.0 * (t >= 0))
    result = dlra.solve(sde, start=start, end=2 * step, step=step, particles=1, shadows=0)
    assert result.series["time"][-3] == 0
    assert result.mean == pytest.approx(2 * step)


def test_the_rank_is_steered_alike_from_any_start(monkeypatch):
    monkeypatch.setattr("dlra_mpi.integrators.integrator.keyed_seed", lambda seed, *_: seed)
    model = case("linear", 40, mass=False)
    sde = model.sde(1.0, drift=dlra.Pointwise(lambda t, x: np.sin(x)))
    first, later = (
        dlra.solve(sde, start=t, end=t + 1, step=1 / 32, particles=100, seed=1, tolerance=0.2)
        for t in (0, 64)
    )
    assert first.series["rank"].tolist() == later.series["rank"].tolist()
    assert first.error == pytest.approx(later.error, rel=1e-6)


def test_snapshots_at_chosen_times_change_no_path(here):
    sde, settings = case("scaled").sde(1.0), {"start": -0.3, "particles": 30, "rank": 4}
    X = final(
        sde, 0.45, 0.1, output="out", times=np.array([0.3, 0, -0.3, 0.45]), every=5, **settings
    )
    run = dlra.open_run("out")
    assert run.times == pytest.approx([-0.3, 0, 0.2, 0.3, 0.45])
    assert np.array_equal(X, final(sde, 0.45, 0.1, **settings))
    assert run.at(0.3).particles() == pytest.approx(final(sde, 0.3, 0.1, **settings), abs=1e-7)


def test_times_follow_the_steps_of_an_extended_run(here):
    def run(end, times):
        settings = {"start": 1, "step": 0.1, "particles": 9, "output": "out", "resume": True}
        return dlra.solve(case("additive").sde(1.0), end=end, times=times, **settings)

    run(1.25, [1.1])
    with pytest.raises(dlra.InputError, match=r"nearest are at 1\.35 and 1\.45"):
        run(1.6, [1.1, 1.4])
    with pytest.warns(RuntimeWarning, match=r"passed the times 1\.2 without"):
        run(1.6, [1.1, 1.2, 1.25, 1.45])
    assert dlra.open_run("out").times == pytest.approx([1, 1.1, 1.25, 1.45, 1.6])


def test_a_resume_keeps_the_start_and_sees_a_change_after_it(here):
    def run(start, end, late=0.0):
        sde = dlra.SDE(3, drift=lambda t, x: late * (t > 100.5) - x, initial=1.0)
        dlra.solve(sde, start=start, end=end, step=0.1, particles=2, output="out", resume=True)

    run(100, 101)
    with pytest.raises(dlra.InputError, match=r"time\.start was 100\.0 and is now 0\.0"):
        run(None, 102)
    with pytest.raises(dlra.InputError, match="drift changed"):
        run(100, 102, late=1.0)


@pytest.mark.parametrize("method", METHODS, ids=str)
@pytest.mark.parametrize(
    ("start", "step", "switch"),
    [(0, 0.3, 0.9), (0.7, 0.1, 0.8), (0, 0.3 / 3, 0.3), (0, 1 / 49, 1.0), (0, 3e-13, 3.9e-12)],
)
def test_a_forcing_sets_in_at_the_step_that_starts_at_its_time(method, start, step, switch):
    sde = dlra.SDE(1, drift=dlra.Pointwise(lambda t, x: (t >= switch) + 0 * x))
    result = dlra.solve(sde, start=start, end=switch + 3 * step, step=step, particles=2, **method)
    assert result.mean / step == pytest.approx(3)


def test_substeps_and_half_steps_see_the_times_that_a_user_would_type():
    seen = set()

    def drift(t, x):
        seen.add(t)
        return 0 * x

    dlra.solve(dlra.SDE(1, drift=drift), end=3, step=0.3, substeps=3, particles=2, seed=1)
    assert {round(20 * t) for t in seen} == set(range(60))
    assert all(0 <= t - round(20 * t) / 20 < 2e-15 for t in seen)


@pytest.mark.parametrize("method", METHODS[:2], ids=str)
@pytest.mark.parametrize(("start", "step"), [(0, 0.1), (0, 0.3), (0.7, 0.01)])
def test_a_forcing_may_be_looked_up_in_a_grid_of_times(method, start, step):
    grid = start + np.arange(31) * step
    sde = dlra.SDE(1, drift=lambda t, x: np.searchsorted(grid, t, "right") + 0 * x)
    result = dlra.solve(sde, start=start, end=grid[-1], step=step, particles=2, **method)
    assert result.mean / step == pytest.approx(30 * 31 / 2)


@pytest.mark.parametrize(("step", "steps"), [(0.01, 100), (1 / 11, 11), (2.0**-7, 128)])
def test_times_in_single_precision_are_the_numbers_that_were_typed(here, step, steps):
    start, end, step = np.float32([0.1, 1.1, step])
    settings = {"particles": 1, "formulation": "full-order", "output": "out"}
    result = dlra.solve(dlra.SDE(1), start=start, end=end, step=step, **settings)
    assert (result.steps, result.time) == (steps, 1.1)
    times = np.array([0.3, 0.7], np.float32)
    dlra.solve(dlra.SDE(1), end=1, step=0.01, times=times, overwrite=True, **settings)
    assert dlra.open_run("out").times.tolist() == [0, 0.3, 0.7, 1]


def test_a_run_that_was_stored_with_all_the_bits_of_a_single_precision_step_resumes(here):
    settings = {"particles": 1, "seed": 1, "output": "out", "resume": True}
    dlra.solve(dlra.SDE(1), end=0.05, step=np.float32(0.01).item(), **settings)
    assert dlra.solve(dlra.SDE(1), end=0.1, step=np.float32(0.01), **settings).time == 0.1
