"""This process's share of its node: its cores and BLAS threads."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import scipy.linalg  # noqa: F401  (its BLAS must be loaded before it can be capped)
from threadpoolctl import ThreadpoolController, threadpool_info

from .team import Team

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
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


def thread_share(team: Team) -> int | None:
    """BLAS threads for this process, or None where the user chose. Collective.

    It is one, unless SLURM has granted more cores. Threads wait for each other in every product,
    so any other work on their cores makes them many times slower than one.
    """
    mine = my_cores()
    rivals = sum(1 for cores in neighbours(team) if cores & mine)
    if any(os.environ.get(name) for name in THREAD_VARIABLES):
        return None
    # The rest of a sub-communicator's world runs on these cores too.
    for name in ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE"):
        if os.environ.get(name, "").isdigit() and len(mine) == os.cpu_count():
            rivals = max(rivals, int(os.environ[name]))
    granted = os.environ.get("SLURM_CPUS_PER_TASK", "")
    return max(1, min(len(mine) // rivals, int(granted) if granted.isdigit() else 1))


@contextmanager
def capped_threads(team: Team) -> Iterator[None]:
    """Cap BLAS to `thread_share`; a lower limit stays. Collective on entry."""
    limit = thread_share(team)
    if limit is None:
        yield
        return
    pools = ThreadpoolController().select(user_api="blas")
    # The wheels of NumPy and SciPy bring a BLAS each. The idle threads of one spin on the cores
    # that the other needs, which costs a factor of ten, so only NumPy's keeps its threads.
    paths = [pool["filepath"] for pool in pools.info()]
    second = [path for path in paths if Path(path).parent.name == "scipy.libs"]
    with (
        pools.limit(limits=min(limit, blas_threads())),
        pools.select(filepath=second).limit(limits=1),
    ):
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
