"""Read HDF5 files: plain HDF5, NetCDF-4 and MATLAB 7.3."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.sparse as sp

from ..base.arrays import Array, Matrix
from ..base.conventions import axis_names, is_netcdf, values_of
from ..base.hdf5 import open_file
from ..base.packing import text_of
from .limits import require_size
from .matlab import not_numeric
from .netcdf import described_by
from .variables import COMPLEX, Variable, refused, verified

_NUMERIC_MATLAB_CLASSES = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
# NetCDF-4 stores a dimension that has no values as a dataset whose NAME attribute starts thus.
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
# NetCDF-4 adds this prefix to a variable that shares a dimension's name but is not its coordinate.
_NON_COORDINATE_PREFIX = "_nc4_non_coord_"
# Levels of nested groups that are searched. A limit is needed because links can form a cycle.
_MAX_GROUP_DEPTH = 8


def open_hdf5(path: Path) -> dict[str, Variable]:
    """List the file's variables by their paths, such as "group/name", without reading values."""
    found: dict[str, Variable] = {}
    with open_file(path) as file:
        items = dict(_items(file, "", 0))
        present = (item for item in (file, *items.values()) if item is not None)
        describing = described_by(item.attrs for item in present)
        for name, item in items.items():
            if item is None:
                found[name] = refused("it is a link that leads nowhere: restore what it points to")
            elif not isinstance(item, h5py.Dataset):
                found[name] = _matlab_sparse(path, name, item)
            elif not text_of(item.attrs.get("NAME")).startswith(_BARE_DIMENSION):
                describes = name.rpartition("/")[2] in describing
                describes = describes or (item.is_scale and is_netcdf(item))
                variable = replace(_dataset(path, name, item), is_coordinate=describes)
                found[name.replace(_NON_COORDINATE_PREFIX, "")] = variable
    return found


def _items(group: h5py.Group, prefix: str, depth: int) -> Iterator[tuple[str, Any]]:
    """Yield (path, item) for each dataset, MATLAB sparse matrix and broken link under `group`.

    The item of a broken link is None. MATLAB's internal groups, such as #refs#, are skipped.
    """
    for name in (name for name in group if not name.startswith("#")):
        item = group.get(name)
        if item is None or isinstance(item, h5py.Dataset) or "MATLAB_sparse" in item.attrs:
            yield prefix + name, item
        elif isinstance(item, h5py.Group) and depth < _MAX_GROUP_DEPTH:
            yield from _items(item, f"{prefix}{name}/", depth + 1)


def _dataset(path: Path, name: str, dataset: h5py.Dataset) -> Variable:
    matlab = text_of(dataset.attrs.get("MATLAB_class"))
    if dataset.dtype.kind == "c" or dataset.dtype.names == ("real", "imag"):
        return refused(COMPLEX)
    if dataset.shape is None or dataset.attrs.get("MATLAB_empty"):
        return replace(refused("it is empty"), shape=(0, 0))
    if matlab and matlab not in _NUMERIC_MATLAB_CLASSES:
        return not_numeric(matlab)
    if dataset.dtype.kind not in "biuf":
        return refused(f"it holds {dataset.dtype}, not numbers")
    # MATLAB stores arrays in column-major order, so HDF5 shows them transposed.
    shape = dataset.shape[::-1] if matlab else dataset.shape

    def read(key: tuple[slice, ...]) -> Array:
        with open_file(path) as file:
            return values_of(file[name], key[::-1]).T if matlab else values_of(file[name], key)

    def load() -> Array:
        require_size(shape)
        return read(())

    return Variable(shape, load, read, axis_names(dataset))


def _matlab_sparse(path: Path, name: str, group: h5py.Group) -> Variable:
    """Describe a MATLAB sparse matrix, stored as the CSC arrays data, ir (rows), jc (starts)."""
    shape = (int(group.attrs["MATLAB_sparse"]), len(group["jc"]) - 1)
    if "data" in group and group["data"].dtype.names:
        return refused(COMPLEX)

    def load() -> Matrix:
        with open_file(path) as file:
            parts = file[name]
            require_size(shape, len(parts.get("data", ())))
            if "data" not in parts:  # MATLAB stores no "data" for a matrix of zeros
                return sp.csc_array(shape)
            rows, starts = (parts[key][()].astype(np.int64) for key in ("ir", "jc"))
            return verified(sp.csc_array((parts["data"][()], rows, starts), shape=shape))

    return Variable(shape, load)
