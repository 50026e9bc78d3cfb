"""What the figures show. Gathering it is collective."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...base.arrays import Array, Indices, length
from ...integrators.observing import OVER_TIME
from ...models.components import component_span
from ...models.coordinates import AXES
from ...models.entries import entry_names
from ..estimates import Estimate, share_of
from ..observed import Observed, over_time
from ..run import Run
from ..snapshot import Snapshot
from ..statistics import Statistics
from .spaces import Line, Space, space_of

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
_PARTICLES, _MODES, _BINS = 6, 4, 60
_PANELS = 4  # of entries, and of outputs
_FIELDS = 6  # components
_ATOM = 0.01  # of the particles
_POINTS, _VALUES = 1024, 3e8  # the most at which a band is taken, and the most times M


@dataclass(frozen=True)
class Field:
    """One component, or the whole state."""

    name: str
    space: Space
    mean: Array
    deviation: Array
    modes: Array  # one in each column
    banded: Indices  # the points that have quantiles, in the order of the space
    quantiles: Array | None  # LEVELS × those


@dataclass(frozen=True)
class Histogram:
    edges: Array
    shares: Estimate  # of the particles, in each bin
    mean: Estimate
    atoms: list[tuple[float, float]]  # values that many particles share, and how many; in no bin


@dataclass(frozen=True)
class Course:
    """An entry or an output in time."""

    name: str
    times: Array
    mean: Array
    deviation: Array
    histograms: dict[str, Histogram]


@dataclass(frozen=True)
class PlotData:
    time: float
    size: int
    fields: list[Field]
    spectrum: Array
    total_variance: float
    entries: list[Course]
    path_times: Array  # those of the snapshots that have particles
    paths: Array  # those × entries × particles
    bands: Array  # those × LEVELS × entries
    outputs: list[Course]
    series: dict[str, Any]
    tolerance: float | None
    notes: list[str]


def gather(run: Run, snapshot: Snapshot, entries: Any) -> PlotData:
    spans = {name: component_span("", name, snapshot.components) for name in snapshot.components}
    spans = spans or {"X": slice(0, snapshot.dimension)}
    widest = [span.start + int(snapshot.variance[span].argmax()) for span in spans.values()]
    chosen = snapshot.entries(widest[:_PANELS] if entries is None else entries)
    observed = run._observed_until(snapshot.step)
    counts = {"components": (len(spans), _FIELDS), "entries": (len(chosen), _PANELS)}
    counts["observed outputs"] = (len(observed.names) if observed else 0, _PANELS)
    notes = [
        f"the figures show the first {most} of the {count} {what}"
        for what, (count, most) in counts.items()
        if count > most
    ]
    chosen = chosen[:_PANELS]
    spectrum, modes = snapshot._leading_modes(64)
    grid = run.case["model"].get("grid")
    moments, times, paths, bands = [], [], [], []
    for other in run:
        moments.append((other.mean[chosen], np.sqrt(other.variance[chosen])))
        if other.has_particles:
            times.append(other.time)
            paths.append(other.particles(slice(_PARTICLES), chosen))
            bands.append(other.quantiles(LEVELS, chosen).value)
    means, deviations = np.transpose(moments, (1, 2, 0))
    courses = [
        Course(label, run.times, means[i], deviations[i], _histograms(snapshot, chosen[i]))
        for i, label in enumerate(_labels(snapshot, chosen))
    ]
    return PlotData(
        time=snapshot.time,
        size=snapshot.size,
        fields=[_field(snapshot, name, spans[name], grid, modes) for name in list(spans)[:_FIELDS]],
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
    if snapshot.coordinates is None:
        return None
    places = snapshot.coordinates.reshape(snapshot.dimension, -1)[entries]
    return places if np.isfinite(places).all() else None


def _cells(snapshot: Snapshot, span: slice) -> Indices | None:
    """The cells of the mesh whose nodes are all in this component, counted from its start."""
    cells, places = snapshot._cells, _places(snapshot, span)
    if cells is None or places is None:
        return None
    # They are stored for the first component on the mesh. Later ones have the same places.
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
    banded, quantiles = np.zeros(0, np.int64), None
    if isinstance(space, Line) and snapshot.has_particles:
        count = min(n, _POINTS, max(64, int(_VALUES / snapshot.size)))
        banded = space.order[np.linspace(0, n - 1, count).round().astype(int)]
        quantiles = snapshot.quantiles(LEVELS, span.start + banded).value
    moments = snapshot.mean[span], np.sqrt(variance)
    return Field(name, space, *moments, modes[span, :_MODES], banded, quantiles)


def _histograms(snapshot: Snapshot, entry: int) -> dict[str, Histogram]:
    return {"value": _histogram(snapshot, entry)} if snapshot.has_particles else {}


def _histogram(ensemble: Statistics, entry: int) -> Histogram:
    bins = min(_BINS, max(5, int(ensemble.size**0.5)))

    def count(values: Array) -> Array:
        return np.reshape([_counts(row, bins) for row in values], (len(values), bins + 6)).T

    found = ensemble._by_rows(ensemble._selector(entry), bins + 6, count)[:, 0]
    mean, ends, shares, counts = np.split(found, [2, 4, 6])
    atoms = [(end, share) for end, share in zip(ends, shares, strict=True) if share]
    edges = np.linspace(ends[0], ends[1], bins + 1)
    return Histogram(edges, share_of(counts, ensemble.size), Estimate(*mean), atoms)


def _counts(row: Array, bins: int) -> list[float]:
    """The mean and its error, the two ends, the share that sits on each, and the bins' counts.

    A path's extreme is often its start. A density would show those paths as a spike.
    """
    ends, left, shares = (row.min(), row.max()), np.ones(len(row), bool), []
    for end in ends:
        there = left & (np.abs(row - end) <= 1e-11 * np.abs(ends).max())
        there &= there.sum() > _ATOM * len(row) + 1 or there.all()
        left &= ~there
        shares.append(there.mean())
    counts = np.histogram(row[left], bins, ends)[0] if left.any() else np.zeros(bins)
    return [row.mean(), row.std() / len(row) ** 0.5, *ends, *shares, *counts]


def _outputs(snapshot: Snapshot, observed: Observed) -> list[Course]:
    courses = [
        Course(name, observed.times, observed.mean[:, r], np.sqrt(observed.variance[:, r]), {})
        for r, name in enumerate(observed.names[:_PANELS])
    ]
    for name in OVER_TIME if snapshot.has_particles else ():
        sample = over_time(snapshot, name)
        for row, course in enumerate(courses):
            course.histograms[name] = _histogram(sample, row)
    return courses
