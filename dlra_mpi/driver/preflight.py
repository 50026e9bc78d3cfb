"""Checks that come before any output is touched."""

import copy
from dataclasses import replace
from typing import Any

from ..base import machine
from ..base.errors import InputError, name_processes
from ..base.team import Team
from ..integrators.choice import can_sample
from ..integrators.method import DEFAULT_SHADOWS, Method
from ..models.drift import Pointwise, Stencil
from ..models.inspection import (
    USE_FIELDS,
    Fingerprint,
    changed_parts,
    check_functions,
    fingerprint,
    is_entrywise,
    late_fingerprint,
    needs_all_rows,
    trial_states,
)
from ..models.sde import SDE
from ..storage.index import Index
from .estimate import memory_per_process
from .settings import Settings

_LEAST_RANK = 8  # that an adaptive run is taken to reach, when judging its memory
_FIXED = ("ensemble.seed", "ensemble.particles", "time.step", "time.substeps")


def check_memory(team: Team, sde: SDE, settings: Settings) -> float:
    """Refuse a run that does not fit, and return the bytes to spare on each process. Collective."""
    rank = settings.method.rank or min(_LEAST_RANK, settings.method.rank_limit)
    sharing = len(machine.neighbours(team))
    size = memory_per_process(sde, settings, rank, team.size) * sharing
    what = f"particles = {settings.particles}: with {sde.dimension} unknowns the run"
    fix = "use more nodes or fewer particles" + ", or a low rank" * settings.method.full_order
    fix += ", or fewer shadows" * (settings.method.shadows > DEFAULT_SHADOWS)
    team.each(machine.require_memory, what, size, fix)
    return (machine.memory() - size) / sharing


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
        found = fingerprint(sde, X, (0.0, settings.step))
        return found | {name: {"text": text, "sums": []} for name, text in settings.inputs.items()}

    mine = team.each(examine)
    case = settings.as_case(sde)
    leaders, leaders_case = team.agree((mine, case))
    differences = team.collect(changed_parts(leaders, mine) + _changed_keys(leaders_case, case))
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


def as_stored(settings: Settings, stored: Index) -> Settings:
    """A run that is resumed keeps its evaluation, where the choice is left to us. Local."""
    if settings.method.evaluation != "auto":
        return settings
    method = replace(settings.method, evaluation=stored.case["method"]["evaluation"])
    return replace(settings, method=method)


def _flat(case: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in case.items():
        flat |= (
            _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
        )
    return flat


def _changed_keys(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    before, after = _flat(old), _flat(new)
    return [
        key for key in sorted(before.keys() | after.keys()) if before.get(key) != after.get(key)
    ]


def require_same_run(stored: Index, case: dict[str, Any], model: Fingerprint) -> None:
    """Refuse to resume with anything changed that the stored part of the run rests on. Local."""
    after = _flat(case)
    # Format 1 had no substeps. Only the snapshot knows whether there are shadows to keep.
    before = {"time.substeps": 1} | _flat(stored.case) | {"method.shadows": after["method.shadows"]}
    changes = [
        f"{key} was {before.get(key, 'not set')!r} and is now {after.get(key, 'not set')!r}"
        for key in _changed_keys(before, after)
        if key in _FIXED or key.startswith(("method.", "model.parameters.", "model.builtin"))
    ]
    _refuse(changes, changed_parts(stored.fingerprint, model))


def late_print(sde: SDE, settings: Settings, time: float) -> Fingerprint:
    """What a snapshot at this time records of the model's functions. Local."""
    return late_fingerprint(sde, trial_states(sde, settings.particles), time) if time else {}


def require_same_past(sde: SDE, settings: Settings, time: float, stored: Fingerprint) -> None:
    """Local."""
    _refuse([], changed_parts(stored, late_print(sde, settings, time)))


def require_same_shadows(stored: int, settings: Settings) -> None:
    """A run that has none may take some on. Local."""
    if stored not in (0, settings.method.shadows):
        _refuse([f"method.shadows was {stored} and is now {settings.method.shadows}"], [])


def _refuse(changes: list[str], parts: list[str]) -> None:
    changes = changes + [f"the model's {part} changed" for part in parts]
    if changes:
        raise InputError(
            f"cannot resume: {'; '.join(changes)}. Only time.end and [output] may change. Restore "
            "the rest, or start a new run in another folder"
        )
