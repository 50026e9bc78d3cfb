"""Try a model's functions, before a run and during it. All local."""

import itertools
from dataclasses import replace

import numpy as np

from ..base.arrays import Array
from ..base.checks import differ
from ..base.errors import InputError
from ..base.keyed import Purpose, generator
from .model import Model
from .terms.drift import Drift
from .terms.protocol import ModelTerm

USE_FIELDS = (
    "Pass vectors that vary in space as fields: Pointwise(lambda t, x, c: c * x, fields=[c])"
)
_MIXES_COLUMNS = (
    "the {name} of a particle depends on the other columns of X, or is random. It gets a few "
    "particles at a time, so it must treat each column by itself; sum over the unknowns with "
    "axis=0. Mean-field terms, which couple the particles, are not supported"
)
_MIXES_ROWS = (
    "{what} is declared entrywise, but an entry of it depends on other entries of x. Use Stencil, "
    "Term or a plain function for such a drift, GeneralNoise for such a noise"
)
_NEEDS_ROWS = (
    "evaluation = 'sampled' gives {term} only some of the rows, and it does not work on those. "
    + USE_FIELDS
)
_LATE = 1e-4  # of an entry: well above round-off, also in single precision
_FELT = 3e-3  # of the change of a neighbour


def trial_states(model: Model) -> Array:
    """A few distinct states near the start, on its positive side. There are never d of them."""
    d = model.dimension
    first = model.initial.example
    random = generator(0, Purpose.MODEL_CHECK).random((d, 4 if d == 3 else 3))
    return first + 0.01 * (np.abs(first).max() or 1.0) * random


def check_functions(model: Model, X: Array, t: float, sampled: bool) -> None:
    """Refuse functions that would give a wrong answer without a sign of it."""
    model.initial.check_sampler()
    for term in model.nonlinear:
        values = np.array(term.values(t, X))
        if differ(values[..., 1:], term.values(t, X[:, 1:])):
            raise InputError(_MIXES_COLUMNS.format(name=term.name))
        if term.entrywise:
            mixed = X.copy()
            mixed[1::2] = X[1::2, ::-1]
            if differ(values[::2], term.values(t, mixed)[::2]):
                raise InputError(_MIXES_ROWS.format(what=term.entrywise))
    if sampled and (what := needs_all_rows(model, X, t)):
        raise InputError(_NEEDS_ROWS.format(term=what))


def late_fault(model: Model, t: float, duration: float, pair: Array, sampled: bool) -> str | None:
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
    for term in model.nonlinear:
        try:
            a, b = np.array(term.values(t, pair)), term.values(t, other)
        except (Exception, SystemExit):  # the run meets it too, if it matters
            continue
        least = felt / (duration**0.5 if term.multiplicative else duration)
        if _felt(a[..., 0], b[..., 0], least):
            return _MIXES_COLUMNS.format(name=term.name)
        relied_on = sampled or (term.multiplicative and model.calculus == "stratonovich")
        declared = term.entrywise and len(first) > 1
        if declared and relied_on and _felt(a[::2, 0], b[::2, 1], least[::2]):
            return _MIXES_ROWS.format(what=term.entrywise)
    return None


def _felt(a: Array, b: Array, least: Array) -> bool:
    """Entry by entry, lest a large one hide the others."""
    return bool((np.abs(a - b).T > np.maximum(least, _LATE * np.abs(a).T)).any())


def needs_all_rows(model: Model, X: Array, t: float, count: int | None = None) -> str | None:
    """The term that declares a structure, if it fails on about `count` rows, or on half of them."""
    for term in model.terms:
        if term.structure is not None and not term.structure.works_on_rows(t, X, count):
            return term.entrywise if term.multiplicative else f"the {term.name}"
    return None


def as_if_pointwise(model: Model) -> tuple[Model, list[ModelTerm]]:
    """The model with its plain drifts declared entrywise, and those drifts as they are."""
    plain = [term for term in model.drifts if isinstance(term, Drift) and term.structure is None]
    declared: dict[ModelTerm, ModelTerm] = {f: f.as_pointwise(model.dimension) for f in plain}
    return replace(model, drifts=[declared.get(f, f) for f in model.drifts]), list(declared)


def is_entrywise(term: ModelTerm, X: Array, t: float) -> bool:
    """Whether, at time t, entry i of the term depends on x[i] and on no other entry."""
    values, rows = np.array(term.values(t, X)), np.arange(len(X))
    # Any two rows differ in some bit of their index.
    for bit, side in itertools.product(range(len(X).bit_length()), (0, 1)):
        kept = (rows >> bit) % 2 == side
        mixed = np.where(kept[:, None], X, np.roll(X, 1, axis=1))
        try:
            found = term.values(t, mixed)[kept]
        except Exception:  # entries from two states need not make a state that it accepts
            return False
        if not np.allclose(found, values[kept], 1e-12, 0):
            return False
    return bool(np.ptp(values, axis=1).any())
