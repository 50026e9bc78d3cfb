"""Row and column labels in a table. Those that are marked as such go; a doubt is refused."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError
from .text import is_number, with_e

_IDS = (
    r"(.*[ _.])?(index|idx|id)|node|dof|vertex|row|rowid|rowname|unnamed: \d+|level_\d+|\.\.\.\d+"
)
_ID_NAME = re.compile(_IDS, re.IGNORECASE)
# These may also be what is counted, as in the number of cells.
_INDEX_NAME = re.compile(
    rf"{_IDS}|(cell|point|member|particle|sample|run|label|name|node)s?([ _.](no|nr|number))?|rn",
    re.IGNORECASE,
)
_COORDINATE_NAME = re.compile(
    r"[xyzijkt]|lat|lon|latitude|longitude|depth|height|level|time|date|year", re.IGNORECASE
)
_PLACE_NAME = re.compile(r"(?:(x|lon|longitude)|(y|lat|latitude)|(z|depth|height))(?:\W.*)?", re.I)
# Missing, logical and complex entries, and the errors of a spreadsheet
_NO_LABEL = re.compile(r"|[+-]?(nan|inf|na|n/a|null|none|true|false)|#.*|\(?[\d.e+-]+[ij]\)?", re.I)
_WHOLE = re.compile(r"[+-]?\d+", re.ASCII)
_NO_INDEX = "index=False in pandas, row.names=FALSE in R"


@dataclass(frozen=True)
class Row:
    line: int
    fields: list[str]
    quoted_first: bool = False  # the first field is in quotes and the last is not: text and number
    quoted: bool = False  # both are, and are no numbers with a decimal comma
    has_quoted_end: bool = False


def counts(fields: list[str], starts: tuple[int, ...] = (0, 1)) -> bool:
    return any(all(f == str(i) for i, f in enumerate(fields, start)) for start in starts)


def names_labels(name: str) -> bool:
    return bool(_INDEX_NAME.fullmatch(name) or _COORDINATE_NAME.fullmatch(name))


def _all_whole(fields: list[str]) -> bool:
    """Written as integers."""
    return all(map(_WHOLE.fullmatch, fields))


def _values(fields: list[str]) -> Array:
    return np.array([with_e(field.replace(",", ".")) for field in fields], dtype=float)


def evenly_spaced(values: Array) -> bool:
    steps = np.diff(values)
    return len(steps) > 2 and bool(np.ptp(steps) < 0.01 * abs(steps[0]))


def _is_series(names: list[str]) -> bool:
    """As u1, u2, u3."""
    stems = {re.sub(r"\d+", "#", name) for name in names}
    return len(stems) == 1 and "#" in stems.pop()


def without_labels(rows: list[Row], heading: Row | None, shape: str, size: int | None) -> list[Row]:
    """The rows without their labels. `shape` and `size` are as in `read_table`."""
    width = len(rows[0].fields)
    if any(len(row.fields) != width for row in rows):
        rest = {len(row.fields) for row in rows[1:]}
        if len(rest) == 1 and rest.pop() > width > 1 and counts(rows[0].fields, (0,)):
            raise _doubt("row", rows[0].fields, "header=False and index=False in pandas")
        return rows  # the caller says which row is wrong

    def fits(columns: int) -> bool:
        """Whether so many columns are just what is expected, so that none can be labels."""
        if shape == "vector":  # on a grid
            return columns * len(rows) == size
        return columns == len(rows) if shape == "square" else columns == size != len(rows)

    names = heading.fields if heading else []
    dropped = _marked_columns(rows, heading, fits)
    if dropped:
        rows = [Row(row.line, row.fields[dropped:]) for row in rows]
        names = names[dropped:] if len(names) == width else names
        width -= dropped
    if shape == "points" and len(names) == width and _name_places(names):
        return rows
    if len(rows) < 2 or width < 2:
        return rows
    if not fits(width):
        _refuse_columns(rows, names, had_index=dropped > 0)
    elif len(names) == width and _is_series(names):
        _require_order(names)
    # A square or a grid that fits has no room for a row of labels either.
    rows_fit = (shape in ("square", "vector") and fits(width)) or (
        shape != "square" and len(rows) == size
    )
    if heading is None and not rows_fit:
        _refuse_row(rows, shape)
    return rows


def _name_places(names: list[str]) -> bool:
    """Whether all are coordinates, which must then be in their order."""
    axes = [match.lastindex or 0 for match in map(_PLACE_NAME.fullmatch, names) if match]
    if len(axes) == len(names) and axes != sorted(axes):
        raise InputError(
            f"its columns are {', '.join(names)}, and are taken as x, y, z in that order. Sort "
            "them; if this order is meant, remove the heading"
        )
    return len(axes) == len(names)


def _marked_columns(rows: list[Row], heading: Row | None, fits: Callable[[int], bool]) -> int:
    """How many of the first columns are labels beyond doubt."""
    names, width = heading.fields if heading else [], len(rows[0].fields)
    by_r = heading is not None and heading.quoted
    for place in range(width - 1):
        column = [row.fields[place] for row in rows]
        if len(names) == width:
            name, others = names[place], names[place + 1 :]
            marked = not name or (not fits(width - place) and _is_index(name, others, column, by_r))
        else:  # R gives the labels no cell in the heading
            short = len(names) == width - 1 and not place
            marked = short and counts(column) and (by_r or (width > 2 and _is_series(names)))
        if not marked and (place or not all(row.quoted_first for row in rows)):
            return place
    return max(0, width - 1)


def _is_index(name: str, others: list[str], column: list[str], by_r: bool) -> bool:
    """Whether this column's name and content leave no doubt that it holds labels."""
    if not any(map(is_number, column)):
        return len(set(column)) == len(column) > 1 and not any(map(_NO_LABEL.fullmatch, column))
    if name == "X" and by_r and _is_series(others):  # row numbers that R has read back
        return counts(column)
    if not _INDEX_NAME.fullmatch(name) or _is_series([name, *others]):
        return False
    if not all(map(is_number, column)) or ((values := _values(column)) % 1).any():
        return False
    if _ID_NAME.fullmatch(name) or _is_series(others):
        return bool((np.diff(values) > 0).all())
    return bool((np.diff(values) == 1).all() and values[0] in (0, 1))


