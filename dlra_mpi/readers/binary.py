"""NumPy, MATLAB and HDF5 files. Nothing is ever unpickled."""

import math
import struct
import zipfile
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse as sp

from ..base.arrays import Array, Matrix
from ..base.errors import InputError
from .limits import require_size
from .variables import Variable, refused

_COMPLEX = "it has complex entries: write the system in real and imaginary parts"
_NUMERIC = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def _npy_header(stream: IO[bytes], size: int) -> tuple[tuple[int, ...], np.dtype[Any]]:
    major, _ = np.lib.format.read_magic(stream)
    read = (
        np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = read(stream)
    if dtype.hasobject:
        raise InputError(
            "it holds pickled Python objects, which are never loaded: save a plain array, or a "
            "sparse matrix with scipy.sparse.save_npz"
        )
    if stream.tell() + math.prod(shape) * dtype.itemsize > size:
        raise InputError(f"it is cut off: its header promises an array of shape {shape}")
    return shape, dtype


def open_npy(path: Path) -> dict[str, Variable]:
    with open(path, "rb") as stream:
        shape, _ = _npy_header(stream, path.stat().st_size)

    def load() -> Array:
        require_size(shape)
        return np.load(path, allow_pickle=False)

    def block(rows: slice, columns: slice) -> Array:
        # A map of its own for each block, so that the pages read do not pile up in this process.
        return np.array(np.load(path, mmap_mode="r", allow_pickle=False)[rows, columns])

    return {"": Variable(shape, load, block if len(shape) == 2 else None)}


def open_npz(path: Path) -> dict[str, Variable]:
    def variable(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Variable:
        try:
            with archive.open(member) as stream:
                shape, _ = _npy_header(stream, member.file_size)
        except InputError as error:
            return refused(str(error))

        def load() -> Array:
            require_size(shape)
            with np.load(path, allow_pickle=False) as arrays:
                return arrays[member.filename]

        return Variable(shape, load)

    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        found = {member.filename[:-4]: variable(archive, member) for member in members}
    if not found:
        raise InputError(
            "it is a zip archive or a spreadsheet: unpack it, or save the table as CSV"
        )
    if not {"format", "shape", "data"} <= found.keys():
        return found
    shape = tuple(int(size) for size in found["shape"].load())

    def load_sparse() -> Matrix:
        require_size(shape, max(math.prod(variable.shape) for variable in found.values()))
        return _verified(sp.load_npz(path))

    return {"": Variable(shape, load_sparse)}


def _verified(matrix: Matrix) -> Matrix:
    """SciPy trusts stored indices, and would read outside its arrays on wrong ones."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix


def open_matlab(path: Path, version: int) -> dict[str, Variable]:
    if version == 5:
        _require_whole_matlab(path)

    def variable(name: str, shape: tuple[int, ...], kind: str) -> Variable:
        if kind not in _NUMERIC:
            return refused(
                f"it is a MATLAB {kind}: save the numeric array as a variable of its own"
            )

        def load() -> Matrix:
            sparse = kind == "sparse" or (kind == "logical" and len(shape) == 2)
            require_size(shape, path.stat().st_size // 12 if sparse else None)
            return _verified(scipy.io.loadmat(path, variable_names=[name], appendmat=False)[name])

        return Variable(shape, load)

    listed = scipy.io.whosmat(path, appendmat=False)
    return {name: variable(name, shape, kind) for name, shape, kind in listed}


def _require_whole_matlab(path: Path) -> None:
    """SciPy lists what is left of a cut-off file, and a lost mass matrix would go unnoticed."""
    size, place = path.stat().st_size, 128
    with open(path, "rb") as file:
        order = "<" if file.read(128)[126:] == b"IM" else ">"
        while place + 8 <= size:
            file.seek(place)
            place += 8 + struct.unpack(f"{order}II", file.read(8))[1]
    if place != size:
        raise InputError(
            f"it is cut off: it has {size} bytes, and needs at least {max(place, size + 1)}"
        )


def open_hdf5(path: Path) -> dict[str, Variable]:
    found: dict[str, Variable] = {}
    with h5py.File(path, "r", locking=False) as file:

        def visit(group: h5py.Group, prefix: str, depth: int) -> None:
            for name in group:
                item = None if name.startswith("#") else group.get(name)
                if isinstance(item, h5py.Dataset):
                    found[prefix + name] = _dataset(path, prefix + name, item)
                elif item is not None and "MATLAB_sparse" in item.attrs:
                    found[prefix + name] = _matlab_sparse(path, prefix + name, item)
                elif isinstance(item, h5py.Group) and depth < 8:  # links can form a cycle
                    visit(item, f"{prefix}{name}/", depth + 1)

        visit(file, "", 0)
    return found


def _dataset(path: Path, name: str, dataset: h5py.Dataset) -> Variable:
    matlab = np.bytes_(dataset.attrs.get("MATLAB_class", b"")).decode()
    if dataset.dtype.kind == "c" or dataset.dtype.names == ("real", "imag"):
        return refused(_COMPLEX)
    if dataset.shape is None or dataset.attrs.get("MATLAB_empty"):
        return refused("it is empty")
    if dataset.dtype.kind not in "biuf" or (matlab and matlab not in _NUMERIC):
        return refused(f"it holds {matlab or dataset.dtype}, not numbers")
    for source in dataset.virtual_sources() if dataset.is_virtual else ():
        if source.file_name != "." and not (path.parent / source.file_name).exists():
            return refused(f"its source {source.file_name} is missing; HDF5 would read fill values")
    # MATLAB stores columns first, so HDF5 shows its arrays transposed.
    shape = dataset.shape[::-1] if matlab else dataset.shape

    def read(*key: slice) -> Array:
        with h5py.File(path, "r", locking=False) as file:
            return file[name][key[::-1]].T if matlab else file[name][key]

    def load() -> Array:
        require_size(shape)
        return read()

    return Variable(shape, load, read if len(shape) == 2 else None)


def _matlab_sparse(path: Path, name: str, group: h5py.Group) -> Variable:
    shape = (int(group.attrs["MATLAB_sparse"]), len(group["jc"]) - 1)
    if "data" in group and group["data"].dtype.names:
        return refused(_COMPLEX)

    def load() -> Matrix:
        with h5py.File(path, "r", locking=False) as file:
            parts = file[name]
            require_size(shape, len(parts.get("data", ())))
            if "data" not in parts:  # MATLAB leaves it out of a matrix of zeros
                return sp.csc_array(shape)
            rows, starts = (parts[key][()].astype(np.int64) for key in ("ir", "jc"))
            return _verified(sp.csc_array((parts["data"][()], rows, starts), shape=shape))

    return Variable(shape, load)
