"""Read the coordinates of the unknowns from a table, from a file's variables or from a mesh.

Throughout, n is the number of points, and `sizes` holds the values of n that would fit the model.
`grid` is the model's (rows, columns) if its unknowns lie on a 2-D grid, and None otherwise.
"""

import math
import re
from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path

import numpy as np

from ..base.arrays import Array, Matrix, dense
from ..base.errors import InputError, some_of
from ..models.layouts import Grid
from ..models.meshes import Mesh
from .axis_names import axes_mentioned, coordinate_names, is_first_axis, may_name_a_field
from .files import DataFile, locate, naming_file
from .labels import as_numbers, names_index
from .meshes import mesh_format, read_mesh
from .rows import Row, is_series, names_id
from .table import Table
from .text import is_number

# Usual names of a single variable that holds all coordinates of all points.
_COORDS = ("coordinates", "coords", "points")
_UNIT_SUFFIX = re.compile(r"[\W_]+[^\W_]+\W*$")  # the last word of a name, such as _m or (km)


def read_points(
    spec: str, base: Path, sizes: Collection[int], grid: Grid, warn: Callable[[str], None]
) -> Matrix | Mesh:
    """Read the points or the mesh that `spec` names: "FILE", "FILE:VARIABLE" or "FILE:X,Y"."""
    path, named = locate(spec, base)
    with naming_file(path):
        if kind := mesh_format(path):
            if named is not None:
                raise InputError(f"it is a mesh, whose nodes are read whole: remove ':{named}'")
            return read_mesh(path, kind, lambda message: warn(f"{path}: {message}"))
    file = DataFile(spec, base, "points", warn=warn)
    if file.table is None:
        points = _of_variables(file, sizes, grid)
    else:
        with naming_file(path):
            points = None if named else _of_table(file.table)
    return file.load(file.choose(*_COORDS, "x")) if points is None else points


def _of_table(table: Table) -> Array | None:
    """Return the columns that are named as coordinates, or all data columns if none is named so."""
    headings, comment = table.headings(), table.comment()
    if comment and headings and headings[0].line == comment.line:
        headings = headings if _is_heading(table, headings[0]) else headings[1:]
    for heading in headings:
        names = heading.fields
        places = coordinate_names(names)
        if len(places) < 2 and not (places and is_first_axis(names[places[0]])):
            continue
        others = _data_columns(table, heading, places)
        # A single further column with the same unit, such as h_m after x_m and y_m, is taken for
        # one more axis.
        endings = {tuple(_UNIT_SUFFIX.findall(names[place])) for place in places + others}
        in_order = len(others) == 1 and len(places) < 3 and others[0] > max(places)
        is_axis = in_order and len(endings) == 1 and any(endings)
        chosen = places + others if is_axis else places
        if others and (len(places) == 1 or len(places + others) <= 3):
            left_out = [names[p] for p in others if p not in chosen]
            table.warn(_guess_warning(heading.line, [names[p] for p in chosen], left_out))
        _check_node_order(table, heading)
        return table.columns_at(heading, chosen)
    # A comment line that names no axes may still show that the first column holds labels.
    points = table.numbers(comment is not None and 0 not in _data_columns(table, comment, []))
    if not 1 < (width := points.shape[1]) <= 3:
        return points
    if headings:
        names = headings[0].fields[-width:]
        if all(names) and not is_series(names):
            table.warn(_guess_warning(headings[0].line, names, []))
    elif comment and axes_mentioned(" ".join(comment.fields)) not in ([], [*range(width)]):
        table.warn(
            f"the comment in line {comment.line} is not taken for a heading, so the {width} "
            f"columns are {', '.join('xyz'[:width])} in the file's order. Add a line without # "
            "that has a name for each column"
        )
    return points


