"""A table of numbers in text. What could be read in two ways is refused, never guessed."""

import csv
import re
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError
from .text import NUMBER, not_a_number, plain, with_e

_DECIMAL_COMMA = re.compile(r"[+-]?\d*,\d+(?:[eEdD][+-]?\d+)?", re.ASCII)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}", re.ASCII)
# #DIV/0!, #N/A and their translations, and the ### of a column that was too narrow
_SHEET_ERROR = re.compile(r"#(?:[^\s,;#]{2,14}[!?]|N/?[ADVB]|##+(?=[,;\t]))(?:$|[\s,;])")
_NO_LABELS = {"nan", "inf", "infinity", "na", "n/a", "null", "none", "true", "false"}


@dataclass(frozen=True)
class _Row:
    line: int
    fields: list[str]


def read_table(text: str, shape: str = "any") -> Array:
    """A 2-D array. `shape` is "vector", "square" or "any", and settles what "1,5" means."""
    lines = [
        (number, line)
        for number, line in enumerate(plain(text).split("\n"), 1)
        if line.strip(' \t,;"') and not _is_comment(line.lstrip())
    ]
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0][1]) if lines else None
    lines = lines[bool(declared) :]
    if not lines:
        raise InputError("it is empty")
    separator = declared[1] if declared else _separator(lines, shape)
    rows = [_Row(number, _split(line, separator)) for number, line in lines]
    cells = len(rows[-1].fields)
    if all(len(row.fields) > 1 and not row.fields[-1] for row in rows[-2:]):
        for row in rows:  # a separator ends every line, or a spreadsheet added empty columns
            while row.fields and not row.fields[-1]:
                row.fields.pop()
    first = next((i for i, row in enumerate(rows) if not _is_heading(row, rows[-1])), None)
    if first is None:
        raise InputError(f"it holds no numbers; line {rows[0].line} is {lines[0][1][:40]!r}")
    heading, rows = rows[first - 1].fields if first else [], rows[first:]
    if len(rows[0].fields) < len(heading) <= cells:
        raise not_a_number(rows[0].line, "")  # a column has a name and no values
    return _without_labels(_numbers(rows, separator), rows, heading)


def _is_comment(line: str) -> bool:
    return line.startswith(("#", "%")) and not _SHEET_ERROR.match(line)


def _separator(lines: list[tuple[int, str]], shape: str) -> str | None:
    """The separator of the lines with numbers; None for blanks."""
    data = [(n, line.strip()) for n, line in lines if re.match(r'[\s"]*[+-]?[.,]?\d', line)]
    data = [(n, line) for n, line in data if not re.search("[A-Za-z]{3}", line)] or lines
    sample = re.sub(r'"[^"]*"', "0", "\n".join(line for _, line in data[-20:]))
    for separator in ";|\t":
        if separator in sample and not (separator == "\t" and re.search(",\t|\t,", sample)):
            return separator
    if "," not in sample:
        return None
    words = [line.split() for _, line in data]
    if not all(_DECIMAL_COMMA.fullmatch(w) or w.lstrip("+-").isdigit() for ws in words for w in ws):
        return ","
    # Every comma could be a decimal comma. It is one unless each line is just "a,b".
    if any(len(ws) > 1 or "," not in ws[0] for ws in words):
        return None
    if len(data) < len(lines) and lines[len(lines) - len(data) - 1][1].count(",") == 1:
        return ","  # the heading has two columns
    if shape == "vector" and len(data) > 1:
        return None
    if (shape == "vector" and len(data) == 1) or (shape == "square" and len(data) == 2):
        return ","
    raise InputError(
        f"line {data[0][0]} has {data[0][1]!r}, which may be two columns or one number with a "
        "decimal comma. Add a first line 'sep=,' for two columns, or 'sep=;' for one"
    )


def _split(line: str, separator: str | None) -> list[str]:
    if separator is None:
        return [word.strip('"') for word in line.split()]
    fields = line.split(separator)
    if '"' in line:
        fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [field.strip() for field in fields]


def _is_number(field: str) -> bool:
    return bool(NUMBER.fullmatch(field) or _DECIMAL_COMMA.fullmatch(field))


def _is_heading(row: _Row, last: _Row) -> bool:
    """A title or column names. A row of data with a slip in it must not pass for one."""
    fields = [field for field in row.fields if field]
    if len(row.fields) > 1 and not row.fields[0] and _counts(row.fields[1:]):
        return True  # pandas: an unnamed index, then numbered columns
    numbers = sum(map(_is_number, fields))
    words = [
        field
        for field in fields
        if field.lower().lstrip("+-#") not in _NO_LABELS
        and (re.match(r"[(\[]?[^\W\d]\D*($|[\d\W])", field) or re.search(r"\s[^\W\d]{3}", field))
        and not re.fullmatch(r"[OoIl][\d.,eE+-]*[.,]\d+", field)  # O.5 is a typing slip
    ]
    if numbers:
        return 0 < numbers <= len(fields) / 2 and bool(words) and len(fields) != len(last.fields)
    return bool(words)


def _counts(fields: list[str]) -> bool:
    return any(fields == [str(i + start) for i in range(len(fields))] for start in (0, 1))


def _numbers(rows: list[_Row], separator: str | None) -> Array:
    width = len(rows[0].fields)
    commas = [(row.line, field) for row in rows for field in row.fields if "," in field]
    if commas:
        points = ((row.line, field) for row in rows for field in row.fields if "." in field)
        if point := next(points, None):
            raise InputError(
                f"line {commas[0][0]} has {commas[0][1]!r} and line {point[0]} has {point[1]!r}: "
                "use one decimal mark, and no thousands separator"
            )
        if separator != ";" and all(_THOUSANDS.fullmatch(field) for _, field in commas):
            raise InputError(
                f"line {commas[0][0]} has {commas[0][1]!r}, whose comma may mark decimals or "
                "thousands: write decimal points, and no thousands separator"
            )
    table = np.empty((len(rows), width))
    for values, row in zip(table, rows, strict=True):
        fields = [field.replace(",", ".") for field in row.fields] if commas else row.fields
        if not all(map(NUMBER.fullmatch, fields)):
            wrong = next(i for i, field in enumerate(fields) if not NUMBER.fullmatch(field))
            raise not_a_number(row.line, row.fields[wrong])
        if len(fields) != width:
            hint = "; the file may be cut off" if row is rows[-1] and len(fields) < width else ""
            raise InputError(
                f"line {row.line} has {len(fields)} numbers and line {rows[0].line} has {width}: "
                f"every row needs as many{hint}"
            )
        values[:] = with_e(" ".join(fields)).split()
    return table


def _without_labels(table: Array, rows: list[_Row], heading: list[str]) -> Array:
    """Drop a column of row numbers that the heading marks as one, and refuse unmarked labels."""
    if min(table.shape) < 2:
        return table
    if len(heading) == table.shape[1] and not heading[0]:
        return table[:, 1:]
    for what, labels, rest in (
        ("row", rows[0].fields, table[1:]),
        ("column", [row.fields[0] for row in rows], table[:, 1:]),
    ):
        if len(labels) > 3 and _counts(labels) and (rest != np.round(rest)).any():
            raise InputError(
                f"its first {what} counts {', '.join(labels[:3])}, ..., so it may hold labels. "
                f"Remove it, or write {labels[0]}.0 if these are data"
            )
    return table
