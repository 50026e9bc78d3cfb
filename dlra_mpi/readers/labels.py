"""Row and column labels in a table. Those that are marked as such go; a doubt is refused."""

import re
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..base.errors import InputError
from .text import is_number, with_e

_INDEX_NAMES = re.compile(
    r"(.*[ _.])?(index|idx|id|row|node|dof|cell|vertex|point|member|particle|sample|run|label|name|"
    r"rowid|rowname|rn|no|nr)s?\.?([ _.](id|no|nr|number))?|unnamed: \d+|level_\d+|\.\.\.\d+",
    re.IGNORECASE,
)
# Missing, logical and complex entries, and the errors of a spreadsheet
_NO_LABEL = re.compile(r"|[+-]?(nan|inf|na|n/a|null|none|true|false)|#.*|\(?[\d.e+-]+[ij]\)?", re.I)
_NO_INDEX = "index=False in pandas, row.names=FALSE in R"
_WHOLE = re.compile(r"[+-]?\d+", re.ASCII)


@dataclass(frozen=True)
class Row:
    line: int
    fields: list[str]
    quoted_first: bool = False  # the first field is in quotes and the last is not: text and number
    quoted: bool = False  # both are, and are no numbers with a decimal comma
    has_quoted_end: bool = False


def counts(fields: list[str], starts: tuple[int, ...] = (0, 1)) -> bool:
    return any(all(f == str(i) for i, f in enumerate(fields, start)) for start in starts)


def _all_whole(fields: list[str]) -> bool:
    return all(map(_WHOLE.fullmatch, fields))


def _stems(names: list[str]) -> set[str]:
    """u1 and u2 have the one stem u#."""
    return {re.sub(r"\d+", "#", name) for name in names}


def _is_series(names: list[str]) -> bool:
    return len(_stems(names)) == 1 and "#" in next(iter(_stems(names)))


def without_labels(rows: list[Row], heading: Row | None, shape: str) -> list[Row]:
    """The rows without their labels. `shape` is as in `read_table`."""
    names, width = heading.fields if heading else [], len(rows[0].fields)
    if any(len(row.fields) != width for row in rows):
        rest = {len(row.fields) for row in rows[1:]}
        if len(rest) == 1 and rest.pop() > width and counts(rows[0].fields, (0,)) and width > 1:
            raise _doubt("row", rows[0].fields, "header=False and index=False in pandas")
        return rows  # the caller says which row is wrong
    quoted = all(row.quoted_first for row in rows)
    if 1 < len(names) < width - 1 and _all_whole([f for row in rows for f in row.fields[:2]]):
        # Unnamed levels of an index, or a title. Only the former leave every row its own label.
        labels = [tuple(map(int, row.fields[:2])) for row in rows]
        if (
            len(rows) > 1
            and labels[0] in ((0, 0), (1, 1))
            and all(a < b for a, b in pairwise(labels))
        ):
            raise _doubt("column", [row.fields[0] for row in rows], _NO_INDEX)
    dropped = 0
    while dropped < width - 1:
        column = [row.fields[dropped] for row in rows]
        if len(names) == width:
            name, others = names[dropped], names[dropped + 1 :]
        else:
            name, others = None, names if len(names) == width - 1 and not dropped else []
        marked = (quoted and not dropped) or _is_marked(name, others, heading, column)
        if not marked:
            if not (shape == "square" and len(rows) == width - dropped):
                _refuse_column(name, others, column, [row.fields[-1] for row in rows])
            break
        dropped += 1
    if dropped:
        rows = [Row(row.line, row.fields[dropped:]) for row in rows]
    if heading is None and not (shape == "square" and len(rows) == width - dropped):
        _refuse_row(rows, shape)
    return rows


def _is_marked(name: str | None, others: list[str], heading: Row | None, column: list[str]) -> bool:
    """Whether the heading leaves no doubt that this column holds labels."""
    if name is None:  # R gives the labels no cell in the heading
        return bool(others and heading and heading.quoted and counts(column)) or (
            len(others) > 1 and _is_series(others) and counts(column)
        )
    if not name:
        return True
    if not any(map(is_number, column)):
        return len(set(column)) == len(column) > 1 and not any(map(_is_missing, column))
    if name == "X" and heading and heading.quoted and _is_series(others) and counts(column):
        return True  # R's name for row numbers that it has read back
    if not _INDEX_NAMES.fullmatch(name) or _stems([name]) <= _stems(others):
        return False
    return _all_whole(column) and all(a < b for a, b in pairwise(map(int, column)))


def _is_missing(field: str) -> bool:
    return bool(_NO_LABEL.fullmatch(field))


def _refuse_column(name: str | None, others: list[str], column: list[str], last: list[str]) -> None:
    if len(column) < 2 or not all(map(is_number, column)):
        return
    if name is not None and _is_series([name, *others]) and not counts(column):
        return
    values = np.array([with_e(field.replace(",", ".")) for field in column], dtype=float)
    steps, whole = np.diff(values), _all_whole(column)
    ordered = (steps >= 0).all() and steps.any()
    distinct = len(set(column)) == len(column)
    stands_out = whole and not any(map(_WHOLE.fullmatch, last))
    if name is not None and not _is_series([name, *others]):
        evenly = len(steps) > 2 and np.ptp(steps) < 0.01 * abs(steps[0])
        monotonic = len(steps) > 1 and ((steps > 0).all() or (steps < 0).all())
        odd = _is_series(others) and (monotonic or (whole and (distinct or ordered)))
        if _INDEX_NAMES.fullmatch(name) or odd or evenly or counts(column) or (whole and monotonic):
            raise InputError(
                f"its first column, {name[:30]!r}, may hold labels or coordinates: "
                f"{', '.join(column[:3])}, .... Remove it; if these are data, remove the heading"
            )
    short_heading = name is None and len(others) > 1 and whole and distinct
    if (
        short_heading
        or (counts(column) and (len(column) > 2 or stands_out))
        or (stands_out and len(column) > 2 and (distinct or ordered))
    ):
        raise _doubt("column", column, _NO_INDEX)


def _refuse_row(rows: list[Row], shape: str) -> None:
    """A header of numbers. Only an ensemble has no length by which one more row would show."""
    first = rows[0].fields
    if len(rows) < 2 or len(first) < 2 or not _all_whole(first):
        return
    if not all(map(is_number, rows[1].fields + rows[-1].fields)):
        return  # the caller names that field
    stands_out = not any(map(_WHOLE.fullmatch, rows[-1].fields))
    decimals = any(not _all_whole(row.fields) for row in rows[1:])
    rising = all(a < b for a, b in pairwise(map(int, first)))
    if shape == "ensemble":
        suspect = counts(first, (0,)) or (decimals and counts(first))
        suspect = suspect or (stands_out and len(set(first)) == len(first) > 2 - rising)
    else:
        suspect = counts(first) and decimals and (len(first) > 2 or stands_out)
    if suspect:
        raise _doubt("row", first, "header=False in pandas")


def _doubt(what: str, labels: list[str], option: str) -> InputError:
    return InputError(
        f"its first {what} has {', '.join(labels[:3])}{', ...' * (len(labels) > 3)}, so it may "
        f"hold labels. Remove it ({option}), or write {labels[0]}.0 if these are data"
    )
