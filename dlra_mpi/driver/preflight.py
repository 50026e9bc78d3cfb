"""Checks that come before any output is touched."""

import copy
from dataclasses import replace

from ..base import machine
from ..base.errors import InputError, name_processes
from ..base.memory import memory, require_memory
from ..base.team import Team
from ..integrators.choice import can_sample
from ..integrators.method import DEFAULT_SHADOWS, Method
from ..models.drift import Pointwise, Stencil
from ..models.fingerprint import Fingerprint, changed_parts, fingerprint
from ..models.inspection import (
    USE_FIELDS,
    check_functions,
    is_entrywise,
    needs_all_rows,
    trial_states,
)
from ..models.sde import SDE
from .estimate import memory_per_process
from .resuming import changed_keys
from .settings import Settings

_LEAST_RANK = 8  # that an adaptive run is taken to reach, when judging its memory


def check_memory(team: Team, sde: SDE, settings: Settings) -> float:
    """Refuse a run that does not fit, and return the bytes to spare on each process. Collective."""
    rank = settings.method.rank or min(_LEAST_RANK, settings.method.rank_limit)
    sharing = len(machine.neighbours(team))
    size = memory_per_process(sde, settings, rank, team.size) * sharing
    what = f"particles = {settings.particles}: with {sde.dimension} unknowns the run"
    fix = "use more nodes or fewer particles" + ", or a low rank" * settings.method.full_order
    fix += ", or fewer shadows" * (settings.method.shadows > DEFAULT_SHADOWS)
    team.each(require_memory, what, size, fix, sharing)
    return (memory(sharing) - size) / sharing


def check_model(team: Team, sde: SDE, settings: Settings) -> Fingerprint:
    """Try the model, see that all processes have the same, and return its print. Collective."""

    def examine() -> Fingerprint:
        _ = sde._mass_solver  # refuses a singular mass matrix
        try:
            X = trial_states(sde, settings.particles)
            check_functions(sde, X, settings.method.evaluation == "sampled")
        except (Exception, SystemExit) as error:
            if not isinstance(error, InputError):
                error.add_note(f"Process {team.index} was trying the model, before step 1.")
            raise
        return fingerprint(sde, X, (0.0, settings.step)) | settings.inputs

    mine = team.each(examine)
    case = settings.as_case(sde)
    leaders, leaders_case = team.agree((mine, case))
    differences = team.collect(changed_parts(leaders, mine) + changed_keys(leaders_case, case))
    if odd := [index for index, found in enumerate(differences) if found]:
        raise InputError(
            f"{name_processes(odd)} and process 0 differ in: {', '.join(differences[odd[0]])}. "
            "Every process must build the same model and settings; seed any random numbers in them"
        )
    return leaders


def check_structure(sde: SDE, settings: Settings) -> tuple[Method, list[str]]:
    """The method that this model allows, and advice on what would make it faster. Local."""
    method = settings.method
    if method.full_order or method.evaluation == "sampled":
        return method, []
    X, declared = trial_states(sde, settings.particles), copy.copy(sde)
    if sde.drift is not None and not isinstance(sde.drift, Stencil):
        declared.drift = Pointwise(sde.drift)
        if can_sample(declared, method.formulation) and is_entrywise(sde.drift, X):
            advice = (
                "the drift looks entrywise. If it is, Pointwise(f) allows sampled evaluation, "
                "which is far faster for many unknowns and particles"
            )
            return method, [advice + f". {USE_FIELDS}" * bool(needs_all_rows(declared, X))]
    elif can_sample(sde, method.formulation) and (what := needs_all_rows(sde, X)):
        advice = f"{what} does not work on some of the rows, so it cannot be sampled. {USE_FIELDS}"
        return replace(method, evaluation="exact"), [advice]
    return method, []
