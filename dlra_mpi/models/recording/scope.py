"""A copy of the user's code, in which every call of NumPy or SciPy goes through the recorder.

NumPy lets a stand-in take over most functions, but not `np.zeros`, `np.array` or `np.r_`, and SciPy
hardly any. To patch those would affect the whole program. So the drift's code object is run with
other global names and closure cells, in which each module and object is wrapped, and each of the
user's functions is copied in the same way. Lists, dicts and sparse matrices are copied too, and
arrays are read-only. Thus no stand-in ends up in anything that outlives the recording, and a drift
that keeps a state does not notice the call.
"""

import builtins
import copy
import enum
import functools
import operator
import sys
from collections import deque
from collections.abc import Hashable, Iterator
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU

from ..calls import read_only
from .black_boxes import linear
from .masked import Masked
from .obstacle import NoTime
from .operations import joined, mapped, recorded_in
from .stand_in import StandIn, apply, blanks, unblanked

_NUMERICAL = ("numpy", "scipy")  # the libraries whose functions `catalogue.py` lists
_LONGEST_WRAPPED = 1000  # the items of a longer list or dict are taken to be data
_DATA = (NoTime, Masked, np.generic, np.dtype, enum.Enum, StandIn, linear)
_MODULE_NAMES = ("__name__", "__package__", "__spec__", "__file__")


class _Matrix(np.ndarray[Any, Any]):
    """A constant whose method `dot` lets a stand-in take over, as the function `np.dot` does."""

    def dot(self, other: Any) -> Any:  # type: ignore[override]
        return np.dot(np.asarray(self), other)


def _package(item: Any) -> str:
    """Return the top-level package that defines a function, a method or an object's class."""
    if isinstance(item, FunctionType):  # its `__module__` may be borrowed, or missing after `exec`
        return str(item.__globals__.get("__name__", "__main__")).split(".")[0]
    owner = getattr(item, "__self__", None)
    if isinstance(owner, SuperLU) or isinstance(item, SuperLU):  # older SciPy names no module
        return "scipy"
    if (package := type(item).__module__.split(".")[0]) in _NUMERICAL:
        return package  # as for `np.vectorize`, which takes on the module of its function
    module = getattr(item, "__module__", None) or type(item if owner is None else owner).__module__
    return str(module).split(".")[0]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        yield from _names(inner) if isinstance(inner, CodeType) else ()


