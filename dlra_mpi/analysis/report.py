"""`dlra analyze`: gather the statistics of a snapshot, and write them as HDF5 and CSV.

The snapshot holds the d×M ensemble X. A column of X is a particle, and a row is an unknown, also
called an entry. A component is a named range of unknowns, such as one field of a PDE system.
An `Estimate` is a value with its Monte Carlo standard error.

A function marked local sends no MPI message; a collective one must be called by all processes.
"""

import csv
import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..base import checks
from ..base.arrays import Array, Indices, Matrix
from ..integrators.observing import OVER_TIME
from ..models.coordinates import AXES
from ..models.entries import entries_of
from ..storage import layout
from ..storage.axes import (
    OUTPUT,
    UNKNOWN,
    add_coordinates,
    name_axes,
    write_names,
    write_output_names,
)
from ..storage.snapshot import OF_OUTPUTS
from .estimates import Estimate, beyond_sample
from .observed import over_time
from .run import Run
from .snapshot import Snapshot
from .statistics import Statistics

# Quantiles and the like of all entries need all d·M values of X. If X has more values than this
# and the user chose no entries, the report saves time by covering only a subset of the entries.
_MAX_VALUES = 2e9
_SUBSET_SIZE = 256  # the number of evenly spaced entries in that subset
Table = dict[str, Any]  # column name → values


@dataclass(frozen=True)
class Wishes:
    """The statistics that the user asked for with the options of `dlra analyze`.

    entries     the unknowns that get statistics of their own; None means all
    modes       how many eigenvectors of the covariance matrix to report
    quantiles   the levels of the quantiles
    thresholds  the values c for which to estimate P(X > c)
    covariance  the unknowns whose covariance matrix to report
    outputs     a matrix C, for the mean and the covariance of C X
    function    the name of a function of X and the function, for its expectation
    paths       the particles whose sample paths to report
    """

    entries: Sequence[int | str] | None = None
    modes: int = 10
    quantiles: Sequence[float] = (0.05, 0.5, 0.95)
    thresholds: Sequence[float] = ()
    covariance: Sequence[int | str] = ()
    outputs: Matrix = None
    function: tuple[str, Callable[[Array], Any]] | None = None
    paths: Sequence[int] = ()


@dataclass
class Report:
    """The contents of analysis.h5 and of the CSV files, and notes to print for the user."""

    attributes: dict[str, Any]
    arrays: dict[str, Any] = field(default_factory=dict)  # the datasets of analysis.h5
    axes: dict[str, tuple[str, ...]] = field(default_factory=dict)  # each dataset's axis names
    components: dict[str, int] = field(default_factory=dict)
    output_names: list[str] = field(default_factory=list)
    tables: dict[str, Table] = field(default_factory=dict)  # the CSV files
    notes: list[str] = field(default_factory=list)

    def add(self, name: str, values: Any, *axes: str) -> None:
        """Add a dataset with the named axes. An `Estimate` adds `name` and `name_error`.

        A vector that is given no axis name is an axis itself, which other datasets can name.
        """
        named = {name: values}
        if isinstance(values, Estimate):
            named = {name: values.value, f"{name}_error": values.error}
        for key, array in named.items():
            self.arrays[key], self.axes[key] = array, axes or (name,) * np.ndim(array)


