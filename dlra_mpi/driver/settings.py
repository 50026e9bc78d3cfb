"""The settings of a run: check what the user gave, and fill in the defaults.

Both `solve` and the case files of the command line use this module.
"""

import math
import os
import re
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..base import checks
from ..base.errors import InputError, bad
from ..base.times import in_double
from ..integrators.method import DEFAULT_SHADOWS, Method
from ..integrators.resolving import resolve_method
from ..models.fingerprint import Fingerprint
from ..models.model import Model
from ..models.outputs import Outputs, as_outputs
from ..storage.layout import MAX_STEPS

DEFAULT_INTERVAL = 1800.0  # seconds between snapshots; about the most work that a kill can cost
MAX_PARTICLES = 10**12
MAX_SUBSTEPS = 1024
_FEW_PARAMETERS = 16  # so few rows are no transposed sample, however few the columns are
# The limit on |start| / step. Beyond it, round-off in the time is no longer small beside a step.
_MAX_START_IN_STEPS = 1e12
# SLURM's durations, D-H[:M[:S]] and [H:]M:S. The groups of both patterns are days, hours, minutes
# and seconds.
_WITH_DAYS = re.compile(r"(\d+)-(\d+)(?::(\d+)(?::(\d\d?(?:\.\d+)?))?)?")
_WITHOUT_DAYS = re.compile(r"()(?:(\d+):)?(\d+):(\d\d?(?:\.\d+)?)")


@dataclass(frozen=True)
class Output:
    """Where a run is stored, and when it writes snapshots."""

    directory: Path
    every: int | None = None  # steps between snapshots
    interval: float = DEFAULT_INTERVAL  # wall-clock seconds after which a snapshot is due
    keep_particles: int | None = None  # older snapshots than so many keep only the moments and U
    resume: bool = False
    overwrite: bool = False
    wall_time: float | None = None  # seconds within which the job must stop
    times: tuple[float, ...] = ()  # model times that get a snapshot too


@dataclass(frozen=True)
class Settings:
    """Everything that defines a run, apart from the model."""

    end: float
    step: float
    particles: int
    seed: int | None
    method: Method
    substeps: int = 1
    start: float = 0.0
    output: Output | None = None  # None if the run is not stored
    outputs: Outputs | None = None  # the linear functions of the state to observe at every step
    returned: bool = True  # whether the result goes to a Python caller; false for `dlra run`
    # Set only for a case file: its [model] and [initial] sections, and the hashes of the files that
    # those sections name.
    description: dict[str, Any] = field(default_factory=dict)
    inputs: Fingerprint = field(default_factory=dict)

    def as_case(self, model: Model) -> dict[str, Any]:
        """Return the settings in the form that a run stores: as the sections of a case file.

        Defaults are filled in, facts about the model are added, and keys that are None are omitted.
        """
        facts = self.description.get("model", {}) | {
            "dimension": model.dimension,
            "noises": model.noises,
            "calculus": model.calculus,
            "grid": model.grid and list(model.grid),
            "components": model.components or None,
            "sampler_mark": model.initial.parameters and model.initial.parameters.sampler_mark,
        }
        output = {} if self.output is None else asdict(self.output)
        kept = {key: output.get(key) for key in ("every", "interval", "keep_particles")}
        kept["times"] = list(output.get("times", ())) or None
        kept["observe"] = self.outputs and self.outputs.names
        history = model.initial.history(measures=self.method.shadows > 0)
        initial = dict(self.description.get("initial", {}))
        initial["earlier"] = asdict(history) if history.legs else None
        clock = {"start": self.start, "end": self.end, "step": self.step, "substeps": self.substeps}
        sections = {
            "model": facts,
            "initial": initial,
            "time": clock,
            "ensemble": {"particles": self.particles, "seed": self.seed},
            "method": self.method.as_case(),
            "output": kept,
        }
        return {
            name: {key: value for key, value in section.items() if value is not None}
            for name, section in sections.items()
        }


def resolve_settings(
    model: Model,
    end: Any,
    step: Any,
    particles: Any,
    seed: Any,
    method: dict[str, Any],
    substeps: Any = 1,
    start: Any = None,
    observe: Any = None,
) -> Settings:
    """Check the user's values against the model, and return settings that have no `output` yet.

    `method` holds the keys of the [method] section. If the model continues an earlier run, `start`
    defaults to the time of that run's state. `particles` defaults to the size of an initial
    ensemble or of the earlier run.
    """
    if start is None:
        start = model.initial.earlier.history.time if model.initial.earlier else 0.0
    start, end, step = _checked_times(*map(in_double, (start, end, step)))
    substeps = checks.integer("substeps", substeps)
    if substeps > MAX_SUBSTEPS:
        raise bad("substeps", substeps, f"the limit is {MAX_SUBSTEPS}; shorten the step instead")
    given = model.initial.size
    if particles is None and given is None:
        raise bad("particles", None, "give the size of the ensemble, such as 10000")
    if particles is None:
        require_upright_parameters(model, f"give particles = {given}")
    particles = checks.integer("particles", given if particles is None else particles)
    if given not in (None, particles):
        what = "the run to continue" if model.initial.earlier else "the initial ensemble"
        what = what if model.initial.particles else "the array `parameters`, in its columns,"
        is_transposed = particles == model.parameter_count and not model.initial.particles
        fix = "transpose that array" if is_transposed else "give that, or leave it out"
        raise bad("particles", particles, f"{what} has {given}; {fix}")
    if particles > MAX_PARTICLES:
        raise bad("particles", particles, f"the limit is {MAX_PARTICLES:.0e}")
    seed = None if seed is None else checks.integer("seed", seed, least=0)
    chosen = _with_earlier_shadows(resolve_method(model, particles, **method), model, method)
    outputs = as_outputs(observe, model.dimension, model.components)
    return Settings(end, step, particles, seed, chosen, substeps, start, outputs=outputs)


