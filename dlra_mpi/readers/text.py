"""Decode text as editors and spreadsheets save it, and read the numbers and names in it."""

import codecs
import re
from collections.abc import Collection

from ..base.errors import InputError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The Unicode minus sign and no-break space become ASCII. Zero-width characters are removed.
_LOOKALIKES = str.maketrans({"\u2212": "-", "\u00a0": " ", "\ufeff": None, "\u200b": None})
NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][+-]?\d+)?", re.ASCII)
DECIMAL_COMMA = re.compile(r"[+-]?\d*,\d+(?:[eEdD][+-]?\d+)?", re.ASCII)


def decode(data: bytes) -> str:
    """Decode the bytes of a text file, and turn every line ending into \\n.

    Bytes that are not UTF-8 are read as Latin-1. That is safe because numbers and the names of
    settings are the same in every code page, and a wrongly decoded file name is reported missing.
    """
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    head = data[:200]
    # UTF-16 without a byte order mark shows by the zeros in every other byte.
    if encoding is None and head.count(0) > len(head) / 3:
        even, odd = head[::2].count(0), head[1::2].count(0)
        encoding = "utf-16-le" if even == 0 else "utf-16-be" if odd == 0 else None
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            line = data[: error.start].count(b"\n") + 1
            raise InputError(
                f"line {line} is not valid {encoding.upper()}, or the file is cut "
                "off: save it again as UTF-8"
            ) from None
        text = data.decode("latin-1")
    text = text.rstrip("\x1a")  # the end-of-file mark of DOS
    if re.search("[\x00-\x08]", text):
        raise InputError("it is a binary file of no known format, or damaged")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def plain(text: str) -> str:
    """Replace the typographic minus signs and spaces that come with pasted numbers."""
    return text if text.isascii() else text.translate(_LOOKALIKES)


def matching(name: str, names: Collection[str]) -> list[str]:
    """Return the `names` that equal `name`. Letter case is ignored if nothing matches exactly."""
    exact = [known for known in names if known == name]
    return exact or [known for known in names if known.lower() == name.lower()]


def is_number(field: str) -> bool:
    return bool(NUMBER.fullmatch(field) or DECIMAL_COMMA.fullmatch(field))


def with_e(numbers: str) -> str:
    """Rewrite Fortran's exponents, turning 1.5D-03 into 1.5e-03."""
    return numbers.replace("D", "e").replace("d", "e")


def not_a_number(line: int, field: str) -> InputError:
    """Return the error for a field that is not a finite real number, with advice for its kind."""
    if field.lower().lstrip("+-") in ("nan", "inf", "infinity"):
        cause = "a non-finite entry: every entry must be a finite number"
    elif re.fullmatch(r"\(?[\d.eE+ -]*\d[ij]\)?", field):
        cause = "a complex entry: write the system in real and imaginary parts"
    elif not field:
        cause = "an empty cell: fill it, with 0 if that is meant, or remove it if it is a label"
    else:
        cause = "not a number: correct it, or remove it if it is a label"
    return InputError(f"line {line} has {field[:40]!r}, {cause}")
