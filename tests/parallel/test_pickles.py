"""Pickled copies of what several processes hold between them are right, or are refused."""

import copy
import pickle
import time

import numpy as np
import pytest
from cases import case

import dlra_mpi as dlra

pytestmark = [pytest.mark.mpi, pytest.mark.timeout(100)]
MODEL, SCALE = case("additive", 7), np.geomspace(0.1, 10, 7)
NEED_PARTICLES = [
    lambda found: found.variances().value,
    lambda found: found.particles(),
    lambda found: found.particles([0, 30], [1]),
    lambda found: found.quantiles([0.2, 0.5]).value,
    lambda found: found.exceedance(1.0).value,
    lambda found: found.covariance([0, 3]).value,
    lambda found: found.outputs(np.ones(7))[1].value,
    lambda found: found.expectation(np.sin).value,
]
REFUSED = r"pickled copy from process \d of \d.*its own pickle.*open_run"


@pytest.fixture(params=["gramian", "full-order"])
def solve(request, world):
    if world.size == 1:
        pytest.skip("needs several processes")

    def run(initial=1.0, end=0.04, seed=1, **more):
        settings = {"step": 0.02, "particles": 31, "formulation": request.param, "shadows": 3}
        return dlra.solve(MODEL.sde(initial, scale=SCALE), end=end, seed=seed, **settings | more)

    return run


@pytest.fixture
def impatient(monkeypatch):
    """For calls that only process 0 makes."""
    for name in ("_ALONE", "GRACE"):
        monkeypatch.setattr(f"dlra_mpi.base.parallel.copies.{name}", 0.05)


def loaded(value):
    return pickle.loads(pickle.dumps(value))


def no_message_is_left(world):
    world.Barrier()
    assert not world.iprobe()
    world.Barrier()


def test_each_process_loads_its_own(world, solve):
    result = solve()
    for again in (loaded(result), loaded(loaded(result)), copy.deepcopy(result)):
        for statistic in NEED_PARTICLES:
            assert np.array_equal(statistic(again), statistic(result))
        assert again.modes(2)[1] == pytest.approx(result.modes(2)[1], abs=1e-10)
        assert np.array_equal(solve(again, 0.08).particles(), solve(result, 0.08).particles())
    no_message_is_left(world)


def test_also_if_process_0_is_late(world, solve, impatient, monkeypatch):
    result = solve()
    again = loaded(result)
    monkeypatch.setattr("dlra_mpi.base.parallel.copies._ALONE", 10.0 if world.rank == 0 else 0.05)
    time.sleep(0.3 * (world.rank == 0))
    assert np.array_equal(again.particles(), result.particles())


def test_a_result_of_another_communicator(world, solve):
    comm = world.Dup()
    result = solve(comm=comm)
    X, again = result.particles(), loaded(result)
    comm.Free()
    assert np.array_equal(again.particles(), X)


@pytest.mark.parametrize("root", [0, 1])
def test_every_process_has_the_copy_of_one(world, solve, root):
    result = solve(observe=[0])
    again = world.bcast(result, root)
    assert np.array_equal(again.variance, result.variance)
    assert np.array_equal(again.observed.maximum, result.observed.maximum)
    for statistic in NEED_PARTICLES:
        with pytest.raises(dlra.InputError, match=REFUSED):
            statistic(again)
    with pytest.raises(dlra.InputError, match="its own pickle"):
        solve(again, 0.08)
    no_message_is_left(world)


def test_the_pickles_are_of_different_runs(world, solve):
    results = [solve(seed=1), solve(seed=2)]
    with pytest.raises(dlra.InputError, match=REFUSED):
        loaded(results[world.rank > 0]).variances()


def test_process_0_has_gathered_all(world, solve, impatient, monkeypatch):
    result = solve()
    X, values = result.particles(), result.modes()[0]
    for again in world.gather(result) or ():
        with pytest.raises(dlra.InputError, match=REFUSED):
            again.variances()
        if again.U is not None:
            assert again.modes()[0] == pytest.approx(values, abs=1e-13)
            rebuilt = again.offset[:, None] + again.U.T @ again.Y
            assert rebuilt == pytest.approx(X[:, again.shard], abs=1e-13)
    no_message_is_left(world)
    monkeypatch.undo()
    assert np.array_equal(loaded(result).particles(), X)


def test_a_call_that_process_0_missed_spoils_no_later_one(world, solve, impatient, monkeypatch):
    result = solve()
    again = world.bcast(result)
    if world.rank == 1:
        with pytest.raises(dlra.InputError, match=REFUSED):
            again.variances()
    world.Barrier()
    monkeypatch.undo()
    assert np.array_equal(loaded(result).particles(), result.particles())
    no_message_is_left(world)


def test_a_copy_of_a_stored_run_reads_alone(world, solve, shared):
    X = solve(output=shared, observe=[0]).particles()
    run = dlra.open_run(shared, world)
    last = run[-1]
    for copies in (world.gather((run, last)) or [], [world.bcast((run, last))]):
        for run_again, last_again in copies:
            for found in (run_again[-1], last_again):
                assert found.variances().value == pytest.approx(X.var(axis=1), rel=1e-10)
                assert found.particles() == pytest.approx(X, abs=1e-13)
            assert run_again.paths([30])[1][-1] == pytest.approx(X[:, [30]], abs=1e-13)
    for reference in (run, shared):
        assert dlra.compare(world.bcast(run), reference, comm=world)["pathwise_error"] < 1e-13
    continued = (solve(start, 0.08).particles() for start in (last, world.bcast(last)))
    assert np.array_equal(*continued)
