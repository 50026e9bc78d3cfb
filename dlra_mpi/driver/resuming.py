"""Check that a stored run is resumed with the same model and settings.

The settings are compared as cases, which are dictionaries {section: {key: value}}. The model is
compared by its fingerprint: a few hashes and random projections of its matrices and functions. A
shadow is a particle that is also integrated in full order, to measure the error. Nothing here
communicates between MPI processes.
"""

from collections.abc import Callable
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
    course_fingerprint,
    drawn_parts,
    late_fingerprint,
    single_sums,
)
from ..models.inspection import trial_states
from ..models.model import Model
from ..storage.index import Index, versions
from .settings import Settings

# A resume must not change these keys, nor those of the method and of the model's parameters.
_FIXED_KEYS = (
    "ensemble.seed",
    "ensemble.particles",
    "time.step",
    "time.substeps",
    "time.start",
    "initial.earlier.legs",
)
# Keys of the method that are not compared. All linear solvers give the same steps, and damping only
# corrects steps in which stiff modes would oscillate. `require_same_shadows` checks the shadows.
_EXEMPT_KEYS = ("method.shadows", "method.linear_solver", "method.damps")
# Runs of earlier releases do not record these keys, and always had these values.
_OLD_DEFAULTS = {"time.substeps": 1, "method.order": 1, "time.start": 0.0}
# The `stream_mark`, a hash of some random numbers, of NumPy 2.0 to 2.4. It is assumed for runs that
# record none.
_DEFAULT_STREAM_MARK = "f8b2240a"
# The relative difference allowed between fingerprints if NumPy or SciPy has changed. Another LAPACK
# has other round-off, which is amplified in, say, the factor of a nearly singular covariance.
_OTHER_LAPACK_TOLERANCE = 1e-6
_WHAT_MAY_CHANGE = (
    "Only time.end, method.linear_solver and [output] without observe may change. Restore the "
    "rest, or start a new run in another folder, which can go on from this one (initial.run)"
)


def environment() -> dict[str, str]:
    """Return what a run records about its libraries: their versions and NumPy's random stream."""
    return versions() | {"mpi": library_name(), "random_numbers": stream_mark()}


def as_stored(settings: Settings, stored: Index) -> Settings:
    """Return the settings for a resume, with the choices made when the stored run began.

    These are the evaluation method, if it is "auto", and the stored start and step, if they are the
    given values rounded to single precision.
    """
    for name in ("start", "step"):
        # Earlier releases stored np.float32(0.01) as 0.0099999998, not as 0.01. The bound
        # 1e38 is about the largest number in single precision.
        then = stored.case["time"].get(name, 0.0)
        if abs(then) < 1e38 and np.float32(getattr(settings, name)).item() == then:
            settings = replace(settings, **{name: then})
    if settings.method.evaluation != "auto":
        return settings
    method = replace(settings.method, evaluation=stored.case["method"]["evaluation"])
    return replace(settings, method=method)


