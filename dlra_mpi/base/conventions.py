"""The values that a stored array stands for, by the NetCDF and CF conventions.

They serve files, and the arrays of h5py, netCDF4, h5netcdf, SciPy and xarray alike. No one
library does that: xarray leaves out valid ranges and default fill values, and netCDF4 reads
only its own objects.
"""

import math
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from .arrays import Array
from .errors import InputError
from .packing import GAP_MARKS, PACKING, RANGES, GapError, gaps_at, repacked, unpacked

_NETCDF_MARKS = ("_Netcdf4Dimid", "_Netcdf4Coordinates")


def values_of(source: Any, key: Any = ...) -> Any:
    """`source[key]` as the numbers that it means; `key` has a slice for each axis, or is all.

    Raises GapError if some are missing.
    """
    try:
        return _values(source, key)
    except GapError as error:
        what, first = error.args
        if key not in (..., ()):
            first = tuple(at + int(span.start or 0) for at, span in zip(first, key, strict=True))
        raise GapError(what, first) from None


def axis_names(source: Any) -> tuple[str, ...]:
    """Those of a NetCDF variable or a labelled array. Else there are none."""
    if _library(source) == "h5py" and hasattr(source, "dims"):
        scales = (axis[0].name if len(axis) else axis.label for axis in source.dims)
        with suppress(OSError, RuntimeError, KeyError):  # a scale may have been deleted
            return tuple((name or "").rpartition("/")[2] for name in scales)
        return ()
    return tuple(map(str, getattr(source, "dimensions", getattr(source, "dims", ()))))


def _library(source: Any) -> str:
    return type(source).__module__.partition(".")[0]


def _values(source: Any, key: Any) -> Any:
    library = _library(source)
    if library == "h5py" and type(source).__name__.lower().startswith("astype"):
        source = source._dset  # its attributes hold for the type that is stored
    if library == "h5py" and hasattr(source, "attrs"):
        from .hdf5 import require_sources

        require_sources(source, () if key is ... else key)
        return unpacked(source[key], source.attrs, is_netcdf(source))
    if library == "netCDF4" and hasattr(source, "mask"):
        return _of_netcdf4(source, key)
    if library == "h5netcdf":
        return unpacked(np.asarray(source[key]), source.attrs, netcdf=True)
    if library == "xarray" and hasattr(source, "encoding"):
        return _of_xarray(source, key)
    if library == "scipy" and hasattr(source, "maskandscale"):
        return unpacked(np.array(source.data[key]), source._attributes, netcdf=True)
    found = source if key is ... else source[key]
    if isinstance(found, list | tuple) and any(map(np.ma.isMaskedArray, found)):
        found = np.ma.stack(found)
    if np.ma.is_masked(found):
        raise gaps_at(np.ma.getmaskarray(found), "masked entries")
    return found


def is_netcdf(dataset: Any) -> bool:
    """Whether an h5py dataset is a NetCDF variable."""
    return "_NCProperties" in dataset.file.attrs or any(n in dataset.attrs for n in _NETCDF_MARKS)


def _of_netcdf4(variable: Any, key: Any) -> Array:
    masks, scales = variable.mask, variable.scale
    variable.set_auto_maskandscale(False)
    try:
        raw = np.asarray(variable[key])
    finally:
        variable.set_auto_mask(masks)
        variable.set_auto_scale(scales)
    return unpacked(raw, {name: variable.getncattr(name) for name in variable.ncattrs()}, True)


