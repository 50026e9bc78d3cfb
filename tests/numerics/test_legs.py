"""A run that goes on from another."""

import copy
import gc
import shutil
import tracemalloc
import weakref

import h5py
import numpy as np
import pytest
import reference as ref
from cases import case, final
from support import ROOT, snapshots, stored_X

import dlra_mpi as dlra
from dlra_mpi.models.examples import advection_diffusion, allen_cahn

pytestmark = pytest.mark.usefixtures("here")
FULL = {"formulation": "full-order"}
SCALE = 3.0 ** np.cos(np.arange(6))


def after(earlier, sde):
    sde = copy.copy(sde)
    sde.initial = earlier
    return sde


def chain(sde, legs, end, reset=False, **settings):
    for leg in range(1, legs + 1):
        clock = {"start": 0, "end": end / legs} if reset else {"end": end * leg / legs}
        result = dlra.solve(sde, seed=1, **clock, **settings)
        sde = after(result, sde)
    return result


@pytest.mark.parametrize("method", [{}, FULL], ids=str)
@pytest.mark.parametrize("reset", [False, True])
def test_ten_legs_give_the_variance_of_one(method, reset):
    brownian = dlra.SDE(3, noise=dlra.AdditiveNoise(np.ones((3, 1))))
    result = chain(brownian, 10, 1.0, reset, step=0.05, particles=4000, **method)
    assert result.variance == pytest.approx(1, abs=4 * (2 / 4000) ** 0.5)


@pytest.mark.parametrize("sde", [allen_cahn(64), advection_diffusion(10)], ids=["drift", "linear"])
def test_forty_legs_meet_the_tolerance_and_know_their_error(sde):
    result, full = (chain(sde, 40, 2.0, step=0.025, particles=200, **m) for m in ({}, FULL))
    error = ref.pathwise(result.particles(), full.particles())
    assert error < 1e-2
    assert 0.5 < result.error / error < 2
    assert result.step_error == pytest.approx(full.step_error, rel=0.05)
    assert not result.warnings


def test_unmeasured_legs_share_one_tolerance():
    """Leg j may lose tolerance² / j of the variance by then. Here each uses what it may."""
    sde = dlra.SDE(60, noise=dlra.AdditiveNoise(np.diag(0.85 ** np.arange(60))))
    settings = {"step": 0.05, "particles": 200, "shadows": 0}
    result, full = (chain(sde, 20, 1.0, **settings, **m) for m in ({}, FULL))
    assert result.discarded < 1e-4 * np.sum(1 / np.arange(1, 21))
    assert ref.pathwise(result.particles(), full.particles()) < 1e-2


@pytest.mark.parametrize("source", ["result", "snapshot", "run"])
@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({}, {"scale": SCALE}),
        ({"formulation": "three-term", "scale": SCALE}, {"order": 2}),
        ({"scale": SCALE, "order": 2}, {"formulation": "three-term", "scale": 1 / SCALE}),
        ({"rank": 5, "formulation": "do"}, {"rank": 6, "shadows": 0}),
        ({"scale": SCALE, "formulation": "three-term"}, FULL),
        (FULL | {"scale": SCALE, "shadows": 5}, {"scale": 1 / SCALE}),
    ],
    ids=str,
)
def test_a_leg_is_a_run_from_the_particles(first, second, source):
    def run(name, initial, method, **clock):
        method = dict(method)
        sde = case(name, mass=False).sde(initial, scale=method.pop("scale", None))
        method.setdefault("tolerance", None if "rank" in method else 1e-7)
        return dlra.solve(sde, particles=40, seed=1, **clock, **method)

    earlier = run("additive", 1.0, first, end=0.1, step=0.05, output="first")
    X, stored = earlier.particles(), dlra.open_run("first")
    start = {"result": earlier, "snapshot": stored[-1], "run": stored}[source]
    leg = run("scaled", start, second, end=0.16, step=0.02)
    dense = run("scaled", X, second, start=0.1, end=0.16, step=0.02)
    assert ref.pathwise(leg.particles(), dense.particles()) < 1e-5
    assert np.array_equal(earlier.particles(), X)
    assert leg.series["time"][0] == 0.1
    if leg.error is not None:  # shadows in the wrong units would be far off
        assert leg.error < 1e-5
        assert leg.series["step_error"][0] > earlier.step_error / 10


