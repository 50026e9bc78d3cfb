"""The figures of whole fields at one time: the mean and spread, exceedance, and the leading modes.

A field is a component of the state, or the whole state under the name "X". It is drawn along a
`Line`, or as a map. A mode is an eigenvector of the covariance. The functions that return a `Sheet`
must be called by all MPI processes; the panels in it send no message.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...base.arrays import Array, Indices, length
from ..estimates import Estimate
from .choices import Choices, NothingToShow, as_text, name_and_unit
from .marks import BLUE, CURVES, GREEN, LEVELS, ORANGE, band
from .panels import colour_map, curve
from .sheets import Panel, Sheet, in_pairs
from .spaces import Line, Space, is_to_scale

_MAX_MODES = 4  # that are drawn
# Quantile bands along a line sort M values at each point. To bound the time, they are
# computed at a limited number of points, which is lowered further (but not below 64) if M is large.
_MAX_LINE_POINTS = 1024
_MAX_LINE_VALUES = 3e8  # points times M


@dataclass(frozen=True)
class _Field:
    name: str
    span: slice
    space: Space
    choices: Choices

    @property
    def unit(self) -> str:
        return self.choices.label(self.name)

    def map(self, values: Array, title: str, unit: str, colours: str = "auto") -> Panel:
        assert not isinstance(self.space, Line)
        parts: Any = {"plane": self.space, "field": values, "text": self.choices.axis}
        return partial(colour_map, **parts, title=title, unit=unit, colours=colours)

    def curve(self, axes: Any, points: Indices, values: Array, **style: Any) -> None:
        assert isinstance(self.space, Line)
        curve(axes, self.space, self.space.x[points], values, self.choices.axis, **style)

    def event(self, level: float) -> str:
        """Name the probability of exceeding a level."""
        name, unit = name_and_unit(self.unit)
        return f"P({name} > {level:.15g}{unit})"

    def band_points(self) -> Indices:
        """Return the points of a line at which quantiles are computed."""
        assert isinstance(self.space, Line)
        affordable = max(64, int(_MAX_LINE_VALUES / self.choices.subject.state.size))
        count = min(length(self.span), _MAX_LINE_POINTS, affordable)
        return self.space.order[np.linspace(0, length(self.span) - 1, count).round().astype(int)]


def _fields(choices: Choices) -> list[_Field]:
    spans = choices.spans()
    return [_Field(name, spans[name], space, choices) for name, space in choices.spaces.items()]


def _size(fields: list[_Field], rows: list[list[Panel]]) -> tuple[float, float]:
    if all(isinstance(field.space, Line) for field in fields):
        return 7.2, 1.2 + 2.4 * len(rows)
    places = next(f.space.places for f in fields if not isinstance(f.space, Line))
    width, height = np.ptp(places, axis=0) if is_to_scale(places) else (4, 3)
    ratio = min(max(height / (width or 1.0), 0.3), 1.3)  # of a map, which is 3 inches wide or so
    if len(rows) == len(rows[0]) == 1:
        return 5.6, 1.1 + 3.6 * ratio
    return 9.0, 0.5 + (0.75 + 2.8 * ratio) * len(rows)


def mean(choices: Choices) -> Sheet:
    """Each field's mean, with quantiles on a line or beside a map of its standard deviation."""
    state, fields, rows = choices.subject.state, _fields(choices), []
    for field in fields:
        centre, deviation = state._mean[field.span], np.sqrt(state._variance[field.span])
        if isinstance(field.space, Line):
            entries = field.span.start + field.band_points()
            quantiles = state.quantiles(LEVELS, entries).value if state.has_particles else None
            row: list[Panel] = [partial(_law_on_line, field, centre, deviation, quantiles)]
        else:
            of = f" of {as_text(field.name)}" * (field.name != "X")
            row = [field.map(centre, f"mean{of}", field.unit)]
            row.append(field.map(deviation, f"standard deviation{of}", f"s.d. of {field.unit}"))
        rows.append(row)
    return Sheet(f"The ensemble at {choices.subject.moment}", rows, _size(fields, rows))