def require_upright_parameters(model: Model, otherwise: str) -> None:
    """Refuse an array of parameters that looks transposed, if only it counts the particles."""
    rows, columns = model.parameter_count, model.initial.size
    if columns and not model.initial.particles and rows > max(columns, _FEW_PARAMETERS):
        raise InputError(
            f"`parameters` has {rows} rows and {columns} columns. A column is a particle, so "
            f"transpose it. If there really are only {columns} particles, {otherwise}"
        )


def _checked_times(start: Any, end: Any, step: Any) -> tuple[float, float, float]:
    start = checks.real("start", start) + 0.0  # adding 0 turns −0.0 into 0.0
    end = checks.real("end", end) if start else checks.positive("end", end)
    step = checks.positive("step", step)
    if end <= start + 1e-9 * step * bool(start):
        raise bad(
            "end", end, f"the run starts at t = {start:.15g}; give a later time, not a length"
        )
    if (end - start) / step > MAX_STEPS:
        raise bad("step", step, f"end = {end} would take over {MAX_STEPS} steps; use a longer one")
    if abs(start) / step > _MAX_START_IN_STEPS:
        raise bad("start", start, f"steps of {step} are lost in its round-off; count from nearer")
    return start, end, step


def _with_earlier_shadows(method: Method, model: Model, given: dict[str, Any]) -> Method:
    """Return the method with the shadow count of the earlier run that this run continues.

    A shadow is a particle that is also integrated in full order, to measure the error. Only the
    earlier run's shadows carry the error made so far, so they must be kept, unless shadows are
    switched off. Another count in `given`, the user's [method] keys, raises InputError, except
    the default count, which cannot be told from a count that was not given.
    """
    count = model.initial.earlier.shadow_count if model.initial.earlier else 0
    if not count or method.shadows in (0, count):
        return method
    if given.get("shadows", DEFAULT_SHADOWS) != DEFAULT_SHADOWS:
        fix = f"the run to continue has {count}, which carry its error on; give that, or 0"
        raise bad("shadows", given["shadows"], fix)
    return replace(method, shadows=count)


def resolve_output(
    directory: Any,
    *,
    every: Any = None,
    interval: Any = None,
    keep_particles: Any = None,
    resume: bool = False,
    overwrite: bool = False,
    wall_time: Any = None,
    times: Any = None,
) -> Output | None:
    """Check the output settings. Return None if `directory` is None, so that nothing is stored."""
    if directory is None:
        others = {"every": every, "interval": interval, "keep_particles": keep_particles}
        others |= {"resume": resume or None, "wall_time": wall_time, "times": times}
        for setting, value in others.items():
            if value is not None:
                raise bad(setting, value, "it needs a stored run; give output='a folder'")
        return None
    if not isinstance(directory, str | os.PathLike) or not os.fspath(directory):
        raise bad("output", directory, "give the path of a folder")
    if resume and overwrite:
        raise InputError("resume keeps a run and overwrite replaces it: give only one")
    return Output(
        Path(directory),
        None if every is None else checks.integer("every", every),
        DEFAULT_INTERVAL if interval is None else seconds("interval", interval),
        None if keep_particles is None else checks.integer("keep_particles", keep_particles),
        resume,
        overwrite,
        None if wall_time is None else seconds("wall_time", wall_time),
        () if times is None else _times(times),
    )


def _times(times: Any) -> tuple[float, ...]:
    """Return one time, or a sequence of times, as a sorted tuple without duplicates."""
    items = np.atleast_1d(times) if hasattr(times, "tolist") else times
    items = items if isinstance(items, Iterable) and not isinstance(items, str | dict) else [items]
    try:
        return tuple(sorted({checks.real("times", in_double(time)) for time in items}))
    except InputError:
        raise bad("times", times, "give a list of finite numbers, such as [0.5, 1.0]") from None


def seconds(setting: str, value: Any) -> float:
    """Convert a duration to seconds. `setting` is its name, for error messages.

    The duration is a number of seconds, a text such as "90m" (with s, m, min or h), or one of
    SLURM's forms M:S, H:M:S and D-H[:M[:S]].
    """
    total = math.nan
    if not isinstance(value, str):
        total = checks.real(setting, value)
    elif match := re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*(s|m|min|h)?\s*", value):
        total = float(match[1]) * {"m": 60, "min": 60, "h": 3600}.get(match[2], 1)
    elif match := _WITH_DAYS.fullmatch(value.strip()) or _WITHOUT_DAYS.fullmatch(value.strip()):
        days, hours, minutes, rest = (float(part or 0) for part in match.groups())
        total = ((24 * days + hours) * 60 + minutes) * 60 + rest
    if not total > 0:
        raise bad(
            setting, value, "give a positive duration, such as 1:30:00, 2-12, 90m or 5400 (s)"
        )
    return total
