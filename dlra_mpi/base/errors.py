"""The exceptions that users see, and helpers that compose their messages."""

import difflib
from collections.abc import Iterable, Sequence
from typing import Any


class InputError(ValueError):
    """The model, a setting or a file is wrong. No output has been touched."""


class NoRoomError(InputError, MemoryError):
    """A matrix factorisation does not fit in the free memory."""


class RunError(RuntimeError):
    """A run that had started cannot continue. The snapshots that it has written stay valid."""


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
    return f"did you mean '{guess}'? Else {listed}" if guess else listed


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
