"""Gather the numbers that the figures of `dlra plot` show.

A snapshot holds the d×M ensemble X. A column of X is a particle, and a row is an unknown, also
called an entry. A component is a named range of unknowns, such as one field of a PDE system.
Observed outputs are linear functions of X that the run recorded at every step.
An `Estimate` is a value with its Monte Carlo standard error.

A function marked collective must be called by all MPI processes.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...base.arrays import Array, Indices, length
from ...integrators.observing import OVER_TIME
from ...models.components import component_span
from ...models.coordinates import AXES
from ...models.entries import entry_names
from ..estimates import Estimate, proportion_of
from ..observed import Observed, over_time
from ..run import Run
from ..snapshot import Snapshot
from ..statistics import Statistics
from .spaces import Line, Space, space_of

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)  # the quantiles drawn: the median, and two bands around it
# The next five limits keep the figures readable.
_MAX_PATHS = 6  # particles whose sample paths are drawn
_MAX_MODES = 4  # eigenvectors of the covariance that are drawn
_MAX_BINS = 60  # bins of a histogram
_MAX_PANELS = 4  # entries that get a panel, and likewise observed outputs
_MAX_FIELDS = 6  # components that are drawn
# If more than this fraction of the particles share the smallest or the largest value, a histogram
# reports that value as a point mass (an atom), because it would be a spike in the density.
_MIN_ATOM_FRACTION = 0.01
# Quantile bands along a line sort M values at each point. To bound the time, they are computed at
# a limited number of points, which is lowered further (but not below 64) if M is large.
_MAX_BAND_POINTS = 1024  # points along the line
_MAX_BAND_VALUES = 3e8  # points times M


@dataclass(frozen=True)
class Field:
    """The statistics of one component, or of the whole state if it has no components."""

    name: str
    space: Space  # the line or the map on which the values are drawn
    mean: Array
    deviation: Array  # the standard deviation
    modes: Array  # this component's part of the leading eigenvectors of the covariance, as columns
    band_points: Indices  # the points at which quantiles are computed, sorted along the line
    quantiles: Array | None  # LEVELS × band_points; None on a map, or without stored particles


@dataclass(frozen=True)
class Histogram:
    edges: Array
    shares: Estimate  # the fraction of the particles in each bin
    mean: Estimate
    # Point masses, as (value, fraction of the particles). Their particles are counted in no bin.
    atoms: list[tuple[float, float]]


@dataclass(frozen=True)
class TimeCourse:
    """The mean and the standard deviation of one entry or one observed output, over time.

    The histograms show an entry's "value" in the plotted snapshot, or the particles' "minimum",
    "maximum" and "average" of an output over time. There are none without stored particles.
    """

    name: str
    times: Array
    mean: Array
    deviation: Array
    histograms: dict[str, Histogram]


@dataclass(frozen=True)
class PlotData:
    """Everything that the figures show, so that one process can draw them on its own."""

    time: float
    size: int  # M
    fields: list[Field]
    spectrum: Array  # the leading eigenvalues of the covariance
    total_variance: float
    entries: list[TimeCourse]
    path_times: Array  # the times of the snapshots whose particles were not removed to save space
    paths: Array  # path_times × entries × particles
    bands: Array  # quantiles, as path_times × LEVELS × entries
    outputs: list[TimeCourse]
    series: dict[str, Any]  # the time, the rank and the measured errors, at every step
    tolerance: float | None  # the run's target for the error due to the low rank
    notes: list[str]  # messages for the user on what the figures leave out


def gather(run: Run, snapshot: Snapshot, entries: Any) -> PlotData:
    """Collect the data for all figures of this snapshot and its run. Collective.

    `entries` get panels of their own. None chooses each component's entry of largest variance.
    """
    spans = {name: component_span("", name, snapshot.components) for name in snapshot.components}
    spans = spans or {"X": slice(0, snapshot.dimension)}
    most_variable = [span.start + int(snapshot.variance[span].argmax()) for span in spans.values()]
    chosen = snapshot.entries(most_variable[:_MAX_PANELS] if entries is None else entries)
    observed = run._observed_until(snapshot.step)
    counts = {"components": (len(spans), _MAX_FIELDS), "entries": (len(chosen), _MAX_PANELS)}
    counts["observed outputs"] = (len(observed.names) if observed else 0, _MAX_PANELS)
    notes = [
        f"the figures show the first {most} of the {count} {what}"
        for what, (count, most) in counts.items()
        if count > most
    ]
    chosen = chosen[:_MAX_PANELS]
    spectrum, modes = snapshot._leading_modes(64)
    grid = run.case["model"].get("grid")
    moments, times, paths, bands = [], [], [], []
    for other in run:
        moments.append((other.mean[chosen], np.sqrt(other.variance[chosen])))
        if other.has_particles:
            times.append(other.time)
            paths.append(other.particles(slice(_MAX_PATHS), chosen))
            bands.append(other.quantiles(LEVELS, chosen).value)
    means, deviations = np.transpose(moments, (1, 2, 0))
    courses = [
        TimeCourse(label, run.times, means[i], deviations[i], _histograms(snapshot, chosen[i]))
        for i, label in enumerate(_labels(snapshot, chosen))
    ]
    return PlotData(
        time=snapshot.time,
        size=snapshot.size,
        fields=[_field(snapshot, c, spans[c], grid, modes) for c in list(spans)[:_MAX_FIELDS]],
        spectrum=spectrum,
        total_variance=float(snapshot.variance.sum()),
        entries=courses,
        path_times=np.array(times),
        paths=np.array(paths),
        bands=np.array(bands),
        outputs=[] if observed is None else _outputs(snapshot, observed),
        series=run.series,
        tolerance=run.case["method"].get("tolerance"),
        notes=notes,
    )


def _places(snapshot: Snapshot, entries: Any) -> Array | None:
    """Return the entries' coordinates, or None if any of the entries has no position in space."""
    if snapshot.coordinates is None:
        return None
    places = snapshot.coordinates.reshape(snapshot.dimension, -1)[entries]
    return places if np.isfinite(places).all() else None


