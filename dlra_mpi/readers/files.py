"""Open any input file: its content tells the format, never its name."""

import gzip
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
from scipy.io.matlab import MatReadError

from ..base import checks
from ..base.arrays import Array, Matrix
from ..base.errors import InputError
from .binary import open_hdf5, open_matlab, open_npy, open_npz
from .limits import MAX_TEXT, require_text_size
from .matrix_market import is_matrix_market, read_matrix_market
from .table import read_table
from .text import decode
from .variables import Columns, Variable, loaded

_BROKEN = (
    *(OSError, EOFError, ValueError, KeyError, IndexError, TypeError, RuntimeError, OverflowError),
    *(MatReadError, struct.error, zipfile.BadZipFile, zlib.error),
)
_OTHERS = {
    b"\x80": "a pickle, which is never loaded: save it as .npy, or with scipy.sparse.save_npz",
    b"\xd0\xcf\x11\xe0": "an old Excel file: save the table as CSV",
    b"BZh": "compressed with bzip2: unpack it",
    b"\xfd7zXZ": "compressed with xz: unpack it",
    b"version https://git-lfs": "a Git LFS pointer: fetch the file with `git lfs pull`",
    b"# Created by Octave": "in Octave's text format: save it with `save -v7`",
}


class DataFile:
    """A file of arrays, as named by "FILE" or "FILE:VARIABLE" relative to `base`."""

    def __init__(self, spec: str, base: Path = Path(), shape: str = "any") -> None:
        """`shape` is what a text table is expected to be: "vector", "square" or "any"."""
        self.path, self.variable = locate(spec, base)
        with self._naming():
            self.variables = _open(self.path, shape)

    @contextmanager
    def _naming(self, variable: str = "") -> Iterator[None]:
        where = f"{self.path}, variable {variable}" if variable else str(self.path)
        try:
            yield
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
        except (FileNotFoundError, NotADirectoryError):
            raise InputError(f"{where}: no such file; check the path") from None
        except (PermissionError, IsADirectoryError) as error:
            raise InputError(f"{where}: {error.strerror}; give a readable file") from None
        except MemoryError:
            raise InputError(f"{where}: it does not fit into memory, or is damaged") from None
        except _BROKEN as error:
            raise InputError(f"{where}: it is damaged or cut off ({error})") from None

    def find(self, name: str) -> str | None:
        """The variable of this name, in any case if that leaves no doubt."""
        name = name.strip("/")
        if name in self.variables:
            return name
        alike = [known for known in self.variables if known.lower() == name.lower()]
        if len(alike) > 1:
            raise InputError(f"{self.path} has {' and '.join(alike)}: name one, as FILE:VARIABLE")
        return alike[0] if alike else None

    def require(self, name: str) -> str:
        found = self.find(name)
        if found is None:
            raise InputError(f"{self.path} has no variable '{name}'; {self._listing()}")
        return found

    def _listing(self) -> str:
        if list(self.variables) == [""]:
            return "it holds one array without a name"
        names = list(self.variables)
        more = f" and {len(names) - 20} more" if len(names) > 20 else ""
        return f"it holds {', '.join(names[:20]) or 'nothing'}{more}"

    def choose(self, *usual: str) -> str:
        """The variable that was named, else the only one, else one with a usual name."""
        if self.variable is not None:
            return self.require(self.variable)
        if len(self.variables) == 1:
            return next(iter(self.variables))
        for name in usual:
            if (found := self.find(name)) is not None:
                return found
        raise InputError(f"{self.path}: say which variable, as FILE:VARIABLE; {self._listing()}")

    def load(self, name: str) -> Matrix:
        """Finite float64, dense or CSR."""
        with self._naming(name):
            array = checks.floats("it", self.variables[name].load())
            if 0 in array.shape:
                raise InputError("it is empty")
            return array

    def ensemble(self, name: str, flip: bool) -> Matrix:
        """A d×M array, which stays on disk if its format allows."""
        variable = self.variables[name]
        if variable.block is None:
            return self.load(name).T if flip else self.load(name)

        def read(rows: slice, columns: slice) -> Array:
            with self._naming(name):
                assert variable.block is not None
                return np.asarray(variable.block(rows, columns))

        return Columns(read, variable.shape, flip)


def locate(spec: str, base: Path) -> tuple[Path, str | None]:
    """Split "FILE:VARIABLE", unless a file has the colon in its name."""
    name, colon, variable = spec.rpartition(":")
    if not colon or not name or not variable or beside(base, spec).exists():
        return beside(base, spec), None
    return beside(base, name), variable


def beside(base: Path, name: str) -> Path:
    return Path.home() / name[2:] if name.startswith("~/") else base / name


def _open(path: Path, shape: str) -> dict[str, Variable]:
    if path.exists() and not path.is_file():
        raise InputError("it is not a file")
    with open(path, "rb") as file:
        head = file.read(1024)
    if head.startswith(b"\x93NUMPY"):
        return open_npy(path)
    if head.startswith(b"PK"):
        if head[2:4] in (b"\x03\x04", b"\x05\x06"):
            return open_npz(path)
    elif h5py.is_hdf5(path) or head.startswith(b"MATLAB 7.3"):
        return open_hdf5(path)
    elif head[124:128] in (b"\x00\x01IM", b"\x01\x00MI") or head.startswith(b"MATLAB 5"):
        return open_matlab(path, 5)
    elif head[:4] in (b"\x00\x00\x00\x00", b"\x02\x00\x00\x00") and len(head) > 20:
        return open_matlab(path, 4)
    compressed = head.startswith(b"\x1f\x8b")
    with gzip.open(path) if compressed else open(path, "rb") as stream:
        head = stream.read(1024)
        _refuse_known(head, compressed)
        require_text_size(0 if compressed else path.stat().st_size)
        data = head + stream.read(MAX_TEXT)
    require_text_size(len(data))
    text = decode(data)
    return {
        "": loaded(read_matrix_market(text) if is_matrix_market(text) else read_table(text, shape))
    }


def _refuse_known(head: bytes, compressed: bool) -> None:
    if head[257:262] == b"ustar":
        raise InputError("it is a tar archive: unpack it with `tar xf`, and name the file inside")
    if compressed and head.startswith((b"\x93NUMPY", b"MATLAB", b"\x89HDF", b"PK")):
        raise InputError("it is a gzipped binary file: unpack it with gunzip")
    if head.lstrip().lower().startswith((b"<!doctype", b"<html")):
        raise InputError("it is a web page: download the file itself")
    for mark, what in _OTHERS.items():
        if head.startswith(mark):
            raise InputError(f"it is {what}")
