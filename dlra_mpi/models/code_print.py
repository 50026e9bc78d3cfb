"""The fingerprint of a user's function from its code and from the values that it refers to.

The values of an indicator on a few states hardly ever show that its threshold has changed, and a
lambda has no source text of its own. So this looks at the compiled code, and at the numbers, texts
and arrays in its constants, defaults, closure and global variables. It follows the user's own
functions, objects and modules that these name; of a library's function it takes only the name. No
MPI message is sent.
"""

import dis
import hashlib
import numbers
import sys
from collections.abc import Callable, Iterator, Mapping, Set
from contextlib import suppress
from functools import partial
from itertools import islice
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
    before = {place: _entry(value) for place, value in _leaves(function, "", set(), 0)}
    call()
    after = {place: _entry(value) for place, value in _leaves(function, "", set(), 0)}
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


def _leaves(item: Any, place: str, names: Set[str], depth: int) -> Iterator[tuple[str, Any]]:
    """Yield the texts and the real arrays within `item`, each with a name for its place.

    `names` are those that the enclosing functions use. Only these are read of a module or a class.
    """
    if isinstance(item, list | tuple) and len(item) > _MOST_ITEMS:
        with suppress(TypeError, ValueError):
            item = np.array(item, float)
    if item is None or isinstance(item, str | bytes | slice | range | complex | numbers.Integral):
        yield place, repr(item.item() if isinstance(item, np.generic) else item)
    elif isinstance(item, numbers.Real | np.ndarray | np.generic) or sp.issparse(item):
        array: Any = sp.csr_array(item) if sp.issparse(item) else np.asarray(item)
        if array.dtype.kind in "biufc":
            real = (array.real + array.imag / 3 if array.dtype.kind == "c" else array).astype(float)
            # A checksum of numbers that are not finite would not be compared.
            yield place, real if sp.issparse(real) else np.nan_to_num(real).clip(-1e99, 1e99)
    elif isinstance(item, CodeType):
        # The constants are taken in the order of their use, which leaves out a docstring.
        steps = list(dis.get_instructions(item))
        constants = [item.co_consts[step.arg or 0] for step in steps if step.opcode in dis.hasconst]
        code = [(step.opname, step.opcode in dis.hasconst or step.arg) for step in steps]
        yield place + CODE, f"{code} {item.co_names}"
        for index, constant in enumerate(c for c in constants if c is not None):
            yield from _leaves(constant, f"{place}.{index}", names, depth)
    elif depth < _MOST_DEPTH:
        if isinstance(item, FunctionType):
            names = {*names, *(n for code in _codes(item.__code__) for n in code.co_names)}
        for key, inner in islice(_contents(item, names).items(), _MOST_ITEMS):
            yield from _leaves(inner, f"{place}.{key}", names, depth + 1)


def _contents(item: Any, names: Set[str]) -> Mapping[Any, Any]:
    """Return what a container, a function, a module or an object holds."""
    if isinstance(item, Mapping):
        return item
    if isinstance(item, list | tuple):
        return dict(enumerate(item))
    if isinstance(item, partial):
        return {"function": item.func, "arguments": item.args, "keywords": item.keywords}
    if isinstance(item, MethodType):
        return _attributes(item.__self__, names, item.__func__)
    if _is_of_library(item):  # its private parts may change with its release
        name = getattr(item, "__name__", None)
        public = {k: v for k, v in getattr(item, "__dict__", {}).items() if not k.startswith("_")}
        return {"name": name} if isinstance(name, str) else public
    if isinstance(item, FunctionType):
        return _references(item)
    return _attributes(item, names, vars(type(item)).get("__call__"))


def _attributes(item: Any, names: Set[str], method: Any) -> dict[str, Any]:
    """Return `method`, and those attributes of `item` that it or the enclosing functions name."""
    if isinstance(method, FunctionType):
        names = {*names, *(name for code in _codes(method.__code__) for name in code.co_names)}
    found = {"method": method}
    for name in sorted(names):
        with suppress(Exception):
            found[name] = getattr(item, name)
    return found


def _is_of_library(item: Any) -> bool:
    """Whether a module, class, function or object comes with Python or an installed package."""
    is_named = isinstance(item, FunctionType | type)
    name = (
        item.__name__
        if isinstance(item, ModuleType)
        else (item if is_named else type(item)).__module__
    )
    file = getattr(sys.modules.get(name or ""), "__file__", None) or ""
    is_installed = "-packages" in file  # site-packages or dist-packages
    return is_installed or str(name).partition(".")[0] in sys.stdlib_module_names


def _references(function: FunctionType) -> dict[str, Any]:
    code, defaults = function.__code__, (function.__defaults__, function.__kwdefaults__)
    found = {"code": code, "defaults": defaults}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # the variable is not set
            found[name] = cell.cell_contents
    steps = (step for inner in _codes(code) for step in dis.get_instructions(inner))
    names = (step.argval for step in steps if step.opname == "LOAD_GLOBAL")
    return found | {n: function.__globals__[n] for n in names if n in function.__globals__}


def _codes(code: CodeType) -> Iterator[CodeType]:
    """Yield the code of a function, and that of the functions and comprehensions in it."""
    yield code
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _codes(inner)
