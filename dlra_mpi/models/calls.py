"""Check the signatures of the user's functions, and keep those functions from changing their input.

Nothing here communicates between MPI processes.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

from ..base.arrays import Array
from ..base.errors import InputError, bad

Function = Callable[[float, Array], Any]


def require_callable(setting: str, function: Any, arguments: Sequence[str] = ("t", "x")) -> None:
    """Raise InputError, naming `setting`, unless `function` accepts these positional arguments."""
    fix = f"give a function f({', '.join(arguments)})"
    if not callable(function):
        raise bad(setting, function, fix)
    if (signature := _signature(function)) is None:
        return
    try:
        signature.bind(*arguments)
    except TypeError:
        raise InputError(f"{setting} takes the arguments {signature}: {fix}") from None


def _signature(function: Any) -> inspect.Signature | None:
    try:
        return inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # a compiled function need not have one
        return None


def names_time_first(function: Any) -> bool:
    """Return whether the function's first argument is named `t` or `time`."""
    signature = _signature(function)
    return signature is not None and next(iter(signature.parameters), "") in ("t", "time")


def read_only(block: Array) -> Array:
    """Return a read-only view of an array of particles, to be passed to the user's code.

    Several terms (summands of f dt + b dW) read the same array, so none of them may change it.
    """
    view = block.view()
    view.flags.writeable = False
    return view
