"""Read MATLAB files of versions 4 to 7.2. Version 7.3 is HDF5, and is read in hdf5.py.

Versions 5 to 7.2 share one format, called version 5 here. SciPy loads the values, but the headers
are parsed here: SciPy's listing of variables fails at a MATLAB object, and silently omits the
variables that a truncated file has lost, which could include the model's mass matrix.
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

# The type code of a zlib-compressed data element in a version 5 file.
_COMPRESSED = 15
# The codes of MATLAB's array classes in a version 5 file.
_STRUCT = 2
_OLD_OBJECT = 3
_SPARSE = 5
_OBJECT = 17
_NON_NUMERIC_CLASSES = {1: "cell", 4: "char", 16: "function", _OBJECT: "object"}
# Bytes per number in a version 4 file, indexed by the precision digit of the header's type code.
_ITEM_SIZES = (8, 4, 4, 2, 2, 1)


def not_numeric(kind: str) -> Variable:
    """Return a variable that raises on loading, because its MATLAB class `kind` is not numeric."""
    example = ", as in A = sys.A" * (kind not in ("cell", "char"))
    return refused(f"it is a MATLAB {kind}: save the array as a variable of its own{example}")


def _version_4_size(head: bytes) -> int | None:
    """Return the size in bytes, header included, of the version 4 variable that `head` starts.

    Return None if `head` is not a valid header in either byte order.
    """
    for machine, order in enumerate("<>" if len(head) >= 20 else ""):
        code, rows, columns, imaginary, name = struct.unpack(f"{order}5I", head[:20])
        precision, kind = divmod(code - 1000 * machine, 10)
        if 0 <= precision < 6 and kind < 3 and imaginary < 2 and 0 < name < 1000:
            return 20 + name + rows * columns * (1 + imaginary) * _ITEM_SIZES[precision]
    return None


def is_version_4(head: bytes) -> bool:
    return _version_4_size(head) is not None


def open_version_4(path: Path) -> dict[str, Variable]:
    """List the variables, after walking through their headers to detect a truncated file."""
    size, place = path.stat().st_size, 0
    with open(path, "rb") as file:
        while place < size:
            file.seek(place)
            if (count := _version_4_size(file.read(20))) is None:
                break
            place += count
    _require_end(place, size)
    return {
        name: not_numeric(kind) if kind == "char" else _array(path, name, shape, kind == "sparse")
        for name, shape, kind in scipy.io.whosmat(path, appendmat=False)
    }


def open_version_5(path: Path) -> dict[str, Variable]:
    """List the variables, from the first bytes of each. They follow a file header of 128 bytes."""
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
        name, shape, array_class = _version_5_header(head, order)
        if array_class in (_STRUCT, _OLD_OBJECT):
            found[name] = _struct(partial(_load, path, name))
        elif array_class in _NON_NUMERIC_CLASSES:
            found[name] = not_numeric(_NON_NUMERIC_CLASSES[array_class])
        elif name:  # the hidden element that holds the data of MATLAB objects has no name
            found[name] = _array(path, name, shape, array_class == _SPARSE)
    return found


def _version_5_header(head: bytes, order: str) -> tuple[str, tuple[int, ...], int]:
    """Parse the first bytes of a variable into its name, its shape and its class code."""

    def element() -> bytes:
        """Remove the next data element, padded to 8 bytes, from `head` and return its data."""
        nonlocal head
        first, count = struct.unpack(f"{order}II", head[:8].ljust(8, b"\0"))
        # An element of up to 4 bytes packs its length into the upper half of its first word.
        start, count = (4, first >> 16) if first >> 16 else (8, count)
        data, head = head[start : start + count], head[-(-(start + count) // 8) * 8 :]
        return data

    array_class = struct.unpack(f"{order}I", element()[:4])[0] & 0xFF
    shape = () if array_class == _OBJECT else np.frombuffer(element(), f"{order}i4").tolist()
    return element().decode("latin-1"), tuple(shape), array_class


def _require_end(place: int, size: int) -> None:
    """Raise InputError unless the last variable ends, at byte `place`, where the file ends."""
    if place != size:
        raise InputError(
            f"it is cut off: it has {size} bytes, and needs at least {max(place, size + 1)}"
        )


def _load(path: Path, name: str) -> Any:
    with warnings.catch_warnings():
        # SciPy does not read the names of MATLAB objects, so it takes several for duplicates.
        warnings.filterwarnings("ignore", "Duplicate variable name")
        value = scipy.io.loadmat(path, variable_names=[name], appendmat=False)[name]
    if isinstance(value, str):  # SciPy returns a message in place of an unreadable variable
        raise ValueError(value)
    return value


def _array(path: Path, name: str, shape: tuple[int, ...], sparse: bool) -> Variable:
    def load() -> Matrix:
        # The count of sparse entries is estimated from the file's size, at 12 bytes for each.
        require_size(shape, path.stat().st_size // 12 if sparse else None)
        return verified(_load(path, name))

    return Variable(shape, load)


def _struct(load: Any) -> Variable:
    """Return a variable for a struct, whose fields can be read. `load()` gives SciPy's value."""

    @cache
    def fields() -> dict[str, Variable]:
        value = load()
        if value.size != 1:
            raise InputError(f"it is an array of {value.size} structs: save one of them by itself")
        return {name: _field(value.flat[0][name]) for name in value.dtype.names or ()}

    return replace(refused("it is a MATLAB struct: name a field, as FILE:STRUCT.A"), fields=fields)


def _field(value: Any) -> Variable:
    """Wrap the loaded value of a struct's field as a variable."""
    if sp.issparse(value):
        return Variable(value.shape, partial(verified, value))
    if isinstance(value, scipy.io.matlab.MatlabOpaque | scipy.io.matlab.MatlabFunction):
        return not_numeric("object")
    if value.dtype.names:
        return _struct(lambda: value)
    if value.dtype.kind in "OU":
        return not_numeric("cell" if value.dtype.kind == "O" else "char")
    return loaded(value)
