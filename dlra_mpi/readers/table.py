"""Read a text table of numbers. Ambiguous content gives a warning or an error.

A heading is a line of column names. A title is any other line of text above the numbers. Labels
are row numbers, names or coordinates that stand beside the data and are not part of it.
"""

import re
from collections.abc import Callable, Sequence

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError, some_of
from .labels import Labels, counts, names_labels
from .rows import Row, is_comment, split_row, split_rows
from .text import NUMBER, is_number, matching, not_a_number, plain, with_e

# A number such as 1,250, whose comma may be a decimal mark or a thousands separator.
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}", re.ASCII)
# Words that stand for a value, and so do not make their row a heading or a title.
_VALUE_WORDS = {"nan", "inf", "infinity", "na", "n/a", "null", "none", "true", "false"}
_SUMMARY_LABELS = {"total", "totals", "grand total", "sum", "mean", "average"}
# One column name in a heading separated by spaces, with its unit if it has one, as in x (m).
_BLANK_SEPARATED_NAME = re.compile(r"\S+(?: [(\[]\S*[)\]])?")


class Table:
    """A text table, to be read whole or by the names of its columns.

    `shape` is the kind of array expected: "vector", "square", "ensemble", "points" or "any". It
    helps to decide whether "1,5" is one number or two. `size` is the expected length of one side,
    if known; a table that already has the expected size cannot also hold labels. An ensemble, like
    a matrix of outputs, may have any number of rows.
    """

    def __init__(
        self, text: str, shape: str, size: int | None, warn: Callable[[str], None]
    ) -> None:
        self._labels = Labels(shape, size, warn)
        text = plain(text)
        self.warn = warn
        # Warnings that a comma may be part of a number. They are held back, because they do not
        # apply if two or more columns are then selected by name.
        self._comma_doubts: list[str] = []
        rows, self._separator = split_rows(text, shape, size, self._comma_doubts.append)
        self._cells = len(rows[-1].fields)  # the width, counting empty cells at the end of a row
        self._trimmed = all(len(row.fields) > 1 and not row.fields[-1] for row in rows[-2:])
        if self._trimmed:
            for row in rows:  # a separator ends every line, or a spreadsheet added empty columns
                while row.fields and not row.fields[-1]:
                    row.fields.pop()
        first = _first_row_of_data(rows, shape, size, warn)
        if (label := "".join(rows[-1].fields[:1])).lower().rstrip(":") in _SUMMARY_LABELS:
            warn(
                f"line {rows[-1].line} is labelled {label!r}. It is read as data, but may sum up "
                "the other rows. If so, remove it; if not, give it another label"
            )
        self._above, self._rows = rows[:first], rows[first:]
        self._lines_above = text.split("\n", self._rows[0].line - 1)[:-1]

    def numbers(self, use_comment: bool = True) -> Array:
        """Return the whole table without its labels, as a 2-D array.

        With `use_comment`, a comment line just above the numbers may serve as the heading.
        """
        self._warn_of_commas()
        heading, first = _heading(self._above, self._rows), self._rows[0]
        if heading and len(first.fields) < len(heading.fields) <= self._cells:
            raise not_a_number(first.line, "")  # a column has a name and no values
        if heading is None and use_comment and (comment := self._names_in_comment()):
            # NumPy writes its header as a comment. Use the comment as the heading only if it names
            # a column of labels.
            fits = len(comment.fields) == len(first.fields)
            heading = comment if fits and any(map(names_labels, comment.fields)) else None
        return _numbers(self._labels.removed(self._rows, heading), self._separator)

    def headings(self) -> list[Row]:
        """Return the lines that may name the columns, from the bottom up. One may hold units."""
        width, found = len(self._rows[-1].fields), []
        for row in filter(None, [self._names_in_comment(), *reversed(self._above)]):
            names = row.fields
            if self._separator is None and len(names) > width:
                names = _BLANK_SEPARATED_NAME.findall(" ".join(names))
            if len(names) == width - 1 and all(r.quoted_first for r in self._rows):
                names = ["", *names]  # R writes no name for its column of row labels
            if width <= len(names) <= self._cells:
                found.append(Row(row.line, names))
        return found

    def columns(self, names: Sequence[str]) -> Array:
        """Return the named columns side by side.

        A named column is never dropped as labels, and the columns that are not named may hold text.
        """
        headings = self.headings()
        for heading in headings:
            places = [_column_index(name, heading) for name in names]
            if None not in places:
                return self.columns_at(heading, [place or 0 for place in places])
        if not headings:
            raise InputError(
                f"it has no heading with a name for each column: add one, or remove "
                f"':{','.join(names)}'"
            )
        heading = min(headings, key=lambda row: [_column_index(n, row) for n in names].count(None))
        missing = next(name for name in names if _column_index(name, heading) is None)
        raise InputError(
            f"it has no column {missing!r}; line {heading.line} names "
            f"{some_of([name for name in heading.fields if name], 20)}"
        )

    def columns_at(self, heading: Row, places: Sequence[int]) -> Array:
        """Return the columns with the indices `places`. `heading` is a row from `headings()`."""
        if len(set(places)) < 2:
            self._warn_of_commas()
        # A first row of data with much text may have been taken for a title. Take it back if it has
        # a number in one of these columns.
        early = [
            row
            for row in self._above
            if row.line > heading.line and any(map(is_number, _fields_at(row, places)))
        ]
        rows = early + self._rows
        for row in rows:
            # A row may be short because its trailing empty cells were removed. Any other difference
            # in length would shift the columns.
            width = len(row.fields)
            if width > len(heading.fields) or (width < len(heading.fields) and not self._trimmed):
                raise InputError(
                    f"line {row.line} has {width} fields and line {heading.line} has "
                    f"{len(heading.fields)}: every row needs as many"
                )
        return _numbers([Row(row.line, _fields_at(row, places)) for row in rows], self._separator)

    def fields(self, place: int) -> list[str]:
        """Return the text of the column with index `place`, one string per row of data."""
        return [_fields_at(row, [place])[0] for row in self._rows]

    def _warn_of_commas(self) -> None:
        while self._comma_doubts:
            self.warn(self._comma_doubts.pop())

    def comment(self) -> Row | None:
        """The fields of the line above the numbers, if that is a comment."""
        line = self._lines_above[-1] if self._lines_above else ""
        if not is_comment(line):
            return None
        return split_row(len(self._lines_above), line.lstrip("#% "), self._separator)

    def _names_in_comment(self) -> Row | None:
        """Return the comment line above the numbers, unless it is punctuated like a sentence."""
        comment = self.comment()
        is_prose = comment and any(field.endswith((":", ",", ";")) for field in comment.fields)
        return None if is_prose else comment


