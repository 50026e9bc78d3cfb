"""The kinds of figure, and the two ways to get one: in Python, or as files.

All MPI processes must call the functions here.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...base.compiled.access import without_kernels
from ...base.errors import bad, choice
from ...base.parallel.machine import capped_threads
from . import courses, diagnostics, fields
from .choices import Choices, NothingToShow
from .sheets import PANEL_INCHES, JournalFigure, Sheet, checked_axes, draw_into, new_figure
from .subject import subject_of

# For each kind, the function that gathers its numbers, and the keywords that choose what it shows
KINDS: dict[str, tuple[Callable[[Choices], Sheet], tuple[str, ...]]] = {
    "mean": (fields.mean, ("component",)),
    "exceedance": (fields.exceedance, ("component", "threshold")),
    "paths": (courses.paths, ("component", "entries")),
    "histogram": (courses.histogram, ("component", "entries")),
    "observed": (courses.observed, ("output",)),
    "modes": (fields.modes, ("component",)),
    "spectrum": (diagnostics.spectrum, ()),
    "rank": (diagnostics.rank, ()),
}


def sheets_of(choices: Choices, kinds: Sequence[str] = ()) -> dict[str, Sheet]:
    """Gather these kinds of figure, or by default all that have something to show."""
    team, sheets = choices.subject.state._team, {}
    kinds = [choice("kind", kind, KINDS) for kind in kinds]
    for keyword in ("component", "entries", "output", "threshold") if kinds else ():
        takers = [name for name in KINDS if keyword in KINDS[name][1]]
        if (value := getattr(choices, keyword)) is not None and not set(kinds) & set(takers):
            fix = f"{' or '.join(kinds)} does not use it; it is for {', '.join(takers)}"
            raise bad(keyword, value, f"the figure {fix}")
    team.decide(choices.check)
    with capped_threads(team), without_kernels():
        for kind in kinds or KINDS:
            try:
                sheet = KINDS[kind][0](choices)
            except NothingToShow:
                if kinds:  # the user asked for this figure by name
                    raise
            else:
                sheets[kind] = replace(sheet, title=choices.label("title", sheet.title))
    for kind in sheets if choices.size is not None else ():
        sheet = sheets[kind] = sheets[kind].resized(choices.size)
        if sheet.is_crowded:
            choices.notes.append(
                f"the {len(sheet.panels)} panels of {kind!r} do not fit that size. Each needs "
                f"{PANEL_INCHES:g} inches each way; enlarge it, or choose panels with `ax`"
            )
    return sheets


def plot(source: Any, kind: str, ax: Any, time: Any, labels: Any, size: Any, **parts: Any) -> Any:
    """Carry out the method `plot`. `parts` are the keywords that choose what is shown."""
    if ax is not None and size is not None:
        raise bad("size", size, "it is for a new figure; with `ax`, size your own figure")
    choices = Choices(subject_of(source, time), labels=labels, size=size, **parts)
    sheet = sheets_of(choices, [kind])[kind]
    for note in choices.notes if source._team.is_root else ():
        logging.getLogger("dlra_mpi").warning("dlra: %s", note)
    if ax is not None:
        draw_into(sheet, checked_axes(ax))
        return ax
    from matplotlib import pyplot  # it shows the figure in a notebook, but `dlra plot` needs none

    panels = new_figure(sheet, partial(pyplot.figure, FigureClass=JournalFigure)).axes
    return panels[0] if len(panels) == 1 else np.array(panels)
