"""Fit this process to its node: find its cores, limit its BLAS threads, and tune the allocator.

A `Team` is the MPI processes of a run. A function marked collective must be called by all of them.
"""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before it can be capped)
from threadpoolctl import ThreadpoolController, threadpool_info

from .team import Team

# The environment variables from which each BLAS library takes its number of threads. The first
# that is set wins. The keys are threadpoolctl's names for the libraries.
_VARIABLES_OF = {
    "openblas": ("OPENBLAS_NUM_THREADS", "GOTO_NUM_THREADS", "OMP_NUM_THREADS"),
    "mkl": ("MKL_NUM_THREADS", "OMP_NUM_THREADS"),
    "blis": ("BLIS_NUM_THREADS", "OMP_NUM_THREADS"),
}
THREAD_VARIABLES = (
    "OPENBLAS_NUM_THREADS",
    "GOTO_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "OMP_NUM_THREADS",
)


def my_cores() -> set[int]:
    """Return the cores on which this process may run."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def neighbours(team: Team) -> list[set[int]]:
    """Return, for each process of the team on this node, the cores that it may use. Collective."""
    if team.size == 1:
        return [my_cores()]
    from mpi4py import MPI

    node = team.comm.Split_type(MPI.COMM_TYPE_SHARED)
    cores: list[set[int]] = node.allgather(my_cores())
    node.Free()
    return cores


def chosen_threads(library: str) -> tuple[str, int] | None:
    """Return the variable by which the user set this BLAS library's threads, and its value.

    Returns None if there is no such variable. A variable of another library does not count, nor
    does a value such as 0, which the library would take to mean all cores. For an unknown library
    every variable counts, because a wrapper such as FlexiBLAS may stand for any library.
    """
    for name in _VARIABLES_OF.get(library, THREAD_VARIABLES):
        value = os.environ.get(name, "").partition(",")[0].strip()  # OpenMP takes a list
        if value.isdecimal() and int(value) > 0:
            return name, int(value)
    return None


def thread_share(team: Team) -> int:
    """Return this process's number of BLAS threads, if the user has not chosen one. Collective.

    The number is 1, unless SLURM has granted more cores per task, and never exceeds this process's
    share of the cores that it may use. BLAS threads wait for each other in every product, so any
    other work on their cores makes them many times slower than one thread.
    """
    mine = my_cores()
    rivals = sum(1 for cores in neighbours(team) if cores & mine)
    # If the team is a sub-communicator, the job's other processes on this node compete for the
    # cores too. The launcher's count includes them, and applies if this process is not pinned.
    for name in ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE"):
        if os.environ.get(name, "").isdigit() and len(mine) == os.cpu_count():
            rivals = max(rivals, int(os.environ[name]))
    granted = os.environ.get("SLURM_CPUS_PER_TASK", "")
    return max(1, min(len(mine) // rivals, int(granted) if granted.isdigit() else 1))


@contextmanager
def capped_threads(team: Team) -> Iterator[None]:
    """Limit each BLAS library to the user's thread count, or else to `thread_share`.

    Collective on entry. A lower limit that is already in force stays. The user's count is applied
    explicitly, because a library misses a variable that was set after the library had been loaded.
    """
    share, pools = thread_share(team), ThreadpoolController().select(user_api="blas")
    with ExitStack() as stack:
        for pool in pools.info():
            # The wheels of NumPy and SciPy each bring their own BLAS. The idle threads of one spin
            # on the cores that the other needs, which costs a factor of ten, so SciPy's BLAS gets
            # a single thread, unless the user chose a number.
            limit = 1 if Path(pool["filepath"]).parent.name == "scipy.libs" else share
            if chosen := chosen_threads(pool["internal_api"]):
                limit = chosen[1]
            limit = min(limit, pool["num_threads"] or limit)
            stack.enter_context(pools.select(filepath=pool["filepath"]).limit(limits=limit))
        yield


def blas_threads() -> int:
    """Return the largest number of threads that any loaded BLAS library is set to use."""
    pools = [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]
    return int(max(pools, default=1))
