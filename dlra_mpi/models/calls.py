"""Check the signatures of the user's functions, and keep those functions from changing their input.

Nothing here communicates between MPI processes.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

from ..base.arrays import Array
from ..base.errors import InputError, bad

Function = Callable[..., Any]
# The parameters of n particles, p×n, or None if the model has none
Parameters = Array | None


def require_callable(
    setting: str, function: Any, arguments: Sequence[str] = ("t", "x"), or_p: bool = False
) -> None:
    """Raise InputError, naming `setting`, unless `function` accepts these positional arguments.

    With `or_p` it may also want one more, for the parameters of a model that is not known yet.
    """
    listed = ", ".join(arguments)
    fix = f"give a function f({listed})" + f", or f({listed}, p) for `parameters`" * or_p
    if not callable(function):
        raise bad(setting, function, fix)
    signature, count = _signature(function), len(arguments)
    if signature is not None and not (_binds(signature, count) or _binds(signature, count + or_p)):
        raise InputError(f"{setting} takes the arguments {signature}: {fix}")


def takes_parameters(setting: str, function: Any, arguments: Sequence[str], given: bool) -> bool:
    """Return whether the function gets the parameters after `arguments`, if the model has any."""
    require_callable(setting, function, arguments, or_p=True)
    signature, count, listed = _signature(function), len(arguments), ", ".join(arguments)
    if signature is None:
        return given
    if not _binds(signature, count):
        if not given:
            raise InputError(
                f"{setting} takes the arguments {signature}: give a function f({listed}), or give "
                "the SDE the `parameters` that the last one is for"
            )
        return True
    if not (given and _binds(signature, count + 1)):
        return False
    positional = [a for a in signature.parameters.values() if a.kind <= a.VAR_POSITIONAL]
    extra = positional[: count + 1][-1]
    if extra.kind is not extra.VAR_POSITIONAL:
        raise InputError(
            f"{setting} has a default for `{extra.name}`, so it is unclear whether it wants the "
            f"parameters there. Write f({listed}, p) if it does, and f({listed}, *, "
            f"{extra.name}=…) if not"
        )
    inner = getattr(function, "__wrapped__", None)  # a decorator passes on whatever it gets
    return inner is None or takes_parameters(setting, inner, arguments, given)


def last_argument(is_taken: bool, p: Parameters) -> tuple[Array, ...]:
    """Return what follows a function's other arguments: the parameters, if it takes them."""
    if not is_taken:
        return ()
    assert p is not None
    return (read_only(p),)


def _binds(signature: inspect.Signature, count: int) -> bool:
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True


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
