"""Build the initial condition from the `[initial]` section of a case file.

It is a snapshot of an earlier run (`run`), particles from a file (`ensemble`), or a Gaussian
(`state`, with `covariance` or a d×r `factor` F of the covariance F Fᵀ). Nothing here sends an MPI
message.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..analysis.run import open_run
from ..base import checks
from ..base.errors import InputError, bad, choice
from ..models.fingerprint import part
from ..models.history import History
from ..models.initial import Ensemble, Gaussian, as_start
from ..models.layouts import particle_axes
from ..models.sde import SDE
from ..models.starts import Start
from ..readers.files import DataFile, beside
from ..readers.labels import evenly_spaced
from ..storage.estimate_file import ESTIMATE_FILE, read_estimate
from ..storage.index import read_index, recovered_index
from ..storage.layout import holds_run
from .case_inputs import CaseInputs, file_hash, file_setting


def start_of_case(inputs: CaseInputs, initial: dict[str, Any], sde: SDE) -> Start:
    """Return the initial condition that the section `initial` describes for this SDE."""
    if "run" in initial:
        for key in sorted(initial.keys() - {"run", "at"}):
            raise bad(f"initial.{key}", initial[key], "remove either it or initial.run")
        return _from_run(inputs, initial["run"], initial.get("at"), sde)
    if "at" in initial:
        raise bad(
            "initial.at", initial["at"], "it needs initial.run; the clock starts at time.start"
        )
    if "ensemble" in initial:
        for key in sorted(initial.keys() - {"ensemble", "particles_in"}):
            raise bad(f"initial.{key}", initial[key], "remove either it or initial.ensemble")
        with file_setting("initial.ensemble", initial["ensemble"]):
            return _from_ensemble(inputs, initial["ensemble"], initial.get("particles_in"), sde)
    if "particles_in" in initial:
        raise bad("initial.particles_in", initial["particles_in"], "it needs initial.ensemble")
    parts = {}
    for key, shape, usual in (
        ("state", "vector", ("x0", "state")),
        ("covariance", "square", ("covariance",)),
        ("factor", "any", ("factor",)),
    ):
        if key in initial:
            value = initial[key]
            if isinstance(value, str):
                value = inputs.read(f"initial.{key}", value, shape, *usual, size=sde.dimension)
            parts[key] = value
    if "state" not in parts and not isinstance(sde.initial, Gaussian):
        raise InputError("initial.state is missing: the model's own start has no mean to use")
    factor = parts.get("factor")
    if getattr(factor, "shape", None) == (1, sde.dimension):  # a single column, stored as a row
        factor = factor.T  # type: ignore[union-attr]
    given = ", ".join(f"initial.{key} = {value!r:.60}" for key, value in initial.items())
    with checks.naming(given):
        mean = parts["state"] if "state" in parts else getattr(sde.initial, "mean", 0.0)
        start = Gaussian(mean, parts.get("covariance"), factor=factor)
        return as_start(start, sde.dimension, sde.grid)


def _from_run(inputs: CaseInputs, named: Any, time: Any, sde: SDE) -> Start:
    """Start from the run in the folder `named`: from its snapshot at `time`, or else its last."""
    if type(named) not in (str, int) or named == "":
        raise bad("initial.run", named, "give the output folder of a run, in quotes")
    with file_setting("initial.run", str(named)):
        run = open_run(beside(inputs.base, str(named)))
        last = run[-1]
    try:
        snapshot = last if time is None else run.at(time)
    except InputError as error:
        raise InputError(re.sub("^time =", "initial.at =", str(error))) from None
    if time is None and run.status != "finished":
        inputs.warn(
            f"the run in {run.directory} is {run.status}; this one goes on from its snapshot "
            f"at t = {last.time:.15g}. Set initial.at to that if it is meant"
        )
    with file_setting("initial.run", str(named)):
        return as_start(snapshot, sde.dimension)


def _from_ensemble(inputs: CaseInputs, spec: str, layout: Any, sde: SDE) -> Start:
    """Start from the particles in the file `spec`.

    `layout` is `initial.particles_in`: "rows", "columns", or None to infer from the array's shape
    and axis names which axis counts the particles. "rows" takes the first axis that could count
    them, and "columns" the last.
    """
    d = sde.dimension
    file = DataFile(spec, inputs.base, "ensemble", d, inputs.warn)
    name = file.choose("ensemble", "X", "x0")
    shape, names = file.variables[name].shape, file.variables[name].axes
    if len(shape) < 2:
        # A variable that cannot be read is listed without a shape, and loading it raises the cause.
        shape = file.load(name).shape
    axes = particle_axes(shape, d, sde.grid, names)
    if layout is not None:
        by_rows = choice("particles_in", layout, ("columns", "rows")) == "rows"
        axes = [int(not by_rows)] if len(shape) == 2 else [axes[0 if by_rows else -1]]
    elif len(axes) > 1 and len(shape) > 2:
        raise InputError(
            f"it has shape {shape}, so several axes may count the particles. Set "
            "initial.particles_in = 'rows' for the first, or 'columns' for the last"
        )
    elif len(axes) > 1 and d > 1:
        inputs.warn(
            f"the initial ensemble {spec} is square, so it could be stored either way round; "
            "each column is taken as a particle. Say which it is with initial.particles_in = "
            "'columns' or 'rows'"
        )
    start = Ensemble(file.ensemble(name, axes[-1]))
    checks.require_rows("the initial ensemble", start.particles.shape, d)
    if isinstance(start.particles, np.ndarray) and evenly_spaced(start.particles[:, 0]):
        inputs.warn(
            f"the first particle of {spec} is evenly spaced. If those are coordinates and no "
            "particle, remove them from the file"
        )
    inputs.hashes["data in initial.ensemble"] = part(file_hash(file.path))
    return start


def initial_for_resume(initial: dict[str, Any], base: Path, folder: Path) -> dict[str, Any]:
    """Return the `[initial]` section to use when the run in `folder` is resumed."""
    fix = f"go on in a new output folder with initial.run = '{folder.resolve()}'"
    return _as_first_started(initial, base, partial(_history, folder), fix)


def initial_for_estimate(initial: dict[str, Any], base: Path, folder: Path) -> dict[str, Any]:
    """Return the `[initial]` section to use when the estimate in `folder` is resumed."""

    def history() -> History:
        with suppress(InputError):  # a damaged file is reported later, and a missing one is new
            return History.before(read_estimate(folder / ESTIMATE_FILE).case)
        return History()

    return _as_first_started(initial, base, history, "start a new estimate")


def _as_first_started(
    initial: dict[str, Any], base: Path, stored: Callable[[], History], otherwise: str
) -> dict[str, Any]:
    """Return `[initial]` for a resume. `stored` reads the history of what is being resumed.

    If that continues an earlier run (`initial.run`), `at` defaults to the time of the snapshot from
    which it started. The earlier run may have gained later snapshots in the meantime. If it is
    gone, InputError is raised, with the advice `otherwise`.
    """
    # `legs` lists the earlier runs, so it is empty if there was no start from another run.
    if type(initial.get("run")) not in (str, int) or not (history := stored()).legs:
        return initial
    source = beside(base, str(initial["run"]))
    if not (source.is_file() or holds_run(source)):
        cause = "it holds no run, and a resume checks its start against that"
        raise bad("initial.run", initial["run"], f"{cause}. Put it back, or {otherwise}")
    return {"at": history.time} | initial


def _history(folder: Path) -> History:
    """Return what the run in `folder` records about the earlier runs that it continues."""
    # Try the run's index file, run.h5, first, because `recovered_index` opens every snapshot.
    for read in (read_index, recovered_index):
        with suppress(InputError):  # reported later, if the resume needs the file
            if holds_run(folder) and (index := read(folder)):
                return History.before(index.case)
    return History()
