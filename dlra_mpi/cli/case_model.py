"""Build the SDE from the `[model]` section of a case file.

The SDE is a built-in example, the result of a Python function of the user, or the linear system
E dX = A X dt + B dW with matrices from files. Nothing here communicates between MPI processes.
"""

import copy
import inspect
import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..base import checks
from ..base.arrays import Matrix
from ..base.errors import InputError, bad, choice, suggestion
from ..base.parallel.faults import describe
from ..models.components import as_components, as_scale
from ..models.coordinates import as_coordinates
from ..models.examples import EXAMPLES
from ..models.sde import SDE, as_grid, checked
from ..models.terms.additive_noise import AdditiveNoise
from ..readers.files import DataFile
from ..readers.points import read_points
from .case_inputs import CaseInputs, file_setting
from .case_start import start_of_case

MODEL_KEYS = (
    "builtin",
    "python",
    "file",
    "A",
    "B",
    "E",
    "parameters",
    "grid",
    "components",
    "scale",
    "coordinates",
)
# The keys that say where the model comes from. A case must give exactly one of them.
_SOURCE_KEYS = ("builtin", "python", "file", "A")


@contextmanager
def _as_model_key() -> Iterator[None]:
    """Put "model." before the message of an InputError, which starts with the name of a key."""
    try:
        yield
    except InputError as error:
        raise InputError(f"model.{error}") from None


def build_sde(
    inputs: CaseInputs, model: dict[str, Any], initial: dict[str, Any]
) -> tuple[SDE, dict[str, Any]]:
    """Return the checked SDE for the `[model]` and `[initial]` sections, and its description.

    The description is the `[model]` section in the form that is stored with the run.
    """
    ways = [way for way in _SOURCE_KEYS if way in model]
    if len(ways) != 1:
        found = f"has {' and '.join(ways)}" if ways else "is missing or incomplete"
        raise InputError(f"[model] {found}: give exactly one of builtin, python, file, or A")
    way, description = ways[0], dict(model)
    for key in ("parameters",) if way in ("file", "A") else ("B", "E"):
        if model.get(key):
            raise bad(f"model.{key}", model[key], f"it has no use with model.{way}; remove it")
    parameters = model.get("parameters", {})
    if way == "builtin":
        build = EXAMPLES[choice("model.builtin", model[way], EXAMPLES)]
        sde, description["parameters"] = _call(build, parameters, record_defaults=True)
    elif way == "python":
        build = inputs.function("model.python", model[way], "build", "Python file")
        sde, description["parameters"] = _call(build, parameters, record_defaults=False)
    else:
        sde = _from_matrices(inputs, model)
    sde = copy.copy(sde)
    sde.dimension = checks.integer("dimension", sde.dimension)
    if "components" not in model:
        sde.components = as_components(sde.components, sde.dimension)
    if "grid" in model:
        sde.grid = as_grid(model["grid"], sde.dimension)
    _label(inputs, sde, model)
    if initial.keys() & {"state", "ensemble", "run"}:
        # The case replaces the model's own initial condition, so do not validate that.
        sde.initial = None
    sde = checked(sde)
    if initial:
        sde.initial = start_of_case(inputs, initial, sde)
    return sde, description


def _label(inputs: CaseInputs, sde: SDE, model: dict[str, Any]) -> None:
    """Set the SDE's components, scale and coordinates, where `[model]` gives them.

    These are the named groups of its unknowns, their units, and their positions in space.
    """
    scale = model.get("scale")
    if isinstance(scale, str):
        scale = inputs.read("model.scale", scale, "vector", "scale", size=sde.dimension)
    with _as_model_key():
        if "components" in model:
            sde.components = as_components(model["components"], sde.dimension)
        if scale is not None:
            sde.scale = as_scale(scale, sde.components, sde.dimension, sde.grid)
    points = model.get("coordinates")
    if isinstance(points, str):
        sizes = {sde.dimension, *sde.components.values()}
        with file_setting("model.coordinates", points):
            points = read_points(points, inputs.base, sizes, sde.grid, inputs.warn)
    if points is not None:
        with _as_model_key():
            sde.coordinates = as_coordinates(points, sde.components, sde.dimension)