def analyze(run: Run, snapshot: Snapshot, wishes: Wishes) -> Report:
    """Compute the statistics of the snapshot that `wishes` asks for. Collective."""
    report = Report({"time": snapshot.time, "step": snapshot.step, "particles": snapshot.size})
    d = snapshot.dimension
    entries = snapshot.entries(wishes.entries)
    if wishes.entries is None and d > _SUBSET_SIZE and d * snapshot.size > _MAX_VALUES:
        entries = np.linspace(0, d - 1, _SUBSET_SIZE).astype(np.int64)
        report.notes.append(
            f"statistics of single entries are for {_SUBSET_SIZE} of the {d}, evenly spaced; "
            "choose others with --entries. analysis.h5 has the mean and variance of all"
        )
    report.add("mean", Estimate(snapshot.mean, snapshot.standard_error), UNKNOWN)
    report.add("variance", snapshot.variance, UNKNOWN)
    report.add("entries", entries)
    report.tables["series"] = run.series
    _add_entries(report, snapshot, entries, wishes)
    _add_entry_locations(report, snapshot, entries)
    _add_observed(report, run, snapshot, wishes)

    values, modes = snapshot._leading_modes(wishes.modes)
    report.add("spectrum", values, "eigenvalue")
    report.add("modes", modes[:, : wishes.modes], UNKNOWN, "mode")
    share = values / (snapshot.variance.sum() or 1.0)
    report.tables["spectrum"] = {"mode": range(len(values)), "eigenvalue": values, "share": share}

    if len(wishes.covariance):
        chosen = entries_of("covariance", wishes.covariance, d, snapshot.components)
        covariance = snapshot.covariance(chosen)
        report.add("covariance", covariance, "covariance_entries", "covariance_columns")
        report.add("covariance_entries", chosen)
        report.add("covariance_columns", chosen)
        report.tables["covariance"] = {
            "row": np.repeat(chosen, len(chosen)),
            "column": np.tile(chosen, len(chosen)),
            **_columns("covariance", covariance),
        }
    if wishes.outputs is not None:
        mean, covariance = snapshot.outputs(wishes.outputs)
        report.add("outputs_mean", mean, "outputs_row")
        report.add("outputs_covariance", covariance, "outputs_row", "outputs_column")
        variance = Estimate(*map(np.diag, covariance))
        numbered = {"output": range(len(mean.value))}
        report.tables["outputs"] = (
            numbered | _columns("mean", mean) | _columns("variance", variance)
        )
    if wishes.function is not None:
        name, function = wishes.function
        estimate = snapshot.expectation(function)
        report.add(
            "function", estimate, *(f"function_axis_{a}" for a in range(np.ndim(estimate.value)))
        )
        report.attributes["function"] = name
        count = np.size(estimate.value)
        labels = {"function": [name] * count, "component": range(count)}
        report.tables["function"] = labels | _columns("mean", estimate)
    if len(wishes.paths):
        particles = checks.indices("paths", wishes.paths, snapshot.size)
        times, paths = run.paths(particles, entries)
        report.add(
            "paths",
            paths.reshape(len(times), len(entries), len(particles)),
            "path_times",
            "entries",
            "path_particles",
        )
        report.add("path_times", times)
        report.add("path_particles", particles)
        grids = np.meshgrid(times, entries, particles, indexing="ij")
        names = ("time", "entry", "particle", "value")
        report.tables["paths"] = dict(zip(names, map(np.ravel, (*grids, paths)), strict=True))
    return report


def _columns(name: str, estimate: Estimate) -> Table:
    return {name: np.ravel(estimate.value), f"{name}_error": np.ravel(estimate.error)}


def _add_entries(report: Report, snapshot: Snapshot, entries: Any, wishes: Wishes) -> None:
    """Add the table of the chosen entries: mean, variance, quantiles and P(X > c)."""
    mean = Estimate(snapshot.mean[entries], snapshot.standard_error[entries])
    table = {"entry": entries, **_columns("mean", mean), "variance": snapshot.variance[entries]}
    report.tables["entries"] = table
    # The particles may have been removed to save space. Quantiles, a default, are then skipped.
    # Thresholds are an explicit request, so with them `variances` below raises an error.
    if not snapshot.has_particles and not len(wishes.thresholds):
        lost = "quantiles" + " and no modes" * snapshot._full
        report.notes.append(f"this snapshot no longer has its particles, so there are no {lost}")
        return
    table["variance_error"] = snapshot.variances(entries).error
    report.add("variance_error", table["variance_error"], "entries")
    if far := [f"{q:.12g}" for q in wishes.quantiles if beyond_sample(q, snapshot.size)]:
        report.notes.append(
            f"{snapshot.size} particles do not reach the quantiles {', '.join(far)}: their values "
            "are those of the outermost ones, with an infinite error. Use more particles"
        )
    table |= _add_distribution(report, "", "entries", snapshot, entries, wishes)


def _add_distribution(
    report: Report, prefix: str, axis: str, ensemble: Statistics, entries: Any, wishes: Wishes
) -> Table:
    """Add the entries' quantiles and exceedance probabilities, and return them as table columns.

    The datasets' names start with `prefix`, and `axis` names their axis of entries.
    """
    table: Table = {}
    for name, label, levels, statistic in (
        ("quantiles", "quantile_levels", wishes.quantiles, ensemble.quantiles),
        ("exceedance", "thresholds", wishes.thresholds, ensemble.exceedance),
    ):
        if len(levels):
            estimate = statistic(levels, entries)
            report.add(prefix + name, estimate, label, axis)
            report.add(label, np.array(levels))
            for level, *pair in zip(levels, *estimate, strict=True):
                table |= _columns(f"{name.removesuffix('s')}_{level:.12g}", Estimate(*pair))
    return table