def test_the_errors_carry_on_and_a_branch_leaves_its_source_alone():
    settings = {"step": 0.05, "particles": 100, "seed": 1, "tolerance": 0.3}
    first = dlra.solve(allen_cahn(32), end=1, shadows=6, output="first", **settings)
    legs = [
        dlra.solve(after(start, allen_cahn(32)), end=1.2, **settings | {"tolerance": 0.2})
        for start in (first, first, dlra.open_run("first")[-1])
    ]
    for leg in legs:
        assert np.array_equal(leg.particles(), legs[0].particles())
        for name in ("error", "step_error", "discarded"):
            assert leg.series[name][0] == pytest.approx(getattr(first, name))
        assert "6 particles" in str(leg)
        assert "measured only" not in str(leg)
    assert first.error > 0.01


def test_an_error_that_came_with_the_start_is_blamed_on_it():
    sde, settings = allen_cahn(32), {"step": 0.05, "particles": 100, "seed": 1}
    rough = dlra.solve(sde, end=1, rank=2, **settings)
    (warning,) = dlra.solve(after(rough, sde), end=1.1, **settings).warnings
    assert "The run that it continues had the error" in warning
    exact = dlra.solve(after(rough, sde), end=1.1, **settings, **FULL)
    assert "rank none in this leg" in str(exact)
    assert dlra.solve(after(exact, sde), end=1.2, **settings).error > rough.error / 2

    unmeasured = dlra.solve(sde, end=1, rank=2, shadows=0, **settings)
    leg = dlra.solve(after(unmeasured, sde), end=1.1, **settings)
    assert not leg.warnings
    assert "measured only from t = 1 on" in str(leg)


@pytest.mark.parametrize("source", ["result", "snapshot"])
def test_round_off_that_chaos_amplified_in_full_order_is_no_error_of_the_rank(source):
    """A particle and its shadow are rounded apart. Here the drift does that, on any machine."""

    def lorenz(t, x):
        apart = 1e-13 * x.shape[1]
        return (np.roll(x, -1, 0) - np.roll(x, 2, 0)) * np.roll(x, 1, 0) + 8 + apart

    parts = {"linear": -np.ones(6), "drift": lorenz, "scale": SCALE}
    sde = dlra.SDE(6, initial=dlra.Gaussian(2.0, 1.0), **parts)
    settings = {"step": 0.025, "particles": 40, "seed": 1, "order": 2}
    first = dlra.solve(sde, end=40, output="first", **settings, **FULL)
    assert ref.pathwise(first._shadows.rows.T, first.particles(slice(16))) > 0.01
    start = first if source == "result" else dlra.open_run("first")
    leg = dlra.solve(after(start, sde), end=40.1, **settings)
    assert leg.error < 1e-9
    assert leg.step_error > first.step_error / 2


@pytest.mark.parametrize("moment", ["_mean", "variance"])
def test_a_resume_minds_the_start_and_not_its_round_off(moment):
    """With no spread the variance is round-off, and in a symmetric ensemble the mean is."""
    X = np.ones((3, 2)) * ([1, 1] if moment == "variance" else [1, -1])
    first = dlra.solve(dlra.SDE(3, initial=X), end=1, step=1, seed=1, **FULL)
    settings = {"step": 1, "seed": 1, "output": "leg", "resume": True}
    dlra.solve(dlra.SDE(3, initial=first), end=2, **settings)
    getattr(first, moment)[:] += 1e-17
    assert dlra.solve(dlra.SDE(3, initial=first), end=3, **settings).steps == 2
    getattr(first, moment)[:] += 1e-4
    with pytest.raises(dlra.InputError, match="initial state changed"):
        dlra.solve(dlra.SDE(3, initial=first), end=4, **settings)


def test_a_leg_after_an_unmeasured_one_is_steered_as_from_its_particles():
    sde, settings = allen_cahn(32), {"step": 0.05, "particles": 100, "seed": 1}
    first = dlra.solve(sde, end=4, shadows=0, **settings)
    leg, dense = (
        dlra.solve(after(start, sde), start=4, end=5, **settings)
        for start in (first, first.particles())
    )
    assert leg.rank <= dense.rank + 1 < first.rank
    assert leg.error > dense.error / 3


