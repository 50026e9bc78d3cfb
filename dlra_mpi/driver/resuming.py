"""What must be the same for a run to be resumed. All local."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..base.errors import InputError
from ..base.keyed import stream_mark
from ..base.parallel.launch import library_name
from ..models.fingerprint import (
    OBSERVED,
    Fingerprint,
    Leeway,
    changed_parts,
    drawn_parts,
    late_fingerprint,
    single_sums,
)
from ..models.inspection import trial_states
from ..models.model import Model
from ..storage.index import Index, versions
from .settings import Settings

_FIXED = (
    "ensemble.seed",
    "ensemble.particles",
    "time.step",
    "time.substeps",
    "time.start",
    "initial.earlier.legs",
)
# All solvers give the same steps, and damping only mends them.
_FREE = ("method.shadows", "method.linear_solver", "method.damps")
# Older runs do not record these.
_ONCE_FIXED = {"time.substeps": 1, "method.order": 1, "time.start": 0.0}
_FIRST_STREAM = "f8b2240a"  # that of NumPy 2.0 to 2.4, for runs that record none
_OTHER_ROUND_OFF = 1e-6  # of another LAPACK, as in the factor of a nearly singular covariance


def environment() -> dict[str, str]:
    """What a run records of its libraries."""
    return versions() | {"mpi": library_name(), "random_numbers": stream_mark()}


def as_stored(settings: Settings, stored: Index) -> Settings:
    """The settings of a run that is resumed, with the choices that were made when it began."""
    for name in ("start", "step"):
        # Older releases took a number in single precision bit for bit, as in 0.0099999998.
        then = stored.case["time"].get(name, 0.0)
        if abs(then) < 1e38 and np.float32(getattr(settings, name)).item() == then:
            settings = replace(settings, **{name: then})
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


def changed_keys(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    before, after = _flat(old), _flat(new)
    return [
        key for key in sorted(before.keys() | after.keys()) if before.get(key) != after.get(key)
    ]


def require_same_run(model: Model, stored: Index, case: dict[str, Any], prints: Fingerprint) -> str:
    """Refuse a change to what the stored part rests on. Returns a warning, if there is doubt."""
    after = _flat(case)
    # Only the snapshot knows whether there are shadows to keep.
    before = _ONCE_FIXED | _flat(stored.case) | {key: after[key] for key in _FREE}
    changes = [
        f"{key} was {before.get(key, 'not set')!r} and is now {after.get(key, 'not set')!r}"
        for key in changed_keys(before, after)
        if key in _FIXED or key.startswith(("method.", "model.parameters.", "model.builtin"))
    ]
    # Older runs record the calculus as it was typed, and took every other spelling for Itô's.
    then = "stratonovich" if stored.fingerprint["calculus"]["text"] == "stratonovich" else "ito"
    if then != model.calculus:
        changes.append(f"the model's calculus changed: the run took it as {then!r}")
    old = stored.fingerprint | {"calculus": prints["calculus"]}
    return _compare(model, old, prints, stored.versions, changes)


def late_print(model: Model, settings: Settings, time: float) -> Fingerprint:
    """What a snapshot at this time records of the model's functions."""
    if time == settings.start:
        return {}
    return late_fingerprint(model, trial_states(model), settings.start, time)


def require_same_past(
    model: Model, settings: Settings, time: float, stored: Fingerprint, then: dict[str, str]
) -> str:
    """As `require_same_run`, for a snapshot that the libraries `then` wrote."""
    return _compare(model, stored, late_print(model, settings, time), then, [])


def require_same_shadows(stored: int, settings: Settings) -> None:
    """A run that has none may take some on."""
    if stored not in (0, settings.method.shadows):
        raise _refusal([f"method.shadows was {stored} and is now {settings.method.shadows}"])


def _compare(
    model: Model, old: Fingerprint, new: Fingerprint, then: dict[str, str], changes: list[str]
) -> str:
    now = versions()
    others = [
        name for name in ("python", "numpy", "scipy") if then.get(name, now[name]) != now[name]
    ]
    moves = ", ".join(f"{name} was {then[name]} and is now {now[name]}" for name in others)
    redrawn = then.get("random_numbers", _FIRST_STREAM) != stream_mark()
    leeway = Leeway(
        _OTHER_ROUND_OFF if {"numpy", "scipy"} & set(others) else Leeway.round_off,
        other_python="python" in others,
        redrawn=drawn_parts(model) if redrawn else None,
        single=single_sums(model),
    )
    parts = [
        "the model's " * (part != OBSERVED) + f"{part} changed"
        for part in changed_parts(old, new, leeway)
    ]
    if changes or parts:
        libraries = f". If you did not change it, the libraries did ({moves}): resume with the old"
        raise _refusal(changes + parts, libraries if parts and others else "")
    if redrawn:
        return (
            f"this NumPy draws other random numbers than the run was stored with"
            f"{f' ({moves})' * bool(moves)}. The run stays a fair sample, but leaves the paths of "
            "an unbroken one, and its model could be compared only in part"
        )
    if doubted := changed_parts(old, new, Leeway(single=leeway.single)):
        return (
            f"{moves}, so the model's {' and '.join(doubted)} could not be compared exactly. The "
            "run goes on, as the values agree"
        )
    return ""


def _refusal(changes: list[str], more: str = "") -> InputError:
    return InputError(
        f"cannot resume: {'; '.join(changes)}. Only time.end, method.linear_solver and [output] "
        "without observe may change. Restore the rest, or start a new run in another folder, which "
        f"can go on from this one (initial.run){more}"
    )
