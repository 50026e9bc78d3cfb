"""Draw the figures of whole fields: their distribution at one time, and their leading modes.

A field is a named range of the state's unknowns, or the whole state under the name "X". It is drawn
along a `Line`, or as a colour map on a mesh's cells (`CellMap`) or on points (`Plane`). A mode is
an eigenvector of the covariance. Nothing here communicates between MPI processes.
"""

from itertools import accumulate
from typing import Any

import numpy as np

from ...base.arrays import Array
from .cells import CellMap
from .data import Field, PlotData
from .marks import as_text, band
from .spaces import Line, Plane, is_to_scale

# With more triangles than this, they are small enough for colours to be blended across each one.
# Blending across large triangles gives false colours, so a coarser map gets filled contours.
_MAX_CONTOURED_TRIANGLES = 2000


def draw_mean(figure: Any, data: PlotData) -> None:
    """Draw each field's mean, with quantiles on a line or beside a map of standard deviations."""
    fields = data.fields
    maps = any(not isinstance(field.space, Line) for field in fields)
    figure.set_size_inches(8.4 if maps else 7.2, 1.2 + (2.9 if maps else 2.4) * len(fields))
    places = figure.add_gridspec(len(fields), 2)
    for row, field in enumerate(fields):
        if isinstance(field.space, Line):
            _law_on_line(figure.add_subplot(places[row, :]), field, field.space)
            continue
        name = f" of {as_text(field.name)}" * (field.name != "X")
        _map(figure.add_subplot(places[row, 0]), field.space, field.mean, f"mean{name}")
        deviation = f"standard deviation{name}"
        _map(figure.add_subplot(places[row, 1]), field.space, field.deviation, deviation)
    figure.suptitle(f"The ensemble at t = {data.time:.15g}")


def _law_on_line(axes: Any, field: Field, line: Line) -> None:
    """Draw a 1-D field's mean and quantiles, or its mean ± standard deviation without quantiles."""
    if field.quantiles is None:
        for sign in (-1, 1):
            edge = field.mean + sign * field.deviation
            _curve(axes, line, edge, c="C0", ls="--", label="mean ± standard deviation")
    elif line.joined:
        band(axes, line.x[field.band_points], field.quantiles)
    else:
        low, *_, high = field.quantiles
        for values, colour, label in ((low, "C0", "5% quantile"), (high, "C2", "95% quantile")):
            _dots(axes, line.x[field.band_points], values, c=colour, label=label)
    _curve(axes, line, field.mean, c="C1", label="mean")
    axes.set_ylabel(as_text(field.name))


def _curve(axes: Any, line: Line, values: Array, **style: Any) -> None:
    """Draw values along a line: as a curve if successive points are neighbours, else as dots."""
    if line.joined:
        axes.plot(line.x[line.order], values[line.order], **style)
    else:
        _dots(axes, line.x, values, **style)
    axes.set_xlabel(line.label)
    if line.label == "entry":
        axes.xaxis.get_major_locator().set_params(integer=True)


def _dots(axes: Any, x: Array, values: Array, **style: Any) -> None:
    size = min(8.0, max(2.0, 60 / len(x) ** 0.5))
    axes.plot(x, values, **style | {"ls": "", "marker": ".", "ms": size}, rasterized=len(x) > 5000)


def _map(
    axes: Any, plane: Plane | CellMap, field: Array, title: str, limit: float | None = None
) -> None:
    """Draw a field as a colour map, with a colour bar.

    The colour scale is symmetric, with white at 0, if `limit` is given or the field has sizeable
    values of both signs. It then spans ±limit, or ± the largest magnitude if `limit` is 0 or None.
    """
    values = plane.values(field)
    low, high = float(values.min()), float(values.max())
    style: dict[str, Any] = {"cmap": "viridis", "vmin": low, "vmax": high, "rasterized": True}
    if limit is not None or min(-low, high) > 0.05 * max(-low, high):
        limit = limit or max(-low, high) or 1.0
        style |= {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    if isinstance(plane, CellMap):
        image = axes.tripcolor(*plane.places.T, plane.triangles, values, shading="gouraud", **style)
    elif plane.grid is not None:
        x, y, points = plane.grid
        image = axes.pcolormesh(x, y, values[points], shading="nearest", **style)
    else:
        image = axes.scatter(*plane.places[plane.dots].T, c=values[plane.dots], s=9, **style)
        mesh = (*plane.places.T, plane.triangles, values)
        if len(plane.triangles) > _MAX_CONTOURED_TRIANGLES:
            axes.tripcolor(*mesh, shading="gouraud", **style)
        elif len(plane.triangles):  # the triangles are too large to blend colours across them
            margin = 1e-9 * (max(-low, high) or 1.0)
            levels = np.linspace(low - margin, high + margin, 65)
            axes.tricontourf(*mesh, levels, cmap=image.cmap, norm=image.norm)
    axes.set(xlabel=plane.labels[0], ylabel=plane.labels[1])
    axes.set_aspect("equal" if is_to_scale(plane.places) else "auto")
    axes.set_title(", ".join(filter(None, [title, plane.note])), fontsize="medium")
    axes.figure.colorbar(image, cax=axes.inset_axes((1.04, 0, 0.05, 1)))


def draw_modes(figure: Any, data: PlotData) -> None:
    """Draw each field's part of the leading modes, labelled with their shares of the variance."""
    fields, count = data.fields, data.fields[0].modes.shape[1]
    shares = 100 * data.spectrum[:count] / (data.total_variance or 1.0)
    labels = [f"mode {i}: {share:.3g}%" for i, share in enumerate(shares)]
    # Modes drawn as curves share one panel. As maps or dots they get a panel each, two in a row.
    together = [(isinstance(f.space, Line) and f.space.joined) or not count for f in fields]
    heights = [1 if shared else (count + 1) // 2 for shared in together]
    figure.set_size_inches(7.6, 1.2 + 2.5 * sum(heights))
    places = figure.add_gridspec(sum(heights), 2)
    for field, shared, row in zip(fields, together, accumulate(heights, initial=0), strict=False):
        name, space = as_text(field.name), field.space
        axes = figure.add_subplot(places[row, :], ylabel=name) if shared else None
        for i, (mode, label) in enumerate(zip(field.modes.T, labels, strict=True)):
            own = axes or figure.add_subplot(places[row + i // 2, i % 2])
            title = f"{name}, " * (len(fields) > 1) + label
            if not isinstance(space, Line):
                _map(own, space, mode, title, limit=0.0)
            else:
                _curve(own, space, mode, c=f"C{i}", label=label if shared else None)
                own.set(title="" if shared else title, ylabel=name)
    figure.suptitle(f"Leading modes at t = {data.time:.15g}, with their share of the variance")
