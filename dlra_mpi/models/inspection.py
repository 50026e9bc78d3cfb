"""Test that the user's functions have the properties that the solver relies on.

A term is one summand of f dt + b dW. It is evaluated on a block X with d rows (the unknowns) and
one column for each particle. It must treat each column independently, and if it is declared
entrywise, each row too. `sampled` says whether the run evaluates terms on only some of the rows.
`model.nonlinear` lists the terms that call the user's functions. `term.entrywise` is the name of a
function that was declared entrywise, and is otherwise empty.

Nothing here communicates between MPI processes.
"""

import itertools
from dataclasses import replace

import numpy as np

from ..base.arrays import Array
from ..base.checks import differ
from ..base.errors import InputError, bad
from ..base.keyed import Purpose, generator
from .calls import Parameters
from .model import Model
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
_RANDOM_AMPLITUDE = (
    "the amplitude of the {name} differs between two calls for one time. All particles share it, "
    "so it must depend on t alone. For a random one, use `parameters` in a ScaledNoise"
)
_NEEDS_ROWS = (
    "evaluation = 'sampled' gives {term} only some of the rows, and it does not work on those. "
    + USE_FIELDS
)
# During a run, a change in a term's value is ignored below this fraction of the entry. That is well
# above round-off, even in single precision.
_COUPLING_RTOL = 1e-4
# The effect that perturbing one particle may have on another, accumulated over the whole run, as a
# fraction of the perturbation.
_MAX_COUPLING = 3e-3


def trial_states(model: Model) -> Array:
    """Return a few distinct states as columns: an initial state plus small positive perturbations.

    Their number is never d, so that the two axes of the block cannot be confused.
    """
    d = model.dimension
    first = model.initial.example
    random = generator(0, Purpose.MODEL_CHECK).random((d, 4 if d == 3 else 3))
    return first + 0.01 * (np.abs(first).max() or 1.0) * random


def check_functions(model: Model, X: Array, t: float, sampled: bool) -> None:
    """Raise InputError for functions that would silently give a wrong result.

    The terms are tested on the trial states X at time t. The initial sampler is tested too.
    """
    model.initial.check_sampler()
    for term in model.terms:
        if (of_time := term.record().of_time) and differ(np.array(of_time(t)), of_time(t)):
            raise InputError(_RANDOM_AMPLITUDE.format(name=term.name))
    p = model.example_parameters(X.shape[1])
    for term in model.nonlinear:
        values = np.array(term.values(t, X, p))
        if differ(values[..., 1:], term.values(t, X[:, 1:], None if p is None else p[:, 1:])):
            raise InputError(_MIXES_COLUMNS.format(name=term.name))
        if term.entrywise:
            # Take the odd rows from other particles. The values in the even rows must not change.
            mixed = X.copy()
            mixed[1::2] = X[1::2, ::-1]
            if differ(values[::2], term.values(t, mixed, p)[::2]):
                raise InputError(_MIXES_ROWS.format(what=term.entrywise))
    if sampled and (what := needs_all_rows(model, X, t)):
        raise InputError(_NEEDS_ROWS.format(term=what))
    for why in unrecorded(model, X, t) if sampled else ():
        raise bad("evaluation", "sampled", f"{why}; or use evaluation = 'exact'")


def unrecorded(model: Model, X: Array, t: float) -> list[str]:
    """Say for each plain drift whose terms cannot be found why that is, and what to change."""
    p = model.example_parameters(X.shape[1])
    whys = {drift.name: drift.why_not_recorded(t, X, p) for drift in model.plain}
    return [not_recorded(name, why) for name, why in whys.items() if why]


def not_recorded(name: str, why: str) -> str:
    return (
        f"the terms of the {name} cannot be found, which makes low rank slow: {why}. Or declare "
        "them, by Pointwise(f), Stencil(f, reads=[-1, 0, 1]) or Term(f, reads, then=)"
    )