def _refuse_columns(rows: list[Row], names: list[str], had_index: bool) -> None:
    width = len(rows[0].fields)
    first, second, last = ([row.fields[place] for row in rows] for place in (0, 1, -1))
    if not all(map(is_number, first)):
        return  # the caller names that field
    values, whole = _values(first), _all_whole(first)
    steps = np.diff(values)
    monotonic = len(steps) > 1 and ((steps > 0).all() or (steps < 0).all())
    distinct = whole and len(set(first)) == len(first)
    stands_out = whole and not any(map(_WHOLE.fullmatch, last))

    if len(names) == width and not _is_series(names):
        suspects = [place for place, name in enumerate(names) if names_labels(name)]
        if len(suspects) == width:  # as x, y, z: they cannot all be labels
            suspects = [place for place in suspects if _INDEX_NAME.fullmatch(names[place])]
        odd = _is_series(names[1:]) and (monotonic or distinct)
        if not had_index and (
            odd or evenly_spaced(values) or counts(first) or (whole and monotonic)
        ):
            suspects.insert(0, 0)
        for place in suspects[:1]:
            shown = ", ".join(row.fields[place] for row in rows[:3])
            raise InputError(
                f"its column {names[place][:30]!r} may hold labels or coordinates: {shown}, and so "
                "on. Remove it; if these are data, remove the heading"
            )
    if len(names) == width and _is_series(names) and not counts(first):
        return
    if 1 < len(names) == width - 1 and (distinct or monotonic or _is_series(names)):
        raise InputError(
            f"its heading has no name for the first column, which may hold labels. Remove that "
            f"column ({_NO_INDEX}); if these are data, remove the heading"
        )
    # Two levels of an index give every row its own pair, in order.
    both = whole and _all_whole(second)
    pairs = [(int(row.fields[0]), int(row.fields[1])) for row in rows] if both else []
    levels = (
        width > 2
        and pairs[:1] in ([(0, 0)], [(1, 1)])
        and all(a < b for a, b in pairwise(pairs))
        and (1 < len(names) < width - 1 or (stands_out and len(rows) > 2))
    )
    counted = counts(first) and (len(first) > 2 or stands_out)
    if levels or counted or (stands_out and distinct and len(first) > 2):
        raise _doubt("column", first, _NO_INDEX)


def _require_order(names: list[str]) -> None:
    """Columns count by their place. Sorted as text, u10 comes before u2."""
    numbers = [int(re.findall(r"\d+", name)[-1]) for name in names]
    if numbers != sorted(numbers) and counts([str(number) for number in sorted(numbers)]):
        early, late = next(pair for pair in pairwise(numbers) if pair[0] > pair[1])
        raise InputError(
            f"its column {names[numbers.index(early)][:30]!r} comes before "
            f"{names[numbers.index(late)][:30]!r}, and unknowns are taken in the file's order. "
            "Sort the columns by number; if this order is meant, remove the heading"
        )


def _refuse_row(rows: list[Row], shape: str) -> None:
    """A header of numbers. In an ensemble it would pass for one more particle."""
    first = rows[0].fields
    if not _all_whole(first) or not all(map(is_number, rows[1].fields + rows[-1].fields)):
        return
    stands_out = not any(map(_WHOLE.fullmatch, rows[-1].fields))
    decimals = any(not _all_whole(row.fields) for row in rows[1:])
    if shape == "ensemble":
        rising = len(first) > 2 and all(a < b for a, b in pairwise(map(int, first)))
        suspect = counts(first, (0,)) or (decimals and counts(first)) or (stands_out and rising)
    else:
        suspect = counts(first) and decimals and (len(first) > 2 or stands_out)
    if suspect:
        raise _doubt("row", first, "header=False in pandas")


def _doubt(what: str, labels: list[str], option: str) -> InputError:
    return InputError(
        f"its first {what} has {', '.join(labels[:3])}{', ...' * (len(labels) > 3)}, so it may "
        f"hold labels. Remove it ({option}), or write {labels[0]}.0 if these are data"
    )
