"""Open any input file. The format is recognised from the content, never from the file name.

In an ensemble, d is the number of unknowns and M the number of particles.
"""

import gzip
import os
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import h5py
import numpy as np
from scipy.io.matlab import MatReadError

from ..base import checks
from ..base.arrays import Array, Matrix
from ..base.errors import InputError, some_of
from ..base.packing import GapError
from ..models.layouts import Particles
from .hdf5 import open_hdf5
from .limits import MAX_TEXT, require_text_size
from .matlab import is_version_4, open_version_4, open_version_5
from .matrix_market import is_matrix_market, read_matrix_market
from .meshes import mesh_format
from .netcdf import open_classic
from .numpy_files import open_npy, open_npz
from .table import Table
from .text import decode, matching
from .variables import Variable, loaded, side_by_side

# The exceptions that the libraries raise on a damaged or truncated file.
_DAMAGED_FILE_ERRORS = (
    *(OSError, EOFError, ValueError, KeyError, IndexError, TypeError, RuntimeError, OverflowError),
    *(MatReadError, struct.error, zipfile.BadZipFile, zlib.error),
)
_PETSC = "in PETSc's binary format: convert it with PetscBinaryIO, and save it as .npz or .npy"
_R_DATA = "in R's own format: save it with write.csv or Matrix::writeMM"
# The first bytes of a file → the rest of an error message that starts with "it is".
_UNSUPPORTED_FORMATS = {
    # PETSc's class ids of a matrix and of a vector, as integers of 32 and of 64 bits.
    **{struct.pack(size, mark): _PETSC for size in (">i", ">q") for mark in (1211216, 1211214)},
    **dict.fromkeys((b"RDX2\n", b"RDX3\n", b"X\n\x00\x00\x00"), _R_DATA),
    b"CDF\x05": "in NetCDF's 64-bit data format, CDF-5: convert it with `nccopy -k nc4`",
    b"\x0e\x03\x13\x01": "an HDF4 file: convert it with h4toh5",
    b"PAR1\x15": "a Parquet file: save the table as CSV or .npy",
    b"ARROW1": "a Feather file: save the table as CSV or .npy",
    b"\x80": "a pickle, which is never loaded: save it as .npy, or with scipy.sparse.save_npz",
    b"\xd0\xcf\x11\xe0": "an old Excel file: save the table as CSV",
    b"BZh": "compressed with bzip2: unpack it",
    b"\xfd7zXZ": "compressed with xz: unpack it",
    b"version https://git-lfs": "a Git LFS pointer: fetch the file with `git lfs pull`",
    b"# Created by Octave": "in Octave's text format: save it with `save -v7`",
}


@contextmanager
def naming_file(path: Path, variable: str = "") -> Iterator[None]:
    """Turn the errors of reading into an InputError that names the file."""
    where = f"{path}, variable {variable}" if variable else str(path)
    try:
        yield
    except GapError as error:  # some entries have no value
        raise InputError(f"{where}: it has {error}") from None
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{where}: no such file; check the path") from None
    except (PermissionError, IsADirectoryError) as error:
        raise InputError(f"{where}: {error.strerror}; give a readable file") from None
    except MemoryError:
        raise InputError(f"{where}: it does not fit into memory, or is damaged") from None
    except _DAMAGED_FILE_ERRORS as error:
        raise InputError(f"{where}: it is damaged or cut off ({error})") from None


