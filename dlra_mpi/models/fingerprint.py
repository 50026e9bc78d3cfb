"""A model's fingerprint, by which processes and resumes see that it is the same. All local."""

import ast
import hashlib
import inspect
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..base.arrays import Array, Matrix
from ..base.keyed import Purpose, generator
from .drift import Stencil
from .initial import Ensemble, Gaussian
from .inspection import functions_of
from .noise import DiagonalNoise, GeneralNoise, LinearNoise, ScaledNoise
from .sde import SDE

# For each part its "text" and its "sums"; for code also the hash of its "source" as it is typed.
Fingerprint = dict[str, dict[str, Any]]
_HASH = 16  # digits


def fingerprint(sde: SDE, X: Array, times: tuple[float, ...]) -> Fingerprint:
    """A few numbers and hashes for each part of the model, to tell whether it has changed."""
    arrays: dict[str, list[Matrix]] = {
        "linear part A": [sde.linear, _unit_rows(sde.linear)],
        "mass matrix E": [sde.mass, _unit_rows(sde.mass)],
    }
    texts = {
        "dimension": str(sde.dimension),
        "calculus": sde.calculus,
        "noise": f"{type(sde.noise).__name__} {sde._noises}",
    }
    if sde.scale is not None:
        arrays["scale"] = [np.log(sde.scale)]
    if isinstance(sde.noise, LinearNoise):
        arrays["noise"] = [*sde.noise.matrices, sde.noise.additive]
    elif isinstance(sde.noise, ScaledNoise):
        arrays["noise"] = [sde.noise.B]
    functions = {} if sde.drift is None else {"drift": sde.drift}
    if isinstance(sde.noise, ScaledNoise | DiagonalNoise | GeneralNoise):
        functions["noise"] = sde.noise.b if isinstance(sde.noise, GeneralNoise) else sde.noise.g
    for name, function in functions_of(sde).items():
        arrays.setdefault(name, []).extend(_attempt(function, t, X) for t in times)
    if isinstance(sde.initial, Gaussian):
        arrays["initial state"] = list(sde.initial._parts(sde.dimension))
    else:
        arrays["initial state"] = [X]
    if isinstance(sde.initial, Ensemble):
        count = sde.initial.particles.shape[1]
        source = sde.initial._source(sde.dimension, count, 0)
        spread = np.unique(np.linspace(0, count - 1, 8).astype(int))
        arrays["initial state"] += [source(slice(j, j + 1)) for j in spread]
    return {
        name: part(texts.get(name, ""), _source(functions.get(name)))
        | {"sums": [_sketch(a) for a in arrays.get(name, [])]}
        for name in sorted(arrays.keys() | texts.keys())
    }


def part(text: str, code: str | bytes | None = None) -> dict[str, Any]:
    """A part that is known by a text, and by code without its comments."""
    if code is None:
        return {"text": text, "sums": []}
    plain, typed = ast.unparse(ast.parse(code)), code if isinstance(code, bytes) else code.encode()
    first, second = (hashlib.sha256(b).hexdigest()[:_HASH] for b in (plain.encode(), typed))
    return {"text": text + first, "source": text + second, "sums": []}


def late_fingerprint(sde: SDE, X: Array, time: float) -> Fingerprint:
    """The functions at two times before this one, for terms that set in after the start."""
    times = (0.382 * time, 0.786 * time)
    return {
        name: {"text": "", "sums": [_sketch(_attempt(function, t, X)) for t in times]}
        for name, function in functions_of(sde).items()
    }


def _unit_rows(matrix: Matrix | None) -> Matrix | None:
    """Lest a few huge rows, such as penalties on a boundary, hide a change in the others."""
    if matrix is None:
        return None
    sizes = np.asarray(abs(matrix).sum(axis=1))
    return sp.diags_array(1 / np.where(sizes > 0, sizes, 1.0)) @ matrix


def _attempt(function: Callable[[float, Array], Array], t: float, X: Array) -> Array:
    try:
        return np.array(function(t, X)).reshape(len(X), -1)
    except (Exception, SystemExit):  # the run meets it too, and reports it with its step
        return np.full((1, 1), np.nan)


def _sketch(matrix: Matrix | None) -> list[float] | None:
    """A random projection, and the scale of its round-off. None if an entry is not finite.

    Unlike a hash it lets the last bits differ, as they do between processors.
    """
    if matrix is None:
        return [0.0, 0.0]
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    random = generator(0, Purpose.MODEL_CHECK, 1)
    left, right = (random.standard_normal(size) for size in matrix.shape)
    entries = matrix.data if sp.issparse(matrix) else matrix
    sums = [float(np.sum(left * (matrix @ right))), float(np.linalg.norm(entries))]
    return sums if np.isfinite(sums).all() else None


def _source(function: Any) -> str | None:
    """The code of a named function, where Python can find it."""
    function = function.function if isinstance(function, Stencil) else function
    if getattr(function, "__name__", "") == "<lambda>" or _is_built_in(function):
        return None
    try:
        code = textwrap.dedent(inspect.getsource(function))
        ast.parse(code)
    except (OSError, TypeError, SyntaxError):
        return None
    return code


def _is_built_in(function: Any) -> bool:
    """A later release may rewrite its own examples; their values are still compared."""
    return str(getattr(function, "__module__", "")).startswith(f"{__package__}.")


def drawn_parts(sde: SDE) -> set[str]:
    """The parts whose sums are taken of random states."""
    return {*functions_of(sde), *([] if isinstance(sde.initial, Gaussian) else ["initial state"])}


@dataclass(frozen=True)
class Leeway:
    """What may differ between two prints of one model, as other libraries took them."""

    round_off: float = 1e-11
    other_python: bool = False  # which prints code in another way
    redrawn: set[str] | None = None  # if random numbers differ: the parts that rest on them


def changed_parts(old: Fingerprint, new: Fingerprint, leeway: Leeway = Leeway()) -> list[str]:
    def same_text(a: dict[str, Any], b: dict[str, Any]) -> bool:
        if a["text"] == b["text"] or "source" not in b:
            return bool(a["text"] == b["text"])
        if "source" in a:
            return bool(a["source"] == b["source"])
        return leeway.other_python and a["text"][:-_HASH] == b["text"][:-_HASH]

    def same(name: str, a: dict[str, Any], b: dict[str, Any]) -> bool:
        if not same_text(a, b) or len(a["sums"]) != len(b["sums"]):
            return False
        if name in (leeway.redrawn or ()):
            return True
        at = 0 if leeway.redrawn is None else 1  # the projection, or the norm
        pairs = (pair for pair in zip(a["sums"], b["sums"], strict=True) if None not in pair)
        return all(abs(x[at] - y[at]) <= leeway.round_off * max(x[1], y[1]) for x, y in pairs)

    names = sorted(old.keys() | new.keys())
    return [n for n in names if n not in old or n not in new or not same(n, old[n], new[n])]
