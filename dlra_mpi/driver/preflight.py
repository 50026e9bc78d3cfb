"""Checks of a run's memory, model and folders, made before any output is changed.

A fingerprint is a few hashes and random projections of the model, by which models are compared. A
collective function must be called by all MPI processes; a local one sends no message.
"""

from dataclasses import replace
from typing import Any

from ..base.errors import InputError, name_processes
from ..base.memory import memory, require_memory
from ..base.parallel import machine
from ..base.parallel.team import Team
from ..integrators.method import DEFAULT_SHADOWS, Method
from ..integrators.paths import can_sample
from ..models.fingerprint import Fingerprint, changed_parts, fingerprint, outputs_print
from ..models.inspection import (
    USE_FIELDS,
    as_if_pointwise,
    check_functions,
    needs_all_rows,
    trial_states,
    unrecorded,
)
from ..models.model import Model
from .resources import memory_per_process
from .resuming import changed_keys
from .settings import Settings

# The rank for which the memory of an adaptive run is estimated, as its true rank is not yet known.
# A higher value would refuse more runs that fit.
_ASSUMED_ADAPTIVE_RANK = 8


def check_memory(team: Team, model: Model, settings: Settings) -> float:
    """Refuse a run that does not fit in memory, and return the free bytes per process.

    Collective.
    """
    rank = settings.method.rank or min(_ASSUMED_ADAPTIVE_RANK, settings.method.rank_limit)
    sharing = len(machine.neighbours(team))  # the number of processes on this node
    size = memory_per_process(model, settings, rank, team.size) * sharing
    what = f"particles = {settings.particles}: with {model.dimension} unknowns the run"
    fix = "use more nodes or fewer particles" + ", or a low rank" * settings.method.full_order
    fix += ", or fewer shadows" * (settings.method.shadows > DEFAULT_SHADOWS)
    fix += ", or observe fewer outputs" * (settings.outputs is not None)
    team.each(require_memory, what, size, fix, sharing)
    return (memory(sharing) - size) / sharing


def check_model(team: Team, model: Model, settings: Settings) -> Fingerprint:
    """Call the model's functions on a few states near the start, and return its fingerprint.

    The fingerprint also covers the observed outputs and the input files. Raises InputError if the
    processes differ in their model or settings. Collective.
    """

    def examine() -> Fingerprint:
        try:
            X = trial_states(model)
            check_functions(model, X, settings.start, settings.method.evaluation == "sampled")
        except (Exception, SystemExit) as error:
            if not isinstance(error, InputError):
                error.add_note(f"Process {team.index} was trying the model, before step 1.")
                if count := model.parameter_count:
                    error.add_note(f"For n particles, X is {model.dimension}×n and p is {count}×n.")
            raise
        times = (settings.start, settings.start + settings.step)
        return fingerprint(model, X, times) | outputs_print(settings.outputs) | settings.inputs

    return require_same_on_all(team, team.each(examine), settings.as_case(model))


def require_same_on_all(team: Team, mine: Fingerprint, case: dict[str, Any]) -> Fingerprint:
    """Return the root process's fingerprint, if all processes agree with it and with its case.

    Collective.
    """
    root_prints, root_case = team.decide(lambda: (mine, case))
    differences = team.collect(changed_parts(root_prints, mine) + changed_keys(root_case, case))
    if odd := [index for index, found in enumerate(differences) if found]:
        raise InputError(
            f"{name_processes(odd)} and process 0 differ in: {', '.join(differences[odd[0]])}. "
            "Every process must build the same model and settings; seed any random numbers in them"
        )
    return root_prints


def check_folders(model: Model, settings: Settings) -> None:
    """Refuse to write into the folder of the earlier run that this one continues. Local."""
    folder = model.initial.earlier.folder if model.initial.earlier else None
    if folder and settings.output and folder.resolve() == settings.output.directory.resolve():
        raise InputError(
            f"{folder} is both the output folder and the run to continue, which would be lost. "
            "Choose another output folder. To extend that run instead, leave its start as it was, "
            "raise its end and resume it"
        )


def check_structure(model: Model, settings: Settings) -> tuple[Method, list[str]]:
    """Return the method that this model allows, and advice on making the run faster. Local.

    Sampled evaluation calls the model's functions on a subset of the unknowns. If a function fails
    on a subset, or the terms of a plain drift cannot be found, the returned method evaluates
    exactly. `check_model` has refused that already if the user asked for "sampled".
    """
    method, t = settings.method, settings.start
    if method.full_order or method.evaluation == "sampled" or not can_sample(model, method):
        return method, []
    X, exact = trial_states(model), replace(method, evaluation="exact")
    if advice := unrecorded(model, X, t):
        if declared := as_if_pointwise(model, X, t):
            advice[-1] += ". It looks entrywise; if so, Pointwise(f) will do"
            advice[-1] += f". {USE_FIELDS}" * bool(needs_all_rows(declared, X, t))
        return exact, advice
    if what := needs_all_rows(model, X, t):
        return exact, [
            f"{what} does not work on some of the rows, so it cannot be sampled. {USE_FIELDS}"
        ]
    return method, []
