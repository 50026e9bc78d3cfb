"""Check that a stored estimate is resumed with the same model, quantities and settings.

Models and functions are compared by their fingerprints: a few hashes and random projections. No MPI
message is sent.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from ...base.arrays import Array
from ...estimation.quantities import Quantity
from ...models.code_print import CODE, PYTHON, code_print
from ...models.fingerprint import OBSERVED, Fingerprint, outputs_print, part
from ...models.inspection import trial_states
from ...models.model import Model
from ...storage.estimate_file import Stored
from ..resuming import changes_between, compare_prints, late_print
from ..settings import Settings
from .settings import Question

_FIXED_KEYS = (
    "ensemble.seed",
    "time.",
    "method.linear",
    "method.order",
    "initial.earlier.legs",
    "model.parameters.",
    "model.builtin",
    "estimate.quantities.",
    "estimate.entries.",
    "estimate.refine",
)
_WHAT_MAY_CHANGE = (
    "Only the accuracy, the linear solver and the processes may change. Restore the rest, or "
    "start a new estimate in another folder"
)
_OF_QUANTITY = "the quantity "
_STRETCHES = np.linspace(-3.1, 3.0, 48)


def question_print(model: Model, quantities: Sequence[Quantity], run: Settings) -> Fingerprint:
    """Return the fingerprint of the quantities, and of the model's terms late in the run."""
    prints, X = late_print(model, run, run.end, " later"), trial_states(model)

    def call(quantity: Quantity) -> None:
        path = None if quantity.outputs is None else np.array([quantity.outputs.C @ X] * 2)
        with suppress(Exception), np.errstate(all="ignore"):  # real particles will test it
            quantity.tried(np.array([run.start, run.end]), X if path is None else path)

    for quantity in (q for q in quantities if q.function):
        name = _OF_QUANTITY + repr(quantity.name)
        prints |= code_print(name, quantity.function, partial(call, quantity))
        if quantity.outputs:
            prints[f"{name}'s outputs"] = outputs_print(quantity.outputs)[OBSERVED]
    return prints


def example_print(model: Model, question: Question, examples: dict[str, Array]) -> Fingerprint:
    """Return checksums of the user's functions on the states that particles really reach.

    `examples` has the final states and the paths of a few particles, as `Worker.examples`. They are
    stored, and not computed again, as a chaotic model would turn round-off into other states. Their
    distances from their mean are stretched in fine steps, so that a moved threshold shows.
    """
    run, times, prints = question.run, question.grid().times, {}

    def checksums(function: Callable[[Array], Array], states: Any) -> dict[str, Any]:
        sums = np.zeros(len(_STRETCHES))
        for place, stretch in enumerate(_STRETCHES if states is not None else ()):
            with suppress(Exception), np.errstate(all="ignore"):  # a state may be out of bounds
                mean = np.mean(states, axis=-1, keepdims=True)
                values = np.ravel(function(mean + stretch * (states - mean)))
                values = values[np.isfinite(values)]
                sums[place] = values @ np.linspace(1, 2, len(values))
        return part("", arrays=[sums])

    for term in model.nonlinear:
        p = model.example_parameters(examples[""].shape[1])
        function = partial(term.values, run.end - (times[-1] - times[-2]) / 2, p=p)
        prints[f"{term.name} at the end"] = checksums(function, examples[""])
    for q in (q for q in question.quantities if q.function):
        states = examples.get(q.name if q.kind == "path" else "")
        prints[f"{_OF_QUANTITY}{q.name!r}'s value"] = checksums(partial(q.values, times), states)
    return prints


def require_same_estimate(
    model: Model, stored: Stored, case: dict[str, Any], prints: Fingerprint
) -> str:
    """Raise InputError if the case or the fingerprint conflicts with the stored estimate.

    Returns a warning if changed libraries prevent an exact comparison, and "" otherwise.
    """
    old = stored.fingerprint
    if not stored.versions["python"].startswith(PYTHON + "."):
        old = old | {name: found for name, found in prints.items() if name.endswith(CODE)}
    changes = changes_between(
        stored.case, case, lambda key: key.startswith(_FIXED_KEYS) and key != "method.linear_solver"
    )
    return compare_prints(model, old, prints, stored.versions, changes, _WHAT_MAY_CHANGE)
