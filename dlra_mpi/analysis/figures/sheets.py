"""Lay out the panels of a figure, draw them with matplotlib, and save the figure.

Nothing here communicates between MPI processes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...base.errors import bad
from ...storage import layout

Panel = Callable[[Any], None]  # draws into the matplotlib axes that it is given
# TrueType fonts, since many journals refuse the Type 3 fonts that matplotlib embeds by default
_FOR_JOURNALS: Any = {"pdf.fonttype": 42, "ps.fonttype": 42}
PANEL_INCHES = 1.5  # the least width and height of a panel, with its labels
_NARROW_INCHES = 5.0  # a narrower figure is for one column of a journal, and gets smaller text


@dataclass(frozen=True)
class Sheet:
    """A figure that is ready to be drawn. A row with a single panel spans the whole width."""

    title: str
    rows: list[list[Panel]]
    size: Sequence[float]  # the width and the height, in inches
    widths: Sequence[float] | None = None  # of the columns, relative to each other
    heights: Sequence[float] | None = None
    shares_time: bool = False  # whether the rows have one horizontal axis

    @property
    def panels(self) -> list[Panel]:
        return [panel for row in self.rows for panel in row]

    @property
    def is_crowded(self) -> bool:
        """Whether several panels leave each other too little room for their titles and labels."""
        room = self.size[0] / max(map(len, self.rows)), self.size[1] / len(self.rows)
        return len(self.panels) > 1 and min(room) < PANEL_INCHES

    def resized(self, size: Sequence[float]) -> "Sheet":
        """Return this sheet at another size, with its panels stacked if that suits a narrow one."""
        sheet = replace(self, size=size)
        stacked = replace(sheet, rows=[[panel] for panel in self.panels], widths=None, heights=None)
        is_narrow = size[0] < _NARROW_INCHES and len(self.panels) > len(self.rows)
        return stacked if is_narrow and not stacked.is_crowded else sheet


def in_pairs(panels: list[Panel]) -> list[list[Panel]]:
    """Arrange the panels in rows of two."""
    return [panels[first : first + 2] for first in range(0, len(panels), 2)]


class JournalFigure(Figure):
    """A figure that saves itself with TrueType fonts, and leaves matplotlib's settings alone."""

    def savefig(self, *arguments: Any, **keywords: Any) -> None:
        with rc_context(_FOR_JOURNALS):
            super().savefig(*arguments, **keywords)


def new_figure(sheet: Sheet, make: Callable[..., Any] = JournalFigure) -> Any:
    """Draw all panels in a figure of their own, with the title and one legend.

    `make` takes the keywords of a matplotlib `Figure`, and returns one.
    """
    points = 8 if sheet.size[0] < _NARROW_INCHES else None
    # A notebook's first figure switches on its display of figures, which `rc_context` would undo.
    figure = make(figsize=tuple(sheet.size), layout="constrained")
    with rc_context({"font.size": points} if points else {}):
        places = figure.add_gridspec(
            len(sheet.rows),
            max(map(len, sheet.rows)),
            width_ratios=sheet.widths,
            height_ratios=sheet.heights,
        )
        for line, row in enumerate(sheet.rows):
            for column, panel in enumerate(row):
                shared = figure.axes[0] if sheet.shares_time and line else None
                place = places[line, :] if len(row) == 1 else places[line, column]
                axes = figure.add_subplot(place, sharex=shared)
                panel(axes)
                if sheet.shares_time:
                    axes.label_outer()
        if sheet.title:
            figure.suptitle(sheet.title, wrap=True)
        elif len(figure.axes) == 1:
            figure.axes[0].set_title("")
        _legend_below(figure, (points or 10) / 10)
        # With maps that are drawn to scale, one pass of the layout may leave a label cut off.
        if any(axes.get_aspect() != "auto" for axes in figure.axes):
            for _ in range(2):
                figure.get_layout_engine().execute(figure)
    return figure


def checked_axes(ax: Any) -> list[Any]:
    """Return the user's axes as a list, in which None skips a panel."""
    given = list(np.ravel(np.array(ax, dtype=object)))
    if not any(given) or not all(isinstance(axes, Axes | None) for axes in given):
        raise bad("ax", ax, "give matplotlib axes, or a list of them, as from plt.subplots()")
    return given


def draw_into(sheet: Sheet, given: list[Any]) -> None:
    """Draw the first panels into the user's axes, with each entry of the legend once."""
    if len(given) > (count := len(sheet.panels)):
        fix = f"this figure has {count} panel{'s' * (count > 1)}; give no more axes than that"
        raise bad("ax", f"{len(given)} axes", fix)
    listed: set[str] = set()
    for axes, panel in zip(given, sheet.panels, strict=False):
        if axes is not None:
            panel(axes)
            if not listed.issuperset(marks := _marks([axes])):
                axes.legend(marks.values(), marks, fontsize="small")
                listed.update(marks)


def _marks(panels: Sequence[Any]) -> dict[str, Any]:
    """Return one artist for each label in these axes."""
    marks: dict[str, Any] = {}
    for axes in panels:
        handles, labels = axes.get_legend_handles_labels()
        marks |= dict(zip(labels, handles, strict=True))
    return marks


def _legend_below(figure: Any, text_scale: float) -> None:
    """Add one legend for all panels, with as many columns as fit the figure's width."""
    if marks := _marks(figure.axes):
        # Estimate each label's width, and count how many of the widest fit side by side.
        inches = sorted((text_scale * (0.75 + 0.075 * len(label)) for label in marks), reverse=True)
        columns = max(1, sum(total <= figure.get_figwidth() for total in accumulate(inches)))
        figure.legend(
            marks.values(), marks, loc="outside lower center", ncols=columns, frameon=False
        )


def save(sheets: dict[str, Sheet], folder: Path, ending: str, dpi: float) -> list[Path]:
    """Write each sheet to `folder`, under its name and the file extension `ending`."""
    folder.mkdir(parents=True, exist_ok=True)
    written = [folder / f"{name}.{ending}" for name in sheets]
    for path, sheet in zip(written, sheets.values(), strict=True):
        new_figure(sheet).savefig(path, dpi=dpi)
    return written


def remove_stale(folder: Path, ending: str, written: list[Path]) -> None:
    """Delete the standard figures that only an earlier call wrote into the run's own folder.

    They would be mistaken for figures of this snapshot. A figure of exceedance stays, since it is
    drawn only on request.
    """
    for name in set(layout.FIGURES) - {"exceedance", *(path.stem for path in written)}:
        (folder / f"{name}.{ending}").unlink(missing_ok=True)
