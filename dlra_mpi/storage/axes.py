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
    scales: dict[str, Any] = {}
    for name in (name for name in axes if name in file):
        dataset, group = file[name], name[: name.rfind("/") + 1]
        for place, (label, size) in enumerate(zip(axes[name], dataset.shape, strict=True)):
            if (path := group + label) not in scales:
                if path in file:
                    scales[path], title = file[path], label
                else:  # never written, so it takes no room
                    scales[path], title = (
                        file.create_dataset(path, (size,), ">f4"),
                        f"{_BARE}{size:10d}",
                    )
                scales[path].make_scale(title)
            if path != name:
                h5py.h5ds.attach_scale(dataset.id, scales[path].id, place)


def add_coordinates(file: h5py.File, axes: Axes, axis: str, names: Sequence[str]) -> None:
    """Mark those of the named datasets that it has as coordinates of all others on this axis."""
    present = set(file)
    if text := " ".join(name for name in names if name in present):
        for name in present.intersection(axes) - {axis, *names}:
            if axis in axes[name]:
                file[name].attrs["coordinates"] = text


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