def _is_heading(table: Table, comment: Row) -> bool:
    """Whether a comment line clearly names the columns.

    It must name at least two axes, and only label columns may come before or between them.
    """
    places = coordinate_names(comment.fields)
    others = _data_columns(table, comment, places)
    return len(places) > 1 and all(other > max(places) for other in others)


def _data_columns(table: Table, heading: Row, places: list[int]) -> list[int]:
    """Return the indices of the numeric columns that are neither in `places` nor row numbers."""
    others = []
    for place, name in enumerate(heading.fields):
        numbers = [field for field in table.fields(place) if is_number(field)]
        is_index = not name or (names_index(name) and not (as_numbers(numbers) % 1).any())
        if place not in places and numbers and not is_index:
            others.append(place)
    return others


def _check_node_order(table: Table, heading: Row) -> None:
    """Warn if the first column is named like a node number and the rows are not sorted by it."""
    with suppress(InputError):  # the column may hold text, which is not checked
        name = heading.fields[0]
        if names_id(name) and (np.diff(table.columns_at(heading, [0])[:, 0]) < 0).any():
            table.warn(
                f"its column {name!r} does not rise, and the rows are matched with the unknowns "
                "in the file's order. If that column numbers the unknowns, sort the rows by it; "
                "if not, remove it"
            )


def _guess_warning(line: int, chosen: list[str], left_out: list[str]) -> str:
    """Return the warning that the coordinate columns were guessed from the heading in `line`."""
    without = f", without {some_of(left_out, 6)}" if left_out else ""
    return (
        f"line {line} does not show which columns are coordinates. They are taken to be "
        f"{', '.join(chosen)}, in that order{without}. Name all that are meant, with x or the "
        f"longitude first, as in 'FILE:{','.join(chosen)}'"
    )


def _of_variables(file: DataFile, sizes: Collection[int], grid: Grid) -> Array | None:
    """Build the points from one variable per axis.

    Return None if that does not apply, and the caller should read a single variable instead.
    """
    if file.variable is not None:
        if file.find(file.variable) or "," not in file.variable:
            return None
        names = [file.require(name.strip()) for name in file.variable.split(",")]
        return _combined(file, names, sizes, grid)
    if any(name.lower() in _COORDS and not v.is_coordinate for name, v in file.variables.items()):
        return None
    if (found := _x_as_points(file, sizes)) is None:
        return _of_axes(file, _axis_variables(file), sizes, grid)
    # The variable x is a valid set of points by itself. Other variables may add axes to these
    # points, but never replace them or change their number.
    x, count = found
    try:
        names = _axis_variables(file)
    except InputError:
        doubt = "other variables are named like axes, two of them like the same one"
    else:
        shape = file.variables[x].shape
        alike = [name for name in names if file.variables[name].shape == shape]
        if names and x not in names:
            doubt = f"the coordinates may also be {', '.join(names)}"
        elif len(alike) > 1 and math.prod(shape) in set(sizes) - {count}:
            doubt = f"{' and '.join(alike)} may also be the arrays of numpy.meshgrid"
        else:
            return _of_axes(file, names, [count], grid)
    file.warn(
        f"{x} alone is taken for the coordinates, but {doubt}. Name those that are meant, as in "
        f"'FILE:{x}', or several with commas between them"
    )
    return None


def _x_as_points(file: DataFile, sizes: Collection[int]) -> tuple[str, int] | None:
    """Return the name of the variable x and n, if x alone could hold the points, else None.

    Its shape must be n, n×1, n×2 or n×3, or the transpose of one of these.
    """
    with suppress(InputError):
        name = file.choose(*_COORDS, "x")
        shape = file.variables[name].shape
        if name.lower() == "x" and len(shape) in (1, 2):
            rows, columns = (*shape, 1)[:2]
            for count, width in ((rows, columns), (columns, rows)):
                if count in sizes and width <= 3:
                    return name, count
    return None


