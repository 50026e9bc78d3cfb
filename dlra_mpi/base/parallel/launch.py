"""Start MPI, and notice a launcher that does not belong to the library."""

import os
import time
from typing import Any

from ..errors import InputError

# SLURM_NTASKS is no sign of a launch: it is set in the batch script too.
_SLURM_SIZE = "SLURM_STEP_NUM_TASKS"
_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", _SLURM_SIZE)
_INDICES = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK", "SLURM_PROCID")


def launched() -> tuple[str, int] | None:
    """The launcher's variable and its count, if it started several processes."""
    for name in _SIZES:
        value = os.environ.get(name, "")
        if value.isdigit():
            # The innermost launcher counts: mpiexec in a job starts its helpers with srun.
            return (name, int(value)) if int(value) > 1 else None
    return None


def speaks() -> bool:
    """Whether this is the launcher's first process, for messages that come before MPI is up."""
    if launched() is None:
        return True
    return next((os.environ[name] for name in _INDICES if name in os.environ), "0") == "0"


def let_the_first_speak() -> None:
    """Wait before a failing exit, at which the launcher may kill the process with the message."""
    if not speaks():
        time.sleep(2)


def library() -> Any:
    """The module mpi4py.MPI. Importing it starts MPI."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as error:
        raise InputError(
            f"no MPI library could be loaded ({str(error).splitlines()[0]}). On a workstation "
            "run `pip install mpich`; on a cluster load the site's MPI first, for example with "
            "`module load openmpi`"
        ) from None
    return MPI


def library_name() -> str:
    return " ".join(library().Get_library_version().strip("\0").splitlines()[0].split())[:60]


def world() -> Any:
    """MPI's world, checked against what the launcher started."""
    comm = library().COMM_WORLD
    sign = launched()
    if sign is not None and comm.Get_size() == 1:
        raise InputError(
            f"the launcher started {sign[1]} processes ({sign[0]}={sign[1]}), but each is alone "
            f"in its MPI world, so the launcher does not match the library ({library_name()}). "
            "Use the mpiexec that came with that library, or give srun its protocol, by the flag "
            "or by SLURM_MPI_TYPE: --mpi=pmi2 for MPICH, --mpi=pmix for Open MPI. In the shell "
            "of a job, put srun or mpiexec before the command"
        )
    return comm


def _in_mpi_launch() -> bool:
    """Whether other processes were started with this one, for this very command.

    A job's shell has the variables of its step too, and MPI would wait there for the other tasks.
    """
    task = os.environ.get("SLURM_TASK_PID")
    if task == str(os.getppid()) and os.isatty(0):
        return False
    sign = launched()
    by_mpi = "PMIX_RANK" in os.environ or (sign is not None and sign[0] != _SLURM_SIZE)
    return by_mpi or (sign is not None and task == str(os.getpid()))


def is_spare() -> bool:
    """Whether another process does the work of a command that needs only one."""
    return _in_mpi_launch() and not speaks()


def world_if_launched() -> Any:
    """The world under a launcher, else None: reading a run alone needs no MPI library."""
    return world() if _in_mpi_launch() else None
