"""`estimate`, the function that computes expectations to a named accuracy."""

import os
from collections.abc import Mapping
from typing import Any

from ...base.errors import bad
from ...base.parallel.team import Team
from ...models.model import Model
from ...models.sde import SDE
from ..api import checked_communicator, warn
from ..result import Stopped
from ..settings import resolve_output
from ..signals import StopRequest
from .answers import Answers
from .job import run
from .settings import Question, resolve_question


def estimate(
    sde: SDE,
    quantities: Mapping[str, Any],
    *,
    end: float,
    step: float,
    accuracy: float | Mapping[str, float] = 1e-2,
    absolute: float | Mapping[str, float] = 0.0,
    refine: bool = True,
    order: int | None = None,
    start: float | None = None,
    linear: str = "auto",
    linear_solver: str = "auto",
    seed: int | None = None,
    output: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    wall_time: float | str | None = None,
    progress: bool = False,
    comm: Any = None,
) -> Answers:
    """Estimate expectations of the SDE's solution to a named accuracy. Collective over `comm`.

    The rank, the step and the numbers of particles are chosen for you. Most particles are
    integrated in low rank, and a few in full order remove the bias of that.

    Parameters
    ----------
    sde : SDE
        The model. If it starts from given particles or an earlier run, these are drawn from.
    quantities : dict
        A name for each quantity, which is "mean" or "variance" (of every unknown at `end`), a
        function from the d×n final states of n particles to n numbers or an r×n array, or a `Path`.
    end : float
        The final time.
    step : float
        The longest time step. It must be stable, and resolve any pulse in the forcing.
    accuracy : float or dict, default 1e-2
        Each quantity is estimated until its total error √(‖error‖² + ‖bias‖²) is at most this
        share of ‖value‖. A dictionary gives it by name, and leaves the others at the default.
    absolute : float or dict, default 0
        A total error that is always small enough. A value near 0 needs it.
    refine : bool, default True
        Whether to halve the step until its bias is small. If not, the answer is that of `step`.
    order : {1, 2}, optional
        The weak order in time. The default is 2 if the noise and `linear` allow it.
    start : float, optional
        The first time. The default is 0, or the time of the earlier run that the SDE starts from.
    linear, linear_solver : str, default "auto"
        The rule for the linear part, and how its systems are solved, as in `solve`.
    seed : int, optional
        The same seed gives the same answers. The default is a random one.
    output : path, optional
        A folder in which the answers and the sums are kept up to date, as `estimate.h5`.
    resume : bool, default False
        Add to the estimate in `output`, perhaps for another accuracy.
    overwrite : bool, default False
        Replace the estimate in `output`.
    wall_time : float or str, optional
        Stop a stored estimate before this much time is up, in seconds or as "1:30:00".
    progress : bool, default False
        Whether to show a progress bar with the time left.
    comm : mpi4py communicator, optional
        The processes that share the work. The default is MPI.COMM_WORLD.

    Returns
    -------
    Answers
        For each name, the `value`, its standard `error`, and the estimated size of the step's
        `bias`. It also has `warnings` and `speed_up`, and prints as a table.

    Raises
    ------
    InputError
        For bad input, before the long work.
    RunError
        If a particle or a quantity becomes non-finite in full order.
    Stopped
        If a signal or the wall time stops a stored estimate. Its `result` has the answers so far.

    Examples
    --------
    >>> import dlra_mpi as dlra
    >>> sde = dlra.SDE(1, linear=[-1.0], noise=dlra.AdditiveNoise([1.0]), initial=1.0)
    >>> answers = dlra.estimate(sde, {"up": lambda X: X[0] > 0}, end=1, step=0.1, seed=1)
    >>> round(float(answers["up"].value), 1)
    0.7
    """
    comm, request = checked_communicator(comm), StopRequest()

    def resolve() -> tuple[Model, Question]:
        """Validate the arguments. Local."""
        if not isinstance(sde, SDE):
            raise bad("sde", sde, "give an SDE")
        model = Model.of(sde)
        stored = resolve_output(output, resume=resume, overwrite=overwrite, wall_time=wall_time)
        keywords: dict[str, Any] = {"end": end, "step": step, "start": start, "seed": seed}
        keywords |= {"accuracy": accuracy, "absolute": absolute, "refine": refine, "order": order}
        keywords |= {"linear": linear, "linear_solver": linear_solver}
        return model, resolve_question(model, quantities, stored, **keywords)

    private = comm.Dup()  # keeps these messages apart from the caller's
    try:
        last = run(private, *Team(private).each(resolve), warn, progress, request)
    finally:
        private.Free()
    assert last.answers is not None
    if last.stopped_by is not None:
        raise Stopped(last.answers)
    return last.answers
