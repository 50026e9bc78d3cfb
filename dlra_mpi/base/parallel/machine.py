"""This process's share of its node: its cores and BLAS threads."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import scipy.linalg  # noqa: F401  (its BLAS must be loaded before it can be capped)
from threadpoolctl import ThreadpoolController, threadpool_info

from .team import Team

# The variables that each kind of BLAS reads, the first that is set. Keys are threadpoolctl's.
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
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def neighbours(team: Team) -> list[set[int]]:
    """The cores that each process on this node may use. Collective."""
    if team.size == 1:
        return [my_cores()]
    from mpi4py import MPI

    node = team.comm.Split_type(MPI.COMM_TYPE_SHARED)
    cores: list[set[int]] = node.allgather(my_cores())
    node.Free()
    return cores


def chosen_threads(library: str) -> tuple[str, int] | None:
    """The variable by which the user set the threads of this kind of BLAS, and their number.

    One for another library does not count, nor does a value such as 0, which the library would
    take for all cores. A wrapper such as FlexiBLAS may stand for any library.
    """
    for name in _VARIABLES_OF.get(library, THREAD_VARIABLES):
        value = os.environ.get(name, "").partition(",")[0].strip()  # OpenMP takes a list
        if value.isdecimal() and int(value) > 0:
            return name, int(value)
    return None


def thread_share(team: Team) -> int:
    """BLAS threads for this process, where the user has not chosen. Collective.

    It is one, unless SLURM has granted more cores. Threads wait for each other in every product,
    so any other work on their cores makes them many times slower than one.
    """
    mine = my_cores()
    rivals = sum(1 for cores in neighbours(team) if cores & mine)
    # The rest of a sub-communicator's world runs on these cores too.
    for name in ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE"):
        if os.environ.get(name, "").isdigit() and len(mine) == os.cpu_count():
            rivals = max(rivals, int(os.environ[name]))
    granted = os.environ.get("SLURM_CPUS_PER_TASK", "")
    return max(1, min(len(mine) // rivals, int(granted) if granted.isdigit() else 1))


@contextmanager
def capped_threads(team: Team) -> Iterator[None]:
    """Cap each BLAS to the user's choice for it, or else to `thread_share`. Collective on entry.

    A lower limit stays. The user's choice is applied too, as a library misses a variable that
    was set after it had been loaded.
    """
    share, pools = thread_share(team), ThreadpoolController().select(user_api="blas")
    with ExitStack() as stack:
        for pool in pools.info():
            # The wheels of NumPy and SciPy bring a BLAS each. The idle threads of one spin on the
            # cores that the other needs, which costs a factor of ten, so only NumPy's gets a share.
            limit = 1 if Path(pool["filepath"]).parent.name == "scipy.libs" else share
            if chosen := chosen_threads(pool["internal_api"]):
                limit = chosen[1]
            limit = min(limit, pool["num_threads"] or limit)
            stack.enter_context(pools.select(filepath=pool["filepath"]).limit(limits=limit))
        yield


def blas_threads() -> int:
    pools = [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]
    return int(max(pools, default=1))


def keep_freed_memory() -> None:
    """Stop the allocator from returning each tile's arrays to the system, only to fault them in.

    glibc keeps twice the largest block of under 32 MiB that it has seen freed. This block is
    never touched, so it costs nothing, and no setting of the user's is overridden.
    """
    np.empty(31 << 17)