def _column_index(name: str, heading: Row) -> int | None:
    """Return the index of column `name`, or None. Case is ignored if nothing matches exactly."""
    alike = matching(name, heading.fields)
    if len(alike) > 1:
        raise InputError(f"line {heading.line} names {len(alike)} columns {name!r}: rename them")
    return heading.fields.index(alike[0]) if alike else None


def _fields_at(row: Row, places: Sequence[int]) -> list[str]:
    return [row.fields[place] if place < len(row.fields) else "" for place in places]


def _first_row_of_data(
    rows: list[Row], shape: str, size: int | None, warn: Callable[[str], None]
) -> int:
    """Return the index of the first row below the titles and headings."""
    last, width = rows[-1], len(rows[-1].fields)
    first = doubtful = 0
    for row in rows:
        # A line such as "2024 survey" above one column is doubtful: it may be a title, or data with
        # a remark. `doubtful` counts such lines directly above the data.
        is_heading = _is_heading(row, last)
        if not (is_heading or (len(row.fields) != width and _has_words(row))):
            break
        first, doubtful = first + 1, 0 if is_heading else doubtful + 1
    if first == len(rows) and not doubtful:
        shown = next(filter(None, rows[0].fields), "")[:40]
        raise InputError(f"it holds no numbers; line {rows[0].line} starts with {shown!r}")
    if doubtful and first < len(rows) and shape == "ensemble" and width == size:
        # An ensemble may have any number of rows, so their count cannot settle the doubt.
        title = rows[first - doubtful]
        warn(
            f"line {title.line} has {' '.join(title.fields)[:40]!r}, which is left out as a title "
            "but may be numbers with a remark. Start a title or a remark with #"
        )
        return first
    # Doubtful lines are titles if the remaining rows have the expected count, and data otherwise.
    return (
        first if len(rows) - first == (width if shape == "square" else size) else first - doubtful
    )


def _heading(above: list[Row], rows: list[Row]) -> Row | None:
    """Return the row of column names among the lines `above` the data `rows`, or None.

    This is the lowest line that qualifies. A line that starts with an empty cell may be a heading
    with an unnamed index, but also a title or a row of units. It is skipped if a full row of names
    stands above it, or if it has another empty cell after a filled one.
    """
    numbered = counts([row.fields[0] for row in rows if row.fields])
    for row in reversed(above):
        named = [bool(field) for field in row.fields]
        has_names_above = any(
            len(r.fields) == len(named)
            and all(r.fields)
            and not (numbered and (row.quoted or " " in "".join(r.fields)))  # then r is a title
            for r in above
            if r.line < row.line
        )
        if named[0] or not (has_names_above or named != sorted(named)):
            return row
    return None


def _is_heading(row: Row, last: Row) -> bool:
    """Whether `row` is a title or column names, judged against the table's `last` row.

    A row of data with a typing error must not be taken for a heading and silently dropped.
    """
    fields, width = [field for field in row.fields if field], len(last.fields)
    if len(row.fields) > 1 and not row.fields[0] and counts(row.fields[1:]):
        return True  # pandas writes an unnamed index and numbered columns in this way
    if (row.quoted and not last.has_quoted_end) or (row.quoted_first and not row.fields[0]):
        return True  # quoted fields are names here, even if they look like numbers
    numeric = list(map(is_number, fields))
    if not (has_words := _has_words(row)) or not any(numeric):
        return has_words
    if len(fields) == width:  # a named index, then numbered columns
        return not numeric[0] and is_number(last.fields[0]) and width > 2 and counts(fields[1:])
    # A row that starts or ends with a full set of numbers is data with a remark.
    is_data = all(numeric[:width]) or (width > 1 and all(numeric[-width:]))
    return sum(numeric) <= len(fields) / 2 and not is_data


def _has_words(row: Row) -> bool:
    """Whether any field is text, as opposed to a number, a mistyped number or a word like NaN."""
    return any(
        field.lower().lstrip("+-#") not in _VALUE_WORDS
        and (re.match(r"[(\[]?[^\W\d]\D*($|[\d\W])", field) or re.search(r"\s[^\W\d]{3}", field))
        and not re.fullmatch(r"[OoIl][\d.,eE+-]*[.,]\d+", field)  # O.5 is a mistyped 0.5
        for field in row.fields
    )


def _numbers(rows: list[Row], separator: str | None) -> Array:
    """Convert the rows to a 2-D array, or raise InputError with the line that is at fault."""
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
