"""`dlra init`: write the case file of a built-in example, or the SLURM job templates."""

import inspect
import json
from argparse import Namespace
from importlib import resources
from pathlib import Path
from typing import Any

from ..base.errors import InputError, choice
from ..base.parallel.team import Team
from ..driver.summary import aligned
from ..models.examples import EXAMPLES
from .console import say, writing

# For each example: the end time, the time step, the particle count, and the steps per snapshot.
_EXAMPLE_SETTINGS = {
    "allen-cahn": (2.0, 0.01, 8192, 5),
    "allen-cahn-2d": (1.0, 0.01, 8192, 10),
    "allen-cahn-3d": (1.0, 0.02, 10000, 10),
    "fitzhugh-nagumo": (60.0, 0.2, 8192, 30),
    "burgers": (1.0, 0.005, 8192, 10),
    "navier-stokes": (2.0, 0.025, 20000, 10),
    "advection-diffusion": (2.0, 0.01, 20000, 10),
    "random-diffusion": (0.1, 0.002, 10000, 10),
    "gbm": (1.0, 0.004, 20000, 10),
}
_STIFF_DRIFTS = ("random-diffusion",)  # examples that are stable only under implicit Euler
# The comment that follows each model parameter in the case file that is written.
_PARAMETER_COMMENTS = {
    "dimension": "unknowns",
    "points": "grid points on a side",
    "cells": "of the cable; each has a voltage v and a recovery w",
    "threshold": "a, the voltage above which it fires",
    "recovery": "the rate of w",
    "sine_transform": "solve by it, in place of a factorisation or an iteration",
    "diffusion": "the coefficient of the Laplacian",
    "viscosity": "the coefficient of the Laplacian",
    "sigma": "the strength of the noise",
    "modes": "modes of the noise in each direction, or of a random coefficient",
    "noise": 'or "scaled": proportional to the state',
    "velocity": "the top speed of the vortex",
    "sources": "each has a noise of its own",
    "rate": "the mean growth rate",
    "volatility": "of every asset",
    "factors": "Brownian motions that the assets share",
}
_CASE = """\
# {title}
# Run it with:  mpiexec -n 2 dlra run {name}.toml

[model]
builtin = "{name}"

[model.parameters]
{parameters}

[time]
end = {end}
step = {step}
# substeps = 2               # halves every step, on the same Brownian paths

[ensemble]
particles = {particles}
seed = 1                     # leave it out to draw one

[method]
tolerance = 1e-2             # the rank adapts to it; or give a fixed `rank`
{order:<28} # in time; 1 takes any noise
# formulation = "gramian"    # "full-order" gives a reference with the same noise
{linear:<28} # of "auto", "trapezoidal", "exponential", "explicit", "implicit-euler"
# shadows = 16               # particles in full order, which measure the errors

[output]
directory = "out"            # relative to this file
{every:<28} # steps between snapshots
{times:<28} # more times that get one
# observe = [0, 10]          # entries to follow at every step, for barriers and averages
"""


def _title(name: str) -> str:
    return inspect.getdoc(EXAMPLES[name]) or name


def case_text(name: str) -> str:
    """Return the case file of the example `name`, with its parameters at their defaults."""
    parameters = inspect.signature(EXAMPLES[name]).parameters
    lines = (
        f"{f'{key} = {json.dumps(parameter.default)}':<28} # {_PARAMETER_COMMENTS[key]}"
        for key, parameter in parameters.items()
    )
    end, step, particles, every = _EXAMPLE_SETTINGS[name]
    return _CASE.format(
        title=_title(name),
        name=name,
        parameters="\n".join(lines),
        end=end,
        step=step,
        particles=particles,
        times=f"# times = [{end / 2}]",
        order=f"order = {1 if name in _STIFF_DRIFTS else 2}",
        linear='linear = "implicit-euler"' if name in _STIFF_DRIFTS else '# linear = "auto"',
        every=f"every = {every}",
    )


def init(options: Namespace, comm: Any) -> int:
    """Write the files that were asked for, or list the examples if none is named."""
    team = Team(comm)
    if options.example is None:
        examples = {name: _title(name) for name in EXAMPLES}
        say(team, aligned(examples | {"slurm": "Job templates for sbatch"}))
        return 0
    name = choice("EXAMPLE", options.example, [*EXAMPLES, "slurm"])
    if name == "slurm":
        templates = resources.files(__package__).joinpath("templates").iterdir()
        folder = options.output or Path("slurm")
        files = {folder / t.name: t.read_text(encoding="utf-8") for t in templates}
    else:
        files = {options.output or Path(f"{name}.toml"): case_text(name)}

    def write() -> None:
        for path in files:
            if path.exists() and not options.overwrite:
                raise InputError(f"{path} exists: add --overwrite, or choose another with -o")
        for path, text in files.items():
            with writing(path):
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_text(text, encoding="utf-8")

    team.decide(write)
    say(team, "\n".join(f"wrote {path}" for path in sorted(files)))
    return 0
