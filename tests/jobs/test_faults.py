"""A fault ends every process within seconds, says why, and spares the snapshots."""

import os
import shutil
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
from support import (
    DLRA,
    MPIEXEC,
    contents,
    dlra,
    environment,
    launch,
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
FAULTS = {
    "exception": ("raise KeyError('boom')", ["KeyError: 'boom'", 'model.py", line 7, in drift']),
    "exit": ("sys.exit(0)", ["sys.exit(0)", 'model.py", line 7']),
    "nan": ("return x * np.nan", ["non-finite"]),
    "shape": ("return x[:3]", ["returned shape"]),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_on_one_process_ends_all(cli, fault):
    action, words = FAULTS[fault]
    done = dlra("run", write_model(f"if process == 1 and t > 0.09: {action}"), n=3, timeout=40)
    done.refused("process 1", "step 6", *words, status=1)
    assert (open_run("out").status, open_run("out").steps) == ("failed", [0, 2, 4])
    assert "step 6" in open_run("out").summary["error"]
    assert f"rank {open_run('out')[-1].error:.1e}" in cli("info", "out").ok().out


@pytest.mark.long
@pytest.mark.parametrize("processes", [0, 2])
def test_a_fault_on_every_process_is_told_once(processes):
    done = dlra("run", write_model("if t > 0.09: sys.exit()"), n=processes, timeout=40)
    done.refused("sys.exit", "step 6", status=1)


@pytest.mark.long
@pytest.mark.parametrize("fault", ["exception", "exit", "nan"])
def test_a_fault_under_solve_in_a_script_ends_all(fault):
    action, words = FAULTS[fault]
    write_model(f"if process == 1 and t > 0.09: {action}")
    call = "model.dlra.solve(model.build(), end=1, step=0.02, particles=50)"
    done = script(f"import model\n{call}\nprint('went on')", n=2, timeout=40)
    assert done.status == 1
    assert "went on" not in done.out
    assert all(word in done.err for word in ["process 1", "step 6", *words]), done.err


@pytest.mark.long
def test_a_model_that_fails_to_build_on_one_process_is_bad_input():
    Path("model.py").write_text(
        "import dlra_mpi\nfrom mpi4py import MPI\n"
        "def build():\n    return dlra_mpi.SDE(1 // (1 - MPI.COMM_WORLD.rank))"
    )
    done = dlra("run", write_case('python = "model.py"'), n=2, timeout=40)
    done.refused("ZeroDivisionError", "process 1", 'model.py", line 4')
    assert not Path("out").exists()


@pytest.mark.long
def test_bad_input_is_told_once_under_mpi():
    dlra("run", write_case(step=-1), n=3, timeout=40).refused("time.step = -1")
    assert not Path("out").exists()


def in_own_mounts(commands):
    """Run shell commands with private mounts. "$@" is `dlra run` on two processes."""
    unshare = ["unshare", "--mount"]
    if not shutil.which("unshare") or launch(*unshare, "true").status:
        pytest.skip("needs the right to make a mount namespace")
    Path("disk").mkdir()
    run = [*MPIEXEC, "-n", "2", *DLRA, "run", "case.toml", "-q"]
    return launch(*unshare, "bash", "-c", commands, "bash", *run)


@pytest.mark.long
def test_a_full_disk_spares_the_earlier_snapshots(cli):
    write_case(particles=4000)
    done = in_own_mounts(
        'mount -t tmpfs -o size=1m none disk && "$@" -o disk/out; s=$?; cp -r disk/out .; exit $s'
    )
    done.refused("No space left", "--resume", status=1)
    assert len(snapshots("out")) >= 2
    assert not list(Path("out").rglob("*.partial"))
    assert "damaged" not in cli("run", "case.toml", "--resume").ok().err
    cli("run", "case.toml", "-o", "whole").ok()
    assert np.abs(stored_X("out") - stored_X("whole")).max() < 1e-8


@pytest.mark.long
def test_an_unwritable_folder_is_refused():
    write_case()
    done = in_own_mounts('mount -t tmpfs -o ro none disk && "$@" -o disk/out')
    done.refused("cannot write to disk/out", "Read-only")


@pytest.mark.long
def test_a_folder_that_becomes_unwritable_fails_the_run():
    moves = "os.rename('out/snapshots', 'kept'); open('out/snapshots', 'w')"
    case = write_model(f"if process == 0 and t > 0.09 and not os.path.isdir('kept'): {moves}")
    dlra("run", case, n=2, timeout=40).refused("cannot write to out", status=1)
    assert len(os.listdir("kept")) == 3


@pytest.mark.long
def test_two_jobs_cannot_write_one_run_and_a_killed_one_leaves_no_lock(cli):
    case = write_model("while t > 0.09 and not os.path.exists('go'): time.sleep(0.01)")
    with started(*DLRA, "run", case, n=2) as job:
        until(lambda: len(snapshots("out")) == 3 and open_run("out").summary["step"] == 4)
        before = {path: path.read_bytes() for path in snapshots("out")}
        for flag in ("--resume", "--overwrite"):
            cli("run", case, flag).refused("another job is writing")
        assert before.items() <= contents("out").items()
        assert "the run is running" in cli("analyze", "out").ok().err
        job.kill()
    until(lambda: open_run("out").status == "interrupted")
    Path("go").touch()
    assert "finished" in cli("run", case, "--resume").ok().out


@pytest.mark.long
def test_a_process_that_the_system_kills_ends_the_job():
    case = write_model("if process == 1 and t > 0.09: os.kill(os.getpid(), signal.SIGKILL)")
    assert dlra("run", case, n=2, timeout=40).status in (signal.SIGKILL, 128 + signal.SIGKILL)
    assert open_run("out").steps == [0, 2, 4]


@pytest.mark.long
@pytest.mark.parametrize("sign", ["SLURM_STEP_NUM_TASKS", "OMPI_COMM_WORLD_SIZE"])
def test_the_wrong_launcher_is_refused_before_any_output(sign):
    dlra("run", write_case(), env=environment(**{sign: "2"})).refused("launcher", "--mpi=pmi2")
    assert not Path("out").exists()


@pytest.mark.long
def test_the_other_stacks_launcher_is_refused():
    other = os.environ.get("DLRA_TEST_OTHER_MPIEXEC")
    if not other:
        pytest.skip("DLRA_TEST_OTHER_MPIEXEC does not name the launcher of another MPI library")
    launch(other, "-n", "2", *DLRA, "run", write_case()).refused("does not match the library")
    assert not Path("out").exists()


@pytest.mark.long
def test_without_an_mpi_library_runs_say_how_to_get_one_and_reading_works(cli):
    cli("run", write_case()).ok()
    Path("mpi4py").mkdir()
    Path("mpi4py/__init__.py").write_text("raise RuntimeError('cannot load MPI library')")
    dlra("run", "case.toml", "--resume").refused("pip install mpich", "module load")
    for command in (["info", "out"], ["analyze", "out"], ["compare", "out", "out"]):
        dlra(*command).ok()


@pytest.mark.long
def test_doctor_tries_the_set_up():
    out = dlra("doctor", n=2).ok().out
    assert all(word in out for word in ("MPI library", "2 on 1 host", "BLAS threads"))
    assert out.count(" ok: ") == 2
    assert not os.listdir()
    done = dlra("doctor", "missing", n=2)
    assert (done.status, "FAILED" in done.out) == (1, True)


@pytest.mark.long
@pytest.mark.parametrize("chosen", [False, True])
def test_blas_threads_are_capped_unless_the_user_set_them(chosen):
    cores = len(os.sched_getaffinity(0))
    env = {key: value for key, value in environment().items() if not key.endswith("_THREADS")}
    env |= {"OPENBLAS_NUM_THREADS": str(cores)} if chosen else {}
    count = "threadpoolctl.threadpool_info()[0]['num_threads']"
    probe = f"import threadpoolctl; os.write(1, b'[%d]' % {count})"
    case = write_model(probe, end=0.02)
    out = launch(sys.executable, "-m", "dlra_mpi", "run", case, n=2, env=env).ok().out
    assert {word.split("]")[0] for word in out.split("[")[1:]} == {
        str(cores if chosen else max(1, cores // 2))
    }


@pytest.mark.long
@pytest.mark.parametrize("granted", ["", "2"])
def test_threads_need_a_grant_and_go_to_one_blas_library(granted):
    env = {key: value for key, value in environment().items() if not key.endswith("_THREADS")}
    counts = "sorted(pool['num_threads'] for pool in threadpoolctl.threadpool_info())"
    case = write_model(f"import threadpoolctl; print('pools', {counts})", end=0.02)
    found = dlra("run", case, env=env | {"SLURM_CPUS_PER_TASK": granted}).ok().out.splitlines()[0]
    assert found == f"pools [1, {min(int(granted or 1), len(os.sched_getaffinity(0)))}]"


@pytest.mark.long
@pytest.mark.parametrize(
    ("variables", "later", "most"),
    [
        ({"MKL_NUM_THREADS": "1"}, {}, 1),
        ({"BLIS_NUM_THREADS": "2", "VECLIB_MAXIMUM_THREADS": "2"}, {}, 1),
        ({"OMP_NUM_THREADS": "0"}, {}, 1),
        ({}, {"OPENBLAS_NUM_THREADS": "1"}, 1),
        ({"MKL_NUM_THREADS": "1", "OMP_NUM_THREADS": "2,1"}, {}, 2),
    ],
    ids=["MKL", "others", "zero", "set too late", "OpenMP"],
)
def test_only_a_variable_that_openblas_reads_gives_it_threads(variables, later, most):
    if len(os.sched_getaffinity(0)) < 2:
        pytest.skip("needs two cores")
    env = {key: value for key, value in environment().items() if not key.endswith("_THREADS")}
    done = script(
        "import os, scipy.linalg, threadpoolctl, dlra_mpi as dlra\n"
        f"os.environ.update({later})\n"
        "seen = set()\n"
        "def drift(t, X):\n"
        "    seen.update(pool['num_threads'] for pool in threadpoolctl.threadpool_info())\n"
        "    return -X\n"
        "sde = dlra.SDE(2, drift=drift, initial=1.0)\n"
        "seen.clear()\n"
        "dlra.solve(sde, end=1, step=1, particles=2, seed=1)\n"
        "print(max(seen))\n",
        env=env | variables,
    )
    assert int(done.ok().out) == most


@pytest.mark.long
def test_doctor_names_a_variable_of_another_blas():
    env = {key: value for key, value in environment().items() if not key.endswith("_THREADS")}
    out = dlra("doctor", env=env | {"MKL_NUM_THREADS": "2"}).ok().out
    assert "1 a process (the default; MKL_NUM_THREADS=2 does not apply)" in out
