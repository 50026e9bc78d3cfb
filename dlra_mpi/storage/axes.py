"""Give the axes of HDF5 datasets names and coordinates as NetCDF-4 does, for xarray to read.

NetCDF-4 represents a named axis by an HDF5 dimension scale: a one-dimensional dataset that is
attached to every dataset with that axis.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import h5py
import numpy as np

Axes = Mapping[str, tuple[str, ...]]  # a dataset → the names of its axes
UNKNOWN = "unknown"  # the name of the axis that counts the unknowns of the SDE
OUTPUT = "output"  # the name of the axis that counts the observed outputs
# NetCDF-4 prescribes this text and the size as the title of a dimension scale without values.
_NO_VALUES_TITLE = "This is a netCDF dimension but not a netCDF variable."
# The attributes by which a dataset refers to other datasets of its file.
_LINK_KEYS = ("DIMENSION_LIST", "coordinates")


def name_axes(file: h5py.File, axes: Axes) -> None:
    """Name the axes of the datasets listed in `axes`, skipping datasets that the file lacks.

    A dataset that has the same name as an axis, in the same group, supplies its coordinate values.
    """
    scales: dict[str, Any] = {}
    for name in (name for name in axes if name in file):
        dataset, group = file[name], name[: name.rfind("/") + 1]
        for place, (label, size) in enumerate(zip(axes[name], dataset.shape, strict=True)):
            if (path := group + label) not in scales:
                if path in file:
                    scales[path] = file[path]
                    scales[path].make_scale(label)
                else:  # a placeholder that is never written, so it takes no disk space
                    scales[path] = file.create_dataset(path, (size,), ">f4")
                    scales[path].make_scale(f"{_NO_VALUES_TITLE}{size:10d}")
            if path != name:
                h5py.h5ds.attach_scale(dataset.id, scales[path].id, place)


def add_coordinates(file: h5py.File, axes: Axes, axis: str, names: Sequence[str]) -> None:
    """Declare the datasets `names` as coordinates of the top-level datasets with this axis.

    Names that the file lacks are skipped.
    """
    present = set(file)
    if text := " ".join(name for name in names if name in present):
        for name in present.intersection(axes) - {axis, *names}:
            if axis in axes[name]:
                file[name].attrs["coordinates"] = text


def write_names(file: h5py.File, name: str, names: Sequence[str], counts: Any = 1) -> tuple[str]:
    """Write the dataset `name`, with a row of characters for each of `names`.

    Each name is repeated `counts` times, as in `np.repeat`. A character array is used because it
    compresses to almost nothing, unlike HDF5 strings. Returns the name of the axis that counts the
    characters, in a tuple.
    """
    texts = np.repeat(np.array([text.encode() for text in names]), counts)
    letters = texts.view("S1").reshape(len(texts), -1)
    file.create_dataset(name, data=letters, compression="gzip").attrs["_Encoding"] = "utf-8"
    return (f"{name}_letter",)


def write_output_names(file: h5py.File, names: Sequence[str]) -> None:
    """Write the names of the observed outputs, if any, as the coordinates of their axis."""
    if names:
        file.create_dataset(OUTPUT, data=list(names), dtype=h5py.string_dtype())


def copy_plain(dataset: h5py.Dataset, into: h5py.File) -> None:
    """Copy a dataset into another file, without the attributes that refer to the old file."""
    copy = into.create_dataset(dataset.name, data=dataset[()])
    copy.attrs.update({key: dataset.attrs[key] for key in dataset.attrs if key not in _LINK_KEYS})
