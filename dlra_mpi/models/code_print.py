"""The fingerprint of a user's function from its code and from the values that it refers to.

The values of an indicator on a few states hardly ever show that its threshold has changed, and a
lambda has no source text of its own. So this looks at the compiled code, and at the numbers, texts
and arrays in its constants, defaults, closure and global variables. It follows the functions that
these name, except those of other modules. No MPI message is sent.
"""

import dis
import hashlib
import numbers
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import scipy.sparse as sp

from .fingerprint import Fingerprint, part

# The suffix of the part for the compiled code, which only the same version of Python can compare
CODE = "'s code"
PYTHON = "{}.{}".format(*sys.version_info)
_MOST_DEPTH = 6  # of containers, objects and functions within each other
_MOST_ITEMS = 64  # a longer container is followed only if it holds numbers


def code_print(name: str, function: Any, call: Callable[[], object]) -> Fingerprint:
    """Return the fingerprint of a function. `call` calls it, which shows its working storage.

    A value that the call changes, such as a counter or a work array, is left out.
    """
    before = {place: _entry(value) for place, value in _leaves(function, "", function, 0)}
    call()
    after = {place: _entry(value) for place, value in _leaves(function, "", function, 0)}
    steady = {place: found for place, found in before.items() if after.get(place) == found}
    code = [found["text"] for place, found in steady.items() if place.endswith(CODE)]
    data = [found for place, found in steady.items() if not place.endswith(CODE)]
    sums = [checksum for found in data for checksum in found["sums"]]
    return {
        name: {"text": _digest([found["text"] for found in data]), "sums": sums},
        name + CODE: part(_digest(code)),
    }


def _digest(texts: list[str]) -> str:
    return hashlib.sha256(repr(texts).encode()).hexdigest()[:16]


def _entry(value: Any) -> dict[str, Any]:
    if isinstance(value, str):
        return part(value)
    return part(str(value.shape), arrays=[value if sp.issparse(value) else value.ravel()])


def _leaves(item: Any, place: str, top: Any, depth: int) -> Iterator[tuple[str, Any]]:
    """Yield the texts and the real arrays within `item`, each with a name for its place."""
    if isinstance(item, list | tuple | range) and len(item) > _MOST_ITEMS:
        with suppress(TypeError, ValueError):
            item = np.array(item, float)
    if item is None or isinstance(item, str | bytes | slice | range | complex | numbers.Integral):
        yield place, repr(item.item() if isinstance(item, np.generic) else item)
    elif isinstance(item, numbers.Real | np.ndarray | np.generic) or sp.issparse(item):
        array: Any = item if sp.issparse(item) else np.asarray(item)
        if array.dtype.kind in "biufc":
            real = (array.real + array.imag / 3 if array.dtype.kind == "c" else array).astype(float)
            # A checksum of numbers that are not finite would not be compared.
            yield (
                place,
                real.tocsr() if sp.issparse(real) else np.nan_to_num(real).clip(-1e99, 1e99),
            )
    elif isinstance(item, CodeType):
        yield place + CODE, f"{item.co_code.hex()} {item.co_names}"
        yield from _leaves(item.co_consts, f"{place}.constants", top, depth)
    elif depth < _MOST_DEPTH:
        for key, inner in list(_contents(item, top).items())[:_MOST_ITEMS]:
            yield from _leaves(inner, f"{place}.{key}", top, depth + 1)


def _contents(item: Any, top: Any) -> Mapping[Any, Any]:
    """Return what a container, a function or an object holds."""
    if isinstance(item, Mapping):
        return item
    if isinstance(item, list | tuple):
        return dict(enumerate(item))
    if isinstance(item, partial):
        return {"function": item.func, "arguments": item.args, "keywords": item.keywords}
    if isinstance(item, MethodType):
        return {"function": item.__func__, "self": item.__self__}
    if isinstance(item, FunctionType):
        if isinstance(top, FunctionType) and item.__globals__ is not top.__globals__:
            return {"name": item.__qualname__}
        return _references(item)
    if isinstance(item, ModuleType | type) or not hasattr(item, "__dict__"):
        return {}
    own = {key: value for key, value in vars(item).items() if not key.startswith("_")}
    return {"call": type(item).__dict__.get("__call__"), **own}


def _references(function: FunctionType) -> dict[str, Any]:
    found = {
        "code": function.__code__,
        "defaults": (function.__defaults__, function.__kwdefaults__),
    }
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # the variable is not set
            found[name] = cell.cell_contents
    names = (name for name in _global_names(function.__code__) if name in function.__globals__)
    return found | {name: function.__globals__[name] for name in names}


def _global_names(code: CodeType) -> Iterator[str]:
    yield from (step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL")
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _global_names(inner)
