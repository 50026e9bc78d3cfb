"""The way to the compiled kernels. Every caller has NumPy code too, for small arrays. Local.

A caller chooses by the sizes alone, so that a run repeats to the last bit.
"""

import importlib
import logging
from functools import cache
from typing import Any


@cache
def kernels(name: str) -> Any:
    """The module of this name here, or None if numba cannot make it."""
    try:
        return importlib.import_module(f".{name}", __package__)
    except Exception as error:
        _say(f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}")
        return None


@cache
def _say(cause: str) -> None:
    logging.getLogger("dlra_mpi").warning(
        "dlra: numba failed (%s), so the steps run in NumPy, at about half the speed", cause
    )
