"""Try a model's functions, before a run and during it. All local."""

import itertools
from collections.abc import Callable

import numpy as np

from ..base.arrays import Array, Indices
from ..base.checks import differ
from ..base.errors import InputError
from ..base.keyed import Purpose, generator
from .drift import Function, Pointwise, Stencil, call
from .initial import Sampler
from .noise import DiagonalNoise, LinearNoise, ScaledNoise
from .sde import SDE

USE_FIELDS = (
    "Pass vectors that vary in space as fields: Pointwise(lambda t, x, c: c * x, fields=[c])"
)
_MIXES_COLUMNS = (
    "the {name} of a particle depends on the other columns of X, or is random. It gets a few "
    "particles at a time, so it must treat each column by itself; sum over the unknowns with "
    "axis=0. Mean-field terms, which couple the particles, are not supported"
)
_MIXES_ROWS = (
    "{what} is declared entrywise, but an entry of it depends on other entries of x. Use Stencil "
    "or a plain function for such a drift, GeneralNoise for such a noise"
)
_NEEDS_ROWS = (
    "evaluation = 'sampled' gives {term} only some of the rows, and it does not work on those. "
    + USE_FIELDS
)
_LATE = 1e-4  # of an entry: well above round-off, also in single precision
_FELT = 3e-3  # of the change of a neighbour


def trial_states(sde: SDE, particles: int) -> Array:
    """A few distinct states near the start, on its positive side. There are never d of them."""
    d = sde.dimension
    first = sde.initial._source(d, particles, 0)(slice(0, 1))
    random = generator(0, Purpose.MODEL_CHECK).random((d, 4 if d == 3 else 3))
    return first + 0.01 * (np.abs(first).max() or 1.0) * random


def functions_of(sde: SDE) -> dict[str, Callable[[float, Array], Array]]:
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
    for name, function in functions_of(sde).items():
        if differ(function(0.0, X)[..., 1:].copy(), function(0.0, X[:, 1:])):
            raise InputError(_MIXES_COLUMNS.format(name=name))
    for what, g in _declared_entrywise(sde).values():
        mixed = X.copy()
        mixed[1::2] = X[1::2, ::-1]
        if differ(call(what, g, 0.0, X)[::2].copy(), call(what, g, 0.0, mixed)[::2]):
            raise InputError(_MIXES_ROWS.format(what=what))
    if sampled and (term := needs_all_rows(sde, X)):
        raise InputError(_NEEDS_ROWS.format(term=term))


def _declared_entrywise(sde: SDE) -> dict[str, tuple[str, Function]]:
    found: dict[str, tuple[str, Function]] = {}
    if isinstance(sde.drift, Pointwise):
        found["drift"] = "the Pointwise drift", sde.drift
    if isinstance(sde.noise, ScaledNoise) or (
        isinstance(sde.noise, DiagonalNoise)
        and (isinstance(sde.noise.g, Pointwise) or sde.noise.derivative)
    ):
        found["noise"] = f"g of the {type(sde.noise).__name__}", sde.noise.g
    return found


def late_fault(sde: SDE, t: float, duration: float, pair: Array, sampled: bool) -> str | None:
    """As `check_functions`, at time t and for two particles of the run, d×2.

    The first particle meets two neighbours in turn. It keeps its place in a block of one shape,
    so that round-off stays the same.
    """
    first = pair[:, 0]
    # The second neighbour keeps every other entry of the first particle, to try the rows too.
    other, moved = np.column_stack([first, first]), slice(int(len(first) > 1), None, 2)
    change = np.abs(first) / 4 + np.abs(first - pair[:, 1]) / 2
    other[moved, 1] += change[moved]
    # A coupling counts if it could add up over the run. An inner iteration that stops when the
    # whole block has converged gives a weaker one.
    felt = _FELT * np.maximum(change, np.median(change) or change.max() or 1.0)
    relied_on = {"drift": sampled, "noise": sampled or sde.calculus == "stratonovich"}
    for name, function in functions_of(sde).items():
        try:
            a, b = np.array(function(t, pair)), function(t, other)
        except (Exception, SystemExit):  # the run meets it too, if it matters
            continue
        least = felt / (duration if name == "drift" else duration**0.5)
        if _felt(a[..., 0], b[..., 0], least):
            return _MIXES_COLUMNS.format(name=name)
        declared = _declared_entrywise(sde).get(name) if len(first) > 1 else None
        if declared and relied_on[name] and _felt(a[::2, 0], b[::2, 1], least[::2]):
            return _MIXES_ROWS.format(what=declared[0])
    return None


def _felt(a: Array, b: Array, least: Array) -> bool:
    """Entry by entry, lest a large one hide the others."""
    return bool((np.abs(a - b).T > np.maximum(least, _LATE * np.abs(a).T)).any())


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
        try:
            found = call("the drift", function, 0.0, mixed)[kept]
        except Exception:  # entries from two states need not make a state that it accepts
            return False
        if not np.allclose(found, values[kept], 1e-12, 0):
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
