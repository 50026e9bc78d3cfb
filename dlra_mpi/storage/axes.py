"""Names and coordinates for the axes of datasets, as NetCDF has them, so that xarray finds them."""

from collections.abc import Mapping, Sequence
from typing import Any

import h5py
import numpy as np

Axes = Mapping[str, tuple[str, ...]]  # a dataset → the names of its axes
UNKNOWN, OUTPUT = "unknown", "output"
_BARE = "This is a netCDF dimension but not a netCDF variable."  # the format's own words
_LINKS = ("DIMENSION_LIST", "coordinates")


def name_axes(file: h5py.File, axes: Axes) -> None:
    """For those of the datasets that it has. One that has the name of an axis labels that axis."""
    for name in (name for name in axes if name in file):
        dataset = file[name]
        for place, (label, size) in enumerate(zip(axes[name], dataset.shape, strict=True)):
            group = dataset.parent
            if label not in group:  # never written, so it takes no room
                group.create_dataset(label, (size,), ">f4").make_scale(f"{_BARE}{size:10d}")
            scale = group[label]
            if not scale.is_scale:
                scale.make_scale(label)
            if scale != dataset:
                dataset.dims[place].attach_scale(scale)


def add_coordinates(file: h5py.File, axes: Axes, axis: str, names: Sequence[str]) -> None:
    """Mark those of the named datasets that it has as coordinates of all others on this axis."""
    present = [name for name in names if name in file]
    for name in axes if present else ():
        if axis in axes[name] and name in file and "/" not in name and name not in (axis, *names):
            attributes = file[name].attrs
            attributes["coordinates"] = " ".join(
                [*attributes.get("coordinates", "").split(), *present]
            )


def write_names(file: h5py.File, name: str, names: Sequence[str], counts: Any = 1) -> tuple[str]:
    """Text along an axis, with each name so many times. Returns the name of its second axis.

    An array of characters compresses to nothing, which strings of HDF5 do not.
    """
    texts = np.repeat(np.array([text.encode() for text in names]), counts)
    letters = texts.view("S1").reshape(len(texts), -1)
    file.create_dataset(name, data=letters, compression="gzip").attrs["_Encoding"] = "utf-8"
    return (f"{name}_letter",)


def write_output_names(file: h5py.File, names: Sequence[str]) -> None:
    if names:
        file.create_dataset(OUTPUT, data=list(names), dtype=h5py.string_dtype())


def copy_plain(dataset: h5py.Dataset, into: h5py.File) -> None:
    """Without the links between axes, which would point into the old file."""
    copy = into.create_dataset(dataset.name, data=dataset[()])
    copy.attrs.update({key: dataset.attrs[key] for key in dataset.attrs if key not in _LINKS})
