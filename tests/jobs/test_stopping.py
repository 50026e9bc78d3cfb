"""Signals, the wall time and SIGKILL never cost a run."""

import os
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pytest
import reference as ref
from support import (
    DLRA,
    dlra,
    script,
    snapshots,
    started,
    stored_X,
    until,
    write_case,
    write_model,
)

from dlra_mpi import open_run

pytestmark = pytest.mark.usefixtures("here")


def resumes_to_the_unbroken_run(cli):
    Path("go").touch()
    cli("run", "case.toml", "--resume").ok()
    cli("run", "case.toml", "-o", "whole").ok()
    return ref.relative(stored_X("out"), stored_X("whole")) < 1e-8


@pytest.mark.parametrize("name", ["SIGUSR1", "SIGTERM", "SIGINT"])
def test_a_signal_to_one_process_stops_all_at_one_step(cli, name):
    send = f"os.kill(os.getpid(), signal.{name})"
    case = write_model(f"if process == 1 and t > 0.07: {send}", every=100)
    done = dlra("run", case, n=3)
    assert done.status == 75, done.err
    assert "--resume" in done.err
    assert (open_run("out").status, open_run("out").steps) == ("stopped", [0, 5])
    assert resumes_to_the_unbroken_run(cli)


@pytest.mark.long
def test_the_launcher_forwards_sigusr1(cli):
    case = write_model("os.path.exists('go') or time.sleep(0.05)", end=4, every=1000)
    with started(*DLRA, "run", case, n=2) as job:
        until(lambda: snapshots("out"))
        job.process.send_signal(signal.SIGUSR1)
        assert job.wait().status == 75
    assert resumes_to_the_unbroken_run(cli)


@pytest.mark.long
def test_the_wall_time_stops_the_run_and_the_clock_times_checkpoints(cli):
    case = write_model("os.path.exists('go') or time.sleep(0.05)", end=4, every=1000)
    done = dlra("run", case, "--wall-time", "0:04", "--set", "output.interval=1e-3", n=2)
    assert done.status == 75
    assert "the wall time" in done.err
    steps = open_run("out").steps
    assert steps == list(range(len(steps)))
    assert len(steps) < 200
    assert resumes_to_the_unbroken_run(cli)


@pytest.mark.long
def test_a_script_that_is_stopped_exits_75():
    write_model("if t > 0.07: os.kill(os.getpid(), signal.SIGUSR1)")
    call = "model.dlra.solve(model.build(), end=1, step=0.02, particles=50, output='out')"
    assert script(f"import model\n{call}", n=2).status == 75
    assert open_run("out").steps == [0, 5]


def half_written(folder):
    return any(Path(folder, "snapshots").glob(".*.partial"))


def kill_at(moment, during_write, folder):
    """Kill a job after this snapshot. Returns whether a file was half written."""
    with started(*DLRA, "run", "case.toml", "-o", folder, "--resume", "-q", n=2) as job:
        until(lambda: len(snapshots(folder)) > moment[0], pause=0.001)
        workers = job.workers()

        def send(number):
            for pid in workers:
                os.kill(pid, number)

        def frozen_in_a_write():
            if not half_written(folder):
                return False
            send(signal.SIGSTOP)
            time.sleep(0.02)
            return half_written(folder) or send(signal.SIGCONT)

        if during_write:
            until(frozen_in_a_write, pause=0)
        else:
            time.sleep(moment[1])
        send(signal.SIGKILL)
        assert job.wait().status != 0
    return half_written(folder)


@pytest.mark.timeout(400)
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.long
def test_sigkill_at_seeded_moments(cli, seed):
    """Five kills of each run. A copy of what each one left is resumed on one process."""
    write_case(end=1.0, particles=1001, every=1)
    dlra("run", "case.toml", "-o", "whole", n=2).ok()
    unbroken, random, torn = stored_X("whole"), np.random.default_rng(seed), 0
    for kill, step in enumerate(6 * np.arange(5) + random.integers(0, 4, 5)):
        torn += kill_at((step, 0.01 * random.random()), kill % 2 == 0, "out")
        shutil.copytree("out", f"copy-{kill}")
        cli("run", "case.toml", "-o", f"copy-{kill}", "--resume", "--set", "output.every=50").ok()
        assert ref.relative(stored_X(f"copy-{kill}"), unbroken) < 1e-8
    assert torn
    assert "damaged" not in dlra("run", "case.toml", "--resume", n=2).ok().err
    for path, expected in zip(snapshots("out"), snapshots("whole"), strict=True):
        assert np.array_equal(stored_X(path), stored_X(expected))
    assert np.array_equal(open_run("out").series["time"], open_run("whole").series["time"])
    assert not list(Path("out").rglob(".*.partial"))
