"""Start MPI, and detect a launcher (mpiexec or srun) that does not match the MPI library.

Before MPI has started, a process learns about its launch from environment variables.
"""

import os
import time
from typing import Any

from ..errors import InputError

# The variables in which launchers give the number of processes, and the index of each.
# SLURM_NTASKS is left out: it is set in the batch script too, so it does not indicate a launch.
_SLURM_SIZE = "SLURM_STEP_NUM_TASKS"
_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", _SLURM_SIZE)
_INDEX_VARIABLES = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK", "SLURM_PROCID")


def launched() -> tuple[str, int] | None:
    """Return the launcher's variable for the process count and its value, if that exceeds 1."""
    for name in _SIZE_VARIABLES:
        value = os.environ.get(name, "")
        if value.isdigit():
            # The first match is the innermost launcher. Inside a SLURM job, mpiexec starts its
            # own daemons with srun, so SLURM's variable may count those instead.
            return (name, int(value)) if int(value) > 1 else None
    return None


def speaks() -> bool:
    """Whether this process should print messages before MPI has started: it is rank 0, or alone."""
    if launched() is None:
        return True
    return next((os.environ[name] for name in _INDEX_VARIABLES if name in os.environ), "0") == "0"


def let_the_first_speak() -> None:
    """Delay a failing exit on every process but rank 0, so that rank 0 can print the error.

    The launcher may kill all processes as soon as one of them exits with a failure.
    """
    if not speaks():
        time.sleep(2)


def library() -> Any:
    """Import and return the module mpi4py.MPI, which starts MPI."""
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
    """Return COMM_WORLD. Raises if several processes were launched, but each is alone in it."""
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
    """Whether a launcher started this very command on several processes.

    The interactive shell of a SLURM job also has the variables of its job step. A command typed
    there runs alone, and starting MPI in it would wait for the step's other tasks.
    """
    task = os.environ.get("SLURM_TASK_PID")  # the process that srun itself started
    if task == str(os.getppid()) and os.isatty(0):
        return False
    sign = launched()
    by_mpi = "PMIX_RANK" in os.environ or (sign is not None and sign[0] != _SLURM_SIZE)
    return by_mpi or (sign is not None and task == str(os.getpid()))


def is_spare() -> bool:
    """Whether this process may skip a serial command, because rank 0 of the same launch runs it."""
    return _in_mpi_launch() and not speaks()


def world_if_launched() -> Any:
    """Return COMM_WORLD under a launcher, and otherwise None.

    This lets a single process read a stored run without an MPI library.
    """
    return world() if _in_mpi_launch() else None
