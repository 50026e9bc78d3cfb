"""Read Matrix Market files.

SciPy silently reads 1.5D-03 as 1.5 and 1,5 as 1. So the text is checked and rewritten in standard
form here before SciPy parses it.
"""

import io
import re

import numpy as np
import scipy.io

from ..base.arrays import Array, Matrix
from ..base.errors import InputError
from .limits import require_size
from .text import NUMBER, not_a_number, plain, with_e


def is_matrix_market(text: str) -> bool:
    return re.match(r"\s*%+\s*MatrixMarket", text[:400], re.IGNORECASE) is not None


def read_matrix_market(text: str) -> Matrix:
    banner, *_ = plain(text).lstrip().lower().split("\n", 1)
    layout, field, symmetry = _parse_banner(banner)
    lines = [
        (number, line)
        for number, line in enumerate(plain(text).split("\n"), 1)
        if line.strip() and not line.lstrip().startswith("%")
    ]
    if not lines:
        raise InputError("it has no size line: the file is cut off")
    rows, columns, count = _parse_size_line(*lines[0], layout, symmetry)
    lines = lines[1:]
    if len(lines) != count:
        cause = "the file is cut off" if len(lines) < count else "correct the size line"
        raise InputError(f"its size line promises {count} entries and it has {len(lines)}: {cause}")
    width = 1 if layout == "array" else 2 if field == "pattern" else 3
    # Blanks separate the numbers here, so a comma can only be a decimal comma.
    body = with_e("\n".join(line for _, line in lines)).replace(",", ".")
    entries = _entries(body, lines, width)
    if layout == "coordinate":
        _check_indices(entries, lines, (rows, columns), symmetry)
    # Write the checked numbers as a standard file, with integer indices and exact values.
    size = f"{rows} {columns} {count}" if layout == "coordinate" else f"{rows} {columns}"
    row_format = " ".join(["%d"] * (width - (field != "pattern")) + ["%r"] * (field != "pattern"))
    body = "".join(row_format % tuple(entry) + "\n" for entry in entries.tolist())
    kind = "pattern" if field == "pattern" else "real"
    clean = f"%%MatrixMarket matrix {layout} {kind} {symmetry}\n{size}\n{body}"
    return scipy.io.mmread(io.BytesIO(clean.encode()))


def _parse_banner(banner: str) -> tuple[str, str, str]:
    """Return the layout, the type of the entries and the symmetry that the first line declares."""
    words = banner.replace("%", " ").split()[1:]
    if "complex" in words or "hermitian" in words:
        raise InputError("it has complex entries: write the system in real and imaginary parts")
    if (
        len(words) != 4
        or words[0] != "matrix"
        or words[1] not in ("coordinate", "array")
        or words[2] not in ("real", "double", "integer", "unsigned-integer", "pattern")
        or words[3] not in ("general", "symmetric", "skew-symmetric")
    ):
        raise InputError(
            f"its first line is {banner[:80]!r}: it should be like "
            "'%%MatrixMarket matrix coordinate real general'"
        )
    return words[1], words[2], words[3]


def _parse_size_line(number: int, line: str, layout: str, symmetry: str) -> tuple[int, int, int]:
    """Return the numbers of rows, columns and stored entries. `number` is the line's number."""
    wanted = "rows, columns and entries" if layout == "coordinate" else "rows and columns"
    if not re.fullmatch(r"\s*\d{1,18}(\s+\d{1,18}){%d}\s*" % (1 + (layout == "coordinate")), line):  # noqa: UP031
        raise InputError(
            f"its size line, line {number}, is {line.strip()[:60]!r}: it must hold only the "
            f"numbers of {wanted}"
        )
    rows, columns, *stated = map(int, line.split())
    require_size((rows, columns), stated[0] if stated else None)
    if symmetry != "general" and rows != columns:
        raise InputError(f"it is {symmetry}, but its size is {rows}×{columns}")
    stored = {"symmetric": rows * (rows + 1) // 2, "skew-symmetric": rows * (rows - 1) // 2}
    return rows, columns, stated[0] if stated else stored.get(symmetry, rows * columns)


def _entries(body: str, lines: list[tuple[int, str]], width: int) -> Array:
    """Parse `body` into `width` numbers per line. `lines` serves to locate an error in the file."""
    if not lines:
        return np.zeros((0, width))
    try:
        entries = np.loadtxt(io.StringIO(body), comments=None, ndmin=2)
        if entries.shape[1] == width and np.isfinite(entries).all():
            return entries
    except ValueError:
        pass
    # The fast reading failed, so find the line that is at fault.
    for number, line in lines:
        for field in line.split():
            if not NUMBER.fullmatch(field.replace(",", ".")):
                raise not_a_number(number, field)
        if len(line.split()) != width:
            cause = ": the file is cut off" if number == lines[-1][0] else ""
            raise InputError(f"line {number} has {len(line.split())} numbers, not {width}{cause}")
    raise InputError("it has a non-finite entry: every entry must be a finite number")


def _check_indices(
    entries: Array, lines: list[tuple[int, str]], shape: tuple[int, int], symmetry: str
) -> None:
    """Raise on an invalid index, or if a (skew-)symmetric file stores both (i, j) and (j, i)."""
    places = entries[:, :2]
    wrong = ((places < 1) | (places > shape) | (places != np.round(places))).any(axis=1)
    if wrong.any():
        number, line = lines[int(wrong.argmax())]
        raise InputError(
            f"line {number} is {line.strip()[:60]!r}: "
            f"indices run from 1 to {shape[0]} and {shape[1]}"
        )
    if symmetry != "general":
        above = {(j, i) for i, j in places[places[:, 0] < places[:, 1]].tolist()}
        if above and not above.isdisjoint(map(tuple, places.tolist())):
            raise InputError(
                f"it is marked {symmetry} but stores both triangles, which would count twice: "
                "mark it 'general'"
            )
