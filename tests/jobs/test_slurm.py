"""The templates, unedited, on the two nodes of scripts/local-slurm."""

import os
import re
import time
from pathlib import Path

import numpy as np
import pytest
from estimate_cases import assert_same_answers, write_estimate
from support import (
    ROOT,
    dlra,
    environment,
    launch,
    snapshots,
    stored_X,
    until,
    write_case,
    write_model,
)

from dlra_mpi import open_run

pytestmark = [
    pytest.mark.usefixtures("here"),
    pytest.mark.skipif(
        "DLRA_TEST_SLURM" not in os.environ,
        reason="DLRA_TEST_SLURM is unset: these need scripts/local-slurm; see docs/testing.md",
    ),
]


def slurm(*command, protocol=None):
    env = environment(SLURM_MPI_TYPE=protocol or os.environ["DLRA_TEST_SLURM"])
    return launch(ROOT / "scripts/local-slurm", "run", *command, env=env).ok().out.strip()


def submit(template, *arguments, options=(), **more):
    return slurm("sbatch", "--parsable", *options, ROOT / "slurm" / template, *arguments, **more)


def logs():
    return "".join(path.read_text() for path in sorted(Path().glob("slurm-*.out")))


def states(job):
    """Each task's last state, once all have ended. A requeued one need not wait its 2 minutes."""

    def ended():
        facts = slurm("scontrol", "--oneliner", "show", "job", job)
        for task in re.findall(
            r"(?m)^JobId=\d+ (?:.*ArrayTaskId=(\d+) )?.*PENDING Reason=Begin", facts
        ):
            time.sleep(3)  # a node refuses a job in the second in which it ended its last go
            slurm("scontrol", "update", f"jobid={job}_{task}".rstrip("_"), "StartTime=now")
        found = re.findall(r"JobState=(\w+).*Restarts=(\d+)", facts)
        return all(state in ("COMPLETED", "FAILED", "CANCELLED") for state, _ in found) and found

    return [(state, int(restarts)) for state, restarts in until(ended, 150, 0.3)]


SLOW = "os.path.exists('go') or time.sleep(0.05)"


@pytest.mark.parametrize("target", [[], ["--batch"]], ids=["steps", "shell"])
def test_a_signalled_job_requeues_and_is_then_analysed(target):
    case = write_model(SLOW, end=6, every=1000, name="my case.toml")
    job = submit("run.sbatch", case, "--overwrite", "-o", "my $(out)")
    after = submit("analyze.sbatch", "my $(out)", "--exceed", "1", options=[f"-dafterok:{job}"])
    until(lambda: snapshots("my $(out)"))
    assert slurm("squeue", "-h", "-j", job, "-o", "%D") == "2"
    slurm("scancel", "--signal=USR1", *target, job)
    until(lambda: len(snapshots("my $(out)")) == 2)
    Path("go").touch()
    assert states(job) == [("COMPLETED", 1)], logs()
    assert states(after) == [("COMPLETED", 0)], logs()
    assert "the run is" not in logs()
    assert len(snapshots("my $(out)")) == 3  # --overwrite did not hit the second go
    dlra("run", case, "-o", "whole", n=2).ok()
    assert np.array_equal(stored_X("my $(out)"), stored_X("whole"))
    assert "exceedance_1" in Path("my $(out)/analysis/entries.csv").read_text()
    assert Path("my $(out)/plots/mean.png").exists()


def test_a_signalled_estimate_requeues(monkeypatch):
    waits = "open('waiting', 'w')\nwhile not os.path.exists('go'): time.sleep(0.1)"
    monkeypatch.setenv("ACTION", waits)
    monkeypatch.setenv("AFTER", "100")
    job = submit("run.sbatch", "estimate", write_estimate(), "--overwrite")
    until(Path("waiting").exists)
    slurm("scancel", "--signal=USR1", job)
    time.sleep(1)  # for the signal to reach the processes
    Path("go").touch()
    assert states(job) == [("COMPLETED", 1)], logs()
    assert "stopped early by SIGUSR1" in logs()
    dlra("estimate", "case.toml", "-o", "whole").ok()
    assert_same_answers("out", "whole")


def test_a_failed_run_is_not_requeued():
    job = submit("run.sbatch", write_model("if process == 1 and t > 0.09: raise KeyError('boom')"))
    after = submit("analyze.sbatch", "case.toml", options=[f"-dafterok:{job}"])
    assert states(job) == [("FAILED", 0)], logs()
    assert states(after) == [("CANCELLED", 0)]
    assert "KeyError: 'boom'" in logs()


def test_a_job_that_may_not_requeue_asks_to_be_submitted_again():
    job = submit("run.sbatch", write_case(), "--wall-time", "0.001", options=["--no-requeue"])
    assert states(job) == [("FAILED", 0)], logs()
    assert "submit it again" in logs()
    assert open_run("out").status == "stopped"


def test_a_launch_without_mpi_fails_the_job():
    assert states(submit("run.sbatch", write_case(), protocol="none")) == [("FAILED", 0)], logs()
    assert not Path("out").exists()


def test_arrays_over_seeds_and_over_a_key():
    seeds = submit("array.sbatch", write_case(), options=["--array=4-5"])
    keys = submit("array.sbatch", "case.toml", "--vary", "method.rank=3,7", options=["--array=0-1"])
    assert states(seeds) + states(keys) == [("COMPLETED", 0)] * 4, logs()
    assert [open_run(f"out/seed-{n}").case["ensemble"]["seed"] for n in (4, 5)] == [4, 5]
    assert [open_run(f"out/rank-{n}")[-1].rank for n in (3, 7)] == [3, 7]


def test_one_task_of_an_array_requeues_alone():
    job = submit("array.sbatch", write_model(SLOW, end=6, every=1000), options=["--array=0-1"])
    until(lambda: snapshots("out/seed-0") and snapshots("out/seed-1"))
    slurm("scancel", "--signal=USR1", f"{job}_1")
    until(lambda: len(snapshots("out/seed-1")) == 2)
    Path("go").touch()
    assert sorted(states(job)) == [("COMPLETED", 0), ("COMPLETED", 1)], logs()
