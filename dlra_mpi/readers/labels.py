"""Find row and column labels in a text table, so that they are not read as data.

Columns that are clearly labels, by their heading, quotes or content, are dropped. Numbers that only
might be labels are read as data, with a warning. They are an error instead if the table then has
the wrong size, or if they are very unlikely to be data.

The heading is the row of column names. A series is a list of names that differ only in a number,
such as u1, u2, u3.
"""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError
from .rows import IDS, Row, is_series, names_id
from .text import is_number, with_e

# Names of a column that numbers the rows. Some may also head data: "cells" may be a cell count.
_INDEX_NAME = re.compile(
    rf"{IDS}|(cell|point|member|particle|sample|run|label|name|node)s?([ _.](no|nr|number))?|rn",
    re.IGNORECASE,
)
# A name such as node_index numbers the rows, but one such as price_index heads data.
_AMBIGUOUS_INDEX_NAME = re.compile(r".+index", re.IGNORECASE)
# Names of coordinates. They may also head data, such as an unknown x or the level of a curve.
_COORDINATE_NAME = re.compile(
    r"lat|lon|latitude|longitude|depth|time|date|year|[xyzijkt]|height|level", re.IGNORECASE
)
# Text that is a value rather than a label: a missing, logical or complex entry, or a spreadsheet
# error such as #DIV/0!.
_NO_LABEL = re.compile(r"|[+-]?(nan|inf|na|n/a|null|none|true|false)|#.*|\(?[\d.e+-]+[ij]\)?", re.I)
_INTEGER = re.compile(r"[+-]?\d+", re.ASCII)
_OMIT_INDEX_ADVICE = "index=False in pandas, row.names=FALSE in R"


def counts(fields: list[str], starts: tuple[int, ...] = (0, 1)) -> bool:
    """Whether the fields are consecutive integers, such as 0, 1, 2, from one of `starts`."""
    return any(all(f == str(i) for i, f in enumerate(fields, start)) for start in starts)


def names_index(name: str) -> bool:
    """Whether a column's name is empty or suggests that the column numbers the rows."""
    return not name or bool(_INDEX_NAME.fullmatch(name))


def names_labels(name: str) -> bool:
    """Whether a column's name suggests row numbers or a coordinate rather than data."""
    return bool(_INDEX_NAME.fullmatch(name) or _COORDINATE_NAME.fullmatch(name))


def _all_integers(fields: list[str]) -> bool:
    """Whether every field is written as an integer: 1 is, and 1.0 is not."""
    return all(map(_INTEGER.fullmatch, fields))


def as_numbers(fields: list[str]) -> Array:
    """Convert fields to floats, accepting decimal commas and Fortran's exponent letter D."""
    return np.array([with_e(field.replace(",", ".")) for field in fields], dtype=float)


def evenly_spaced(values: Array) -> bool:
    """Whether there are at least four values, with steps that agree to within 1%."""
    steps = np.diff(values)
    return len(steps) > 2 and bool(np.ptp(steps) < 0.01 * abs(steps[0]))


@dataclass(frozen=True)
class _Doubt:
    """A row or column of numbers that may be labels, with the parts of the message about it."""

    found: str  # which numbers are in doubt, and where they are
    if_labels: str  # what the user should do if they are labels
    if_data: str  # what the user should do if they are data
    hardly_data: bool = False  # they are almost surely labels: raise an error, not a warning


