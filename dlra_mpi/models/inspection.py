"""Try a model's functions before a run, and take its fingerprint. All local."""

import ast
import hashlib
import inspect
import itertools
import textwrap
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..base.arrays import Array, Indices, Matrix
from ..base.checks import differ
from ..base.errors import InputError
from ..base.keyed import Purpose, generator
from .drift import Function, Pointwise, Stencil, call
from .initial import Ensemble, Gaussian, Sampler
from .noise import DiagonalNoise, GeneralNoise, LinearNoise, ScaledNoise
from .sde import SDE

Fingerprint = dict[str, dict[str, Any]]
USE_FIELDS = (
    "Pass vectors that vary in space as fields: Pointwise(lambda t, x, c: c * x, fields=[c])"
)


def trial_states(sde: SDE, particles: int) -> Array:
    """A few distinct states near the start, on its positive side. There are never d of them."""
    d = sde.dimension
    first = sde.initial._source(d, particles, 0)(slice(0, 1))
    random = generator(0, Purpose.MODEL_CHECK).random((d, 4 if d == 3 else 3))
    return first + 0.01 * (np.abs(first).max() or 1.0) * random


def _functions(sde: SDE) -> dict[str, Callable[[float, Array], Array]]:
    functions: dict[str, Callable[[float, Array], Array]] = {}
    if (drift := sde.drift) is not None:
        functions["drift"] = lambda t, X: call("the drift", drift, t, X)
    if sde.noise is not None and not isinstance(sde.noise, LinearNoise):
        functions["noise"] = sde.noise._evaluate
    return functions


def check_functions(sde: SDE, X: Array, sampled: bool) -> None:
    """Refuse functions that would give a wrong answer without a sign of it."""
    if isinstance(sde.initial, Sampler):
        _check_sampler(sde.initial, sde.dimension)
    for name, function in _functions(sde).items():
        if differ(function(0.0, X)[..., 1:], function(0.0, X[:, 1:])):
            raise InputError(
                f"the {name} of a particle depends on the other columns of X, or is random. It "
                "gets a few particles at a time, so it must treat each column by itself; sum over "
                "the unknowns with axis=0"
            )
    entrywise: dict[str, Function] = {}
    if isinstance(sde.drift, Pointwise):
        entrywise["the Pointwise drift"] = sde.drift
    if isinstance(sde.noise, ScaledNoise) or (
        isinstance(sde.noise, DiagonalNoise)
        and (isinstance(sde.noise.g, Pointwise) or sde.noise.derivative)
    ):
        entrywise[f"g of the {type(sde.noise).__name__}"] = sde.noise.g
    for what, g in entrywise.items():
        mixed = X.copy()
        mixed[1::2] = X[1::2, ::-1]
        if differ(call(what, g, 0.0, X)[::2].copy(), call(what, g, 0.0, mixed)[::2]):
            raise InputError(
                f"{what} is declared entrywise, but an entry of it depends on other entries of x. "
                "Use Stencil or a plain function for such a drift, GeneralNoise for such a noise"
            )
    if sampled and (term := needs_all_rows(sde, X)):
        raise InputError(
            f"evaluation = 'sampled' gives {term} only some of the rows, and it does not work on "
            f"those. {USE_FIELDS}"
        )


def needs_all_rows(sde: SDE, X: Array, t: float = 0.0, count: int | None = None) -> str | None:
    """The term that declares a structure, if it fails on about `count` rows, or on half of them."""
    rows = np.arange(len(X) - 1, -1, -max(2, len(X) // (count or len(X))))
    if isinstance(sde.drift, Stencil) and not _works_on_rows(sde.drift, t, X, rows):
        return "the drift"
    if isinstance(sde.noise, ScaledNoise) and not _works_on_rows(sde.noise._pointwise, t, X, rows):
        return "g of the ScaledNoise"
    return None


def is_entrywise(function: Function, X: Array) -> bool:
    """Whether, at the start, entry i of the function depends on x[i] and on no other entry."""
    values, rows = np.array(call("the drift", function, 0.0, X)), np.arange(len(X))
    # Any two rows differ in some bit of their index.
    for bit, side in itertools.product(range(len(X).bit_length()), (0, 1)):
        kept = (rows >> bit) % 2 == side
        mixed = np.where(kept[:, None], X, np.roll(X, 1, axis=1))
        if not np.allclose(call("the drift", function, 0.0, mixed)[kept], values[kept], 1e-12, 0):
            return False
    return bool(np.ptp(values, axis=1).any())


def _check_sampler(sampler: Sampler, dimension: int) -> None:
    span = slice(0, sampler.width(dimension))

    def draw(seed: int) -> Array:
        return sampler._source(dimension, span.stop, seed)(span)

    first = draw(0)
    varies = np.ptp(first, axis=1).any()
    repeats = varies and all(np.array_equal(first, draw(seed)) for seed in range(1, 9))
    if repeats or differ(first, draw(0)):
        raise InputError(
            "the initial sampler does not draw from the generator that it is given. It is called "
            "a block at a time, so it must use `rng` alone, as in rng.random((d, n))"
        )


def _works_on_rows(term: Stencil, t: float, X: Array, rows: Indices) -> bool:
    try:
        part = np.array(term._on_rows(X.T, rows)(t, np.eye(X.shape[1])))
        return not differ(term(t, X)[rows], part)
    except Exception:  # if it fails on all rows too, an exact step says so
        return False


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
    if isinstance(sde.noise, ScaledNoise | DiagonalNoise | GeneralNoise):
        texts["noise"] += _source(
            sde.noise.b if isinstance(sde.noise, GeneralNoise) else sde.noise.g
        )
    if sde.drift is not None:
        texts["drift"] = _source(sde.drift)
    for name, function in _functions(sde).items():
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
        name: {"text": texts.get(name, ""), "sums": [_sketch(a) for a in arrays.get(name, [])]}
        for name in sorted(arrays.keys() | texts.keys())
    }


def late_fingerprint(sde: SDE, X: Array, time: float) -> Fingerprint:
    """The functions at two times before this one, for terms that set in after the start."""
    times = (0.382 * time, 0.786 * time)
    return {
        name: {"text": "", "sums": [_sketch(_attempt(function, t, X)) for t in times]}
        for name, function in _functions(sde).items()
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


def _source(function: Any) -> str:
    """A hash of a named function's code without its comments, where Python can find it."""
    function = function.function if isinstance(function, Stencil) else function
    if getattr(function, "__name__", "") == "<lambda>" or _is_built_in(function):
        return ""
    try:
        return code_hash(textwrap.dedent(inspect.getsource(function)))
    except (OSError, TypeError, SyntaxError):
        return ""


def _is_built_in(function: Any) -> bool:
    """A later release may rewrite its own examples; their values are still compared."""
    return str(getattr(function, "__module__", "")).startswith(f"{__package__}.")


def code_hash(source: str | bytes) -> str:
    return hashlib.sha256(ast.unparse(ast.parse(source)).encode()).hexdigest()[:16]


def changed_parts(old: Fingerprint, new: Fingerprint) -> list[str]:
    def same(a: dict[str, Any], b: dict[str, Any]) -> bool:
        if a["text"] != b["text"] or len(a["sums"]) != len(b["sums"]):
            return False
        pairs = (pair for pair in zip(a["sums"], b["sums"], strict=True) if None not in pair)
        return all(abs(x[0] - y[0]) <= 1e-11 * max(x[1], y[1]) for x, y in pairs)

    names = sorted(old.keys() | new.keys())
    return [n for n in names if n not in old or n not in new or not same(old[n], new[n])]
