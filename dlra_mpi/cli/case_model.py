"""The `[model]` and `[initial]` sections of a case file. All local."""

import copy
import hashlib
import inspect
import json
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..analysis.run import open_run
from ..base import checks
from ..base.arrays import Matrix
from ..base.errors import InputError, bad, choice, suggestion
from ..base.parallel.faults import describe
from ..models.components import as_components, as_scale
from ..models.coordinates import as_coordinates
from ..models.examples import EXAMPLES
from ..models.fingerprint import Fingerprint, part
from ..models.initial import Ensemble, Gaussian, Start, as_start
from ..models.layouts import particle_axes
from ..models.model import Model
from ..models.sde import SDE, as_grid
from ..models.terms.linear_noise import AdditiveNoise
from ..readers.files import DataFile, beside
from ..readers.labels import evenly_spaced
from .user_code import load_function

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
_WAYS = ("builtin", "python", "file", "A")
_HASHED = 2**24  # bytes of an ensemble file, in spaced pieces: no process reads a large one whole


@contextmanager
def _setting(name: str, value: Any) -> Iterator[None]:
    if not isinstance(value, str) or not value:
        raise bad(name, value, "give the path of a file, in quotes")
    try:
        yield
    except InputError as error:
        raise bad(name, value, str(error)) from error.__cause__