@pytest.mark.parametrize("kind", ["snapshot", "array on disk"])
def test_a_run_outlasts_the_file_that_it_started_from(kind):
    dlra.solve(allen_cahn(8), end=0.1, step=0.1, particles=5, output="first", **FULL)
    with open(snapshots("first")[-1], "r+b") as stream, h5py.File(stream) as file:

        def drift(t, x):
            if t > 1.25:
                stream.truncate(0)
            return -x

        sde = dlra.SDE(
            8, drift=drift, initial=dlra.open_run("first") if kind == "snapshot" else file["X"]
        )
        dlra.solve(sde, start=1, end=1.5, step=0.1, output="leg", every=1)
        assert dlra.open_run("leg").status == "finished"


def test_a_chain_holds_only_its_last_result():
    sde, settings = allen_cahn(8), {"step": 0.1, "particles": 5, "observe": [0]}
    gc.disable()
    try:
        result = dlra.solve(sde, end=0.1, **settings)
        first = weakref.ref(result)
        result = dlra.solve(after(result, sde), end=0.2, output="leg", **settings)
        assert first() is None
    finally:
        gc.enable()


def test_components_that_have_moved_are_refused():
    first = dlra.solve(dlra.SDE(4, components={"v": 2, "w": 2}), end=1, step=1, particles=2)
    with pytest.raises(dlra.InputError, match="in that order"):
        dlra.solve(dlra.SDE(4, components={"w": 2, "v": 2}, initial=first), end=2, step=1)


@pytest.mark.long
@pytest.mark.parametrize("source", ["result", "snapshot"])
def test_a_leg_needs_no_more_memory_than_the_run(source):
    """X would take 12.8 GB."""
    B = np.cos(np.outer(np.linspace(0, 3, 40_000), range(4)))
    sde = dlra.SDE(40_000, linear=-np.ones(40_000), noise=dlra.AdditiveNoise(B))

    def peak(sde, end, folder):
        tracemalloc.start()
        try:
            result = dlra.solve(sde, end=end, step=0.1, particles=40_000, seed=1, output=folder)
            return result, tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(sde, 0.2, "loads the kernels")
    first, before = peak(sde, 0.3, "first")
    start = first if source == "result" else dlra.open_run("first")[-1]
    assert peak(after(start, sde), 0.6, "second")[1] < before + 8 * 40_000  # to a vector


def test_a_leg_resumes_and_is_compared():
    sde, settings = case("scaled").sde(1.0), {"step": 0.05, "particles": 30, "seed": 1}
    first = dlra.solve(sde, end=0.2, output="first", every=2, **settings)
    run = dlra.open_run("first")
    X = final(after(first, sde), 0.5, output="leg", every=2, **settings)
    snapshots("leg")[-1].unlink()
    assert np.array_equal(final(after(run[-1], sde), 0.5, output="leg", resume=True, **settings), X)
    with pytest.raises(dlra.InputError, match="initial state changed"):
        final(after(run[1], sde), 0.5, start=0.2, output="leg", resume=True, **settings)

    final(after(first, sde), 0.5, output="full", **settings, **FULL)
    assert dlra.compare("leg", "full")["pathwise_error"] < 1e-2
    final(sde, 0.5, output="whole", **settings)
    assert "differ in start" in dlra.compare("leg", "whole")["note"]
    final(after(first, sde), 0.5, start=0, output="reset", **settings)
    assert "earlier legs" in dlra.compare("reset", "whole")["note"]


@pytest.mark.parametrize("name", ["format-1/adaptive", "format-1/full-order", "format-2/scaled"])
def test_a_leg_from_a_run_of_an_earlier_release(name):
    shutil.copytree(ROOT / "tests/fixtures" / name, "old")
    X = stored_X("old")
    leg = dlra.solve(dlra.SDE(len(X), initial=dlra.open_run("old")), end=9, step=9, tolerance=1e-9)
    assert leg.particles() == pytest.approx(X, abs=1e-9)
