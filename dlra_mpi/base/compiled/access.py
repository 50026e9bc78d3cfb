"""Load the compiled (numba) kernels on demand, and fall back to NumPy if that fails.

Every caller also has NumPy code, which it uses for small arrays. A caller chooses between the two
by the arrays' sizes and layouts, not by timing, so that a run is reproducible to the last bit.
Nothing here communicates between MPI processes.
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

_wanted = ContextVar("wanted", default=True)  # false inside `without_kernels`
_loading_seconds = [0.0]  # the seconds spent so far in compiling and loading kernels
_failures: list[str] = []  # why kernels failed to load; each cause is logged only once


def kernels(name: str) -> Any:
    """Return the module of kernels called `name` in this folder, or None if NumPy must be used.

    The result is None inside `without_kernels`, and if the kernels fail to compile or give wrong
    numbers in their self-test.
    """
    return _load(name) if _wanted.get() else None


@contextmanager
def without_kernels() -> Iterator[None]:
    """Turn the kernels off, so that work such as reading a stored run never waits for numba."""
    token = _wanted.set(False)
    try:
        yield
    finally:
        _wanted.reset(token)


@cache
def _load(name: str) -> Any:
    """Import a module of kernels and run its self-test. On any failure, warn and return None."""
    started = time.perf_counter()
    try:
        module = importlib.import_module(f".{name}", __package__)
        TRIALS[name](module)
        return module
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
        if cause not in _failures:
            _failures.append(cause)
            logging.getLogger("dlra_mpi").warning("dlra: %s", _fallback_message(cause))
        return None
    finally:
        _loading_seconds[0] += time.perf_counter() - started


def working_time() -> float:
    """Read a clock, in seconds, that stands still while kernels are compiled or loaded."""
    return time.perf_counter() - _loading_seconds[0]


def _fallback_message(cause: str) -> str:
    return f"numba failed ({cause}), so the steps run in NumPy, at about half the speed"


def kernel_report() -> str:
    """Load or compile every kernel, and return a line on whether they work and are cached."""
    if not all(map(_load, TRIALS)):
        return f"WARNING: {_fallback_message(_failures[0])}"
    files = caching.files
    made = f"{len(files) + len(caching.faults)} kernels of numba {metadata.version('numba')} work"
    faults = caching.faults + [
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
