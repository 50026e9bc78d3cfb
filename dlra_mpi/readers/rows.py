"""Split a text table into rows of fields, handling comments, the separator and quotes.

A comma may separate fields or be a decimal mark. Two arguments help to decide: `shape` is the kind
of array expected ("vector", "square", ...), and `size` is its expected length, if known.
"""

import csv
import re
from collections.abc import Callable
from dataclasses import dataclass

from ..base.errors import InputError
from .text import DECIMAL_COMMA

Lines = list[tuple[int, str]]  # (line number in the file, text of the line)
# Spreadsheet errors, which start with # but are not comments: #DIV/0!, #N/A, their translations,
# and the ### of a column that was too narrow.
_SHEET_ERROR = re.compile(r"#(?:[^\s,;#]{2,14}[!?]|N/?[ADVB]|##+(?=[,;\t]))(?:$|[\s,;])")
# Matches quoted text, so as to skip it, or (group 1) the start of a comment within a line. A
# percent sign starts a comment only before a word.
_QUOTE_OR_COMMENT = re.compile(r'"[^"]*"|((?<=[\d"\s])#|(?<=[.,;|])#(?=\s)|(?<=\s)%+ *(?=[^\W\d]))')
# A number whose digits are grouped by a thousands separator, such as 1,250.5 or 1.250,5.
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3}\.|\.\d{3},)\d+", re.ASCII)
# Pattern for the name of a column of row identifiers, including those that pandas and R make up.
IDS = r"(.*[ _.])?(index|idx|id)|node|dof|vertex|row|rowid|rowname|unnamed: \d+|level_\d+|\.\.\.\d+"
_SEPARATOR_ADVICE = "Add a first line 'sep=,' for two columns, or 'sep=;' for one"


@dataclass(frozen=True)
class Row:
    """One line of a table, with its number in the file. Quotes help to tell names from data."""

    line: int
    fields: list[str]
    # The first field is quoted and the last is not, as in a text label followed by numbers.
    quoted_first: bool = False
    # The first and the last field are both quoted, as in a row of names. A number with a decimal
    # comma does not count as quoted text, here or as the first field above.
    quoted: bool = False
    has_quoted_end: bool = False  # the last field is quoted, whatever it holds


def is_series(names: list[str]) -> bool:
    """Whether the names differ only in a number, as u1, u2, u3."""
    stems = {re.sub(r"\d+", "#", name) for name in names}
    return len(stems) == 1 and "#" in stems.pop()


def names_id(name: str) -> bool:
    """Whether a column's name says that it identifies the rows, such as id, index or node."""
    return bool(re.fullmatch(IDS, name, re.IGNORECASE))


def split_rows(
    text: str, shape: str, size: int | None, warn: Callable[[str], None]
) -> tuple[list[Row], str | None]:
    """Return the rows that are not blank or comments, and the separator (None for white space).

    A first line such as "sep=;" declares the separator. Otherwise it is inferred.
    """
    lines = [
        (number, _without_comment(line))
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(' \t,;"') and not is_comment(line.lstrip())
    ]
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0][1]) if lines else None
    lines = lines[bool(declared) :]
    if not lines:
        raise InputError("it is empty")
    separator = declared[1] if declared else _separator(lines, shape, size, warn)
    return [split_row(number, line, separator) for number, line in lines], separator


def is_comment(line: str) -> bool:
    return line.startswith(("#", "%")) and not _SHEET_ERROR.match(line)


def _without_comment(line: str) -> str:
    """Remove a trailing comment from a line, and a comma or semicolon just before the comment."""
    for match in _QUOTE_OR_COMMENT.finditer(line) if "#" in line or "%" in line else ():
        before, rest = line[: match.start()], line[match.start() :]
        in_name = re.match(r"#\d", rest) and re.search(r"[^\W\deEdD]", before)  # as in "run #1"
        if match[1] and not _SHEET_ERROR.match(rest) and not in_name:
            return before.rstrip().removesuffix(",").removesuffix(";")
    return line