class DataFile:
    """A file of named arrays, given as "FILE", "FILE:VARIABLE" or "FILE:A,B" relative to `base`.

    A format that stores one array without a name has a single variable, named "".
    """

    def __init__(
        self,
        spec: str,
        base: Path = Path(),
        shape: str = "any",
        size: int | None = None,
        warn: Callable[[str], None] = warnings.warn,
    ) -> None:
        """Open the file. `shape` and `size` help to read an ambiguous text table.

        They are the kind of array expected, such as "vector", and the expected length of one side.
        """
        self.path, self.variable = locate(spec, base)
        self.warn: Callable[[str], None] = lambda message: warn(f"{self.path}: {message}")
        self.table: Table | None = None
        with naming_file(self.path):
            found = _open(self.path)
            if isinstance(found, dict):
                self.variables = found
            elif is_matrix_market(found):
                self.variables = {"": loaded(read_matrix_market(found))}
            else:
                table = self.table = Table(found, shape, size, self.warn)
                self.variables = {"": Variable((), cache(table.numbers))}

    def find(self, name: str) -> str | None:
        """Return the key of `name` in `variables`, or None if there is no such variable.

        Letter case is ignored if that is unambiguous. "sys.A" means field A of the MATLAB struct
        sys.
        """
        name = name.strip("/")
        if (found := self._find(name)) is not None or "." not in name:
            return found
        outer, _, field = name.rpartition(".")
        if (struct_name := self.find(outer)) is None:  # in HDF5 a struct is a group
            return self._find(name.replace(".", "/"))
        variable = self.variables[struct_name]
        with naming_file(self.path, struct_name):
            if variable.fields is None:
                variable.load()  # for a MATLAB object, this raises an error that explains why
                return None
            self.variables |= {f"{struct_name}.{n}": v for n, v in variable.fields().items()}
        return self._find(f"{struct_name}.{field}")

    def _find(self, name: str) -> str | None:
        alike = matching(name, self.variables)
        if len(alike) > 1:
            raise InputError(f"{self.path} has {' and '.join(alike)}: name one, as FILE:VARIABLE")
        return alike[0] if alike else None

    def require(self, name: str) -> str:
        """Return the key of `name` in `variables`, or raise InputError if there is none.

        `name` may also list variables or columns of a table, separated by commas. They are put side
        by side in a new variable.
        """
        if (found := self.find(name)) is not None:
            return found
        names = [part.strip() for part in name.split(",")]
        if self.table is not None:
            with naming_file(self.path):
                self.variables[name] = loaded(self.table.columns(names))
        elif len(names) > 1:
            parts = [self.load(self.require(part)) for part in names]
            with naming_file(self.path):
                self.variables[name] = loaded(side_by_side(parts, names))
        else:
            raise InputError(f"{self.path} has no variable '{name}'; {self._listing()}")
        return name

    def _listing(self) -> str:
        if list(self.variables) == [""]:
            return "it holds one array without a name"
        return f"it holds {some_of(list(self.variables), 20) or 'nothing'}"

    def choose(self, *usual: str) -> str:
        """Return the name of the variable to read.

        That is the variable given after "FILE:", else the only variable that is not a coordinate,
        else the first of the `usual` names that the file has. Raises InputError if none applies.
        """
        if self.variable is not None:
            return self.require(self.variable)
        data = [name for name, variable in self.variables.items() if not variable.is_coordinate]
        if len(data or self.variables) == 1:
            return next(iter(data or self.variables))
        for name in usual:
            if len(alike := matching(name, data)) == 1:
                return alike[0]
        raise InputError(f"{self.path}: say which variable, as FILE:VARIABLE; {self._listing()}")

    def load(self, name: str) -> Matrix:
        """Read a variable as a finite, non-empty float64 array, dense or CSR."""
        with naming_file(self.path, name):
            array = checks.floats("it", self.variables[name].load(), copy=False)
            if 0 in array.shape:
                raise InputError("it is empty")
            return array

    def ensemble(self, name: str, axis: int) -> Matrix:
        """Return a variable as a d×M array, where `axis` is the stored axis of the particles.

        If the format can be read in parts, the result is a view (`Particles`) that reads from disk
        on demand. An array with more than two axes also gives a view, which flattens each particle.
        """
        variable = self.variables[name]
        if variable.block is None:
            array = self.load(name)
            if array.ndim > 2:
                return Particles(array.__getitem__, array.shape, axis)
            return array if axis else array.T

        def read(key: tuple[slice, ...]) -> Array:
            with naming_file(self.path, name):
                assert variable.block is not None
                return np.asarray(variable.block(key))

        return Particles(read, variable.shape, axis)


def locate(spec: str, base: Path) -> tuple[Path, str | None]:
    """Split "FILE:VARIABLE" into the path and the variable's name, which is None if absent.

    Both parts may contain colons, so the split is made where the first part is an existing file,
    or else at the last colon. A `spec` that exists as a whole is not split.
    """
    splits = [(spec[:i], spec[i + 1 :]) for i in range(len(spec) - 2, 0, -1) if spec[i] == ":"]
    if not splits or os.path.exists(beside(base, spec)):
        return beside(base, spec), None
    name, variable = next((s for s in splits if os.path.isfile(beside(base, s[0]))), splits[0])
    return beside(base, name), variable


def beside(base: Path, name: str) -> Path:
    """Resolve the file name `name` relative to the folder `base`, expanding a leading "~/"."""
    return Path.home() / name[2:] if name.startswith("~/") else base / name


def _open(path: Path) -> dict[str, Variable] | str:
    """Return the variables of a binary file, or the decoded content of a text file."""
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
        return open_version_5(path)
    elif head.startswith((b"CDF\x01", b"CDF\x02")):
        return open_classic(path)
    elif is_version_4(head):
        return open_version_4(path)
    if mesh_format(path):
        raise InputError("it is a mesh, which gives only model.coordinates: save this as .npy")
    compressed = head.startswith(b"\x1f\x8b")
    with gzip.open(path) if compressed else open(path, "rb") as stream:
        head = stream.read(1024)
        _refuse_unsupported_format(head, compressed)
        require_text_size(0 if compressed else path.stat().st_size)
        data = head + stream.read(MAX_TEXT)
    require_text_size(len(data))
    return decode(data)


def _refuse_unsupported_format(head: bytes, compressed: bool) -> None:
    """Raise InputError with advice if the first bytes, `head`, show a format that is not read."""
    if head[257:262] == b"ustar":
        raise InputError("it is a tar archive: unpack it with `tar xf`, and name the file inside")
    if compressed and head.startswith((b"\x93NUMPY", b"MATLAB", b"\x89HDF", b"PK", b"CDF")):
        raise InputError("it is a gzipped binary file: unpack it with gunzip")
    if head.lstrip().lower().startswith((b"<!doctype", b"<html")):
        raise InputError("it is a web page: download the file itself")
    for mark, what in _UNSUPPORTED_FORMATS.items():
        if head.startswith(mark):
            raise InputError(f"it is {what}")