@dataclass(frozen=True)
class Labels:
    """Finds and removes the labels of a table.

    `shape` is the kind of array expected: "vector", "square", "ensemble", "points" or "any". `size`
    is the expected length of the vector or of one side of the table, if known.
    """

    shape: str
    size: int | None
    warn: Callable[[str], None]

    def removed(self, rows: list[Row], heading: Row | None) -> list[Row]:
        """Return the rows without their label columns. Warn or raise if other labels may remain."""
        width = len(rows[0].fields)
        if any(len(row.fields) != width for row in rows):
            rest = {len(row.fields) for row in rows[1:]}
            if len(rest) == 1 and rest.pop() > width > 1 and counts(rows[0].fields, (0,)):
                option = "header=False and index=False in pandas"
                raise _refusal(_unnamed_labels_doubt("row", rows[0].line, rows[0].fields, option))
            return rows  # the rows differ in length, which the caller reports
        height = len(rows)
        dropped = self._marked_columns(rows, heading)
        if dropped:
            rows = [Row(row.line, row.fields[dropped:]) for row in rows]
            if heading and len(heading.fields) == width:
                heading = Row(heading.line, heading.fields[dropped:])
            width -= dropped
        if height < 2 or width < 2:
            return rows
        fits, doubts = self._fits(height, width), []
        if not fits:
            doubts.append(_column_doubt(rows, heading, had_index=dropped > 0))
        elif heading and len(heading.fields) == width and is_series(heading.fields):
            self._check_order(heading)
        # If a square matrix or a vector on a grid has the expected size, or another table has the
        # expected height, the first row is not checked for being labels.
        rows_fit = (self.shape in ("square", "vector") and fits) or (
            self.shape != "square" and height == self.size
        )
        if heading is None and not rows_fit:
            doubts.append(_row_doubt(rows, self.shape))
        for doubt in filter(None, doubts):
            if doubt.hardly_data or not (fits or self._may_be_all_data(height)):
                raise _refusal(doubt)
            self.warn(
                f"{doubt.found}. They are read as data, but the file may hold labels or "
                f"coordinates there. If so, {doubt.if_labels}; if not, {doubt.if_data}"
            )
        return rows

    def _fits(self, height: int, width: int) -> bool:
        """Whether the table has exactly the expected width, so that no column can be labels."""
        if self.shape == "vector":  # a vector may be written as the 2-D array of its grid
            return width * height == self.size
        # If the height equals `size` too, `size` may count the rows, so a column may be labels.
        return width == height if self.shape == "square" else width == self.size != height

    def _may_be_all_data(self, height: int) -> bool:
        """Whether a table whose width is not the expected one can be used all the same."""
        if self.shape == "vector":
            return self.size is None
        return self.shape in ("any", "ensemble") and self.size in (None, height)

    def _marked_columns(self, rows: list[Row], heading: Row | None) -> int:
        """Count the leading columns that are clearly labels. The last column is never counted."""
        names, width = heading.fields if heading else [], len(rows[0].fields)
        from_r = heading is not None and heading.quoted
        for place in range(width - 1):
            column = [row.fields[place] for row in rows]
            if heading and len(names) == width:
                name, others = names[place], names[place + 1 :]
                may_be_label = not self._fits(len(rows), width - place)
                marked = not name or (may_be_label and _is_index(name, others, column, from_r))
                if marked and self._may_be_all_data(len(rows)) and _may_be_a_quantity(name, column):
                    self.warn(
                        f"line {heading.line} heads a column {name[:30]!r}, which has "
                        f"{_first_few(column)}. They are left out as labels, but may be data. "
                        f"Name the columns to read, as in {_selection(others)}"
                    )
            else:  # R writes no name for its row labels, so its heading is one field short
                short = len(names) == width - 1 and not place
                marked = short and counts(column) and (from_r or (width > 2 and is_series(names)))
            if not marked and (place or not all(row.quoted_first for row in rows)):
                return place
        return max(0, width - 1)

    def _check_order(self, heading: Row) -> None:
        """Warn if numbered column names are out of order, as columns are read in the file's order.

        If the names are sorted as text, with u10 before u2, that is taken for a mistake and raises.
        """
        names = heading.fields
        numbers = [int(re.findall(r"\d+", name)[-1]) for name in names]
        if numbers != sorted(numbers) and counts([str(number) for number in sorted(numbers)]):
            early, late = next(pair for pair in pairwise(numbers) if pair[0] > pair[1])
            message = (
                f"in line {heading.line}, {names[numbers.index(early)][:30]!r} comes before "
                f"{names[numbers.index(late)][:30]!r}, and unknowns are taken in the file's order. "
                "Sort the columns by number; if this order is meant, remove the heading"
            )
            if names == sorted(names):
                raise InputError(message)
            self.warn(message)


def _is_index(name: str, others: list[str], column: list[str], from_r: bool) -> bool:
    """Whether a column's name and content show that it holds row labels.

    `others` are the names of the columns to its right. `from_r` says that the heading is
    quoted, as R writes it.
    """
    if not any(map(is_number, column)):
        return len(set(column)) == len(column) > 1 and not any(map(_NO_LABEL.fullmatch, column))
    # R names its own row numbers X when it reads a table back, and then saves them so.
    if name == "X" and from_r and is_series(others):
        return counts(column)
    if not _INDEX_NAME.fullmatch(name) or is_series([name, *others]):
        return False
    if not all(map(is_number, column)) or ((values := as_numbers(column)) % 1).any():
        return False
    if names_id(name) or is_series(others):
        return bool((np.diff(values) > 0).all())
    return bool((np.diff(values) == 1).all() and values[0] in (0, 1))


def _may_be_a_quantity(name: str, column: list[str]) -> bool:
    """Whether a column that looks like an index may be data, such as `cells` or `price_index`."""
    if not _INDEX_NAME.fullmatch(name) or not all(map(is_number, column)):
        return False
    if names_id(name):
        return bool(_AMBIGUOUS_INDEX_NAME.fullmatch(name)) and not counts(column)
    return name.lower().endswith("s")