def late_fault(model: Model, t: float, duration: float, pair: Array, sampled: bool) -> str | None:
    """Return an error message if a term couples particles or rows during the run, else None.

    `pair` holds two particles at time t, d×2, and `duration` is the length of the run. The first
    particle is evaluated beside two different neighbours, and its value must not change. It keeps
    its column in a block of the same shape, so that its round-off stays the same.
    """
    first = pair[:, 0]
    # The second neighbour is the first particle with its odd rows perturbed. Its even rows are
    # unchanged, which also tests whether a term is entrywise.
    other, moved = np.column_stack([first, first]), slice(int(len(first) > 1), None, 2)
    change = np.abs(first) / 4 + np.abs(first - pair[:, 1]) / 2
    other[moved, 1] += change[moved]
    # Report a coupling only if it could add up to a noticeable error over the run. This tolerates
    # the weak coupling from an inner iteration that stops when the whole block has converged.
    tolerated = _MAX_COUPLING * np.maximum(change, np.median(change) or change.max() or 1.0)
    p = model.example_parameters(2)
    same = None if p is None else p[:, [0, 0]]
    for term in model.nonlinear:
        try:
            a, b = np.array(term.values(t, pair, p)), term.values(t, other, same)
        except (Exception, SystemExit):  # if the error matters, the run itself will hit it
            continue
        # Over the run, an error in a drift grows like the duration, and in a noise like its root.
        least = tolerated / (duration**0.5 if term.multiplicative else duration)
        if _differs(a[..., 0], b[..., 0], least):
            return _MIXES_COLUMNS.format(name=term.name)
        # Only sampling and the Stratonovich correction rely on a term being entrywise.
        relied_on = sampled or (term.multiplicative and model.calculus == "stratonovich")
        declared = term.entrywise and len(first) > 1
        if declared and relied_on and _differs(a[::2, 0], b[::2, 1], least[::2]):
            return _MIXES_ROWS.format(what=term.entrywise)
    return None


def _differs(a: Array, b: Array, least: Array) -> bool:
    """Return whether any entry of b differs from a by more than round-off and more than `least`.

    Each entry has its own tolerance, so that a large entry cannot hide a change in the others.
    """
    return bool((np.abs(a - b).T > np.maximum(least, _COUPLING_RTOL * np.abs(a).T)).any())


def needs_all_rows(model: Model, X: Array, t: float, count: int | None = None) -> str | None:
    """Return the name of a term that cannot be evaluated on a subset of the rows, or None.

    Only terms that declare which rows they read, as `Pointwise` does, are tested. The subset has
    about `count` rows, or by default half of the rows.
    """
    p = model.example_parameters(X.shape[1])
    for term in model.terms:
        if term.structure is not None and not term.structure.works_on_rows(t, X, p, count):
            return term.entrywise if term.multiplicative else f"the {term.name}"
    return None


def as_if_pointwise(model: Model, X: Array, t: float) -> Model | None:
    """Return the model with its unrecorded drifts declared `Pointwise`, if all look entrywise."""
    p = model.example_parameters(X.shape[1])
    plain = [drift for drift in model.plain if drift.why_not_recorded(t, X, p)]
    if not all(_is_entrywise(drift, X, t, p) for drift in plain):
        return None
    declared: dict[ModelTerm, ModelTerm] = {drift: drift.as_pointwise() for drift in plain}
    return replace(model, drifts=[declared.get(f, f) for f in model.drifts])


def _is_entrywise(term: ModelTerm, X: Array, t: float, p: Parameters) -> bool:
    """Return whether, at time t, entry i of the term depends on x[i] and on no other entry.

    The answer is no if the term has the same value on all columns of X, as that shows nothing.
    """
    values, rows = np.array(term.values(t, X, p)), np.arange(len(X))
    # Keep the rows whose index has a given value in one bit, and take the others from another
    # state. Any two indices differ in some bit, so every pair of rows is tested.
    for bit, side in itertools.product(range(len(X).bit_length()), (0, 1)):
        kept = (rows >> bit) % 2 == side
        mixed = np.where(kept[:, None], X, np.roll(X, 1, axis=1))
        try:
            found = term.values(t, mixed, p)[kept]
        except Exception:  # a mixture of two states need not be a valid input of the function
            return False
        if not np.allclose(found, values[kept], 1e-12, 0):
            return False
    return bool(np.ptp(values, axis=1).any())