def _law_on_line(
    field: _Field, centre: Array, deviation: Array, quantiles: Array | None, axes: Any
) -> None:
    assert isinstance(field.space, Line)
    every, some = field.space.order, field.band_points()
    if quantiles is None:
        for edge in (centre - deviation, centre + deviation):
            field.curve(axes, every, edge[every], c=BLUE, ls="--", label="± standard deviation")
    elif field.space.joined:
        band(axes, field.space.x[some], quantiles)
    else:
        field.curve(axes, some, quantiles[0], c=BLUE, label=f"{LEVELS[0]:.0%} quantile")
        field.curve(axes, some, quantiles[-1], c=GREEN, label=f"{LEVELS[-1]:.0%} quantile")
    field.curve(axes, every, centre[every], c=ORANGE, label="mean")
    axes.set_ylabel(field.unit)


def exceedance(choices: Choices) -> Sheet:
    """The probability that each unknown exceeds a threshold."""
    state, levels, fields = choices.subject.state, choices.thresholds(), _fields(choices)
    if not state.has_particles:
        choices.notes.append(text := "a snapshot without its particles has no exceedance")
        raise NothingToShow(text)
    rows: list[list[Panel]] = []
    largest_error = 0.0
    for field in fields:
        # Every point is taken, since a narrow peak of the probability may be what matters.
        points = field.space.order if isinstance(field.space, Line) else field.space.points
        chances = state.exceedance(levels, field.span.start + points)
        largest_error = max(largest_error, chances.error.max())
        events = [field.event(level) for level in levels]
        if isinstance(field.space, Line):
            rows.append([partial(_chances_on_line, field, points, chances, events)])
            continue
        whole = np.zeros((len(levels), length(field.span)))
        whole[:, points] = chances.value
        maps = zip(whole, events, strict=True)
        rows += in_pairs([field.map(p, event, "probability", "probability") for p, event in maps])
    title = f"Exceedance at {choices.subject.moment} (standard error up to {largest_error:.2g})"
    return Sheet(title, rows, _size(fields, rows))


def _chances_on_line(
    field: _Field, points: Indices, chances: Estimate, events: list[str], axes: Any
) -> None:
    assert isinstance(field.space, Line)
    x = field.space.x[points]
    shade = partial(axes.fill_between, lw=0) if field.space.joined else axes.vlines
    for value, error, event, style in zip(*chances, events, CURVES, strict=False):
        field.curve(axes, points, value, label=event, **style)
        edges = np.clip([value - 2 * error, value + 2 * error], 0, 1)
        margin = shade(x, *edges, color=style["c"], alpha=0.25)
    margin.set_label("± 2 standard errors")
    axes.set_ylabel("probability")
    axes.set_ylim(bottom=0)


def modes(choices: Choices) -> Sheet:
    """Each field's part of the leading modes, labelled with their shares of the variance."""
    (values, vectors), fields = choices.leading_modes, _fields(choices)
    shares = 100 * values[:_MAX_MODES] / (choices.subject.state._variance.sum() or 1.0)
    labels = [f"mode {i}: {share:.3g}%" for i, share in enumerate(shares)]
    rows: list[list[Panel]] = []
    for field in fields:
        own = dict(zip(labels, vectors[field.span].T, strict=False))
        prefix = f"{as_text(field.name)}, " * (len(fields) > 1)
        if not own or (isinstance(field.space, Line) and field.space.joined):
            rows.append([partial(_modes_on_line, field, own, "")])
        elif isinstance(field.space, Line):  # the dots of several modes would hide each other
            rows += in_pairs(
                [partial(_modes_on_line, field, {"": own[k]}, prefix + k) for k in own]
            )
        else:
            rows += in_pairs([field.map(own[k], prefix + k, "eigenvector", "signed") for k in own])
    title = f"Leading modes at {choices.subject.moment}, with their share of the variance"
    return Sheet(title, rows, _size(fields, rows))


def _modes_on_line(field: _Field, vectors: dict[str, Array], title: str, axes: Any) -> None:
    for (label, vector), style in zip(vectors.items(), CURVES, strict=False):
        assert isinstance(field.space, Line)
        field.curve(axes, field.space.order, vector[field.space.order], label=label, **style)
    part = f", in {as_text(field.name)}" * (field.name != "X")
    axes.set_ylabel(f"eigenvector{part}")
    axes.set_title(title, fontsize="medium")
