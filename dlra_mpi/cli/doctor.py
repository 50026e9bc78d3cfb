"""`dlra doctor`: report the installation, and test what a parallel run depends on.

It tries the compiled kernels, an MPI Allreduce, a parallel write and the lock of a run's folder.
Every function here is collective: all MPI processes must call it.
"""

import os
import shutil
import socket
import sys
import tempfile
import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from threadpoolctl import threadpool_info

from ..base.compiled.access import kernel_report
from ..base.errors import InputError
from ..base.parallel import launch, machine
from ..base.parallel.faults import all_or_abort
from ..base.parallel.team import Team
from ..driver.summary import aligned
from ..storage import layout
from ..storage.index import versions
from ..storage.lock import Lock, is_held
from ..storage.snapshot import Contents, write_snapshot
from ..storage.transfer import Shard
from ..storage.writers import driver_name
from .console import say


def doctor(options: Namespace, _: Any) -> int:
    """Print the report. Return the exit status, which is 1 if a test failed and 0 otherwise."""
    lines = {
        "versions": ", ".join(f"{name} {number}" for name, number in versions().items()),
        "Python": sys.executable,
        "HDF5": f"{h5py.version.hdf5_version}, "
        + (
            "built for MPI"
            if h5py.get_config().mpi
            else "serial build, which works in parallel too"
        ),
        "launchers": ", ".join(filter(None, map(shutil.which, ("mpiexec", "srun"))))
        or "none on PATH",
    }
    try:
        lines["MPI library"] = launch.library_name()
        comm = launch.world()
    except InputError:
        if launch.speaks():
            print(aligned(lines), flush=True)
        raise
    team = Team(comm)
    with all_or_abort(comm):
        hosts = set(team.collect(socket.gethostname()))
        sign = launch.launched()
        started = f"launched with {sign[0]}={sign[1]}" if sign else "started alone"
        lines["processes"] = f"{team.size} on {len(hosts)} host(s), {started}"
        lines["BLAS threads"] = _threads(team)
        lines["compiled code"] = _compiled_code(team)
        lines["Allreduce"] = _try_allreduce(team)
        lines |= _try_storage(team, options.directory)
        say(team, aligned(lines))
    return int(any(text.startswith("FAILED") for text in lines.values()))


def _threads(team: Team) -> str:
    """Describe how many BLAS threads a process of a run would use, why, and in which library."""
    with machine.capped_threads(team):
        threads = machine.blas_threads()
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    chosen = dict(filter(None, (machine.chosen_threads(pool["internal_api"]) for pool in pools)))
    why = ", ".join(f"set by {name}={count}" for name, count in chosen.items()) or "the default"
    for name in machine.THREAD_VARIABLES:
        if os.environ.get(name) and name not in chosen:
            why += f"; {name}={os.environ[name]} does not apply"
    names = {f"{pool['internal_api']} {pool['version']}" for pool in pools}
    return f"{threads} a process ({why}); {', '.join(sorted(names))}"


def _compiled_code(team: Team) -> str:
    """Report on the compiled kernels. A different warning from any process replaces the report.

    The root process (process 0) makes the report first, so the others can load what it compiled.
    """
    first = team.decide(kernel_report)
    own = team.each(kernel_report)
    worse = own != first and own.startswith("WARNING")
    return team.first_reason(f"{own} (on {socket.gethostname()})" if worse else None) or first


def _try_allreduce(team: Team) -> str:
    """Check and time a sum over all processes, for one number and for 1 MB."""
    right, seconds = True, []
    for size in (1, 125_000):
        part = np.full(size, team.index + 1.0)
        started = time.perf_counter()
        for _ in range(20):
            (total,) = team.sum(part)
        seconds.append((time.perf_counter() - started) / 20)
        right &= bool((total == team.size * (team.size + 1) / 2).all())
    if not all(team.collect(right)):
        return "FAILED: the sum is wrong"
    return f"ok: {1e6 * seconds[0]:.0f} µs for 8 B, {1e6 * seconds[1]:.0f} µs for 1 MB"


def _try_storage(team: Team, place: Path) -> dict[str, str]:
    """Test a parallel write and the lock in a temporary folder inside `place`."""
    folder, write = None, "parallel write"
    try:
        folder = Path(team.decide(lambda: tempfile.mkdtemp(prefix=".dlra-doctor-", dir=place)))
        if not all(team.collect(folder.is_dir())):
            fix = "use a shared file system"
            return {write: f"FAILED: not every process sees {place.absolute()}; {fix}"}
        return {write: _try_write(team, folder), "locks": _try_lock(team, folder)}
    except OSError as error:
        return {write: f"FAILED in {place.absolute()}: {error.strerror}"}
    finally:
        if folder is not None and team.is_root:
            shutil.rmtree(folder, ignore_errors=True)


def _try_write(team: Team, folder: Path) -> str:
    """Write a small snapshot from all processes, and check that it reads back unchanged."""
    width, path = 1001, folder / "trial.h5"
    whole = np.arange(1.0 * team.size * width).reshape(-1, width)  # one row per process
    shard = Shard("Y", whole[:, team.share(width)], width)
    write_snapshot(team, path, Contents(0, 0.0, [shard], {}, {}))
    if not team.decide(layout.read, path, lambda file: np.array_equal(file["Y"][()], whole)):
        return "FAILED: the file read back differs from what was written"
    return f"ok: {driver_name(team, path)} driver, in {folder.parent.absolute()}"


def _try_lock(team: Team, folder: Path) -> str:
    """Take the lock of a run on process 0, and check that every process finds it held."""
    held: list[Lock] = []

    def take() -> bool:
        held.append(Lock(folder))
        return held[0].effective

    effective = team.decide(take)
    seen = team.collect((socket.gethostname(), is_held(folder)))
    for lock in held:
        lock.release()
    fix = "start only one job on a run"
    if not effective:
        return f"WARNING: the file system has no locks; {fix}"
    if blind := sorted({host for host, sees in seen if not sees}):
        return f"WARNING: a lock of {seen[0][0]} does not hold on {', '.join(blind[:4])}; {fix}"
    if (hosts := len({host for host, _ in seen})) == 1:
        return "they hold on this host; start doctor on two nodes to try them between nodes"
    return f"they hold between {hosts} hosts"
