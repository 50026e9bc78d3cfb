"""The values that a stored array stands for, by the NetCDF and CF conventions.

They serve files, and the arrays of h5py, netCDF4, h5netcdf, SciPy and xarray alike. No one
library does that: xarray leaves out valid ranges and default fill values, and netCDF4 reads
only its own objects.
"""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from .arrays import Array
from .errors import InputError

_GAPS = ("_FillValue", "missing_value")
_RANGES = ("valid_range", "valid_min", "valid_max")
_PACKING = ("scale_factor", "add_offset", "_Unsigned")
_NAMES = (*_GAPS, *_RANGES, *_PACKING)
# What NetCDF leaves where nothing was written. Bytes have none, as they need all their values.
_DEFAULT_FILLS = {
    "i2": -(2**15) + 1,
    "u2": 2**16 - 1,
    "i4": -(2**31) + 1,
    "u4": 2**32 - 1,
    "i8": -(2**63) + 2,
    "u8": 2**64 - 2,
    "f4": 15 * 2.0**119,
    "f8": 15 * 2.0**119,
}
_NETCDF_MARKS = ("_Netcdf4Dimid", "_Netcdf4Coordinates")


class GapError(InputError):
    """Some entries have no value. Its text follows "it has"."""

    def __init__(self, what: str, first: tuple[int, ...]) -> None:
        super().__init__(what, first)

    def __str__(self) -> str:
        return (
            f"{self.args[0]}, the first at index {self.args[1]}: every entry needs a value. Fill "
            "them, or leave such points out of the model"
        )


def values_of(source: Any, key: Any = ...) -> Any:
    """`source[key]` as the numbers that it means; `key` has a slice for each axis, or is all.

    Raises GapError if some are missing.
    """
    try:
        return _values(source, key)
    except GapError as error:
        what, first = error.args
        if key not in (..., ()):
            first = tuple(at + (span.start or 0) for at, span in zip(first, key, strict=True))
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
        raise _gaps(np.ma.getmaskarray(found), "masked entries")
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
    """xarray moves what it has applied from `attrs` to `encoding`, and leaves the valid range."""
    if hasattr(array, "data_vars"):
        raise InputError(f"it is a Dataset: give one of {', '.join(map(str, array.data_vars))}")
    values, attributes, applied = np.asarray(array[key]), dict(array.attrs), array.encoding
    stored = np.dtype(applied.get("dtype", values.dtype))
    decoded = "source" in applied and not attributes.keys() & set(_PACKING)
    if stored.kind in "iu" and values.dtype.kind == "f" and decoded:
        # Read from a file and unpacked: the gaps that xarray has left show in the packed numbers.
        packing = {name: applied[name] for name in (*_GAPS, *_PACKING) if name in applied}
        with np.errstate(invalid="ignore"):
            exact = (values - _number(packing, "add_offset", 0)) / _number(
                packing, "scale_factor", 1
            )
            raw = np.round(exact).astype(np.int64).astype(stored)
        if np.isfinite(exact).all():
            unpacked(raw, attributes | packing, netcdf=True)
        return values
    if "source" in applied and stored == values.dtype and not applied.keys() & set(_PACKING):
        return unpacked(values, attributes, netcdf=True)
    # It was computed, and xarray keeps attributes through arithmetic. They may no longer hold.
    if values.dtype.kind == "f":
        if stale := [name for name in _PACKING[:2] if name in attributes]:
            warnings.warn(
                f"an array of floats has the attribute {stale[0]}, and is taken as unpacked "
                "already. If it is, drop its attrs; if not, pass the integers as they are stored",
                RuntimeWarning,
                stacklevel=2,
            )
        attributes = {name: attributes[name] for name in _GAPS if name in attributes}
    return unpacked(values, attributes, netcdf=False)


