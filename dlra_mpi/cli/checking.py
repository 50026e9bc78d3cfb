"""`dlra check`: validate a case, and estimate its memory, disk and time. It writes nothing."""

import math
import shutil
from argparse import Namespace
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ..base import checks
from ..base.errors import NotFiniteError, RunError
from ..base.memory import memory, memory_text, size_text
from ..base.parallel.machine import capped_threads
from ..base.parallel.team import Team
from ..driver.estimating.settings import Question
from ..driver.preflight import check_folders, check_memory, check_model, check_structure
from ..driver.resources import memory_per_process, particles_size, snapshot_size
from ..driver.schedule import Schedule
from ..driver.settings import Settings
from ..driver.summary import aligned, describe_method, describe_size, speed_up_text
from ..driver.trial import Trial, try_run
from ..driver.verdict import speed_advice
from ..estimation.problem import Problem
from ..estimation.worker import Worker
from ..models.model import Model
from ..storage import layout
from .case import case_names, load_model, read_case, run_output, run_settings
from .case_estimate import estimate_output, question_of
from .console import say, warn


def check(options: Namespace, comm: Any) -> int:
    """Run `dlra check` and return its exit status. Collective: all MPI processes must call it."""
    team = Team(comm)
    tell = partial(warn, team)
    given = options.processes
    processes = team.size if given is None else checks.integer("--processes", given)
    path, directory = options.case, options.output
    case = team.each(read_case, path, options.set)
    loaded, head = team.each(load_model, path, case, tell), {"case": f"{path} is valid"}
    if "estimate" in case:
        question = team.each(lambda: question_of(loaded, estimate_output(path, case, directory)))
        head["estimate"] = _check_estimate(team, loaded.model, question)
        if "particles" not in case["ensemble"]:
            say(team, aligned(head | {"run": "not checked, as ensemble.particles is not given"}))
            return 0
    model = loaded.model
    settings = team.each(lambda: run_settings(loaded, run_output(path, case, directory)))
    with case_names(), np.errstate(over="ignore", invalid="ignore"):
        if given is None:  # with --processes the estimate is for another job, so do not refuse
            check_memory(team, model, settings)
        team.decide(check_folders, model, settings)
        assert settings.output is not None
        schedule = Schedule.fresh(settings.start, settings.end, settings.step)
        chosen = schedule.steps_at(settings.output.times)
        check_model(team, model, settings)
        method, advice = team.decide(check_structure, model, settings)
        trial = team.decide(_trial, model, replace(settings, method=method))
    if warning := settings.method.formulation.warning:
        tell(warning)
    lines, disk = _estimates(model, settings, trial, processes, schedule.steps, chosen)
    if trial.full_order is not None:
        full_order = trial.full_order * math.ceil(settings.particles / processes)
        speed_up = full_order / trial.cost.seconds(processes)
        lines["speed-up"] = f"about {speed_up_text(speed_up, 'in the steps')}"
        advice += speed_advice(speed_up)
    if trial.solver:
        lines["solver"] = trial.solver
    if advice:
        lines["advice"] = "\n".join(advice)
    say(team, aligned(head | lines))

    folder = settings.output.directory.absolute()
    if layout.holds_run(folder):
        tell(f"{folder} holds a run, so `dlra run` needs --resume or --overwrite")
    nearest = next(place for place in (folder, *folder.parents) if place.exists())
    free = shutil.disk_usage(nearest).free
    if disk > free:
        tell(f"only {size_text(free)} are free: raise output.every, or set output.keep_particles")
    if memory_per_process(model, settings, trial.rank, processes) > memory():
        tell(f"one process needs more memory than it has here: {memory_text()}")
    return 0


def _check_estimate(team: Team, model: Model, question: Question) -> str:
    """Try the model and the quantities on a few particles, and describe them. Collective."""
    run = question.run
    with case_names(), capped_threads(team), np.errstate(over="ignore", invalid="ignore"):
        spare = check_memory(team, model, run)
        check_model(team, model, run)
        problem = Problem(team, model, run.method, question.grid(), run.seed or 0, spare)
        worker = Worker(problem, question.quantities)
    names = (q.name + (f" ({q.size:,} entries)" if q.shape else "") for q in worker.quantities)
    why = f"\nin full order only, as {worker.obstacle}" if worker.obstacle else ""
    return f"of {', '.join(names)}, at order {run.method.order}{why}"


def _trial(model: Model, settings: Settings) -> Trial:
    """Run a few particles on one process and one thread, to estimate the rank and a step's cost."""
    try:
        with threadpool_limits(1):
            return try_run(model, settings, memory())
    except NotFiniteError:
        raise RunError(
            "a trial with few particles met a non-finite value. The model returned it, or the "
            "step is unstable: shorten time.step"
        ) from None


def _estimates(
    model: Model, settings: Settings, trial: Trial, processes: int, steps: int, chosen: set[int]
) -> tuple[dict[str, str], int]:
    """Return the lines of the report, by label, and the estimated disk use in bytes.

    `steps` is the number of time steps, and `chosen` holds the steps at which `output.times` asks
    for a snapshot.
    """
    assert settings.output is not None
    output = settings.output
    seconds = steps * trial.cost.seconds(processes)
    every = output.every or steps
    planned = math.ceil(steps / every) + sum(step % every > 0 and step < steps for step in chosen)
    count = 1 + max(planned, math.ceil(seconds / output.interval))
    size = snapshot_size(model, settings, trial.rank)
    particles = particles_size(model, settings, trial.rank)
    # With `output.keep_particles`, the older snapshots lose their particles. That happens only
    # after a new one is written, so at the peak one more snapshot has them.
    disk = count * size - max(0, count - (output.keep_particles or count) - 1) * particles
    rank = f"{trial.rank}"
    if settings.method.tolerance is not None:
        rank = (
            f"about {rank}" if trial.settled else f"{rank} after {trial.steps} steps, and may grow"
        )
    peak = memory_per_process(model, settings, trial.rank, processes)
    where = f"{processes} process{'es' * (processes > 1)}"
    return {
        "size": f"{describe_size(settings.as_case(model))}, {steps:,} steps",
        "method": describe_method(settings.as_case(model)["method"]),
        "rank": rank,
        "memory": f"about {size_text(peak)} a process, on {where}",
        "disk": f"about {size_text(disk)}, in {count} snapshots",
        "time": f"about {_duration(seconds)} on {where} of one core, from a trial step here",
    }, disk


def _duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds:.2g} s" if seconds < 10 else f"{seconds:.0f} s"
