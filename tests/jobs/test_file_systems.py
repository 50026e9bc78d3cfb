"""File systems that misbehave as those of clusters do, imitated by mock_disk.c."""

import errno
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
import reference as ref
from support import (
    DLRA,
    contents,
    launch,
    snapshots,
    started,
    stored_X,
    until,
    write_case,
    write_model,
)

from dlra_mpi import open_run

pytestmark = [pytest.mark.usefixtures("here"), pytest.mark.long]
SMALL = 'builtin = "allen-cahn"\nparameters.dimension = 16'
# As with the h5py wheel, also where the tests have one that is built for MPI
SERIAL_H5PY = "import h5py, types\nh5py.get_config = lambda: types.SimpleNamespace(mpi=False)\n"
WAITS = "while t > 0.09 and not os.path.exists('go') and 'FIRST' in os.environ: time.sleep(0.01)"


@pytest.mark.parametrize("particles", [600_000, 20_000], ids=["parts of rows", "whole rows"])
def test_a_full_quota_inside_a_write_ends_all_with_the_cause(cli, disk, particles):
    case = write_case(SMALL, particles=particles, end=0.02)
    full = disk(WRITE_FILE="step-000000001", WRITE_ERRNO=errno.EDQUOT)
    done = launch(*full, *DLRA, "run", case, n=2, timeout=40)
    done.refused("Disk quota exceeded", "cannot write to out", "--resume", status=1)
    assert (open_run("out").status, open_run("out").steps) == ("failed", [0])
    assert not list(Path("out").rglob("*.partial"))


def test_a_script_can_catch_a_write_that_fails_on_one_process(disk):
    Path("script.py").write_text(
        f"{SERIAL_H5PY}import dlra_mpi as dlra\n"
        "try:\n"
        "    dlra.solve(dlra.SDE(3, initial=1), end=1, step=1, particles=20_000, output='out')\n"
        "except dlra.RunError as error:\n"
        "    print('caught', error, flush=True)\n"
    )
    full = disk(WRITE_FILE="step-000000001", WRITE_ERRNO=errno.ENOSPC)
    assert launch(*full, sys.executable, "script.py", n=2, timeout=40).ok().out.count("caught") == 2
    assert np.array_equal(stored_X("out"), np.ones((3, 20_000)))


@pytest.mark.parametrize("name", ["SIGUSR1", "SIGALRM"])
def test_a_signal_during_a_slow_write_does_not_fail_it(disk, name):
    """The first stops the run after the write. The second is one that the model handles itself."""
    handled = "signal.signal(signal.SIGALRM, lambda *_: open('heard', 'w').close())"
    case = write_model(handled, particles=20_000, end=0.08)
    slow = disk(WRITE_FILE="step-000000002", WRITE_SIGNAL=int(signal.Signals[name]))
    done = launch(*slow, *DLRA, "run", case, n=2)
    assert Path("heard").exists() == (name == "SIGALRM")
    assert done.status == (75 if name == "SIGUSR1" else 0), done.err
    assert open_run("out").steps == [0, 2, 3 if name == "SIGUSR1" else 4]


@pytest.mark.parametrize(
    "faults",
    [{"LOCK_ERRNO": 524}, {"LOCK_ERRNO": errno.ENOLCK, "FS_MAGIC": "0x6969"}],
    ids=["Cray DVS", "NFS"],
)
def test_without_locks_a_run_warns_and_works(cli, disk, faults):
    done = launch(*disk(**faults), *DLRA, "run", write_case(), n=2, timeout=40).ok()
    assert "has no locks" in done.err
    cli("run", "case.toml", "-o", "whole").ok()
    assert ref.relative(stored_X("out"), stored_X("whole")) < 1e-8
    out = launch(*disk(**faults), *DLRA, "doctor", n=2, timeout=40).ok().out
    assert "ok: POSIX driver" in out
    assert "WARNING: the file system has no locks" in out


