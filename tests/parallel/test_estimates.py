"""An estimate is the same on any number of processes, and its rounds take few messages."""

import itertools

import numpy as np
import pytest
from cases import ensemble

import dlra_mpi as dlra
from dlra_mpi.driver.estimating.director import Director
from dlra_mpi.driver.estimating.job import _Job
from dlra_mpi.models.examples import allen_cahn

pytestmark = pytest.mark.mpi
RUN = {"end": 0.6, "step": 0.1, "seed": 1}
QUANTITIES = {"v": "variance", "peak": dlra.Path([30], lambda t, values: values[:, 0].max(axis=0))}


def model(start, comm):
    sde = allen_cahn(256)
    if start == "particles":
        sde.initial = ensemble(256, 2, 2)
    elif start == "sampler":
        sde.initial = lambda rng, n: np.outer(np.hanning(256), rng.random(n))
    elif start != "point":
        keywords = {"particles": 9, "formulation": start, "comm": comm, "end": 0.2}
        sde.initial = dlra.solve(sde, **RUN | keywords)
    return sde


@pytest.mark.parametrize("start", ["point", "particles", "sampler", "gramian", "full-order"])
def test_the_answer_does_not_depend_on_the_processes(world, alone, start):
    keywords = RUN | {"accuracy": {"v": 0.012, "peak": 0.05}, "refine": start == "point"}
    found, single = (
        dlra.estimate(model(start, comm), QUANTITIES, comm=comm, **keywords)
        for comm in (world, alone)
    )
    assert "pilot of rank" in repr(found)
    for name in QUANTITIES:
        gap = np.linalg.norm(found[name].value - single[name].value)
        assert gap < 1e-3 * np.linalg.norm(single[name].error)


@pytest.mark.mpi(min_size=2)
def test_blocks_that_a_stalled_process_leaves_are_run_later_also_after_a_resume(
    world, alone, shared, monkeypatch
):
    after_lots, clock = Director.after_lots, itertools.count(step=100.0)

    def stop_at_a_gap(self, sums, done, stop):
        task = after_lots(self, sums, done, stop)
        left, goals = self._progress.left, self._progress.goals
        has_gap = any(spans[0][1] < goals[group] for group, spans in left.items())
        return self._finish("stopped", "a gap") if has_gap else task

    def run(**more):
        keywords = RUN | {"accuracy": 0.012, "refine": False} | more
        return dlra.estimate(allen_cahn(256), {"v": "variance"}, **keywords)["v"]

    with monkeypatch.context() as patch:
        patch.setattr(Director, "after_lots", stop_at_a_gap)
        if not world.rank:  # every round seems to be over after this process's first block
            patch.setattr("dlra_mpi.estimation.worker.working_time", lambda: next(clock))
            patch.setattr("dlra_mpi.driver.estimating.director.Dealer.note", lambda *_: None)
            patch.setattr("dlra_mpi.estimation.planner.Planner.seconds", lambda *_: 1e-6)
        with pytest.raises(dlra.Stopped):
            run(output=shared)
    found, single = run(output=shared, resume=True), run(comm=alone)
    assert np.linalg.norm(found.value - single.value) < 1e-3 * np.linalg.norm(single.error)


def test_a_round_takes_three_messages_whatever_its_steps_and_particles(world, monkeypatch):
    round_, counts, sizes = _Job._round, [], []

    def counted(self, task):
        self._team.log = []
        following = round_(self, task)
        counts.append(len(self._team.log))
        shares = (share for lot in task.lots for share in lot.shares)
        sizes.append(sum(stop - start for share in shares for start, stop in share))
        return following

    monkeypatch.setattr(_Job, "_round", counted)
    for step in (0.1, 0.02):
        dlra.estimate(
            allen_cahn(256), {"v": "variance"}, refine=False, comm=world, **RUN | {"step": step}
        )
    assert set(counts) == {3 if world.size > 1 else 2}  # one process need not ask who failed
    assert max(sizes) > 100 * min(sizes)


def test_a_quantity_that_fails_on_one_process_raises_on_all(world):
    calls = []

    def quantity(X):
        calls.append(X.shape[1])
        if world.rank == world.size - 1 and sum(calls) > 1000:
            raise ZeroDivisionError
        return X[0]

    sde = dlra.SDE(1, noise=dlra.AdditiveNoise([1.0]), initial=1.0)
    with pytest.raises(ZeroDivisionError):
        dlra.estimate(sde, {"q": quantity}, accuracy=3e-3, comm=world, **RUN)