class Scope:
    """The copies and wrappers for one call of the `drift`."""

    def __init__(self, drift: Any) -> None:
        while isinstance(drift, functools.partial):
            drift = drift.func
        self._home = _package(drift)
        self._known: dict[int, tuple[Any, Any]] = {}  # by id: an object, and what replaces it
        self._globals: dict[int, dict[str, Any]] = {}
        own = {"__import__": self._import, "isinstance": _isinstance, "super": self._super}
        self._builtins = vars(builtins) | own

    def _import(self, *arguments: Any) -> Any:
        return self.of(__import__(*arguments))

    def _super(self, *arguments: Any) -> Any:
        caller = sys._getframe(1)
        names = () if arguments else ("__class__", caller.f_code.co_varnames[0])
        given = (*arguments, *(caller.f_locals[name] for name in names))
        return _Wrapper(super(*map(_unwrapped, given)), self)

    def _is_users(self, item: Any) -> bool:
        """Whether the item comes from the drift's own package, or from none that is installed."""
        package = _package(item)
        if package in _NUMERICAL or package in sys.stdlib_module_names - {"__main__"}:
            return False
        path = getattr(sys.modules.get(package), "__file__", None) or ""
        return package == self._home or ("-packages" not in path and package != "dlra_mpi")

    def of(self, item: Any) -> Any:
        """Return what the copied code gets in place of the item."""
        if id(item) not in self._known:
            self._known[id(item)] = item, item  # for a list that holds itself
            self._known[id(item)] = item, self._replacement(item)
        return self._known[id(item)][1]

    def _replacement(self, item: Any) -> Any:
        if isinstance(item, np.ndarray):
            is_matrix = type(item) is np.ndarray and item.ndim > 1
            return read_only(item.view(_Matrix) if is_matrix else item)
        if sp.issparse(item):
            return item.copy()
        if isinstance(item, _DATA) or type(item) is _Wrapper:
            return item
        if isinstance(item, type):  # an `except` clause and a comparison with `is` need the class
            is_plain = self._is_users(item) and not issubclass(item, BaseException | enum.Enum)
            return _Wrapper(item, self) if is_plain else item
        if isinstance(item, list | tuple | dict | set | deque):
            return self._container(item)
        if isinstance(item, np.random.Generator | np.random.RandomState):
            return copy.deepcopy(item)
        if isinstance(item, FunctionType) and self._is_users(item):
            return self._function(item)
        if isinstance(item, MethodType) and self._is_users(item.__func__):
            return MethodType(self.of(item.__func__), self.of(item.__self__))
        if type(item) is functools.partial:
            return functools.partial(
                self.of(item.func), *self.of(item.args), **self.of(item.keywords)
            )
        is_wrapped = isinstance(item, ModuleType | SimpleNamespace) or callable(item)
        if is_wrapped or self._is_users(type(item)) or _package(item) in _NUMERICAL:
            return _Wrapper(item, self)
        return item

    def _container(self, item: Any) -> Any:
        if isinstance(item, tuple) and hasattr(item, "_make"):  # a named tuple
            return item._make(map(self.of, item))
        if len(item) > _LONGEST_WRAPPED or type(item) not in (list, tuple, dict):
            return copy.copy(item)
        if isinstance(item, dict):
            return {key: self.of(part) for key, part in item.items()}
        return type(item)(map(self.of, item))

    def _function(self, function: FunctionType) -> FunctionType:
        own, cells = function.__globals__, function.__closure__ or ()
        names = self._globals.setdefault(id(own), {"__builtins__": self._builtins})
        new = [cell for cell in cells if id(cell) not in self._known]
        self._known |= {id(cell): (cell, CellType()) for cell in new}
        closure = tuple(self._known[id(cell)][1] for cell in cells)
        found = FunctionType(function.__code__, names, function.__name__, None, closure)
        self._known[id(function)] = function, found  # before its names, as it may call itself
        found.__defaults__, found.__kwdefaults__ = map(
            self.of, (function.__defaults__, function.__kwdefaults__)
        )
        vars(found).update(self._container(vars(function)))
        for cell in (cell for cell in new if cell != CellType()):  # an empty cell stays empty
            self._known[id(cell)][1].cell_contents = self.of(cell.cell_contents)
        for name in (*_MODULE_NAMES, *_names(function.__code__)):
            if name in own and name not in names:
                names[name] = own[name] if name in _MODULE_NAMES else self.of(own[name])
        return found

    def attribute(self, item: Any, name: str) -> Any:
        getter = getattr(type(item), name, None)
        if isinstance(getter, property) and self._is_users(getter.fget):
            return self.of(getter.fget)(self.of(item))
        return self.of(getattr(item, name))

    def call(self, function: Any, arguments: Any, keywords: dict[str, Any]) -> Any:
        """Call an object or a library's function, and return what the copied code gets of it."""
        method = type(function).__call__
        if isinstance(method, FunctionType) and self._is_users(method):
            return self.of(method)(self.of(function), *arguments, **keywords)
        if isinstance(function, type):  # the user's class keeps the wrappers that it is given
            return self.of(function(*arguments, **keywords))
        arguments, keywords = mapped(_unwrapped, (arguments, keywords))
        function = function if isinstance(function, Hashable) else function.__call__
        if _is_joiner(function):
            key = mapped(unblanked, arguments)
            found = joined(function, key, {}) if recorded_in(key) else blanks(function(*key))
        elif _package(function) in _NUMERICAL and not isinstance(function, np.ufunc):
            found = apply(function, arguments, keywords)
        else:
            found = function(*arguments, **keywords)
        is_new = isinstance(found, list | dict | np.ndarray) or sp.issparse(found)
        return found if is_new or type(found) is tuple else self.of(found)


def _is_joiner(function: Any) -> bool:
    """Whether it is the indexing of `np.r_` or `np.c_`."""
    return isinstance(getattr(function, "__self__", None), type(np.r_) | type(np.c_))


def _isinstance(item: Any, kinds: Any) -> bool:
    item = np.empty(0) if isinstance(item, StandIn) else _unwrapped(item)
    return isinstance(item, mapped(_unwrapped, kinds))


def _unwrapped(item: Any) -> Any:
    """Return the item as a library's function must get it."""
    if isinstance(item, NoTime):
        item.used()
    return object.__getattribute__(item, "_wrapped")[0] if type(item) is _Wrapper else item


class _Wrapper:
    """Stands for a module or an object. Attributes that are set on it do not reach the original."""

    def __init__(self, item: Any, scope: Scope) -> None:
        self._wrapped = item, scope

    def __getattr__(self, name: str) -> Any:
        item, scope = self._wrapped
        return scope.attribute(item, name)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        item, scope = self._wrapped
        return scope.call(item, arguments, keywords)

    def __bool__(self) -> bool:
        return bool(self._wrapped[0])

    def __eq__(self, other: object) -> Any:
        return operator.eq(self._wrapped[0], _unwrapped(other))

    def __hash__(self) -> int:
        return hash(self._wrapped[0])

    def __array__(self, *arguments: Any, **keywords: Any) -> Any:
        return np.array(self._wrapped[0])


def _forwarded(name: str) -> Any:
    def method(self: _Wrapper, *arguments: Any) -> Any:
        if not hasattr(type(self._wrapped[0]), name):
            return NotImplemented
        return self.__getattr__(name)(*arguments)

    return method


# Python looks these up on the class, and not through `__getattr__`.
for _name in ["getitem", "len", "iter", "contains", "enter", "exit", "float", "neg", "pow"]:
    setattr(_Wrapper, f"__{_name}__", _forwarded(f"__{_name}__"))
for _name in (
    side + name for side in ("", "r") for name in ["add", "sub", "mul", "truediv", "matmul"]
):
    setattr(_Wrapper, f"__{_name}__", _forwarded(f"__{_name}__"))
