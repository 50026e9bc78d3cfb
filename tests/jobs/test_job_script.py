"""run.sbatch and the commands in a job's shell, with stand-ins for SLURM's own commands."""

import json
import os
import sys
from pathlib import Path

import pytest
from estimate_cases import write_estimate
from support import BIN, DLRA, ROOT, dlra, environment, launch, write_case

from dlra_mpi import InputError, open_run
from dlra_mpi.driver.settings import seconds

pytestmark = [pytest.mark.usefixtures("here"), pytest.mark.long]


def go(*flags, left="1:00:00", requeue=0, words=("case.toml",), template="run", **variables):
    """One go of job 7. `scontrol` notes what it is asked, and exits with the status `requeue`."""
    Path("bin").mkdir(exist_ok=True)
    stand_ins = {
        "srun": 'shift; exec "$@"',
        "squeue": f"echo {left}",
        "scontrol": f'echo "$@" >>asked; exit {requeue}',
        "sleep": "",
    }
    for name, text in stand_ins.items():
        Path("bin", name).write_text(f"#!/bin/bash\n{text}\n")
        Path("bin", name).chmod(0o755)
    path = os.pathsep.join(["bin", str(BIN), os.environ["PATH"]])
    env = environment(**{"PATH": path, "SLURM_JOB_ID": "7"} | variables)
    return launch("bash", ROOT / f"slurm/{template}.sbatch", *words, *flags, env=env)


STOPS = ("--wall-time", "0.001")


def test_overwrite_holds_until_the_job_has_begun_its_own_run(cli):
    cli("run", write_case(end=0.06)).ok()
    old = json.loads(cli("info", "out", "--json").out)["run_id"]
    assert go("--overwrite", *STOPS, SLURM_RESTART_COUNT="1").status == 75
    begun = json.loads(cli("info", "out", "--json").out)
    assert (begun["step"], begun["slurm_job"]) == (1, "7")
    assert begun["run_id"] != old
    go("--overwrite", SLURM_RESTART_COUNT="2").ok()
    assert open_run("out").steps == [0, 1, 2, 3]


def test_an_old_run_that_could_not_be_read_after_a_requeue_is_not_taken_for_the_new(cli):
    cli("run", write_case()).ok()
    Path("bin").mkdir()
    fails_once = "[[ $1 = info && ! -e failed ]] && { touch failed; exit 2; }"
    Path("bin/dlra").write_text(f'#!/bin/bash\n{fails_once}\nexec "{BIN}/dlra" "$@"\n')
    Path("bin/dlra").chmod(0o755)
    done = go("--overwrite", SLURM_RESTART_COUNT="1")
    assert (done.status, "was not replaced" in done.err) == (1, True)


@pytest.mark.parametrize(("array", "job"), [("5", "7"), ("7", "7_2")], ids=["inherited", "own"])
def test_a_job_requeues_itself_and_no_other(array, job):
    write_case()
    assert go(*STOPS, SLURM_ARRAY_JOB_ID=array, SLURM_ARRAY_TASK_ID="2").status == 75
    assert Path("asked").read_text() == f"requeue {job}\n"


def test_where_requeueing_is_forbidden_the_user_is_told_to_submit_again():
    write_case()
    done = go("--overwrite", *STOPS, requeue=1)
    assert done.status == 75
    assert "submit it again without --overwrite" in done.err


ESTIMATE = ("estimate", "case.toml")


def test_an_estimate_requeues_and_overwrites_once_beside_a_finished_run(cli):
    def facts():
        return json.loads(cli("info", "out/estimate.h5", "--json").out)

    cli("run", write_estimate(more="particles = 20")).ok()
    cli(*ESTIMATE).ok()
    old = facts()
    assert go("--overwrite", *STOPS, words=ESTIMATE, SLURM_RESTART_COUNT="2").status == 75
    begun = facts()
    assert (begun["status"], begun["slurm_job"]) == ("stopped", "7")
    assert begun["run_id"] != old["run_id"]
    assert go("--overwrite", *STOPS, words=ESTIMATE, SLURM_RESTART_COUNT="3").status == 75
    assert Path("asked").read_text() == "requeue 7\n" * 2
    go("--overwrite", words=ESTIMATE, SLURM_RESTART_COUNT="4").ok()
    assert (facts()["run_id"], facts()["particles"]) == (begun["run_id"], old["particles"])


def test_a_failed_estimate_is_not_requeued():
    write_estimate()
    done = go(words=ESTIMATE, ACTION="raise KeyError('boom')", AFTER="1000")
    assert (done.status, "the estimate failed" in done.err) == (1, True)
    assert not Path("asked").exists()


def test_an_array_of_estimates(cli):
    write_estimate()
    task = {"SLURM_ARRAY_TASK_ID": "1", "SLURM_ARRAY_TASK_COUNT": "2"}
    flags = ("--vary", "estimate.accuracy=0.2,0.1", "-o", "my $(out)")
    go(*flags, words=ESTIMATE, template="array", **task).ok()
    facts = json.loads(cli("info", "my $(out)/accuracy-0.1", "--json").out)
    assert facts["case"]["estimate"]["accuracy"]["hot"] == 0.1


def test_a_case_file_that_is_named_estimate_is_run():
    go(words=[write_case(name="estimate")]).ok()
    assert open_run("out").status == "finished"


@pytest.mark.parametrize("task", ["0", "2"])
def test_reading_commands_work_in_the_shell_of_a_job(cli, monkeypatch, task):
    cli("run", write_case()).ok()
    shell = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": task, "SLURM_TASK_PID": "1"}
    for name, value in shell.items():
        monkeypatch.setenv(name, value)
    assert "finished" in cli("info", "out").ok().out
    assert cli("run", "case.toml", "--print-output").ok().out == "out\n"
    for command in (
        ["init"],
        ["analyze", "out"],
        ["compare", "out", "out"],
        ["check", "case.toml"],
    ):
        assert cli(*command).ok().out
    cli("info", "missing").refused("holds no run")


def test_under_a_launcher_info_is_printed_once_and_the_wrong_one_is_still_refused(cli):
    cli("run", write_case()).ok()
    assert dlra("info", "out", n=2).ok().out.count("status") == 1
    as_a_task = ["bash", "-c", 'SLURM_STEP_NUM_TASKS=4 SLURM_TASK_PID=$$ exec "$@"', "bash"]
    launch(*as_a_task, *DLRA, "analyze", "out").refused("launcher")


def test_a_command_typed_in_a_jobs_terminal_starts_no_mpi(cli):
    """With `srun --pty` the shell has MPI's variables too, and MPI would wait for other tasks."""
    cli("run", write_case()).ok()
    typed = (
        "import os, pty, subprocess, sys\n"
        "task = dict(PMI_SIZE='4', PMI_RANK='0', SLURM_TASK_PID=str(os.getpid()))\n"
        "done = subprocess.run(sys.argv[1:], stdin=pty.openpty()[1], env=os.environ | task)\n"
        "sys.exit(done.returncode)"
    )
    assert "written" in launch(sys.executable, "-c", typed, *DLRA, "analyze", "out").ok().out


@pytest.mark.parametrize(
    ("text", "hours"),
    [("2-12", 60), ("1-12:00", 36), ("0-0:30", 0.5), ("1-01:30:00", 25.5), ("90:00", 1.5)],
)
def test_durations_as_slurm_writes_them(text, hours):
    assert seconds("wall_time", text) == 3600 * hours
    with pytest.raises(InputError, match="duration"):
        seconds("wall_time", f"{text}-")
