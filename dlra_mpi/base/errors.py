"""The errors that users meet, and helpers that word them."""

import difflib
from collections.abc import Iterable, Sequence
from typing import Any


class InputError(ValueError):
    """The model, a setting or a file is wrong. No output has been touched."""


class NoRoomError(InputError, MemoryError):
    """A factorisation does not fit in memory."""


class RunError(RuntimeError):
    """A run that had started cannot go on. Its snapshots stay valid."""


class NotFiniteError(RunError):
    """A sum over the processes met an infinity or a NaN."""


def bad(setting: str, value: Any, fix: str) -> InputError:
    """An error that gives the setting, its value and the fix."""
    shown = repr(value)
    if len(shown) > 120:
        shown = shown[:117] + "..."
    return InputError(f"{setting} = {shown}: {fix}")


def suggestion(word: str, known: Iterable[str]) -> str:
    """The nearest of the known words, and all of them."""
    names = list(known)
    nearest = difflib.get_close_matches(word.lower(), [name.lower() for name in names], 1, 0.5)
    guess = next((name for name in names if [name.lower()] == nearest), None)
    listed = f"choose from {', '.join(names)}" if names else "none is accepted here"
    return f"did you mean '{guess}'? Else {listed}" if guess else listed


def choice(setting: str, value: Any, known: Iterable[str]) -> str:
    names = list(known)
    if not isinstance(value, str) or value not in names:
        raise bad(setting, value, f"unknown; {suggestion(str(value), names)}")
    return value


def some_of(items: Sequence[Any], most: int) -> str:
    """The first few, and how many more there are."""
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + rest


def name_processes(indices: Sequence[int]) -> str:
    return f"process{'es' if len(indices) > 1 else ''} {some_of(indices, 8)}"
