"""Unpack stored numbers and find gaps, by the NetCDF and CF (Climate and Forecast) conventions.

A packed array stores numbers, usually small integers, that stand for stored * scale_factor +
add_offset. A gap is an entry without a value: it equals a fill value or missing_value, or lies
outside the valid range. Gaps are errors.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .arrays import Array
from .errors import InputError

GAP_MARKS = ("_FillValue", "missing_value")
RANGES = ("valid_range", "valid_min", "valid_max")
PACKING = ("scale_factor", "add_offset", "_Unsigned")
_ATTRIBUTE_NAMES = (*GAP_MARKS, *RANGES, *PACKING)
# The value that NetCDF leaves in entries that were never written, for each NumPy type code.
# One-byte types are left out, because their data may need all 256 values.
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


class GapError(InputError):
    """Some entries have no value. The message is worded to follow "it has" or "<name> has".

    `what` describes the gaps, and `first` is the index of the first gap.
    """

    def __init__(self, what: str, first: tuple[int, ...]) -> None:
        super().__init__(what, first)

    def __str__(self) -> str:
        return (
            f"{self.args[0]}, the first at index {self.args[1]}: every entry needs a value. Fill "
            "them, or leave such points out of the model"
        )


def unpacked(raw: Any, attributes: Mapping[str, Any], netcdf: bool) -> Array:
    """Return the values that the stored numbers `raw` stand for, or raise GapError at a gap.

    Fill values are compared with the stored numbers, before scaling. `netcdf` says that the data
    come from NetCDF. If it is False, the default fill value marks a gap only in floats.
    """
    raw = np.asarray(raw)
    if raw.dtype.kind not in "iuf":  # only integers and real floats can be packed
        return raw
    given = {name: attributes[name] for name in _ATTRIBUTE_NAMES if name in attributes}
    stored = raw.dtype.newbyteorder("=")
    meant = _intended_type(stored, given)
    raw = raw.astype(stored, copy=False).view(meant)

    def like_raw(name: str) -> Array:
        """Return an attribute's numbers, converted to the type of the data where that applies."""
        value = _numbers(name, given[name])
        if meant != stored and value.dtype.kind in "iu" and value.dtype.itemsize == stored.itemsize:
            return value.astype(stored).view(meant)
        with np.errstate(over="ignore"):
            return value.astype(meant) if meant.kind == "f" else value

    for name in (name for name in GAP_MARKS if name in given):
        marks = like_raw(name)
        if meant.kind == "f" and _numbers(name, given[name]).dtype == np.float32:
            # Double-precision data may hold the mark's decimal value (1e20) rather than the nearest
            # float32, so look for both.
            marks = np.append(marks, [float(str(mark)) for mark in _numbers(name, given[name])])
        refuse_gaps(np.isin(raw, marks), f"gaps ({name} = {given[name]})")
    fill = _DEFAULT_FILLS.get(f"{stored.kind}{stored.itemsize}")
    if fill is not None and "_FillValue" not in given and (netcdf or stored.kind == "f"):
        refuse_gaps(raw.view(stored) == stored.type(fill), "gaps (NetCDF's default fill value)")

    values = raw
    if "scale_factor" in given or "add_offset" in given:
        factor, offset = _number(given, "scale_factor", 1), _number(given, "add_offset", 0)
        values = raw.astype(np.float64) * factor + offset
    for name in (name for name in RANGES if name in given):
        bounds, judged, margin = like_raw(name), raw, 0.0
        if bounds.dtype.kind == "f" and meant.kind != "f" and values is not raw:
            # Against the convention, many files give the range of the unpacked numbers. Allow one
            # packing step beyond it.
            judged, margin = values, abs(factor)
        low = -np.inf if name == "valid_max" else bounds[0] - margin
        high = np.inf if name == "valid_min" else bounds[-1] + margin
        what = f"gaps (values beyond {name} = {given[name]}; remove that if it no longer holds)"
        refuse_gaps((judged < low) | (judged > high), what)
    return values


def repacked(
    values: Array, packing: Mapping[str, Any], stored: np.dtype[Any]
) -> tuple[Array, Array]:
    """Invert the unpacking: return the integers of type `stored` that unpack to `values`.

    Also return a mask that is True where such an integer exists, up to round-off.
    """
    factor, offset = _number(packing, "scale_factor", 1), _number(packing, "add_offset", 0)
    limits = np.iinfo(_intended_type(stored, dict(packing)))
    with np.errstate(all="ignore"):
        exact = (values.astype(np.float64) - offset) / factor
        whole = np.round(exact)
        round_off = 4 * np.finfo(values.dtype).eps * (np.abs(values) + abs(offset)) / abs(factor)
        fits = (np.abs(exact - whole) <= round_off) & (limits.min <= whole) & (whole <= limits.max)
        return whole.astype(np.int64).astype(stored), fits


def _intended_type(stored: np.dtype[Any], given: dict[str, Any]) -> np.dtype[Any]:
    """Return the type that the stored numbers are meant to have, signed or unsigned.

    NetCDF-3 has no unsigned types. A file marks them by the attribute _Unsigned or, for bytes, by a
    valid range that goes beyond 127.
    """
    if stored.kind == "f":
        return stored
    kind = {"true": "u", "false": "i"}.get(text_of(given.get("_Unsigned", "")).lower())
    if kind is None and stored == np.int8:
        bounds = [b for name in RANGES if name in given for b in _numbers(name, given[name])]
        wide = bounds and all(isinstance(b, np.integer) for b in bounds)
        kind = "u" if wide and min(bounds) >= 0 and max(bounds) > 127 else None
    return np.dtype(f"{kind or stored.kind}{stored.itemsize}")


def text_of(value: Any) -> str:
    """Return the text of an attribute given as str, bytes or a one-element array, else ""."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if isinstance(value, str) else ""


def _numbers(name: str, value: Any) -> Array:
    """Return the attribute `name` as a 1-D array. Raise if it has the wrong count of numbers."""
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


def refuse_gaps(where: Array, what: str) -> None:
    """Raise a GapError that points at the first True entry of the mask `where`, if it has one."""
    if where.any():
        first = tuple(int(index) for index in np.unravel_index(where.argmax(), where.shape))
        raise GapError(what, first)
