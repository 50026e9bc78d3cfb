"""`solve`, the function that starts a run from Python.

A collective function must be called by all MPI processes; a local one sends no message.
"""

import logging
import os
import warnings
from dataclasses import replace
from typing import Any

from ..base.errors import bad
from ..base.parallel import launch
from ..base.parallel.team import Team
from ..integrators.method import DEFAULT_SHADOWS
from ..models.model import Model
from ..models.sde import SDE
from .loop import run
from .result import Result, Stopped
from .settings import Settings, resolve_output, resolve_settings

# Advice is logged only if the steps took more seconds than this; a short run is not worth tuning.
_LONG_RUN_SECONDS = 10.0


def solve(
    sde: SDE,
    *,
    end: float,
    step: float,
    start: float | None = None,
    particles: int | None = None,
    seed: int | None = None,
    formulation: str = "gramian",
    tolerance: float | None = None,
    rank: int | None = None,
    max_rank: int | None = None,
    scheme: str | None = None,
    linear: str = "auto",
    linear_solver: str = "auto",
    evaluation: str = "auto",
    shadows: int = DEFAULT_SHADOWS,
    substeps: int = 1,
    order: int = 1,
    output: str | os.PathLike[str] | None = None,
    every: int | None = None,
    times: Any = None,
    observe: Any = None,
    interval: float | str | None = None,
    keep_particles: int | None = None,
    resume: bool = False,
    overwrite: bool = False,
    wall_time: float | str | None = None,
    progress: bool = False,
    comm: Any = None,
) -> Result:
    """Integrate an ensemble of the SDE from `start` to `end`. Collective over `comm`.

    The keywords are the keys of a case file and the flags of `dlra run`; `output` is
    `output.directory`, and without it nothing is stored. `comm` defaults to MPI.COMM_WORLD. `start`
    defaults to 0, or, if the SDE starts from the state of an earlier run, to that state's time.

    Raises InputError for bad input, RunError if the run cannot go on, and Stopped if a stored run
    stops early. An error that only some processes meet is printed, and aborts the whole job.
    """
    comm = checked_communicator(comm)

    def resolve() -> tuple[Model, Settings]:
        """Validate the arguments, and build the model and the settings from them. Local."""
        if not isinstance(sde, SDE):
            raise bad("sde", sde, "give an SDE")
        method: dict[str, Any] = {"formulation": formulation, "scheme": scheme, "linear": linear}
        ranks = {"tolerance": tolerance, "rank": rank, "max_rank": max_rank}
        method |= {**ranks, "evaluation": evaluation, "shadows": shadows, "order": order}
        method["linear_solver"], model = linear_solver, Model.of(sde)
        settings = resolve_settings(
            model, end, step, particles, seed, method, substeps, start, observe
        )
        stored = resolve_output(
            output,
            every=every,
            times=times,
            interval=interval,
            keep_particles=keep_particles,
            resume=resume,
            overwrite=overwrite,
            wall_time=wall_time,
        )
        return model, replace(settings, output=stored)

    # A duplicate of the communicator keeps the run's messages apart from the caller's.
    private = comm.Dup()
    try:
        result = run(private, *Team(private).each(resolve), warn, progress)
    finally:
        # Freeing is collective. That is safe, as an error that gets here is raised on all
        # processes.
        private.Free()
    # The duplicate is freed, so the statistics of the result use the caller's communicator.
    result = replace(result, _team=Team(comm))
    if comm.Get_rank() == 0 and result._index.summary["stepping"]["seconds"] > _LONG_RUN_SECONDS:
        for line in result._index.summary["advice"]:  # the script may never print the summary
            logging.getLogger("dlra_mpi").warning("dlra: advice: %s", line)
    if result._index.status == "stopped":
        raise Stopped(result)
    return result


def checked_communicator(comm: Any) -> Any:
    """Return the user's communicator, or MPI.COMM_WORLD for None."""
    comm = launch.world() if comm is None else comm
    if not isinstance(comm, launch.library().Intracomm) or not comm:
        raise bad("comm", comm, "give an mpi4py communicator that this process belongs to")
    return comm


def warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=2)
