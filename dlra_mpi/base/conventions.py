"""Read stored arrays according to the NetCDF and CF (Climate and Forecast) conventions.

Packed arrays, which stand for stored * scale_factor + add_offset, are unpacked. Gaps are errors:
these are entries that equal a fill value, lie outside the valid range or are masked. A NetCDF
variable that declares no fill value has a default one, which depends on its type.

The same rules are applied to input files and to arrays of h5py, netCDF4, h5netcdf, SciPy and
xarray. No single library can do this: xarray ignores valid ranges and default fill values, and
netCDF4 reads only its own objects.
"""

import math
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from .arrays import Array
from .errors import InputError
from .packing import GAP_MARKS, PACKING, RANGES, GapError, refuse_gaps, repacked, unpacked

# Attributes that the NetCDF-4 library puts on its HDF5 datasets.
_NETCDF_MARKS = ("_Netcdf4Dimid", "_Netcdf4Coordinates")


def values_of(source: Any, key: Any = ...) -> Any:
    """Return the unpacked values of `source[key]`. `key` is one slice per axis, or `...` for all.

    Raises GapError if values are missing. The index in that error refers to the whole of `source`.
    """
    try:
        return _values(source, key)
    except GapError as error:
        what, first = error.args
        if key not in (..., ()):
            first = tuple(at + int(span.start or 0) for at, span in zip(first, key, strict=True))
        raise GapError(what, first) from None


def axis_names(source: Any) -> tuple[str, ...]:
    """Return the axis names of a NetCDF variable or a labelled array, or () if there are none."""
    if _library(source) == "h5py" and hasattr(source, "dims"):
        scales = (axis[0].name if len(axis) else axis.label for axis in source.dims)
        with suppress(OSError, RuntimeError, KeyError):  # a dimension scale may have been deleted
            return tuple((name or "").rpartition("/")[2] for name in scales)
        return ()
    return tuple(map(str, getattr(source, "dimensions", getattr(source, "dims", ()))))


def _library(source: Any) -> str:
    """Return the name of the package that defines the type of `source`, without importing it."""
    return type(source).__module__.partition(".")[0]


def _values(source: Any, key: Any) -> Any:
    library = _library(source)
    if library == "h5py" and type(source).__name__.lower().startswith("astype"):
        # Unwrap dataset.astype(...), because the attributes apply to the stored type.
        source = source._dset
    if library == "h5py" and hasattr(source, "attrs"):
        from .hdf5 import require_sources

        require_sources(source, () if key is ... else key)
        return unpacked(source[key], source.attrs, is_netcdf(source))
    if library == "netCDF4" and hasattr(source, "mask"):
        return _netcdf4_values(source, key)
    if library == "h5netcdf":
        return unpacked(np.asarray(source[key]), source.attrs, netcdf=True)
    if library == "xarray" and hasattr(source, "encoding"):
        return _xarray_values(source, key)
    if library == "scipy" and hasattr(source, "maskandscale"):
        return unpacked(np.array(source.data[key]), source._attributes, netcdf=True)
    found = source if key is ... else source[key]
    if isinstance(found, list | tuple) and any(map(np.ma.isMaskedArray, found)):
        found = np.ma.stack(found)
    if np.ma.is_masked(found):
        refuse_gaps(np.ma.getmaskarray(found), "masked entries")
    return found


def is_netcdf(dataset: Any) -> bool:
    """Whether an h5py dataset is a NetCDF variable."""
    return "_NCProperties" in dataset.file.attrs or any(n in dataset.attrs for n in _NETCDF_MARKS)


def _netcdf4_values(variable: Any, key: Any) -> Array:
    """Read with netCDF4's own masking and scaling turned off, restore them, and unpack here."""
    masks, scales = variable.mask, variable.scale
    variable.set_auto_maskandscale(False)
    try:
        raw = np.asarray(variable[key])
    finally:
        variable.set_auto_mask(masks)
        variable.set_auto_scale(scales)
    return unpacked(raw, {name: variable.getncattr(name) for name in variable.ncattrs()}, True)


def _xarray_values(array: Any, key: Any) -> Array:
    """Read an xarray array, and apply the conventions that xarray has not applied already.

    xarray moves the attributes that it has applied from `attrs` to `encoding`, and never applies
    the valid range. An array joined from several files has the `attrs` and `encoding` of the first
    file only, so a value outside that file's range gives a warning rather than an error.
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
    # The array seems to be computed rather than read from a file. xarray keeps attributes through
    # arithmetic, so the packing and the valid range may no longer hold.
    if values.dtype.kind == "f":
        if stale := [name for name in PACKING[:2] if name in attributes]:  # scale and offset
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
    """Look for the gaps that xarray misses when it unpacks: default fills and invalid values.

    These gaps show in the stored integers, so `values` are packed again with the attributes in
    `applied`, the array's encoding. `joined` says that the array comes from several files.
    """
    packing = {name: applied[name] for name in PACKING if name in applied}
    raw, fits = repacked(values, packing, stored)
    ranges = {name: attributes[name] for name in RANGES if name in attributes}
    has_default_fill = "_FillValue" not in applied  # xarray turns a declared _FillValue into NaN
    if fits.all():  # `fits` marks the values that this packing can have produced
        # Called only to raise at a gap. The first file's valid range need not hold for the others.
        unpacked(raw, packing if joined else packing | ranges, has_default_fill)
    if joined or not fits.all():
        # Check only slices in which all values fit the first file's packing. Each file contributes
        # whole slices, and a value that was packed differently fits only by chance.
        judged = np.zeros_like(fits)
        for axis in range(fits.ndim):
            others = tuple(a for a in range(fits.ndim) if a != axis)
            judged |= fits.all(axis=others, keepdims=True) if fits.shape[axis] > 1 else False
        _warn_of_gaps(raw[judged], packing | ranges, has_default_fill)
        if has_default_fill and (fill := _suspected_fill_value(values, fits, stored)) is not None:
            _warn(
                "an array seems to be joined from several files, and a whole slice of it has the "
                f"value {fill:.7g}, beyond the rest of its file. That may be a part that was never "
                "written. The values are used as they are: check each file for gaps, then pass "
                "the array's .values"
            )


def _suspected_fill_value(values: Array, fits: Array, stored: np.dtype[Any]) -> float | None:
    """Return a value that may be the default fill of a file with a different packing, or None.

    `fits` marks the values that match the first file's packing. Default fills lie at the end of the
    integer range, so the candidate is the extreme of the other values. It is returned if it fills
    whole slices and occurs nowhere else, while some other slice is not constant.
    """
    if fits.all() or np.isnan(values).any():  # a NaN is refused later in any case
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
    """Warn, rather than raise, if a joined array has gaps by the attributes of its first file."""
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
