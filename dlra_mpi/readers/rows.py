"""Split a text table into rows of fields: its comments, its separator and its quotes."""

import csv
import re
from collections.abc import Callable
from dataclasses import dataclass

from ..base.errors import InputError
from .text import DECIMAL_COMMA

Lines = list[tuple[int, str]]  # each with its number in the file
# #DIV/0!, #N/A and their translations, and the ### of a column that was too narrow
_SHEET_ERROR = re.compile(r"#(?:[^\s,;#]{2,14}[!?]|N/?[ADVB]|##+(?=[,;\t]))(?:$|[\s,;])")
# Quoted text, or the start of a comment. A percent sign starts one only before a word.
_QUOTE_OR_COMMENT = re.compile(r'"[^"]*"|((?<=[\d"\s])#|(?<=[.,;|])#(?=\s)|(?<=\s)%+ *(?=[^\W\d]))')
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3}\.|\.\d{3},)\d+", re.ASCII)  # 1,250.5 or 1.250,5
IDS = r"(.*[ _.])?(index|idx|id)|node|dof|vertex|row|rowid|rowname|unnamed: \d+|level_\d+|\.\.\.\d+"
_DECLARE = "Add a first line 'sep=,' for two columns, or 'sep=;' for one"


@dataclass(frozen=True)
class Row:
    line: int
    fields: list[str]
    quoted_first: bool = False  # the first field is in quotes and the last is not: text and number
    quoted: bool = False  # both are, and are no numbers with a decimal comma
    has_quoted_end: bool = False


def is_series(names: list[str]) -> bool:
    """Whether the names differ only in a number, as u1, u2, u3."""
    stems = {re.sub(r"\d+", "#", name) for name in names}
    return len(stems) == 1 and "#" in stems.pop()


def names_id(name: str) -> bool:
    return bool(re.fullmatch(IDS, name, re.IGNORECASE))


def split_rows(
    text: str, shape: str, size: int | None, warn: Callable[[str], None]
) -> tuple[list[Row], str | None]:
    """The rows that are not blank or comments, and their separator, which is None for blanks."""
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
    for match in _QUOTE_OR_COMMENT.finditer(line) if "#" in line or "%" in line else ():
        before, rest = line[: match.start()], line[match.start() :]
        in_name = re.match(r"#\d", rest) and re.search(r"[^\W\deEdD]", before)  # run #1
        if match[1] and not _SHEET_ERROR.match(rest) and not in_name:
            return before.rstrip().removesuffix(",").removesuffix(";")
    return line


def _separator(
    lines: Lines, shape: str, size: int | None, warn: Callable[[str], None]
) -> str | None:
    """The separator of the lines with numbers; None for blanks."""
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
    # Every comma could be a decimal comma. It is one unless each line is just "a,b".
    if any(len(ws) > 1 or "," not in ws[0] for ws in words):
        return None
    if above.count(",") != 1 and lines[-1][1].count(",") > 1:
        return ","  # rows with text labels
    return _separator_of_pairs(data, above, shape, size, warn)


def _separator_of_pairs(
    data: Lines, above: str, shape: str, size: int | None, warn: Callable[[str], None]
) -> str | None:
    """For lines such as 1,5, which are two integers or one decimal. `above` precedes them."""
    found = f"line {data[0][0]} has {data[0][1]!r}"
    firsts, seconds = zip(*(line.split(",") for _, line in data), strict=True)
    # No program writes the integers 05, -0 or nothing at all.
    only_decimals = any(re.match(r"0\d", second) for second in seconds) or {"", "-0"} & {*firsts}
    if above.count(",") == 1:
        one_fits = size in (None, 1, len(data)) and (shape != "square" or len(data) == 1)
        if only_decimals or (one_fits and not _names_two_columns(above)):
            warn(
                f"{found}, which is read as two columns under the heading {above[:40]!r}. If that "
                f"is a title, it may be one number with a decimal comma. {_DECLARE}"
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
        f"{found}, which may be two columns or one number with a decimal comma. {_DECLARE}"
    )


def _names_two_columns(line: str) -> bool:
    """Whether a line is two names beyond doubt, and no title or name with its unit, as T,°C."""
    row = split_row(0, line, ",")
    if len(row.fields) != 2:
        return False
    is_index = not row.fields[0] or (names_id(row.fields[0]) and " " not in line.strip())
    return row.quoted or is_index or is_series(row.fields)


def split_row(number: int, line: str, separator: str | None) -> Row:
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
