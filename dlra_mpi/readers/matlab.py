"""MATLAB files of versions 4 to 7.2. Version 7.3 is HDF5.

SciPy loads the values. Its own listing fails at an object, and leaves out what a cut-off file has
lost, which may be the mass matrix. So the headers are read here.
"""

import struct
import warnings
import zlib
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from ..base.arrays import Matrix
from ..base.errors import InputError
from .limits import require_size
from .variables import Variable, loaded, refused, verified

_COMPRESSED = 15  # a type of data element
_CELL, _STRUCT, _OLD_OBJECT, _CHAR, _SPARSE, _FUNCTION, _OBJECT = 1, 2, 3, 4, 5, 16, 17  # classes
_OTHERS = {_CELL: "cell", _CHAR: "char", _FUNCTION: "function", _OBJECT: "object"}
_ITEM_SIZES = (8, 4, 4, 2, 2, 1)  # of the number types of version 4


def not_numeric(kind: str) -> Variable:
    example = ", as in A = sys.A" * (kind not in ("cell", "char"))
    return refused(f"it is a MATLAB {kind}: save the array as a variable of its own{example}")


def _size_4(head: bytes) -> int | None:
    """The bytes of the version 4 variable that starts so. None if it is none."""
    for machine, order in enumerate("<>" if len(head) >= 20 else ""):
        code, rows, columns, imaginary, name = struct.unpack(f"{order}5I", head[:20])
        precision, kind = divmod(code - 1000 * machine, 10)
        if 0 <= precision < 6 and kind < 3 and imaginary < 2 and 0 < name < 1000:
            return 20 + name + rows * columns * (1 + imaginary) * _ITEM_SIZES[precision]
    return None


def is_version_4(head: bytes) -> bool:
    return _size_4(head) is not None


def open_version_4(path: Path) -> dict[str, Variable]:
    size, place = path.stat().st_size, 0
    with open(path, "rb") as file:
        while place < size:
            file.seek(place)
            if (count := _size_4(file.read(20))) is None:
                break
            place += count
    _require_end(place, size)
    return {
        name: not_numeric(kind) if kind == "char" else _array(path, name, shape, kind == "sparse")
        for name, shape, kind in scipy.io.whosmat(path, appendmat=False)
    }


def open_version_5(path: Path) -> dict[str, Variable]:
    size, place, heads = path.stat().st_size, 128, []
    with open(path, "rb") as file:
        order = "<" if file.read(128)[126:] == b"IM" else ">"
        while place + 8 <= size:
            file.seek(place)
            kind, count = struct.unpack(f"{order}II", file.read(8))
            heads.append((kind, file.read(min(count, 4096))))
            place += 8 + count
    _require_end(place, size)
    found = {}
    for kind, head in heads:
        head = zlib.decompressobj().decompress(head, 4096)[8:] if kind == _COMPRESSED else head
        name, shape, array_class = _header_5(head, order)
        if array_class in (_STRUCT, _OLD_OBJECT):
            found[name] = _struct(partial(_load, path, name))
        elif array_class in _OTHERS:
            found[name] = not_numeric(_OTHERS[array_class])
        elif name:  # what objects refer to has none
            found[name] = _array(path, name, shape, array_class == _SPARSE)
    return found


def _header_5(head: bytes, order: str) -> tuple[str, tuple[int, ...], int]:
    def element() -> bytes:
        nonlocal head
        first, count = struct.unpack(f"{order}II", head[:8].ljust(8, b"\0"))
        start, count = (4, first >> 16) if first >> 16 else (8, count)  # a short one is packed
        data, head = head[start : start + count], head[-(-(start + count) // 8) * 8 :]
        return data

    array_class = struct.unpack(f"{order}I", element()[:4])[0] & 0xFF
    shape = () if array_class == _OBJECT else np.frombuffer(element(), f"{order}i4").tolist()
    return element().decode("latin-1"), tuple(shape), array_class


def _require_end(place: int, size: int) -> None:
    if place != size:
        raise InputError(
            f"it is cut off: it has {size} bytes, and needs at least {max(place, size + 1)}"
        )


def _load(path: Path, name: str) -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Duplicate variable name")  # SciPy names no object
        value = scipy.io.loadmat(path, variable_names=[name], appendmat=False)[name]
    if isinstance(value, str):  # its way to report a variable that it could not read
        raise ValueError(value)
    return value


def _array(path: Path, name: str, shape: tuple[int, ...], sparse: bool) -> Variable:
    def load() -> Matrix:
        require_size(shape, path.stat().st_size // 12 if sparse else None)
        return verified(_load(path, name))

    return Variable(shape, load)


def _struct(load: Any) -> Variable:
    @cache
    def fields() -> dict[str, Variable]:
        value = load()
        if value.size != 1:
            raise InputError(f"it is an array of {value.size} structs: save one of them by itself")
        return {name: _field(value.flat[0][name]) for name in value.dtype.names or ()}

    return replace(refused("it is a MATLAB struct: name a field, as FILE:STRUCT.A"), fields=fields)


def _field(value: Any) -> Variable:
    if sp.issparse(value):
        return Variable(value.shape, partial(verified, value))
    if isinstance(value, scipy.io.matlab.MatlabOpaque | scipy.io.matlab.MatlabFunction):
        return not_numeric("object")
    if value.dtype.names:
        return _struct(lambda: value)
    if value.dtype.kind in "OU":
        return not_numeric("cell" if value.dtype.kind == "O" else "char")
    return loaded(value)
