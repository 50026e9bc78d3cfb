"""The way to the compiled kernels. Every caller has NumPy code too, for small arrays. Local.

A caller chooses by the sizes alone, so that a run repeats to the last bit.
"""

import importlib
import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

_wanted = ContextVar("wanted", default=True)
_loading = [0.0]  # seconds


def kernels(name: str) -> Any:
    """The module of this name here, or None if numba cannot make it, or is not wanted."""
    return _load(name) if _wanted.get() else None


@contextmanager
def without_kernels() -> Iterator[None]:
    """For reading a run, which should not wait for a compiler."""
    token = _wanted.set(False)
    try:
        yield
    finally:
        _wanted.reset(token)


@cache
def _load(name: str) -> Any:
    started = time.perf_counter()
    try:
        return importlib.import_module(f".{name}", __package__)
    except Exception as error:
        _say(f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}")
        return None
    finally:
        _loading[0] += time.perf_counter() - started


def working_time() -> float:
    """A clock in seconds that stands still while kernels are compiled or loaded."""
    return time.perf_counter() - _loading[0]


@cache
def _say(cause: str) -> None:
    logging.getLogger("dlra_mpi").warning(
        "dlra: numba failed (%s), so the steps run in NumPy, at about half the speed", cause
    )