def _add_entry_locations(report: Report, snapshot: Snapshot, entries: Indices) -> None:
    """Add the coordinates of the unknowns, and the component to which each entry belongs."""
    table, report.components = report.tables["entries"], snapshot.components
    if snapshot.coordinates is not None:
        places = snapshot.coordinates.reshape(snapshot.dimension, -1).T
        for name, values in zip(AXES, places, strict=False):
            report.add(name, values, UNKNOWN)
            report.add(f"entry_{name}", values[entries], "entries")
            table[name] = values[entries]
    if parts := snapshot.components:
        # Give the component's index, not its name, because scripts read this table as numeric.
        table["component"] = np.repeat(range(len(parts)), list(parts.values()))[entries]


def _add_observed(report: Report, run: Run, snapshot: Snapshot, wishes: Wishes) -> None:
    """Add the statistics of the outputs that the run recorded at every step (`observe`).

    These are the mean and the variance at each time, and the distributions of the particles'
    minimum, maximum and average over time.
    """
    observed = run._observed_until(snapshot.step)
    if observed is None:
        return
    names = report.output_names = observed.names
    report.add("observed_times", observed.times)
    series = {"time": np.repeat(observed.times, len(names)), "output": names * len(observed.times)}
    for name, estimate in (
        ("mean", Estimate(observed.mean, observed.standard_error)),
        ("variance", Estimate(observed.variance, observed.variance_error)),
    ):
        report.add(OF_OUTPUTS + name, estimate, "observed_times", OUTPUT)
        series |= _columns(name, estimate)
    report.tables["observed_series"] = series
    if not snapshot.has_particles:
        return
    parts = []
    for name in OVER_TIME:
        sample, prefix = over_time(snapshot, name), f"{OF_OUTPUTS}{name}_"
        variance = sample.variances()
        mean = Estimate(sample._mean, np.sqrt(variance.value / sample.size))
        report.add(f"{prefix}mean", mean, OUTPUT)
        report.add(f"{prefix}variance", variance, OUTPUT)
        labels = {"output": names, "over_time": [name] * len(names)}
        law = _add_distribution(report, prefix, OUTPUT, sample, None, wishes)
        parts.append(labels | _columns("mean", mean) | _columns("variance", variance) | law)
    report.tables["observed"] = {key: np.concatenate([p[key] for p in parts]) for key in parts[0]}


def _write_arrays(report: Report, file: h5py.File) -> None:
    file.attrs.update(report.attributes)
    for name, array in report.arrays.items():
        file[name] = array
    axes, parts = dict(report.axes), report.components
    write_output_names(file, report.output_names)
    if parts:
        axes["component"] = (
            UNKNOWN,
            *write_names(file, "component", list(parts), list(parts.values())),
        )
        chosen = np.array(list(parts))[report.tables["entries"]["component"]].tolist()
        axes["entry_component"] = ("entries", *write_names(file, "entry_component", chosen))
    name_axes(file, axes)
    add_coordinates(file, axes, UNKNOWN, [*AXES, "component"])
    add_coordinates(file, axes, "entries", [f"entry_{name}" for name in (*AXES, "component")])


def write_report(report: Report, folder: Path) -> list[Path]:
    """Write analysis.h5 and the CSV files into `folder`, and return their paths. Local."""
    folder.mkdir(parents=True, exist_ok=True)
    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        _write_arrays(report, file)
    files = {folder / "analysis.h5": image.getvalue()}
    files |= {folder / f"{name}.csv": _csv(table) for name, table in report.tables.items()}
    for path, content in files.items():
        layout.write_whole(path, content)
    # In the default folder, delete the tables that only an earlier analysis wrote, because they
    # would be mistaken for part of this report.
    if folder.name == layout.ANALYSIS:
        for name in set(layout.TABLES) - report.tables.keys():
            (folder / f"{name}.csv").unlink(missing_ok=True)
    return list(files)


def _csv(table: Table) -> bytes:
    def cell(value: Any) -> Any:
        # A spreadsheet would run text that starts with =, + and so on as a formula, so prefix a '.
        return f"'{value}" if isinstance(value, str) and value[:1] in "=+-@\t\r" else value

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(table)
    columns = (np.asarray(column).tolist() for column in table.values())
    writer.writerows(map(cell, row) for row in zip(*columns, strict=True))
    return text.getvalue().encode()