class ModelBuilder:
    """Builds the SDE of a case, and notes what went into it for a later resume."""

    def __init__(self, base: Path, warn: Callable[[str], None]) -> None:
        self._base, self._warn = base, warn
        self.description: dict[str, Any] = {}
        self.hashes: Fingerprint = {}

    def build(self, model: dict[str, Any], initial: dict[str, Any]) -> SDE:
        ways = [way for way in _WAYS if way in model]
        if len(ways) != 1:
            found = f"has {' and '.join(ways)}" if ways else "is missing or incomplete"
            raise InputError(f"[model] {found}: give exactly one of builtin, python, file, or A")
        way, self.description = ways[0], dict(model)
        for key in ("parameters",) if way in ("file", "A") else ("B", "E"):
            if model.get(key):
                raise bad(f"model.{key}", model[key], f"it has no use with model.{way}; remove it")
        if way == "builtin":
            build = EXAMPLES[choice("model.builtin", model[way], EXAMPLES)]
            sde = self._call(build, model.get("parameters", {}), record_defaults=True)
        elif way == "python":
            with _setting("model.python", model[way]):
                build, path = load_function(model[way], self._base, default="build")
            self.hashes["Python file"] = part("", path.read_bytes())
            sde = self._call(build, model.get("parameters", {}), record_defaults=False)
        else:
            sde = self._from_matrices(model)
        sde = copy.copy(sde)
        if "grid" in model:
            sde.grid = as_grid(model["grid"], sde.dimension)
        self._label(sde, model)
        if initial:
            sde.initial = self._start(initial, sde)
        return sde

    def _label(self, sde: SDE, model: dict[str, Any]) -> None:
        scale = model.get("scale")
        if isinstance(scale, str):
            scale = self._read("model.scale", scale, "vector", "scale")
        points = model.get("coordinates")
        if isinstance(points, str):
            with _setting("model.coordinates", points):
                file = DataFile(points, self._base, "points")
                points = file.load(file.choose("coordinates", "coords", "points", "x"))
        try:
            if "components" in model:
                sde.components = as_components(model["components"], sde.dimension)
            if scale is not None:
                sde.scale = as_scale(scale, sde.components, sde.dimension, sde.grid)
            if points is not None:
                sde.coordinates = as_coordinates(points, sde.components, sde.dimension)
        except InputError as error:
            raise InputError(f"model.{error}") from None

    def observed(self, value: Any, model: Model) -> Any:
        """`output.observe`, where a text names a file, or else some entries."""
        if not isinstance(value, str) or value.partition("[")[0] in (model.components or ["X"]):
            return value
        with _setting("output.observe", value):
            return read_outputs(value, self._base, model.dimension)

    def _call(self, build: Callable[..., Any], given: Any, record_defaults: bool) -> SDE:
        if not isinstance(given, dict):
            raise bad("model.parameters", given, "it is a section; write [model.parameters]")
        declared = inspect.signature(build).parameters
        takes_any = any(p.kind is p.VAR_KEYWORD for p in declared.values())
        named = {
            n: p for n, p in declared.items() if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
        }
        for key in [] if takes_any else sorted(given.keys() - named.keys()):
            raise bad(
                f"model.parameters.{key}", given[key], f"unknown key; {suggestion(key, named)}"
            )
        for key, parameter in named.items():
            if parameter.default is parameter.empty and key not in given:
                raise InputError(f"model.parameters.{key} is missing: the model has no default")
        defaults = {n: p.default for n, p in named.items()} if record_defaults else {}
        self.description["parameters"] = json.loads(json.dumps(defaults | given, default=str))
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
        return sde

    def _read(
        self, name: str, spec: Any, shape: str, *usual: str, size: int | None = None
    ) -> Matrix:
        with _setting(name, spec):
            file = DataFile(spec, self._base, shape, size)
            return self._noted(name, file.load(file.choose(*usual)))

    def _noted(self, name: str, matrix: Matrix) -> Matrix:
        """Hash the numbers, so that the same data in another format is no change."""
        entries = matrix.data if sp.issparse(matrix) else matrix.ravel()
        digest = hashlib.sha256(entries[entries != 0].tobytes())
        self.hashes[f"data in {name}"] = part(digest.hexdigest()[:16])
        return matrix

    def _from_matrices(self, model: dict[str, Any]) -> SDE:
        found: dict[str, Matrix] = {}
        for key in (key for key in "ABE" if key in model):
            shape = "any" if key == "B" else "square"
            size = next(iter(found["A"].shape), 1) if "A" in found else None
            found[key] = self._read(f"model.{key}", model[key], shape, key, size=size)
        if "file" in model:
            with _setting("model.file", model["file"]):
                found = self._from_file(model["file"], found)
        elif "B" not in found:
            raise InputError("model.B is missing: give the d×m matrix of the noise beside model.A")
        A, B = (np.atleast_2d(found[key]) if found[key].ndim == 0 else found[key] for key in "AB")
        if B.shape == (1, A.shape[0]):
            B = B.T
        try:
            return SDE(A.shape[0], linear=A, mass=found.get("E"), noise=AdditiveNoise(B))
        except InputError as error:
            sources = ", ".join(f"model.{k} = {model[k]!r}" for k in ("file", *"ABE") if k in model)
            raise InputError(f"{sources}: {error}") from None

    def _from_file(self, spec: str, given: dict[str, Matrix]) -> dict[str, Matrix]:
        file, found = DataFile(spec, self._base), dict(given)
        inside = "" if file.variable is None else f"{file.variable}."  # a struct, or a group
        if inside and (name := file.find(inside[:-1])) and file.variables[name].shape:
            raise InputError("it names a variable; for that use A = 'FILE:VARIABLE', B and E")
        for key in (key for key in "ABE" if key not in found):
            name = file.find(inside + key) if key == "E" else file.require(inside + key)
            # MATLAB's own systems have E = [] for the identity.
            if name and not (key == "E" and file.variables[name].shape == (0, 0)):
                found[key] = self._noted(f"model.{key}", file.load(name))
        for name, variable in file.variables.items():
            if (
                "E" not in found
                and name.lower().replace("/", ".")
                in (f"{inside}m".lower(), f"{inside}mass".lower())
                and variable.shape == found["A"].shape
            ):
                path = spec.removesuffix(f":{file.variable}")
                raise InputError(
                    f"it has no E, but '{name}' looks like a mass matrix. If it is, add "
                    f"E = '{path}:{name}'; if not, give A and B as 'FILE:VARIABLE' in place of file"
                )
        return found

    def _start(self, initial: dict[str, Any], sde: SDE) -> Start:
        if "run" in initial:
            for key in sorted(initial.keys() - {"run", "at"}):
                raise bad(f"initial.{key}", initial[key], "remove either it or initial.run")
            return self._earlier(initial["run"], initial.get("at"), sde)
        if "at" in initial:
            raise bad(
                "initial.at", initial["at"], "it needs initial.run; the clock starts at time.start"
            )
        if "ensemble" in initial:
            for key in sorted(initial.keys() - {"ensemble", "particles_in"}):
                raise bad(f"initial.{key}", initial[key], "remove either it or initial.ensemble")
            with _setting("initial.ensemble", initial["ensemble"]):
                return self._ensemble(initial["ensemble"], initial.get("particles_in"), sde)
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
                    value = self._read(f"initial.{key}", value, shape, *usual, size=sde.dimension)
                parts[key] = value
        if "state" not in parts and not isinstance(sde.initial, Gaussian):
            raise InputError("initial.state is missing: the model's own start has no mean to use")
        factor = parts.get("factor")
        if getattr(factor, "shape", None) == (1, sde.dimension):
            factor = factor.T  # type: ignore[union-attr]
        try:
            mean = parts["state"] if "state" in parts else getattr(sde.initial, "mean", 0.0)
            start = Gaussian(mean, parts.get("covariance"), factor=factor)
            return as_start(start, sde.dimension, sde.grid)
        except InputError as error:
            given = ", ".join(f"initial.{key} = {value!r:.60}" for key, value in initial.items())
            raise InputError(f"{given}: {error}") from None

    def _earlier(self, named: Any, time: Any, sde: SDE) -> Start:
        if type(named) not in (str, int) or named == "":
            raise bad("initial.run", named, "give the output folder of a run, in quotes")
        with _setting("initial.run", str(named)):
            run = open_run(beside(self._base, str(named)))
            last = run[-1]
        try:
            snapshot = last if time is None else run.at(time)
        except InputError as error:
            raise InputError(re.sub("^time =", "initial.at =", str(error))) from None
        if time is None and run.status != "finished":
            self._warn(
                f"the run in {run.directory} is {run.status}; this one goes on from its snapshot "
                f"at t = {last.time:.10g}. Set initial.at to that if it is meant"
            )
        with _setting("initial.run", str(named)):
            return as_start(snapshot, sde.dimension)

    def _ensemble(self, spec: str, layout: Any, sde: SDE) -> Start:
        file, d = DataFile(spec, self._base, "ensemble", sde.dimension), sde.dimension
        name = file.choose("ensemble", "X", "x0")
        shape, names = file.variables[name].shape, file.variables[name].axes
        if len(shape) < 2:
            shape = file.load(name).shape  # which says why, if it cannot be used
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
            self._warn(
                f"the initial ensemble {spec} is square, so it could be stored either way round; "
                "each column is taken as a particle. Say which it is with initial.particles_in = "
                "'columns' or 'rows'"
            )
        start = Ensemble(file.ensemble(name, axes[-1]))
        checks.require_rows("the initial ensemble", start.particles.shape, d)
        if isinstance(start.particles, np.ndarray) and evenly_spaced(start.particles[:, 0]):
            self._warn(
                f"the first particle of {spec} is evenly spaced. If those are coordinates and no "
                "particle, remove them from the file"
            )
        self.hashes["data in initial.ensemble"] = part(_file_hash(file.path))
        return start


def read_outputs(spec: str, base: Path, dimension: int) -> Matrix:
    """An r×d matrix C from a file, which may hold one output as a vector."""
    file = DataFile(spec, base, shape="ensemble", size=dimension)
    C = file.load(file.choose("C"))
    return C.reshape(1, -1) if C.shape in ((dimension,), (dimension, 1)) else C


def _file_hash(path: Path) -> str:
    size, digest = path.stat().st_size, hashlib.sha256()
    with open(path, "rb") as file:
        for piece in range(256):
            file.seek(piece * size // 256)
            digest.update(file.read(min((piece + 1) * size // 256 - file.tell(), _HASHED // 256)))
    return digest.hexdigest()[:16]
