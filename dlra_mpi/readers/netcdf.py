"""Read NetCDF-3 files, and find the coordinate variables of any NetCDF file."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from scipy.io import netcdf_file

from ..base.arrays import Array
from ..base.conventions import values_of
from ..base.packing import text_of
from .limits import require_size
from .variables import Variable, refused

# Attributes of the CF (Climate and Forecast) conventions whose values are names of variables.
_CF_LINKS = ("coordinates", "bounds", "climatology", "grid_mapping", "cell_measures")


def described_by(all_attributes: Iterable[Mapping[str, Any]]) -> set[str]:
    """Return the names of the variables that the attributes list as coordinates, bounds, etc."""
    texts = (
        text_of(found[name]) for found in all_attributes for name in _CF_LINKS if name in found
    )
    return {word.rstrip(":") for text in texts for word in text.split()}


def open_classic(path: Path) -> dict[str, Variable]:
    """List the variables of a NetCDF-3 ("classic") file without reading their values."""

    def describe(file: Any) -> dict[str, Variable]:
        describing = described_by(item._attributes for item in (file, *file.variables.values()))
        return {
            name: refused("it holds text, not numbers")
            if item.typecode() == "c"
            else _variable(path, name, item.shape, item.dimensions, name in describing)
            for name, item in file.variables.items()
        }

    return _with_file(path, describe)


def _with_file(path: Path, action: Any) -> Any:
    """Open the file with SciPy, return `action(file)`, and close the file.

    The file is memory-mapped, so the result must not refer to the mapped data.
    """
    with open(path, "rb") as stream:
        file = netcdf_file(stream, mmap=True)
        try:
            return action(file)
        finally:
            # An exception's traceback may still refer to the mapped data. Drop SciPy's references
            # instead of closing the map, which is then freed with the last array that uses it.
            file._mm_buf = file._mm = None
            file.close()


def _variable(
    path: Path, name: str, shape: tuple[int, ...], axes: tuple[str, ...], describes: bool
) -> Variable:
    """Describe one variable. `describes` says that an attribute lists it as a coordinate, etc."""

    def read(key: Any) -> Array:
        return _with_file(path, lambda file: values_of(file.variables[name], key))

    def load() -> Array:
        require_size(shape)
        return read(...)

    return Variable(shape, load, read, axes, describes or axes == (name,))
