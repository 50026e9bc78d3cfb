"""A table of numbers in text. What could be read in two ways is refused, never guessed."""

import csv
import re

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError
from .labels import Row, counts, names_labels, without_labels
from .text import DECIMAL_COMMA, NUMBER, is_number, not_a_number, plain, with_e

_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}", re.ASCII)
# #DIV/0!, #N/A and their translations, and the ### of a column that was too narrow
_SHEET_ERROR = re.compile(r"#(?:[^\s,;#]{2,14}[!?]|N/?[ADVB]|##+(?=[,;\t]))(?:$|[\s,;])")
_NO_LABELS = {"nan", "inf", "infinity", "na", "n/a", "null", "none", "true", "false"}
# Quoted text, or the start of a comment. A percent sign starts one only before a word.
_QUOTE_OR_COMMENT = re.compile(r'"[^"]*"|((?<=[\d"\s])#|(?<=[.,;|])#(?=\s)|(?<=\s)%+ *(?=[^\W\d]))')


def read_table(text: str, shape: str = "any", size: int | None = None) -> Array:
    """A 2-D array. `shape` is "vector", "square", "ensemble", "points" or "any": what is expected.

    That settles what "1,5" means. With `size`, the length of one of the sides, it also shows where
    there is no room for labels. An ensemble, like a matrix of outputs, may have any number of rows.
    """
    lines = [
        (number, _without_comment(line))
        for number, line in enumerate(plain(text).split("\n"), 1)
        if line.strip(' \t,;"') and not _is_comment(line.lstrip())
    ]
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0][1]) if lines else None
    lines = lines[bool(declared) :]
    if not lines:
        raise InputError("it is empty")
    separator = declared[1] if declared else _separator(lines, shape)
    rows = [_row(number, line, separator) for number, line in lines]
    cells = len(rows[-1].fields)
    if all(len(row.fields) > 1 and not row.fields[-1] for row in rows[-2:]):
        for row in rows:  # a separator ends every line, or a spreadsheet added empty columns
            while row.fields and not row.fields[-1]:
                row.fields.pop()
    first = next((i for i, row in enumerate(rows) if not _is_heading(row, rows[-1])), None)
    if first is None:
        raise InputError(f"it holds no numbers; line {rows[0].line} is {lines[0][1][:40]!r}")
    heading, rows = _heading(rows[:first]), rows[first:]
    if heading and len(rows[0].fields) < len(heading.fields) <= cells:
        raise not_a_number(rows[0].line, "")  # a column has a name and no values
    heading = heading or _commented_heading(text, rows[0], separator)
    return _numbers(without_labels(rows, heading, shape, size), separator)


def _heading(rows: list[Row]) -> Row | None:
    """The names of the columns. A title or a row of units may start with an empty cell too."""
    for row in reversed(rows):
        named = [bool(field) for field in row.fields]
        above = any(
            len(r.fields) == len(named) and all(r.fields) for r in rows if r.line < row.line
        )
        if named[0] or not (above or named != sorted(named)):
            return row
    return None


def _commented_heading(text: str, first: Row, separator: str | None) -> Row | None:
    """NumPy writes a header as a comment. It counts if it names a column of labels."""
    above = text.split("\n", first.line)[first.line - 2] if first.line > 1 else ""
    row = _row(first.line - 1, above.lstrip("#% "), separator)
    is_heading = _is_comment(above) and len(row.fields) == len(first.fields)
    return row if is_heading and any(map(names_labels, row.fields)) else None


def _is_comment(line: str) -> bool:
    return line.startswith(("#", "%")) and not _SHEET_ERROR.match(line)


def _without_comment(line: str) -> str:
    for match in _QUOTE_OR_COMMENT.finditer(line) if "#" in line or "%" in line else ():
        before, rest = line[: match.start()], line[match.start() :]
        in_name = re.match(r"#\d", rest) and re.search(r"[^\W\deEdD]", before)  # run #1
        if match[1] and not _SHEET_ERROR.match(rest) and not in_name:
            return before.rstrip().removesuffix(",").removesuffix(";")
    return line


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
    if not all(DECIMAL_COMMA.fullmatch(w) or w.lstrip("+-").isdigit() for ws in words for w in ws):
        return ","
    # Every comma could be a decimal comma. It is one unless each line is just "a,b".
    if any(len(ws) > 1 or "," not in ws[0] for ws in words):
        return None
    if len(data) < len(lines) and lines[len(lines) - len(data) - 1][1].count(",") == 1:
        return ","  # the heading has two columns
    if any(line.count(",") > 1 for _, line in lines[-1:]):
        return ","  # rows with text labels
    if shape == "vector" and len(data) > 1:
        return None
    if (shape == "vector" and len(data) == 1) or (shape == "square" and len(data) == 2):
        return ","
    raise InputError(
        f"line {data[0][0]} has {data[0][1]!r}, which may be two columns or one number with a "
        "decimal comma. Add a first line 'sep=,' for two columns, or 'sep=;' for one"
    )


def _row(number: int, line: str, separator: str | None) -> Row:
    if '"' not in line:
        return Row(number, [field.strip() for field in line.split(separator)])
    if separator is None:
        fields = [word.strip('"') for word in re.findall(r'"[^"]*"|\S+', line)]
    else:
        fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    fields, line = [field.strip() for field in fields], line.strip().rstrip(",;")
    # A spreadsheet quotes a number for its decimal comma, and R and pandas quote what is text.
    first = line.startswith('"') and not DECIMAL_COMMA.fullmatch(fields[0])
    last = line.endswith('"') and not DECIMAL_COMMA.fullmatch(fields[-1])
    return Row(number, fields, first and not line.endswith('"'), first and last, line.endswith('"'))


def _is_heading(row: Row, last: Row) -> bool:
    """A title or column names. A row of data with a slip in it must not pass for one."""
    fields, width = [field for field in row.fields if field], len(last.fields)
    if len(row.fields) > 1 and not row.fields[0] and counts(row.fields[1:]):
        return True  # pandas: an unnamed index, then numbered columns
    if (row.quoted and not last.has_quoted_end) or (row.quoted_first and not row.fields[0]):
        return True  # names, even if they are numbers
    numeric = list(map(is_number, fields))
    words = [
        field
        for field in fields
        if field.lower().lstrip("+-#") not in _NO_LABELS
        and (re.match(r"[(\[]?[^\W\d]\D*($|[\d\W])", field) or re.search(r"\s[^\W\d]{3}", field))
        and not re.fullmatch(r"[OoIl][\d.,eE+-]*[.,]\d+", field)  # O.5 is a typing slip
    ]
    if not words or not any(numeric):
        return bool(words)
    if len(fields) == width:  # a named index, then numbered columns
        return not numeric[0] and is_number(last.fields[0]) and width > 2 and counts(fields[1:])
    # As many numbers as the other rows have are a row of data, with a remark before or behind.
    is_data = all(numeric[:width]) or (width > 1 and all(numeric[-width:]))
    return sum(numeric) <= len(fields) / 2 and not is_data


def _numbers(rows: list[Row], separator: str | None) -> Array:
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