def unpacked(raw: Any, attributes: Mapping[str, Any], netcdf: bool) -> Array:
    """Stored numbers as their attributes describe them. Gaps are found before the scaling."""
    raw = np.asarray(raw)
    if raw.dtype.kind not in "iuf":
        return raw
    given = {name: attributes[name] for name in _NAMES if name in attributes}
    stored = raw.dtype.newbyteorder("=")
    meant = _meant_type(stored, given)
    raw = raw.astype(stored, copy=False).view(meant)

    def like_raw(name: str) -> Array:
        """An attribute in the type of the data, if that can hold it."""
        value = _numbers(name, given[name])
        if meant != stored and value.dtype.kind in "iu" and value.dtype.itemsize == stored.itemsize:
            return value.astype(stored).view(meant)
        with np.errstate(over="ignore"):
            return value.astype(meant) if meant.kind == "f" else value

    for name in (name for name in _GAPS if name in given):
        marks = like_raw(name)
        if meant.kind == "f" and _numbers(name, given[name]).dtype == np.float32:
            marks = np.append(marks, [float(str(mark)) for mark in _numbers(name, given[name])])
        _refuse(np.isin(raw, marks), f"gaps ({name} = {given[name]})")
    fill = _DEFAULT_FILLS.get(f"{stored.kind}{stored.itemsize}")
    if fill is not None and "_FillValue" not in given and (netcdf or stored.kind == "f"):
        _refuse(raw.view(stored) == stored.type(fill), "gaps (NetCDF's default fill value)")

    values = raw
    if "scale_factor" in given or "add_offset" in given:
        factor, offset = _number(given, "scale_factor", 1), _number(given, "add_offset", 0)
        values = raw.astype(np.float64) * factor + offset
    for name in (name for name in _RANGES if name in given):
        bounds, judged, slack = like_raw(name), raw, 0.0
        if bounds.dtype.kind == "f" and meant.kind != "f" and values is not raw:
            # Against the convention, many files give the range of the unpacked numbers.
            judged, slack = values, abs(factor)
        low = -np.inf if name == "valid_max" else bounds[0] - slack
        high = np.inf if name == "valid_min" else bounds[-1] + slack
        what = f"gaps (values beyond {name} = {given[name]}; remove that if it no longer holds)"
        _refuse((judged < low) | (judged > high), what)
    return values


def _meant_type(stored: np.dtype[Any], given: dict[str, Any]) -> np.dtype[Any]:
    """NetCDF-3 has no unsigned types, and marks them by an attribute or by their range."""
    if stored.kind == "f":
        return stored
    kind = {"true": "u", "false": "i"}.get(text_of(given.get("_Unsigned", "")).lower())
    if kind is None and stored == np.int8:
        bounds = [b for name in _RANGES if name in given for b in _numbers(name, given[name])]
        wide = bounds and all(isinstance(b, np.integer) for b in bounds)
        kind = "u" if wide and min(bounds) >= 0 and max(bounds) > 127 else None
    return np.dtype(f"{kind or stored.kind}{stored.itemsize}")


def text_of(value: Any) -> str:
    """An attribute that holds text, in any of the ways that libraries return it."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if isinstance(value, str) else ""


def _numbers(name: str, value: Any) -> Array:
    try:
        numbers = np.ravel(float(text_of(value)) if text_of(value) else value)
    except ValueError:
        numbers = np.zeros(0)
    count = {"valid_range": 2, "missing_value": max(1, numbers.size)}.get(name, 1)
    if numbers.dtype.kind not in "iuf" or numbers.size != count:
        wanted = "two numbers" if count == 2 else "a number"
        raise InputError(f"its attribute {name} is {value!r:.60}: make it {wanted}, or remove it")
    return numbers


def _number(given: Mapping[str, Any], name: str, default: float) -> float:
    return float(_numbers(name, given.get(name, default))[0])


def _refuse(where: Array, what: str) -> None:
    if where.any():
        raise _gaps(where, what)


def _gaps(where: Array, what: str) -> GapError:
    first = tuple(int(index) for index in np.unravel_index(where.argmax(), where.shape))
    return GapError(what, first)
