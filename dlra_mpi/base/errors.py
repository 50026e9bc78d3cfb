"""The exceptions that users see, and helpers that compose their messages."""

import difflib
from collections.abc import Iterable, Sequence
from typing import Any


class InputError(ValueError):
    """The model, a setting or a file is wrong. No output has been touched.

    The message names the setting, the value received and the fix.

    Examples
    --------
    >>> import dlra_mpi as dlra
    >>> try:
    ...     dlra.SDE(4, grid=(3, 3))
    ... except dlra.InputError as error:
    ...     print(error)
    grid = (3, 3): give (rows, columns) whose product is the dimension, 4
    """


class NoRoomError(InputError, MemoryError):
    """A matrix factorisation does not fit in the free memory."""


class RunError(RuntimeError):
    """A run that had started cannot continue. The snapshots that it has written stay valid.

    The usual causes are a non-finite value, from the model or an unstable step, and a full disk.

    Examples
    --------
    >>> import numpy as np, dlra_mpi as dlra
    >>> sde = dlra.SDE(1, drift=lambda t, X: X + (np.inf if 0.45 < t < 0.55 else 0))
    >>> try:
    ...     result = dlra.solve(sde, end=1, step=0.1, particles=9)
    ... except dlra.RunError:
    ...     print("the drift is not finite")
    the drift is not finite
    """


class NotFiniteError(RunError):
    """A sum over the MPI processes contains an infinity or a NaN."""


def bad(setting: str, value: Any, fix: str) -> InputError:
    """Return an error whose message names the setting, its value, and how to fix it."""
    shown = repr(value)
    if len(shown) > 120:
        shown = shown[:117] + "..."
    return InputError(f"{setting} = {shown}: {fix}")


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return a hint for an unknown word: the closest known word, if any, and the full list."""
    names = list(known)
    nearest = difflib.get_close_matches(word.lower(), [name.lower() for name in names], 1, 0.5)
    guess = next((name for name in names if [name.lower()] == nearest), None)
    listed = f"choose from {', '.join(names)}" if names else "none is accepted here"
    others = f" Else {listed}" * (len(names) > 1)
    return f"did you mean '{guess}'?{others}" if guess else listed


def choice(setting: str, value: Any, known: Iterable[str]) -> str:
    """Return `value` if it is one of the `known` names, and otherwise raise an `InputError`."""
    names = list(known)
    if not isinstance(value, str) or value not in names:
        raise bad(setting, value, f"unknown; {suggestion(str(value), names)}")
    return value


def some_of(items: Sequence[Any], most: int) -> str:
    """List the first `most` items as text, and say how many more there are."""
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + rest


def name_processes(indices: Sequence[int]) -> str:
    """Name MPI processes in a message, as in "process 3" or "processes 0, 2"."""
    return f"process{'es' if len(indices) > 1 else ''} {some_of(indices, 8)}"
