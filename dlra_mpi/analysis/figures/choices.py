"""What the user asks of a figure: which parts it shows, and the text on its axes.

The figures of one call share a `Choices`, which keeps what several of them need. Only
`leading_modes` communicates between MPI processes, and all of them must read it.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ...base import checks
from ...base.arrays import Array
from ...base.errors import InputError, bad, choice, suggestion
from ...models.coordinates import AXES
from .spaces import Space
from .subject import Subject

T = TypeVar("T")
MAX_PANELS = 4  # entries that get a panel, and likewise observed outputs and thresholds
_MAX_FIELDS = 6  # components that are drawn
_MAX_EIGENVALUES = 64  # that are computed of a full-order ensemble
_COUNTING_AXES = {"entry": "x", "grid column": "x", "grid row": "y"}
_INCHES = (1.0, 50.0)  # the least and the most for a side of a figure


class NothingToShow(InputError):
    """The run lacks the data for a kind of figure."""


@dataclass(frozen=True)
class Choices:
    """The keywords of `plot`. `notes` collects messages on what the figures leave out."""

    subject: Subject
    entries: Any = None
    component: Any = None
    output: Any = None
    threshold: Any = None
    labels: Any = None
    size: Any = None
    notes: list[str] = field(default_factory=list)

    def check(self) -> None:
        """Refuse a wrong size, component or label, before any work is done."""
        if self.size is not None:
            sides = checks.floats("size", self.size)
            if sides.shape != (2,) or sides.min() < _INCHES[0] or sides.max() > _INCHES[1]:
                limits = "each from {:g} to {:g}".format(*_INCHES)
                raise bad("size", self.size, f"give the width and the height in inches, {limits}")
        for name in _listed("component", self.component, ()):
            choice("component", name, self.subject.spans)
        if not isinstance(self.labels, Mapping | None):
            raise bad("labels", self.labels, 'give a dictionary, such as {"x": "x (m)"}')
        outputs = self.subject.observed.names if self.subject.observed else []
        known = ["title", "t", *AXES, *self.subject.spans, *outputs]
        for name, text in (self.labels or {}).items():
            if name not in known:
                raise bad("labels", name, f"nothing has this name; {suggestion(str(name), known)}")
            _require_printable(name, text)

    def label(self, name: str, default: str | None = None) -> str:
        """Return the user's label for `name`, or else `default`, or else the name as plain text."""
        return str((self.labels or {}).get(name, as_text(name) if default is None else default))

    def axis(self, name: str) -> str:
        """Return the label of a spatial axis, which counts the points if they have no places."""
        return self.label(_COUNTING_AXES.get(name, name), name)

    def spans(self) -> dict[str, slice]:
        """Return the unknowns of each component to draw."""
        spans = self.subject.spans
        chosen = _listed("component", self.component, list(spans))
        return {name: spans[name] for name in self._first(_MAX_FIELDS, "components", chosen)}

    @cached_property
    def spaces(self) -> dict[str, Space]:
        """The line or the map on which each of the `spans` is drawn."""
        return {name: self.subject.space(span) for name, span in self.spans().items()}

    @cached_property
    def leading_modes(self) -> tuple[Array, Array]:
        """The leading eigenvalues of the covariance, and their eigenvectors as columns."""
        state = self.subject.state
        if state._full and not state.has_particles:
            raise NothingToShow("a full-order snapshot without its particles has no modes")
        return state._leading_modes(_MAX_EIGENVALUES)

    def chosen_entries(self) -> list[int]:
        """Return the entries to draw, by default the one of each component that varies most."""
        state, entries = self.subject.state, self.entries
        if entries is None:
            spans = list(self.spans().values())[:MAX_PANELS]
            entries = [span.start + int(state._variance[span].argmax()) for span in spans]
        if not len(chosen := state.entries(entries)):
            raise bad("entries", entries, "give at least one")
        return self._first(MAX_PANELS, "entries", chosen.tolist())

    def outputs(self) -> list[int]:
        """Return the numbers of the observed outputs to draw."""
        if self.subject.observed is None:
            raise NothingToShow("the run has no observed outputs: give it `observe`")
        names = self.subject.observed.names
        rows: list[int] = []
        for item in _listed("output", self.output, range(len(names))):
            if isinstance(item, str) and (item in names or not item.isdecimal()):
                rows.append(names.index(choice("output", item, names)))
            else:  # the command line gives a number as text
                chosen = int(item) if isinstance(item, str) else item
                rows += checks.indices("output", chosen, len(names)).tolist()
        if not rows:
            raise bad("output", self.output, "give at least one")
        return self._first(MAX_PANELS, "observed outputs", rows)

    def thresholds(self) -> list[float]:
        if self.threshold is None:
            raise NothingToShow(
                "a figure of exceedance shows P(X > c), so give the level c: as threshold=c in "
                "Python, or as --exceed c"
            )
        levels = [checks.real("threshold", c) for c in _listed("threshold", self.threshold, ())]
        return self._first(MAX_PANELS, "thresholds", levels)

    def _first(self, most: int, what: str, items: list[T]) -> list[T]:
        note = f"the figures show the first {most} of the {len(items)} {what}"
        if len(items) > most and note not in self.notes:
            self.notes.append(note)
        return items[:most]


def as_text(text: str) -> str:
    """Escape the dollar signs in a user's name, which matplotlib would read as a formula."""
    return text.replace("$", r"\$")


def name_and_unit(label: str) -> tuple[str, str]:
    """Split a label such as "T (K)" into "T" and " K". The unit is "" if the label has none."""
    parts = re.fullmatch(r"(.+) \(([^()]+)\)", label)
    is_whole = parts and not parts[1].replace(r"\$", "").count("$") % 2  # no formula is cut
    return (parts[1], f" {parts[2]}") if parts and is_whole else (label, "")


def _listed(setting: str, value: Any, default: Sequence[Any]) -> list[Any]:
    if value is None:
        return list(default)
    items = list(value) if np.iterable(value) and not isinstance(value, str) else [value]
    if not items:
        raise bad(setting, value, "give at least one")
    return items


def _require_printable(name: str, text: Any) -> None:
    """Refuse a label with a formula that matplotlib would fail on, once it draws the figure."""
    from matplotlib import rcParams
    from matplotlib.figure import Figure

    if not isinstance(text, str):
        raise bad(f"the label of {name!r}", text, "give a text")
    if "$" in text and not rcParams["text.usetex"]:
        trial = Figure()
        trial.text(0, 0, text)
        try:
            trial.draw_without_rendering()
        except ValueError:
            fix = r"matplotlib cannot typeset what is between the $ signs; write \$ for the sign"
            raise bad(f"the label of {name!r}", text, fix) from None
