"""NetCDF-3 files, and which variables of any NetCDF file only describe others."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from scipy.io import netcdf_file

from ..base.arrays import Array
from ..base.conventions import values_of
from ..base.packing import text_of
from .limits import require_size
from .variables import Variable, refused

_POINTERS = ("coordinates", "bounds", "climatology", "grid_mapping", "cell_measures")


def described_by(all_attributes: Iterable[Mapping[str, Any]]) -> set[str]:
    """The names that these attributes give as coordinates, cell bounds and the like."""
    texts = (
        text_of(found[name]) for found in all_attributes for name in _POINTERS if name in found
    )
    return {word.rstrip(":") for text in texts for word in text.split()}


def open_classic(path: Path) -> dict[str, Variable]:
    # The file is mapped, so nothing that refers to its data may outlive the block.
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
    with open(path, "rb") as stream:
        file = netcdf_file(stream, mmap=True)
        try:
            return action(file)
        finally:
            # An error's traceback may still hold the data. The map goes with the last of them.
            file._mm_buf = file._mm = None
            file.close()


def _variable(
    path: Path, name: str, shape: tuple[int, ...], axes: tuple[str, ...], describes: bool
) -> Variable:
    def read(key: Any) -> Array:
        return _with_file(path, lambda file: values_of(file.variables[name], key))

    def load() -> Array:
        require_size(shape)
        return read(...)

    return Variable(shape, load, read, axes, describes or axes == (name,))