@pytest.mark.parametrize("folder", ["run-12:30", "nfs:run"])
def test_a_path_with_a_colon_is_kept_from_mpi_io(cli, disk, folder):
    """A prefix that hid the colon would make MPI-IO write to NFS as to a local disk."""
    nfs = disk(FS_MAGIC="0x6969")
    launch(*nfs, *DLRA, "run", write_case(), "-o", folder, n=2, timeout=40).ok()
    cli("run", "case.toml", "-o", "whole").ok()
    assert ref.relative(stored_X(folder), stored_X("whole")) < 1e-8
    assert "ok: POSIX driver" in launch(*nfs, *DLRA, "doctor", folder, n=2, timeout=60).ok().out


def test_a_flock_that_is_local_to_its_node_lets_no_second_job_in(disk):
    local, case = disk(FLOCK_LOCAL=1), write_model(WAITS)
    with started(*local, "FIRST=1", *DLRA, "run", case):
        until(lambda: len(snapshots("out")) == 3)
        before = contents("out/snapshots")
        launch(*local, *DLRA, "run", case, "--overwrite").refused("another job is writing")
        assert "running" in launch(*local, *DLRA, "info", "out").ok().out
        assert contents("out/snapshots") == before


def test_where_no_lock_holds_the_first_job_gives_way_to_the_second(disk):
    unlocked, case = disk(LOCK_ERRNO=errno.ENOLCK), write_model(WAITS)
    with started(*unlocked, "FIRST=1", *DLRA, "run", case, n=2) as first:
        until(lambda: len(snapshots("out")) == 3 and open_run("out").summary["step"] == 4)
        launch(*unlocked, *DLRA, "run", case, "--overwrite", "--set", "ensemble.seed=2").ok()
        second = contents("out")
        Path("go").touch()
        first.wait().refused("another job has taken over", status=1)
    assert contents("out") == second


def test_doctor_sees_a_lock_that_does_not_reach_another_process(disk):
    assert "they hold on this host" in launch(*DLRA, "doctor", n=2).ok().out
    # The second process is as on a node whose locks are its own.
    Path("script.py").write_text(
        "import fcntl, socket, sys\n"
        "from mpi4py import MPI\n"
        "from dlra_mpi.cli.main import main\n"
        "if MPI.COMM_WORLD.rank:\n"
        "    fcntl.flock = fcntl.fcntl = lambda *arguments: None\n"
        "    socket.gethostname = lambda: 'second'\n"
        "sys.exit(main(['doctor']))\n"
    )
    assert "does not hold on second" in launch(sys.executable, "script.py", n=2).ok().out


def test_rows_of_more_than_2_to_the_31_particles_are_written():
    """Only the last few columns of each process are real, in a file that is mostly a hole."""
    Path("script.py").write_text(
        f"{SERIAL_H5PY}import numpy as np, pathlib\n"
        "from mpi4py import MPI\n"
        "from dlra_mpi.base.parallel.team import Team\n"
        "from dlra_mpi.storage.transfer import Shard, allocate, write_shards\n"
        "team, width, path = Team(MPI.COMM_WORLD), 2**31 + 8, pathlib.Path('wide.h5')\n"
        "team.share = lambda total: slice(total - 8 + 4 * team.index, total - 4 + 4 * team.index)\n"
        "shard = Shard('Y', np.arange(8.0).reshape(2, 4) + 10 * team.index, width)\n"
        "def create():\n"
        "    with h5py.File(path, 'w') as file:\n"
        "        return {'Y': allocate(file, shard).id.get_offset()}\n"
        "write_shards(team, path, [shard], team.decide(create))\n"
        "team.decide(lambda: np.save('end.npy', h5py.File(path)['Y'][:, -8:]))\n"
        "team.decide(path.unlink)\n"
    )
    launch(sys.executable, "script.py", n=2, timeout=40).ok()
    block = np.arange(8.0).reshape(2, 4)
    assert np.array_equal(np.load("end.npy"), np.hstack([block, block + 10]))
