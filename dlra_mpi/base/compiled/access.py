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
from importlib import metadata
from typing import Any

from . import caching
from .trials import TRIALS

_wanted = ContextVar("wanted", default=True)
_loading = [0.0]  # seconds
_failures: list[str] = []  # the causes, each told once


def kernels(name: str) -> Any:
    """The module of this name here, or None if numba cannot make it right, or is not wanted."""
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
        module = importlib.import_module(f".{name}", __package__)
        TRIALS[name](module)
        return module
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
        if cause not in _failures:
            _failures.append(cause)
            logging.getLogger("dlra_mpi").warning("dlra: %s", _in_numpy(cause))
        return None
    finally:
        _loading[0] += time.perf_counter() - started


def working_time() -> float:
    """A clock in seconds that stands still while kernels are compiled or loaded."""
    return time.perf_counter() - _loading[0]


def _in_numpy(cause: str) -> str:
    return f"numba failed ({cause}), so the steps run in NumPy, at about half the speed"


def kernel_report() -> str:
    """Load or compile every kernel, and say how that went and what state the cache is in."""
    if not all(map(_load, TRIALS)):
        return f"WARNING: {_in_numpy(_failures[0])}"
    made = f"{len(caching.outcomes)} kernels of numba {metadata.version('numba')} work"
    files = [found for found in caching.outcomes if isinstance(found, caching.CacheFile)]
    faults = [found for found in caching.outcomes if isinstance(found, str)]
    faults += [
        f"{file.why_not_saved} in {file.path.parent}" for file in files if file.why_not_saved
    ]
    if faults:
        return (
            f"WARNING: {made}, but cannot be cached ({faults[0]}), so every run compiles them. "
            "Set NUMBA_CACHE_DIR to a folder that you can write"
        )
    damaged = sum(file.was_damaged for file in files)
    replaced = f"; damaged files that were replaced: {damaged}" * bool(damaged)
    return f"{made}, and are cached in {files[0].path.parent}{replaced}"