def _flat(case: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Flatten nested sections into one dictionary with dotted keys, such as "time.step"."""
    flat: dict[str, Any] = {}
    for key, value in case.items():
        flat |= (
            _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
        )
    return flat


def changed_keys(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """Return the dotted keys whose values differ between two cases."""
    before, after = _flat(old), _flat(new)
    return [
        key for key in sorted(before.keys() | after.keys()) if before.get(key) != after.get(key)
    ]


def changes_between(
    old: dict[str, Any], new: dict[str, Any], is_fixed: Callable[[str], bool]
) -> list[str]:
    """Describe each change between two cases in a dotted key that `is_fixed`."""
    before, after = _flat(old), _flat(new)
    return [
        f"{key} was {before.get(key, 'not set')!r} and is now {after.get(key, 'not set')!r}"
        for key in filter(is_fixed, changed_keys(before, after))
    ]


def require_same_run(model: Model, stored: Index, case: dict[str, Any], prints: Fingerprint) -> str:
    """Raise InputError if the new case or fingerprint (`prints`) conflicts with the stored run.

    Returns a warning if changed libraries prevent an exact comparison, and "" otherwise.
    """
    after = _flat(case)
    # The exempt keys take their new values, so that they never count as changed.
    before = _OLD_DEFAULTS | _flat(stored.case) | {key: after[key] for key in _EXEMPT_KEYS}
    prefixes = ("method.", "model.parameters.", "model.builtin")
    changes = changes_between(before, after, lambda k: k in _FIXED_KEYS or k.startswith(prefixes))
    # Earlier releases stored the calculus as typed, and took any text but "stratonovich" as Itô.
    then = "stratonovich" if stored.fingerprint["calculus"]["text"] == "stratonovich" else "ito"
    if then != model.calculus:
        changes.append(f"the model's calculus changed: the run took it as {then!r}")
    old = stored.fingerprint | {"calculus": prints["calculus"]}  # it was compared just above
    return compare_prints(model, old, prints, stored.versions, changes)


def late_print(model: Model, settings: Settings, time: float, suffix: str = "") -> Fingerprint:
    """Return the fingerprint of the user's functions at times between the start and `time`.

    A snapshot stores it, so that a resume detects a change in a term that acts only after the
    start. `suffix` keeps the names apart from those of the model's `fingerprint`.
    """
    if time == settings.start:
        return {}
    X, start = trial_states(model), settings.start
    late = {name + suffix: found for name, found in late_fingerprint(model, X, start, time).items()}
    return late | course_fingerprint(model, X, start, time, settings.step)


def require_same_past(
    model: Model, settings: Settings, time: float, stored: Fingerprint, then: dict[str, str]
) -> str:
    """Raise InputError if the model has changed at the times before the snapshot at `time`.

    `stored` is the snapshot's `late_print`, and `then` holds the versions of the libraries that
    wrote it. Returns a warning if those prevent an exact comparison, and "" otherwise.
    """
    return compare_prints(model, stored, late_print(model, settings, time), then, [])


def require_same_shadows(stored: int, settings: Settings) -> None:
    """Refuse a change in the number of shadows, unless the snapshot has none (`stored` is 0)."""
    if stored not in (0, settings.method.shadows):
        raise _refusal([f"method.shadows was {stored} and is now {settings.method.shadows}"])


def compare_prints(
    model: Model,
    old: Fingerprint,
    new: Fingerprint,
    then: dict[str, str],
    changes: list[str],
    fix: str = _WHAT_MAY_CHANGE,
) -> str:
    """Compare two fingerprints, allowing for changes of the libraries since the versions `then`.

    Raises InputError if they differ, or if `changes` lists differences that the caller has found;
    the message ends in `fix`. Returns a warning if the comparison could not be exact, or "".
    """
    now = versions()
    others = [
        name for name in ("python", "numpy", "scipy") if then.get(name, now[name]) != now[name]
    ]
    moves = ", ".join(f"{name} was {then[name]} and is now {now[name]}" for name in others)
    redrawn = then.get("random_numbers", _DEFAULT_STREAM_MARK) != stream_mark()
    leeway = Leeway(
        _OTHER_LAPACK_TOLERANCE if {"numpy", "scipy"} & set(others) else Leeway.round_off,
        other_python="python" in others,
        redrawn=drawn_parts(model) if redrawn else None,
        single=single_sums(model),
    )
    parts = [
        "the model's " * (not part.startswith((OBSERVED, "the "))) + f"{part} changed"
        for part in changed_parts(old, new, leeway)
    ]
    if changes or parts:
        libraries = f". If you did not change it, the libraries did ({moves}): resume with the old"
        raise _refusal(changes + parts, fix + libraries * bool(parts and others))
    if redrawn:
        return (
            f"this NumPy draws other random numbers than the run was stored with"
            f"{f' ({moves})' * bool(moves)}. The run stays a fair sample, but leaves the paths of "
            "an unbroken one, and its model could be compared only in part"
        )
    # Warn of the parts that agree only with the allowances for other library versions.
    if doubted := changed_parts(old, new, Leeway(single=leeway.single)):
        return (
            f"{moves}, so the model's {' and '.join(doubted)} could not be compared exactly. The "
            "run goes on, as the values agree"
        )
    return ""


def _refusal(changes: list[str], fix: str = _WHAT_MAY_CHANGE) -> InputError:
    return InputError(f"cannot resume: {'; '.join(changes)}. {fix}")