def _of_xarray(array: Any, key: Any) -> Array:
    """xarray moves what it has applied from `attrs` to `encoding`, and leaves the valid range.

    An array that was joined from several files has the `attrs` and `encoding` of the first only.
    """
    if hasattr(array, "data_vars"):
        raise InputError(f"it is a Dataset: give one of {', '.join(map(str, array.data_vars))}")
    values, attributes, applied = np.asarray(array[key]), dict(array.attrs), array.encoding
    stored = np.dtype(applied.get("dtype", values.dtype))
    joined = array.size > math.prod(applied.get("original_shape", array.shape))
    still_packed = attributes.keys() & set(PACKING)
    if (
        "source" in applied
        and stored.kind in "iu"
        and values.dtype.kind == "f"
        and not still_packed
    ):
        _check_unpacked(values, stored, attributes, applied, joined)
        return values
    if "source" in applied and stored == values.dtype and not applied.keys() & set(PACKING):
        if joined and still_packed:
            _warn(
                "an array was joined from several files while it was packed, and is unpacked with "
                "the attributes of the first. If the others differ, open them with "
                "mask_and_scale=True"
            )
        elif joined:
            ranges = {name: attributes.pop(name) for name in RANGES if name in attributes}
            _warn_of_gaps(values, ranges)
        return unpacked(values, attributes, netcdf=True)
    # It was computed, and xarray keeps attributes through arithmetic. They may no longer hold.
    if values.dtype.kind == "f":
        if stale := [name for name in PACKING[:2] if name in attributes]:
            _warn(
                f"an array of floats has the attribute {stale[0]}, and is taken as unpacked "
                "already. If it is, drop its attrs; if not, pass the integers as they are stored"
            )
        attributes = {name: attributes[name] for name in GAP_MARKS if name in attributes}
    return unpacked(values, attributes, netcdf=False)


def _check_unpacked(
    values: Array,
    stored: np.dtype[Any],
    attributes: Mapping[str, Any],
    applied: Mapping[str, Any],
    joined: bool,
) -> None:
    """Look for the gaps that xarray leaves when it unpacks: default fills and invalid values.

    They show in the packed integers, so the values are packed again by `applied`.
    """
    packing = {name: applied[name] for name in PACKING if name in applied}
    raw, fits = repacked(values, packing, stored)
    ranges = {name: attributes[name] for name in RANGES if name in attributes}
    has_default_fill = "_FillValue" not in applied  # xarray has made NaN of a declared one
    if fits.all():
        unpacked(raw, packing if joined else packing | ranges, has_default_fill)
    if joined or not fits.all():
        # Each file fills whole slices. A value of another packing fits this one only by chance.
        judged = np.zeros_like(fits)
        for axis in range(fits.ndim):
            others = tuple(a for a in range(fits.ndim) if a != axis)
            judged |= fits.all(axis=others, keepdims=True) if fits.shape[axis] > 1 else False
        _warn_of_gaps(raw[judged], packing | ranges, has_default_fill)
        if has_default_fill and (fill := _foreign_fill(values, fits, stored)) is not None:
            _warn(
                "an array seems to be joined from several files, and a whole slice of it has the "
                f"value {fill:.7g}, beyond the rest of its file. That may be a part that was never "
                "written. The values are used as they are: check each file for gaps, then pass "
                "the array's .values"
            )


def _foreign_fill(values: Array, fits: Array, stored: np.dtype[Any]) -> float | None:
    """What may be the default fill value in another packing than the one that `fits` is about.

    It is the extreme of the values that do not fit, and fills whole slices beside some that vary.
    """
    if fits.all() or np.isnan(values).any():  # a NaN is refused as a gap
        return None
    extreme = values[~fits].max() if stored.kind == "u" else values[~fits].min()
    is_extreme = values == extreme
    for axis in range(values.ndim):
        others = tuple(a for a in range(values.ndim) if a != axis)
        is_whole = np.array_equal(is_extreme.all(axis=others), is_extreme.any(axis=others))
        if is_whole and np.ptp(values, axis=others).any():
            return float(extreme)
    return None


def _warn_of_gaps(raw: Array, attributes: Mapping[str, Any], netcdf: bool = False) -> None:
    try:
        unpacked(raw, attributes, netcdf)
    except GapError as error:
        _warn(
            "an array seems to be joined from several files. By the attributes of the first, "
            f"which alone xarray keeps, it has {error.args[0]}. The values are used as they are: "
            "check each file for gaps, then pass the array's .values"
        )


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=3)
