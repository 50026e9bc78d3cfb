"""Start jobs as a user does, always under a timeout, and read what they stored."""

import os
import shlex
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import h5py

ROOT = Path(__file__).parents[1]
BIN = Path(sys.executable).parent
DLRA = [sys.executable, "-m", "dlra_mpi"]
MPIEXEC = shlex.split(os.environ.get("DLRA_TEST_MPIEXEC", "")) or [str(BIN / "mpiexec")]


@dataclass
class Done:
    status: int
    out: str
    err: str

    def ok(self):
        assert self.status == 0, self.err + self.out
        return self

    def refused(self, *words, status=2):
        """It ended with this status and one message, which has these words."""
        assert self.status == status, self.err + self.out
        assert self.err.count("dlra: error:") == 1, self.err
        for word in words:
            assert word in self.err, self.err
        return self


def environment(**changes):
    return os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"} | changes


def family(pid):
    """A process that a test started, and its descendants."""
    children = []
    for path in Path(f"/proc/{pid}/task").glob("*/children"):
        with suppress(OSError):
            children += map(int, path.read_text().split())
    return [pid, *(descendant for child in children for descendant in family(child))]


class Job:
    def __init__(self, command, processes, env):
        launcher = [*MPIEXEC, "-n", str(processes)] if processes else []
        self.process = subprocess.Popen(
            [*launcher, *map(str, command)],
            env=env or environment(),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    def wait(self, timeout=90):
        out, err = self.process.communicate(timeout=timeout)
        return Done(self.process.returncode, out, err)

    def workers(self):
        pids = family(self.process.pid)
        return [pid for pid in pids if Path(f"/proc/{pid}/comm").read_text().startswith("python")]

    def kill(self):
        if self.process.poll() is None:
            for pid in reversed(family(self.process.pid)):
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
        self.process.communicate()


@contextmanager
def started(*command, n=0, env=None):
    """A job on n processes, or without a launcher. It never outlives the block."""
    job = Job(command, n, env)
    try:
        yield job
    finally:
        if job.process.returncode is None:
            job.kill()


def launch(*command, n=0, env=None, timeout=90):
    with started(*command, n=n, env=env) as job:
        return job.wait(timeout)


def dlra(*arguments, **options):
    return launch(*DLRA, *arguments, **options)


def script(text, **options):
    Path("script.py").write_text(text)
    return launch(sys.executable, "script.py", **options)


def until(condition, timeout=60, pause=0.01):
    deadline = time.monotonic() + timeout
    while not (found := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(pause)
    return found


def snapshots(folder):
    return sorted(Path(folder, "snapshots").glob("step-*.h5"))


def stored_X(path):
    """The particles of a snapshot, or of a run's last one, read with h5py alone."""
    with h5py.File(snapshots(path)[-1] if Path(path).is_dir() else path) as file:
        if "X" in file:
            return file["X"][()]
        return file["offset"][()][:, None] + file["U"][()].T @ file["Y"][()]


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*.h5*")}


def write_case(
    model='builtin = "allen-cahn"\nparameters.dimension = 32', more="", name="case.toml", **keys
):
    keys = {"end": 0.2, "step": 0.02, "particles": 101, "every": 2} | keys
    Path(name).write_text(
        f"[model]\n{model}\n[time]\nend = {keys['end']}\nstep = {keys['step']}\n"
        f"[ensemble]\nparticles = {keys['particles']}\nseed = 1\n"
        f"[output]\nevery = {keys['every']}\n{more}\n"
    )
    return name


def write_model(body, **keys):
    """A case whose drift first runs this line, which may use t, and `process` for its index."""
    Path("model.py").write_text(
        "import os, signal, sys, time\n"
        "import numpy as np\n"
        "from mpi4py import MPI\n"
        "import dlra_mpi as dlra\n"
        "process = MPI.COMM_WORLD.rank\n"
        "def drift(t, x):\n"
        f"    {body}\n"
        "    return x - x * x * x\n"
        "def build():\n"
        "    B = np.random.default_rng(0).standard_normal((12, 2))\n"
        "    return dlra.SDE(12, drift=drift, noise=dlra.AdditiveNoise(0.2 * B), initial=0.5)\n"
    )
    return write_case('python = "model.py:build"', **keys)