def _call(build: Callable[..., Any], given: Any, record_defaults: bool) -> tuple[SDE, Any]:
    """Call the model's function `build` with the `[model.parameters]` in `given`.

    The parameters are checked against the function's signature. Return the SDE and the parameters
    to store with the run, which include the function's default values if `record_defaults` is set.
    """
    if not isinstance(given, dict):
        raise bad("model.parameters", given, "it is a section; write [model.parameters]")
    declared = inspect.signature(build).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in declared.values())
    named = {n: p for n, p in declared.items() if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
    for key in [] if takes_any else sorted(given.keys() - named.keys()):
        raise bad(f"model.parameters.{key}", given[key], f"unknown key; {suggestion(key, named)}")
    for key, parameter in named.items():
        if parameter.default is parameter.empty and key not in given:
            raise InputError(f"model.parameters.{key} is missing: the model has no default")
    defaults = {n: p.default for n, p in named.items()} if record_defaults else {}
    recorded = json.loads(json.dumps(defaults | given, default=str))
    try:
        sde = build(**given)
    except InputError as error:
        if str(error).split(" = ")[0] in named:
            raise InputError(f"model.parameters.{error}") from None
        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"the model could not be built: {describe(error)}") from error
    if not isinstance(sde, SDE):
        raise InputError(f"the model's function returned {sde!r:.60}: it must return an SDE")
    return sde, recorded


def _from_matrices(inputs: CaseInputs, model: dict[str, Any]) -> SDE:
    """Build the linear SDE from the keys `A`, `B` and `E`, or from the one file in `file`."""
    found: dict[str, Matrix] = {}
    for key in (key for key in "ABE" if key in model):
        shape = "any" if key == "B" else "square"
        size = next(iter(found["A"].shape), 1) if "A" in found else None
        found[key] = inputs.read(f"model.{key}", model[key], shape, key, size=size)
    if "file" in model:
        with file_setting("model.file", model["file"]):
            found = _from_file(inputs, model["file"], found)
    elif "B" not in found:
        raise InputError("model.B is missing: give the d×m matrix of the noise beside model.A")
    A, B = (np.atleast_2d(found[key]) if found[key].ndim == 0 else found[key] for key in "AB")
    if B.shape == (1, A.shape[0]):  # a single noise vector, stored as a row
        B = B.T
    sources = ", ".join(f"model.{k} = {model[k]!r}" for k in ("file", *"ABE") if k in model)
    with checks.naming(sources):
        return SDE(A.shape[0], linear=A, mass=found.get("E"), noise=AdditiveNoise(B))


def _from_file(inputs: CaseInputs, spec: str, given: dict[str, Matrix]) -> dict[str, Matrix]:
    """Return the matrices `given`, completed by the variables A, B and E of the file `spec`.

    E is optional. But a file without E is refused if a variable "M" or "mass" has the shape of
    A, because that is probably a mass matrix which would be ignored.
    """
    file, found = DataFile(spec, inputs.base, warn=inputs.warn), dict(given)
    # In "FILE:NAME", NAME is a MATLAB struct or an HDF5 group that holds the matrices.
    prefix = "" if file.variable is None else f"{file.variable}."
    if prefix and (name := file.find(prefix[:-1])) and file.variables[name].shape:
        raise InputError("it names a variable; for that use A = 'FILE:VARIABLE', B and E")
    for key in (key for key in "ABE" if key not in found):
        name = file.find(prefix + key) if key == "E" else file.require(prefix + key)
        # MATLAB's state-space models store E = [] to mean the identity.
        if name and not (key == "E" and file.variables[name].shape == (0, 0)):
            found[key] = inputs.record_hash(f"model.{key}", file.load(name))
    for name, variable in file.variables.items():
        if (
            "E" not in found
            and name.lower().replace("/", ".") in (f"{prefix}m".lower(), f"{prefix}mass".lower())
            and variable.shape == found["A"].shape
        ):
            path = spec.removesuffix(f":{file.variable}")
            raise InputError(
                f"it has no E, but '{name}' looks like a mass matrix. If it is, add "
                f"E = '{path}:{name}'; if not, give A and B as 'FILE:VARIABLE' in place of file"
            )
    return found
