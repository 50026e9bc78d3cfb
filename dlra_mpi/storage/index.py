"""run.h5: the case, status and time series of a run. All local.

It is replaced whole each time, so it can be read while the run goes on. It has no links to the
snapshots: the NetCDF library opens the target of every link, and fails if one cannot be opened.
"""

import io
import json
import platform
from contextlib import suppress
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError, some_of
from ..base.summary import Summary
from ..integrators.observing import AT_EACH_STEP
from ..version import VERSION
from . import layout
from .axes import OUTPUT, name_axes, write_output_names
from .identity import is_same_run
from .layout import DamagedError
from .snapshot import OF_OUTPUTS, StoredSnapshot

SERIES = {
    "step": "steps taken",
    "time": "model time",
    "rank": "rank in use",
    "discarded": "share of variance discarded so far",
    "total_variance": "trace of the covariance",
    "error": "measured error of the low rank, over the spread",
    "step_error": "measured error of the time step, over the spread",
}
_INTEGERS = ("step", "rank")
_FORMAT_1_COLUMNS = 5


def no_series() -> Array:
    return np.zeros((0, len(SERIES)))


def columns_of(series: Array) -> dict[str, Any]:
    return {
        name: column.astype(np.int64 if name in _INTEGERS else np.float64)
        for name, column in zip(SERIES, series.T[: len(SERIES)], strict=True)
    }


def observed_of(series: Array) -> dict[str, Array]:
    """The columns after those, as steps × outputs for each statistic."""
    parts = np.split(series[:, len(SERIES) :], len(AT_EACH_STEP), axis=1)
    return {name: part.copy() for name, part in zip(AT_EACH_STEP, parts, strict=True)}


def versions() -> dict[str, str]:
    found = {"dlra_mpi": VERSION, "python": platform.python_version()}
    found.update({name: metadata.version(name) for name in ("numpy", "scipy", "h5py", "mpi4py")})
    return found | {"hdf5": h5py.version.hdf5_version}


@dataclass
class Index:
    case: dict[str, Any]
    fingerprint: dict[str, Any]
    status: str = "running"  # or finished, stopped, failed
    series: Array = field(default_factory=no_series)  # for each step SERIES, and what is observed
    summary: Summary = field(default_factory=lambda: Summary())
    versions: dict[str, str] = field(default_factory=dict)
    origin: dict[str, str] = field(default_factory=dict)  # empty for runs of earlier releases
    format_version: int = layout.FORMAT_VERSION  # as it was read
    # `series` and spare rows after it, once `extend` has made them
    _room: Array | None = field(default=None, repr=False, compare=False)

    def extend(self, rows: Array) -> None:
        """As `continued`, at a cost that on average does not grow with the series."""
        series, room = self.series, self._room
        if not len(rows) or not len(series) or rows[0, 0] <= series[-1, 0]:
            self.series = continued(series, rows)
            return
        end = len(series) + len(rows)
        if room is None or series.base is not room or end > len(room):
            room = self._room = np.empty((end + end // 2, series.shape[1]))
            room[: len(series)] = series
        room[len(series) : end] = _widened(rows)
        self.series = room[:end]

    def __getstate__(self) -> dict[str, Any]:
        """A copy does not share the spare rows, and a pickle does not hold them."""
        return vars(self) | {"_room": None}


def write_index(folder: Path, index: Index) -> None:
    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        file.attrs.update(format_version=layout.FORMAT_VERSION, creator=f"dlra_mpi {VERSION}")
        file.attrs["status"] = index.status
        for name in ("case", "fingerprint", "summary", "versions", "origin"):
            file.attrs[name] = json.dumps(getattr(index, name))
        for name, column in columns_of(index.series).items():
            file.create_dataset(name, data=column).attrs["long_name"] = SERIES[name]
        axes: dict[str, tuple[str, ...]] = dict.fromkeys(SERIES, ("time",))
        if index.series.shape[1] > len(SERIES):
            write_output_names(file, index.case["output"]["observe"])
            for name, values in observed_of(index.series).items():
                file[OF_OUTPUTS + name], axes[OF_OUTPUTS + name] = values, ("time", OUTPUT)
        name_axes(file, axes)
    layout.write_whole(folder / layout.RUN_FILE, image.getvalue())


def read_index(folder: Path) -> Index:
    def parse(file: h5py.File) -> Index:
        texts = {name: json.loads(file.attrs[name]) for name in ("case", "fingerprint", "summary")}
        version = int(file.attrs["format_version"])
        names = list(SERIES)[: _FORMAT_1_COLUMNS if version == 1 else None]
        names += [OF_OUTPUTS + name for name in AT_EACH_STEP if OF_OUTPUTS + name in file]
        return Index(
            status=file.attrs["status"],
            series=_widened(np.column_stack([file[name][()] for name in names])),
            versions=json.loads(file.attrs["versions"]),
            origin=json.loads(file.attrs.get("origin", "{}")),
            format_version=version,
            **texts,
        )

    return layout.read(folder / layout.RUN_FILE, parse)


def _widened(rows: Array) -> Array:
    """Format 1 measured no errors."""
    return np.hstack([rows, np.full((len(rows), max(0, len(SERIES) - rows.shape[1])), np.nan)])


def recovered_index(folder: Path) -> Index | None:
    """The index, completed from the snapshots if it is behind them, damaged or missing.

    Refuses a folder that holds files of two runs.
    """
    try:
        index = read_index(folder) if (folder / layout.RUN_FILE).exists() else None
    except DamagedError:
        index = None
    known = -1 if index is None or not len(index.series) else index.series[-1, 0]
    foreign = []
    for step in layout.snapshot_steps(folder):
        # One that the index knows is checked again when it is read, and may be out of reach now.
        with suppress(InputError if step <= known else DamagedError):
            stored = StoredSnapshot(layout.snapshot_path(folder, step))
            index = index or _index_of(stored.record)
            if not is_same_run(index.origin, index.case, stored.record):
                foreign.append(stored.path.name)
            elif step > known:
                index.extend(stored.array("checkpoint/series"))
                index.summary = stored.record["summary"]
    if foreign:
        raise InputError(
            f"{folder} holds snapshots of two runs, as after two jobs wrote it at once. Move those "
            f"of the other run out of {folder / layout.SNAPSHOTS}: {some_of(foreign, 5)}"
        )
    return index


def missing_steps(series: Array) -> list[str]:
    """The gaps in a series, as "3 to 6". Their rows were only in snapshots that are lost."""
    steps = np.r_[-1, series[:, 0]].astype(np.int64)
    gaps = ((steps[i] + 1, steps[i + 1] - 1) for i in np.flatnonzero(np.diff(steps) > 1))
    return [f"{first}" if first == last else f"{first} to {last}" for first, last in gaps]


def _index_of(record: dict[str, Any]) -> Index:
    later = {name: record.get(name, {}) for name in ("versions", "origin")}
    return Index(record["case"], record["fingerprint"], **later)


def continued(series: Array, rows: Array) -> Array:
    """The series up to the last of these rows, which take the place of any that they repeat."""
    if not len(rows):
        return series
    earlier = series[series[:, 0] < rows[0, 0]]
    return np.vstack([earlier, _widened(rows)]) if len(earlier) else _widened(rows)
