"""Draw the values of a field into one panel: along a line, or as a colour map.

A field is a range of the state's unknowns, one at each of its points. `label` turns the name of an
axis into its text. Nothing here communicates between MPI processes.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...base.arrays import Array
from .cells import CellMap
from .spaces import Line, Plane, is_to_scale

Label = Callable[[str], str]
# With more triangles than this, they are small enough for colours to be blended across each one.
# Blending across large triangles gives false colours, so a coarser map gets filled contours.
_MAX_CONTOURED_TRIANGLES = 2000


def curve(axes: Any, line: Line, x: Array, values: Array, text: Label, **style: Any) -> None:
    """Draw values at the sorted positions x: as a curve if they are neighbours, else as dots."""
    if not line.joined:
        size = min(8.0, max(2.0, 60 / len(x) ** 0.5))
        style |= {"ls": "", "marker": ".", "ms": size, "rasterized": len(x) > 5000}
    axes.plot(x, values, **style)
    axes.set_xlabel(text(line.label))
    if line.label == "entry":
        axes.xaxis.get_major_locator().set_params(integer=True)


def colour_map(
    axes: Any,
    plane: Plane | CellMap,
    field: Array,
    text: Label,
    title: str,
    unit: str,
    colours: str = "auto",
) -> None:
    """Draw a field as a colour map, with a colour bar that has the label `unit`.

    `colours` is "probability" for a scale from 0, "signed" for a symmetric one with white at 0, or
    "auto", which is symmetric if the field has sizeable values of both signs.
    """
    values = plane.values(field)
    low, high = float(values.min()), float(values.max())
    style: dict[str, Any] = {"cmap": "viridis", "vmin": low, "vmax": high, "rasterized": True}
    if colours == "probability":
        style |= {"cmap": "magma_r", "vmin": 0.0, "vmax": high or 1.0}
    elif colours == "signed" or min(-low, high) > 0.05 * max(-low, high):
        limit = max(-low, high) or 1.0
        style |= {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    if isinstance(plane, CellMap):
        image = axes.tripcolor(*plane.places.T, plane.triangles, values, shading="gouraud", **style)
    elif plane.grid is not None:
        x, y, points = plane.grid
        image = axes.pcolormesh(x, y, values[points], shading="nearest", **style)
    else:
        size = 9 if len(plane.triangles) else 30
        image = axes.scatter(*plane.places[plane.dots].T, c=values[plane.dots], s=size, **style)
        mesh = (*plane.places.T, plane.triangles, values)
        if len(plane.triangles) > _MAX_CONTOURED_TRIANGLES:
            axes.tripcolor(*mesh, shading="gouraud", **style)
        elif len(plane.triangles):  # the triangles are too large to blend colours across them
            margin = 1e-9 * (max(-low, high) or 1.0)
            levels = np.linspace(low - margin, high + margin, 65)
            axes.tricontourf(*mesh, levels, cmap=image.cmap, norm=image.norm)
    axes.set(xlabel=text(plane.labels[0]), ylabel=text(plane.labels[1]))
    axes.set_aspect("equal" if is_to_scale(plane.places) else "auto")
    axes.set_title(", ".join(filter(None, [title, plane.note])), fontsize="medium")
    # An inset has the height of the map, but only a layout engine makes room for it.
    is_managed = axes.figure.figure.get_layout_engine() is not None
    place = {"cax": axes.inset_axes((1.04, 0, 0.05, 1))} if is_managed else {"ax": axes}
    axes.figure.colorbar(image, label=unit, **place).locator.set_params(min_n_ticks=3)
