"""Read NumPy's .npy and .npz files. Nothing is ever unpickled."""

import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np
import scipy.sparse as sp

from ..base.arrays import Array, Matrix
from ..base.errors import InputError
from .limits import require_size
from .variables import Variable, refused, verified


def _npy_shape(stream: IO[bytes], size: int) -> tuple[int, ...]:
    """Return the shape of an .npy stream of `size` bytes. Raise if it is pickled or cut off."""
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
    return shape


def open_npy(path: Path) -> dict[str, Variable]:
    with open(path, "rb") as stream:
        shape = _npy_shape(stream, path.stat().st_size)

    def load() -> Array:
        require_size(shape)
        return np.load(path, allow_pickle=False)

    def block(key: tuple[slice, ...]) -> Array:
        # Map the file anew for each block, so that pages already read do not stay in the memory of
        # this process.
        return np.array(np.load(path, mmap_mode="r", allow_pickle=False)[key])

    return {"": Variable(shape, load, block)}


def open_npz(path: Path) -> dict[str, Variable]:
    """List an archive's arrays. A matrix from scipy.sparse.save_npz is one unnamed variable.

    An array that cannot be read is listed too, and raises its error only when it is loaded.
    """

    def variable(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Variable:
        try:
            with archive.open(member) as stream:
                shape = _npy_shape(stream, member.file_size)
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
        return verified(sp.load_npz(path))

    return {"": Variable(shape, load_sparse)}