def _of_axes(file: DataFile, names: list[str], sizes: Collection[int], grid: Grid) -> Array | None:
    """Build the points from as many of the first `names` as fit `sizes`, or else return None."""
    # The file may have more axes than the model, such as depths when the unknowns are a field on
    # the surface.
    for count in range(len(names), 0, -1):
        if count == 1 and not is_first_axis(names[0].rpartition("/")[2]):
            break
        if (points := _combined(file, names[:count], sizes, grid)) is not None:
            if count == 1 and len(names) > 1:
                file.warn(
                    f"{names[1]} does not fit the points of {names[0]}, so the unknowns are taken "
                    f"to lie on a line. If they do, write 'FILE:{names[0]}'; if not, give "
                    f"{names[1]} one value for each point"
                )
            return points
    return None


def _axis_variables(file: DataFile) -> list[str]:
    """Return the variables named like x, y and z, preferring those outside any HDF5 group.

    A depth or height with the shape of x is taken for data and left out, with a warning, unless
    the file marks it as a coordinate.
    """
    known = [name for name, variable in file.variables.items() if math.prod(variable.shape) > 1]
    with naming_file(file.path):
        top = [name for name in known if "/" not in name]
        known = top if coordinate_names(top) else known
        names = [known[p] for p in coordinate_names([name.rpartition("/")[2] for name in known])]
    if len(names) > 1 and may_name_a_field(names[-1].rpartition("/")[2]):
        first, last = file.variables[names[0]], file.variables[names[-1]]
        if last.shape == first.shape and not last.is_coordinate:
            file.warn(
                f"{names[-1]} is taken for a field, and left out. Name the coordinates, as in "
                f"'FILE:{','.join(names[:-1])}' or 'FILE:{','.join(names)}'"
            )
            return names[:-1]
    return names


def _combined(file: DataFile, names: list[str], sizes: Collection[int], grid: Grid) -> Array | None:
    """Combine p variables into an n×p array of points, or return None if their shapes do not fit.

    Either each variable has one value per point, or they are the 1-D axes of a tensor grid.
    """
    shapes = [tuple(n for n in file.variables[name].shape if n != 1) for name in names]
    if len(set(shapes)) == 1 and math.prod(shapes[0]) in sizes:
        if len(names) == 1 and len(shapes[0]) > 1:
            return None  # a single 2-D variable is a table of points, not one axis
        return np.column_stack([dense(file.load(name)).ravel() for name in names])
    if any(len(shape) != 1 for shape in shapes) or math.prod(n for (n,) in shapes) not in sizes:
        return None
    order = _grid_order(file, names, [n for (n,) in shapes], grid)
    axes = np.meshgrid(*(dense(file.load(names[i])).ravel() for i in order), indexing="ij")
    return np.column_stack([axes[order.index(i)].ravel() for i in range(len(names))])


def _grid_order(file: DataFile, names: list[str], lengths: list[int], grid: Grid) -> list[int]:
    """Order the axes of a grid from slowest to fastest varying along the vector of unknowns.

    The result holds indices into `names`. `lengths` are the numbers of values on these axes. The
    order comes from `grid`, else from the file's other arrays; else it is guessed, with a warning.
    """
    if grid and sorted(grid) == sorted(lengths) and grid[0] != grid[1]:
        return [lengths.index(length) for length in grid]
    dimensions = [(file.variables[n].axes or ("",))[0] or n.rpartition("/")[2] for n in names]
    orders = {
        tuple(dimensions.index(axis) for axis in variable.axes if axis in dimensions)
        for variable in file.variables.values()
        if len(set(dimensions) & set(variable.axes)) == len(names)
    }
    if len(orders) == 1:  # all fields in the file that use these axes store them in one order
        return list(orders.pop())
    file.warn(
        f"{' and '.join(names)} are the axes of a grid, and nothing shows which varies fastest "
        f"along the unknowns; {names[0]} is taken to. To be sure, store the coordinates of every "
        "point, as numpy.meshgrid gives them"
    )
    return list(reversed(range(len(names))))
