"""`dlra analyze`: gather the statistics of a snapshot, and write them as HDF5 and CSV."""

import csv
import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..base import checks
from ..base.arrays import Array, Matrix
from ..storage import layout
from .run import Run
from .snapshot import Estimate, Snapshot, beyond_sample

# Statistics of single entries cost d·M. Beyond this, a spread of entries stands in for all.
_ALL_ENTRIES = 2e9
_SOME_ENTRIES = 256
Table = dict[str, Any]  # column name → values


@dataclass(frozen=True)
class Wishes:
    entries: Sequence[int] | None = None
    modes: int = 10
    quantiles: Sequence[float] = (0.05, 0.5, 0.95)
    thresholds: Sequence[float] = ()
    covariance: Sequence[int] = ()
    outputs: Matrix = None
    function: tuple[str, Callable[[Array], Any]] | None = None
    paths: Sequence[int] = ()


@dataclass
class Report:
    attributes: dict[str, Any]
    arrays: dict[str, Any] = field(default_factory=dict)  # the datasets of analysis.h5
    tables: dict[str, Table] = field(default_factory=dict)  # the CSV files
    notes: list[str] = field(default_factory=list)

    def add(self, name: str, estimate: Estimate) -> None:
        self.arrays[name], self.arrays[f"{name}_error"] = estimate


def analyze(run: Run, snapshot: Snapshot, wishes: Wishes) -> Report:
    """Collective."""
    report = Report({"time": snapshot.time, "step": snapshot.step, "particles": snapshot.size})
    d = snapshot.dimension
    entries = checks.indices("entries", wishes.entries, d)
    if wishes.entries is None and d > _SOME_ENTRIES and d * snapshot.size > _ALL_ENTRIES:
        entries = np.linspace(0, d - 1, _SOME_ENTRIES).astype(np.int64)
        report.notes.append(
            f"statistics of single entries are for {_SOME_ENTRIES} of the {d}, evenly spaced; "
            "choose others with --entries. analysis.h5 has the mean and variance of all"
        )
    report.add("mean", Estimate(snapshot.mean, snapshot.standard_error))
    report.arrays.update(variance=snapshot.variance, entries=entries)
    report.tables["series"] = run.series
    _add_entries(report, snapshot, entries, wishes)

    values, modes = snapshot.modes(wishes.modes if snapshot._full else None)
    report.arrays.update(spectrum=values, modes=modes[:, : wishes.modes])
    share = values / (snapshot.variance.sum() or 1.0)
    report.tables["spectrum"] = {"mode": range(len(values)), "eigenvalue": values, "share": share}

    if len(wishes.covariance):
        chosen = checks.indices("covariance", wishes.covariance, d)
        covariance = snapshot.covariance(chosen)
        report.add("covariance", covariance)
        report.arrays["covariance_entries"] = chosen
        report.tables["covariance"] = {
            "row": np.repeat(chosen, len(chosen)),
            "column": np.tile(chosen, len(chosen)),
            **_columns("covariance", covariance),
        }
    if wishes.outputs is not None:
        mean, covariance = snapshot.outputs(wishes.outputs)
        report.add("outputs_mean", mean)
        report.add("outputs_covariance", covariance)
        variance = Estimate(*map(np.diag, covariance))
        numbered = {"output": range(len(mean.value))}
        report.tables["outputs"] = (
            numbered | _columns("mean", mean) | _columns("variance", variance)
        )
    if wishes.function is not None:
        name, function = wishes.function
        estimate = snapshot.expectation(function)
        report.add("function", estimate)
        report.attributes["function"] = name
        count = np.size(estimate.value)
        labels = {"function": [name] * count, "component": range(count)}
        report.tables["function"] = labels | _columns("mean", estimate)
    if len(wishes.paths):
        particles = checks.indices("paths", wishes.paths, snapshot.size)
        times, paths = run.paths(particles, entries)
        report.arrays.update(paths=paths, path_times=times, path_particles=particles)
        grids = np.meshgrid(times, entries, particles, indexing="ij")
        names = ("time", "entry", "particle", "value")
        report.tables["paths"] = dict(zip(names, map(np.ravel, (*grids, paths)), strict=True))
    return report


def _columns(name: str, estimate: Estimate) -> Table:
    return {name: np.ravel(estimate.value), f"{name}_error": np.ravel(estimate.error)}


def _add_entries(report: Report, snapshot: Snapshot, entries: Any, wishes: Wishes) -> None:
    mean = Estimate(snapshot.mean[entries], snapshot.standard_error[entries])
    table = {"entry": entries, **_columns("mean", mean), "variance": snapshot.variance[entries]}
    report.tables["entries"] = table
    if not snapshot.has_particles and not len(wishes.thresholds):
        report.notes.append("this snapshot no longer has its particles, so there are no quantiles")
        return
    table["variance_error"] = report.arrays["variance_error"] = snapshot.variances(entries).error
    if far := [f"{q:.12g}" for q in wishes.quantiles if beyond_sample(q, snapshot.size)]:
        report.notes.append(
            f"{snapshot.size} particles do not reach the quantiles {', '.join(far)}: their values "
            "are those of the outermost ones, with an infinite error. Use more particles"
        )
    for name, label, levels, statistic in (
        ("quantiles", "quantile_levels", wishes.quantiles, snapshot.quantiles),
        ("exceedance", "thresholds", wishes.thresholds, snapshot.exceedance),
    ):
        if len(levels):
            estimate = statistic(levels, entries)
            report.add(name, estimate)
            report.arrays[label] = np.array(levels)
            for level, *pair in zip(levels, *estimate, strict=True):
                table |= _columns(f"{name.removesuffix('s')}_{level:.12g}", Estimate(*pair))


def write_report(report: Report, folder: Path) -> list[Path]:
    """Local."""
    folder.mkdir(parents=True, exist_ok=True)
    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        file.attrs.update(report.attributes)
        for name, array in report.arrays.items():
            file[name] = array
    files = {folder / "analysis.h5": image.getvalue()}
    files |= {folder / f"{name}.csv": _csv(table) for name, table in report.tables.items()}
    for path, content in files.items():
        layout.write_whole(path, content)
    if folder.name == layout.ANALYSIS:  # a table from an earlier call would pass for this one's
        for name in set(layout.TABLES) - report.tables.keys():
            (folder / f"{name}.csv").unlink(missing_ok=True)
    return list(files)


def _csv(table: Table) -> bytes:
    def cell(value: Any) -> Any:
        # A spreadsheet would run such text as a formula.
        return f"'{value}" if isinstance(value, str) and value[:1] in "=+-@\t\r" else value

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(table)
    columns = (np.asarray(column).tolist() for column in table.values())
    writer.writerows(map(cell, row) for row in zip(*columns, strict=True))
    return text.getvalue().encode()