def _column_doubt(rows: list[Row], heading: Row | None, had_index: bool) -> _Doubt | None:
    """Describe a column of numbers that may be labels, or return None if no column looks so.

    `had_index` says that label columns have already been dropped from `rows`.
    """
    names, width = heading.fields if heading else [], len(rows[0].fields)
    first, second, last = ([row.fields[place] for row in rows] for place in (0, 1, -1))
    if not all(map(is_number, first)):
        return None  # the caller reports the field that is not a number
    values, whole = as_numbers(first), _all_integers(first)
    steps = np.diff(values)
    monotonic = len(steps) > 1 and ((steps > 0).all() or (steps < 0).all())
    distinct = whole and len(set(first)) == len(first)
    # Integers in the first column are suspect if the last column has none.
    stands_out = whole and not any(map(_INTEGER.fullmatch, last))
    row_numbers = not had_index and _are_row_numbers(first, (row.fields[1:] for row in rows))

    if heading and len(names) == width and not is_series(names):
        suspects = [place for place, name in enumerate(names) if names_labels(name)]
        if len(suspects) == width:  # with a heading such as x, y, z, not all columns can be labels
            suspects = [place for place in suspects if _INDEX_NAME.fullmatch(names[place])]
        outside_series = is_series(names[1:]) and (monotonic or distinct)
        if not had_index and (
            outside_series or evenly_spaced(values) or counts(first) or (whole and monotonic)
        ):
            suspects.insert(0, 0)
        for place in suspects[:1]:
            column = [row.fields[place] for row in rows]
            others = [name for i, name in enumerate(names) if i not in suspects] or names[1:]
            is_shuffled = _all_integers(column) and (np.diff(as_numbers(column)) < 0).any()
            first_step = "put the rows in order and " if is_shuffled else ""
            return _Doubt(
                f"line {heading.line} heads a column {names[place][:30]!r}, which has "
                f"{_first_few(column)}",
                f"{first_step}name the other columns, as in {_selection(others)}",
                f"name them all, as in {_selection(names)}",
                row_numbers or _are_ids(names[place], column),
            )
    if len(names) == width and is_series(names) and not counts(first):
        return None
    if heading and 1 < len(names) == width - 1 and (distinct or monotonic or is_series(names)):
        return _Doubt(
            f"line {heading.line} has no name for the first column, which has {_first_few(first)}",
            f"remove that column ({_OMIT_INDEX_ADVICE})",
            "remove that line",
            row_numbers or is_series(names),
        )
    # A two-level index, as from pandas, gives the rows pairs of integers in increasing order.
    both = whole and _all_integers(second)
    pairs = [(int(row.fields[0]), int(row.fields[1])) for row in rows] if both else []
    multi_index = (
        width > 2
        and pairs[:1] in ([(0, 0)], [(1, 1)])
        and all(a < b for a, b in pairwise(pairs))
        and (1 < len(names) < width - 1 or (stands_out and len(rows) > 2))
    )
    counted = counts(first) and (len(first) > 2 or stands_out)
    if multi_index or counted or (stands_out and distinct and len(first) > 2):
        return _unnamed_labels_doubt("column", rows[0].line, first, _OMIT_INDEX_ADVICE, row_numbers)
    return None


def _are_ids(name: str, column: list[str]) -> bool:
    """Whether a column is named like an identifier and holds distinct integers."""
    is_named = names_id(name) and not _AMBIGUOUS_INDEX_NAME.fullmatch(name)
    return is_named and _all_integers(column) and len(set(column)) == len(column)


def _are_row_numbers(fields: list[str], rest: Iterable[list[str]]) -> bool:
    """Whether `fields` count up from 0 or 1, four or more of them, and `rest` has a non-integer."""
    if len(fields) < 4 or not counts(fields):
        return False
    return any((as_numbers([*filter(is_number, others)]) % 1).any() for others in rest)


def _row_doubt(rows: list[Row], shape: str) -> _Doubt | None:
    """Describe a first row of integers that may be a heading, or return None.

    The test is stricter for an ensemble, where a heading would pass for one more particle.
    """
    first = rows[0].fields
    if not _all_integers(first) or not all(map(is_number, rows[1].fields + rows[-1].fields)):
        return None
    stands_out = not any(map(_INTEGER.fullmatch, rows[-1].fields))
    decimals = any(not _all_integers(row.fields) for row in rows[1:])
    if shape == "ensemble":
        rising = len(first) > 2 and all(a < b for a, b in pairwise(map(int, first)))
        suspect = counts(first, (0,)) or (decimals and counts(first)) or (stands_out and rising)
    else:
        suspect = counts(first) and decimals and (len(first) > 2 or stands_out)
    if not suspect:
        return None
    hardly_data = _are_row_numbers(first, (row.fields for row in rows[1:]))
    return _unnamed_labels_doubt("row", rows[0].line, first, "header=False in pandas", hardly_data)


def _unnamed_labels_doubt(
    what: str, line: int, labels: list[str], option: str, hardly_data: bool = False
) -> _Doubt:
    """Describe a first "row" or "column" (`what`) of possible labels that has no name.

    `option` is the setting of pandas or R that writes the table without them.
    """
    found = f"its first {what}, from line {line}, has {_first_few(labels)}"
    return _Doubt(found, f"remove it ({option})", f"write {labels[0]}.0", hardly_data)


def _refusal(doubt: _Doubt) -> InputError:
    return InputError(
        f"{doubt.found}, so it may hold labels or coordinates. If so, {doubt.if_labels}; if these "
        f"are data, {doubt.if_data}"
    )


def _first_few(fields: list[str]) -> str:
    return ", ".join(fields[:3]) + ", ..." * (len(fields) > 3)


def _selection(names: list[str]) -> str:
    return f"'FILE:{','.join(names[:6])}{',...' * (len(names) > 6)}'"
