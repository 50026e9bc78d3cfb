"""Call the user's functions, and check what they take and return. All local."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

from ..base.arrays import Array
from ..base.errors import InputError, bad

Function = Callable[[float, Array], Any]


def require_callable(setting: str, function: Any, arguments: Sequence[str] = ("t", "x")) -> None:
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
    """Whether the name of its first argument is one that people give to the time."""
    signature = _signature(function)
    return signature is not None and next(iter(signature.parameters), "") in ("t", "time")


def read_only(block: Array) -> Array:
    """A view for the user's code: several terms read the same block, so none may change it."""
    view = block.view()
    view.flags.writeable = False
    return view