def _cells(snapshot: Snapshot, span: slice) -> Indices | None:
    """Return the mesh cells of the component `span`, or None if it has none.

    The cells' nodes are numbered from the start of the component.
    """
    cells, places = snapshot._cells, _places(snapshot, span)
    if cells is None or places is None:
        return None
    # The cells are stored only for the first component on the mesh, so look for the first component
    # that has the same coordinates as this one.
    for name in snapshot.components:
        other = component_span("", name, snapshot.components)
        if (theirs := _places(snapshot, other)) is not None and np.array_equal(theirs, places):
            span = other
            break
    own = cells[((span.start <= cells) & (cells < span.stop)).all(axis=1)]
    return own - span.start if len(own) else None


def _labels(snapshot: Snapshot, entries: Indices) -> Iterator[str]:
    for entry, name in zip(entries, entry_names(entries, snapshot.components), strict=True):
        if (place := _places(snapshot, entry)) is not None:
            name += " at " + ", ".join(f"{a} = {v:.4g}" for a, v in zip(AXES, place, strict=False))
        yield name


def _field(snapshot: Snapshot, name: str, span: slice, grid: Any, modes: Array) -> Field:
    variance, n = snapshot.variance[span], length(span)
    places, cells = _places(snapshot, span), _cells(snapshot, span)
    space = space_of(places, grid, span, int(variance.argmax()), cells)
    band_points, quantiles = np.zeros(0, np.int64), None
    if isinstance(space, Line) and snapshot.has_particles:
        count = min(n, _MAX_BAND_POINTS, max(64, int(_MAX_BAND_VALUES / snapshot.size)))
        band_points = space.order[np.linspace(0, n - 1, count).round().astype(int)]
        quantiles = snapshot.quantiles(LEVELS, span.start + band_points).value
    moments = snapshot.mean[span], np.sqrt(variance)
    return Field(name, space, *moments, modes[span, :_MAX_MODES], band_points, quantiles)


def _histograms(snapshot: Snapshot, entry: int) -> dict[str, Histogram]:
    return {"value": _histogram(snapshot, entry)} if snapshot.has_particles else {}


def _histogram(ensemble: Statistics, entry: int) -> Histogram:
    """Return the histogram of one entry over all particles. Collective."""
    bins = min(_MAX_BINS, max(5, int(ensemble.size**0.5)))

    def count(values: Array) -> Array:
        return np.reshape([_bin_summary(row, bins) for row in values], (len(values), bins + 6)).T

    found = ensemble._by_rows(entry, bins + 6, count)[:, 0]
    mean, ends, shares, counts = np.split(found, [2, 4, 6])
    atoms = [(end, share) for end, share in zip(ends, shares, strict=True) if share]
    edges = np.linspace(ends[0], ends[1], bins + 1)
    return Histogram(edges, proportion_of(counts, ensemble.size), Estimate(*mean), atoms)


def _bin_summary(row: Array, bins: int) -> list[float]:
    """Return the bins + 6 numbers that describe the histogram of the values in `row`.

    They are the mean and its standard error, the minimum and the maximum, the point mass at each of
    those two ends (or 0), and the count in each bin. Point masses are kept out of the bins, where
    they would be spikes. They are common, because a path's extreme is often its initial value.
    """
    ends, left, shares = (row.min(), row.max()), np.ones(len(row), bool), []
    for end in ends:
        there = left & (np.abs(row - end) <= 1e-11 * np.abs(ends).max())
        # The + 1 discounts the one particle that always lies at an end.
        there &= there.sum() > _MIN_ATOM_FRACTION * len(row) + 1 or there.all()
        left &= ~there
        shares.append(there.mean())
    counts = np.histogram(row[left], bins, ends)[0] if left.any() else np.zeros(bins)
    return [row.mean(), row.std() / len(row) ** 0.5, *ends, *shares, *counts]


def _outputs(snapshot: Snapshot, observed: Observed) -> list[TimeCourse]:
    courses = [
        TimeCourse(name, observed.times, observed.mean[:, r], np.sqrt(observed.variance[:, r]), {})
        for r, name in enumerate(observed.names[:_MAX_PANELS])
    ]
    for name in OVER_TIME if snapshot.has_particles else ():
        sample = over_time(snapshot, name)
        for row, course in enumerate(courses):
            course.histograms[name] = _histogram(sample, row)
    return courses