def _separator(
    lines: Lines, shape: str, size: int | None, warn: Callable[[str], None]
) -> str | None:
    """Infer the separator from the lines that hold numbers. None stands for white space."""
    data = [(n, line.strip()) for n, line in lines if re.match(r'[\s"]*[+-]?[.,]?\d', line)]
    data = [(n, line) for n, line in data if not re.search("[A-Za-z]{3}", line)] or lines
    sample = re.sub(r'"[^"]*"', "0", "\n".join(line for _, line in data[-20:]))
    for separator in ";|\t":
        if separator in sample and not (separator == "\t" and re.search(",\t|\t,", sample)):
            return separator
    if "," not in sample:
        return None
    above = lines[len(lines) - len(data) - 1][1] if len(data) < len(lines) else ""
    words = [line.split() for _, line in data]
    if not all(DECIMAL_COMMA.fullmatch(w) or w.lstrip("+-").isdigit() for ws in words for w in ws):
        if all(_GROUPED.fullmatch(line) for _, line in data) and not _names_two_columns(above):
            warn(
                f"line {data[0][0]} has {data[0][1]!r}, which is read as two columns but may be "
                "one number with a thousands separator. Add a first line 'sep=,' for two columns, "
                "or remove the thousands separators"
            )
        return ","
    # Every comma could be a decimal comma. It is taken for one, unless every line has the ambiguous
    # form "a,b".
    if any(len(ws) > 1 or "," not in ws[0] for ws in words):
        return None
    if above.count(",") != 1 and lines[-1][1].count(",") > 1:
        return ","  # the last line has more commas, as a row with a text label does
    return _separator_of_pairs(data, above, shape, size, warn)


def _separator_of_pairs(
    data: Lines, above: str, shape: str, size: int | None, warn: Callable[[str], None]
) -> str | None:
    """Decide whether lines such as 1,5 are two integers (return ",") or one decimal (None).

    `above` is the line before the data, which may be a heading. Raises InputError if neither that
    line nor the expected shape decides.
    """
    found = f"line {data[0][0]} has {data[0][1]!r}"
    firsts, seconds = zip(*(line.split(",") for _, line in data), strict=True)
    # No program writes an integer as 05, as -0 or as nothing, so 1,05 and -0,5 and ,5 are decimals.
    only_decimals = any(re.match(r"0\d", second) for second in seconds) or {"", "-0"} & {*firsts}
    if above.count(",") == 1:
        one_fits = size in (None, 1, len(data)) and (shape != "square" or len(data) == 1)
        if only_decimals or (one_fits and not _names_two_columns(above)):
            warn(
                f"{found}, which is read as two columns under the heading {above[:40]!r}. If that "
                f"is a title, it may be one number with a decimal comma. {_SEPARATOR_ADVICE}"
            )
        return ","
    if shape == "vector" and (len(data) > 1 or size == 1):
        if not only_decimals:
            warn(
                f"{found}, which is read as one number with a decimal comma. It may be an index "
                "and a value, as pandas writes a Series. Add a first line 'sep=;' for one number, "
                "or the heading 'index,value' for two columns"
            )
        return None
    if (shape == "vector" and len(data) == 1) or (shape == "square" and len(data) == 2):
        return ","
    raise InputError(
        f"{found}, which may be two columns or one number with a decimal comma. {_SEPARATOR_ADVICE}"
    )


def _names_two_columns(line: str) -> bool:
    """Whether a line clearly names two columns, and is not a title or a name and unit like T,°C."""
    row = split_row(0, line, ",")
    if len(row.fields) != 2:
        return False
    is_index = not row.fields[0] or (names_id(row.fields[0]) and " " not in line.strip())
    return row.quoted or is_index or is_series(row.fields)


def split_row(number: int, line: str, separator: str | None) -> Row:
    """Split the line with this `number` into fields, and record which of its ends are quoted."""
    if '"' not in line:
        return Row(number, [field.strip() for field in line.split(separator)])
    if separator is None:
        fields = [word.strip('"') for word in re.findall(r'"[^"]*"|\S+', line)]
    else:
        fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    fields, line = [field.strip() for field in fields], line.strip().rstrip(",;")
    # R and pandas quote text, but a spreadsheet also quotes a number that has a decimal comma.
    first = line.startswith('"') and not DECIMAL_COMMA.fullmatch(fields[0])
    last = line.endswith('"') and not DECIMAL_COMMA.fullmatch(fields[-1])
    return Row(number, fields, first and not line.endswith('"'), first and last, line.endswith('"'))
