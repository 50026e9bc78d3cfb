"""`solve`, the function that starts a run from Python.

A collective function must be called by all MPI processes; a local one sends no message.
"""

import logging
import os
import sys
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
    """Integrate an ensemble of particles of the SDE in low rank. Collective over `comm`.

    A particle is one sample path. The d×M matrix of all particles is kept as X = UᵀY, with k rows
    in U and in Y, and by default the rank k adapts to `tolerance`. Errors are relative to the
    spread, the square root of the sum of all unknowns' variances. For an expectation to a named
    accuracy, `estimate` is usually much quicker.

    Parameters
    ----------
    sde : SDE
        The model and its initial state.
    end : float
        The final time.
    step : float
        The time step. A shorter last step ends exactly at `end`. The model is evaluated once in
        a step, so a pulse that is shorter than a step may be missed.
    start : float, optional
        The first time. The default is 0, or the time of the earlier run that the SDE starts from.
    particles : int, optional
        The number M of particles. It is required, unless the SDE's initial state or parameters
        fix it. The standard error of a mean falls like 1/√M.
    seed : int, optional
        The same seed gives the same Brownian paths, on any number of processes. By default one
        is drawn, and kept as ``result.seed``.
    formulation : str, default "gramian"
        The equation by which the basis U moves. "full-order" integrates every particle with all
        its unknowns, and so gives a reference. "three-term" keeps the mean apart from the factors.
        "do", "mean-covariance", "stratonovich", "stratonovich-particles" and
        "stratonovich-printed" are those of the paper, and need a fixed `rank`.
    tolerance : float, default 1e-2
        The root mean square error that low rank may cause in a particle, over the spread. It is
        a target and not a bound: the run measures the error, and warns if it is larger.
    rank : int, optional
        A fixed rank, in place of `tolerance` and `max_rank`.
    max_rank : int, default 512
        The limit of an adaptive rank.
    scheme : str, optional
        How a step updates the basis: "augmented", "staggered", "splitting", "forward" or "heun".
        The default is "augmented", or "staggered" for a fixed rank at order 1.
    linear : str, default "auto"
        The time rule for the SDE's linear part. "auto" is the trapezoidal rule, with a few damped
        steps where stiff modes would oscillate. The others are "trapezoidal", "implicit-euler",
        "exponential" and "explicit".
    linear_solver : {"auto", "direct", "iterative"}, default "auto"
        How the implicit rules solve their systems. "auto" takes the SDE's own `solver`, or else a
        factorisation, unless that would be too large.
    evaluation : {"auto", "exact", "sampled"}, default "auto"
        "exact" evaluates the model at all unknowns of all particles. "sampled" evaluates a small
        part of them, fits the rest and tests the fit. "auto" takes the quicker one in each step.
    shadows : int, default 16
        The number of particles that also run in full order, to measure the errors and to steer
        the rank. With 0 nothing is measured.
    substeps : int, default 1
        Split every step into so many, on the same Brownian paths. Comparing two such runs shows
        the error of the time step without sampling noise.
    order : {1, 2}, default 1
        The weak order in time. Order 2 has a much smaller bias at little more cost, but needs
        noises that commute, as additive ones do.
    output : path, optional
        The folder in which the run is stored. Without it nothing is stored, and the keywords
        from `every` to `wall_time` cannot be used, except for `observe`.
    every : int, optional
        The number of steps between snapshots. The first and the last state always get one.
    times : float or list of float, optional
        More times that get a snapshot. Each must be the end of a step.
    observe : list, matrix or dict, optional
        Linear outputs to follow at every step, with each particle's minimum, maximum and average
        over time: unknowns, as in ``[5, "v[3]"]``, or an r×d matrix C for the outputs C X. A
        dictionary names them, as in ``{"probe": 5, "total": weights}``.
    interval : float or str, default "30m"
        The most wall-clock time between snapshots, in seconds or as "90m" or "1:30:00".
    keep_particles : int, optional
        Only so many of the newest snapshots keep their particles, to save disk space. Older ones
        keep the mean, the variance and the basis. By default all keep them.
    resume : bool, default False
        Go on from the newest snapshot in `output`, or start the run if there is none.
    overwrite : bool, default False
        Replace the run in `output`. Without this or `resume`, an existing run is an error.
    wall_time : float or str, optional
        Write a snapshot and stop before this much wall-clock time is up.
    progress : bool, default False
        Show a progress bar, and say so when the first run on a machine compiles its inner loops.
    comm : mpi4py communicator, optional
        The processes that share the particles. The default is MPI.COMM_WORLD.

    Returns
    -------
    Result
        The final state, with its statistics and measured errors. Print it for a summary.

    Raises
    ------
    InputError
        If the model or a setting is wrong. No output has been changed.
    RunError
        If the run cannot go on, as after a non-finite value or on a full disk.
    Stopped
        If a signal or `wall_time` stops a stored run early.

    Warns
    -----
    RuntimeWarning
        If the result is less accurate than was asked.

    Notes
    -----
    An error that only some MPI processes meet cannot be caught. It is printed, and the job is
    aborted, since the other processes would wait for ever.

    Examples
    --------
    >>> import numpy as np, dlra_mpi as dlra
    >>> x = np.linspace(0, 1, 200)
    >>> noise = dlra.AdditiveNoise(0.1 * np.sin(np.pi * np.outer(x, [1, 2])))
    >>> sde = dlra.SDE(200, drift=lambda t, X: X - X**3, noise=noise, initial=0.5)
    >>> result = dlra.solve(sde, end=1, step=0.1, particles=1000, order=2, seed=1)
    >>> result.mean.shape, result.error < 1e-2
    ((200,), True)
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
    """Give a RuntimeWarning that points at the user's line, the first outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("dlra_mpi."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)
