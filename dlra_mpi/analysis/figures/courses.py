"""The figures of single values: sample paths, histograms, and the observed outputs in time.

An entry is one unknown of the state, and a particle is one member of the ensemble. An observed
output is a linear function of the state that the run recorded at every step. The functions that
return a `Sheet` must be called by all MPI processes; the panels in it send no message.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...base.arrays import Array
from ...integrators.observing import OVER_TIME
from ...models.coordinates import AXES
from ...models.entries import entry_names
from .choices import Choices, NothingToShow, as_text
from .histograms import draw_histogram, histogram_of
from .marks import LEVELS, ORANGE, band
from .sheets import Panel, Sheet, in_pairs

_MAX_PATHS = 6  # particles whose sample paths are drawn
# With fewer times than this, lines between them would pass for paths, so only points are drawn.
_MIN_JOINED_TIMES = 5


@dataclass(frozen=True)
class _Course:
    """The mean and the standard deviation of one value, over time."""

    times: Array
    mean: Array
    deviation: Array
    labels: dict[str, str]  # of the axes, as keywords of `Axes.set`

    @property
    def joined(self) -> bool:
        return len(self.times) >= _MIN_JOINED_TIMES

    def draw_mean(self, axes: Any, width: float) -> None:
        axes.plot(
            self.times, self.mean, "-" if self.joined else "D", c=ORANGE, lw=width, label="mean"
        )
        axes.set(**self.labels)

    def draw_deviation(self, axes: Any) -> None:
        edges = self.mean[:, None] + np.outer(self.deviation, [-1, 1])
        lines = axes.plot(self.times, edges, "--" if self.joined else "+", c=ORANGE, lw=0.8)
        lines[0].set_label("± standard deviation")


def _entry_texts(choices: Choices, entry: int) -> tuple[str, str]:
    """Return the name and place of an entry, and the label of its component."""
    subject = choices.subject
    (title,) = entry_names(np.array([entry]), subject.state.components)
    if (place := subject.places(entry)) is not None:
        title += " at " + ", ".join(f"{a} = {v:.4g}" for a, v in zip(AXES, place, strict=False))
    name = next(name for name, span in subject.spans.items() if entry < span.stop)
    return as_text(title), choices.label(name)


def paths(choices: Choices) -> Sheet:
    """The mean, the quantile bands and a few sample paths of each chosen entry, over time."""
    entries, times, moments, kept, particles, bands = choices.chosen_entries(), [], [], [], [], []
    for state in choices.subject.states():
        times.append(state.time)
        moments.append((state._mean[entries], np.sqrt(state._variance[entries])))
        if state.has_particles:
            kept.append(state.time)
            particles.append(state.particles(slice(_MAX_PATHS), entries))
            bands.append(state.quantiles(LEVELS, entries).value)
    rows: list[list[Panel]] = []
    for place, (mean, deviation) in enumerate(np.transpose(moments, (2, 1, 0))):
        title, unit = _entry_texts(choices, entries[place])
        labels = {"xlabel": choices.label("t", "time"), "ylabel": unit}
        course = _Course(np.array(times), mean, deviation, labels)
        own = [values[place] for values in particles], [values[:, place] for values in bands]
        rows.append([partial(_draw_paths, course, title, np.array(kept), *map(np.array, own))])
    title = "Quantiles and sample paths, at the snapshots"
    if len(times) == 1 and choices.subject.run is None and choices.subject.state._folder:
        choices.notes.append("the output folder no longer holds this run, so its paths are unknown")
    elif len(kept) < _MIN_JOINED_TIMES:
        title = "Quantiles and particles. For paths, store more snapshots with `every`"
    return Sheet(title, rows, (7.2, 1.8 + 2.0 * len(rows)), shares_time=True)


def _draw_paths(
    course: _Course, title: str, times: Array, particles: Array, bands: Array, axes: Any
) -> None:
    """`particles` and `bands` have a row for each of the `times` whose particles are kept."""
    if len(times):
        joined = len(times) >= _MIN_JOINED_TIMES
        band(axes, times, bands.T, joined)
        style = {"ls": "-", "ms": 2} if joined else {"ls": "", "ms": 5}
        lines = axes.plot(times, particles, marker=".", c="0.3", lw=0.6, **style)
        lines[0].set_label("particles")
    if len(times) < len(course.times):  # a snapshot without particles has no quantiles
        course.draw_deviation(axes)
    course.draw_mean(axes, 2)
    axes.set_title(title, fontsize="medium")


def histogram(choices: Choices) -> Sheet:
    """A histogram of each chosen entry."""
    state = choices.subject.state
    if not state.has_particles:
        raise NothingToShow("a snapshot without its particles has no histogram")
    panels: list[Panel] = [
        partial(draw_histogram, histogram_of(state, entry), *_entry_texts(choices, entry))
        for entry in choices.chosen_entries()
    ]
    rows = in_pairs(panels)
    title = f"The distribution of single entries at {choices.subject.moment}"
    return Sheet(title, rows, (7.2, 1.2 + 2.8 * len(rows)))


def observed(choices: Choices) -> Sheet:
    """Each observed output over time, and histograms of its minimum, maximum and average."""
    subject, chosen, rows = choices.subject, choices.outputs(), []
    seen = subject.observed
    assert seen is not None
    samples = {name: subject.over_time(name) for name in OVER_TIME if subject.state.has_particles}
    for output in chosen:
        unit = choices.label(seen.names[output])
        labels = {"xlabel": choices.label("t", "time"), "ylabel": unit}
        course = _Course(
            seen.times, seen.mean[:, output], np.sqrt(seen.variance[:, output]), labels
        )
        row: list[Panel] = [partial(_draw_output, course, seen.standard_error[:, output])]
        for name, sample in samples.items():
            row.append(
                partial(draw_histogram, histogram_of(sample, output), f"{name} over time", unit)
            )
        rows.append(row)
    size = (6.8 + 2.0 * len(samples), 1.2 + 2.5 * len(rows))
    title = f"Observed at every step, up to {subject.moment}"
    return Sheet(title, rows, size, widths=[2, *[1] * len(samples)])


def _draw_output(course: _Course, error: Array, axes: Any) -> None:
    course.draw_mean(axes, 1)
    shade = partial(axes.fill_between, lw=0) if course.joined else partial(axes.vlines, lw=8)
    edges = course.mean - 2 * error, course.mean + 2 * error
    shade(course.times, *edges, color=ORANGE, alpha=0.35, label="± 2 standard errors")
    course.draw_deviation(axes)
