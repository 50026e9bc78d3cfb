"""Read and write run.h5, the index of a run: its settings (the case), status and time series.

The file is replaced as a whole at each update, so it can be read while the run goes on. It has no
links to the snapshots, because the NetCDF library opens the target of every link, and fails if one
cannot be opened.

A snapshot is the file of one saved step. It holds the rows of the series since the snapshot before
it, and a record (JSON) with the case. The observed outputs are quantities that the user asked to
have evaluated at every step. The spread is the square root of the trace of the covariance.

Nothing here communicates between MPI processes.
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

# The first columns of the time series, in order, with the descriptions that the file stores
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
_FORMAT_1_COLUMNS = 5  # files of format 1 lack the last two columns of SERIES


def no_series() -> Array:
    return np.zeros((0, len(SERIES)))


def columns_of(series: Array) -> dict[str, Any]:
    """Return the columns of the time series that SERIES lists, by name."""
    return {
        name: column.astype(np.int64 if name in _INTEGERS else np.float64)
        for name, column in zip(SERIES, series.T[: len(SERIES)], strict=True)
    }


def observed_of(series: Array) -> dict[str, Array]:
    """Return each statistic of the observed outputs as a steps × outputs array.

    These statistics are the columns of the time series that follow the columns in SERIES.
    """
    parts = np.split(series[:, len(SERIES) :], len(AT_EACH_STEP), axis=1)
    return {name: part.copy() for name, part in zip(AT_EACH_STEP, parts, strict=True)}


def versions() -> dict[str, str]:
    found = {"dlra_mpi": VERSION, "python": platform.python_version()}
    found.update({name: metadata.version(name) for name in ("numpy", "scipy", "h5py", "mpi4py")})
    return found | {"hdf5": h5py.version.hdf5_version}


@dataclass
class Index:
    """The contents of run.h5."""

    case: dict[str, Any]
    fingerprint: dict[str, Any]  # hashes and random projections of the model, to detect changes
    status: str = "running"  # or finished, stopped, failed
    # A row for each step: the columns in SERIES, and then the statistics of the observed outputs
    series: Array = field(default_factory=no_series)
    summary: Summary = field(default_factory=lambda: Summary())
    versions: dict[str, str] = field(default_factory=dict)
    # Identifies the run, to tell its files from another run's. Earlier releases left it empty.
    origin: dict[str, str] = field(default_factory=dict)
    format_version: int = layout.FORMAT_VERSION  # the version of the file that was read
    # An array that begins with `series` and has spare rows after it; `extend` allocates it.
    _buffer: Array | None = field(default=None, repr=False, compare=False)

    def extend(self, rows: Array) -> None:
        """Append rows to the series, in place of any rows from their first step onwards.

        The buffer grows geometrically, so the average cost does not depend on the series' length.
        """
        series, buffer = self.series, self._buffer
        if not len(rows) or not len(series) or rows[0, 0] <= series[-1, 0]:
            self.series = continued(series, rows)
            return
        end = len(series) + len(rows)
        if buffer is None or series.base is not buffer or end > len(buffer):
            buffer = self._buffer = np.empty((end + end // 2, series.shape[1]))
            buffer[: len(series)] = series
        buffer[len(series) : end] = _padded(rows)
        self.series = buffer[:end]

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the buffer, so that a copy does not share it and a pickle does not hold it."""
        return vars(self) | {"_buffer": None}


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
            series=_padded(np.column_stack([file[name][()] for name in names])),
            versions=json.loads(file.attrs["versions"]),
            origin=json.loads(file.attrs.get("origin", "{}")),
            format_version=version,
            **texts,
        )

    return layout.read(folder / layout.RUN_FILE, parse)


def _padded(rows: Array) -> Array:
    """Pad rows of format 1, which measured no errors, with NaN in the error columns."""
    return np.hstack([rows, np.full((len(rows), max(0, len(SERIES) - rows.shape[1])), np.nan)])


def recovered_index(folder: Path) -> Index | None:
    """Read the index, and complete it from the snapshots if it is out of date, damaged or missing.

    Returns None if neither the index nor a snapshot can be read. Raises InputError if the folder
    holds files of two runs.
    """
    try:
        index = read_index(folder) if (folder / layout.RUN_FILE).exists() else None
    except DamagedError:
        index = None
    # The last step that the index covers
    known = -1 if index is None or not len(index.series) else index.series[-1, 0]
    foreign = []
    for step in layout.snapshot_steps(folder):
        # A snapshot that the index already covers may be unreadable for any reason, since it is
        # checked again when it is used. A newer snapshot is skipped only if it is damaged.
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
    """List the gaps in a series, each in the form "3 to 6".

    A gap arises if the only copy of those rows was in a snapshot that has been lost.
    """
    steps = np.r_[-1, series[:, 0]].astype(np.int64)
    gaps = ((steps[i] + 1, steps[i + 1] - 1) for i in np.flatnonzero(np.diff(steps) > 1))
    return [f"{first}" if first == last else f"{first} to {last}" for first, last in gaps]


def _index_of(record: dict[str, Any]) -> Index:
    """Build an index with an empty series from the record of a snapshot."""
    later = {name: record.get(name, {}) for name in ("versions", "origin")}
    return Index(record["case"], record["fingerprint"], **later)


def continued(series: Array, rows: Array) -> Array:
    """Return the series with `rows` appended, replacing any rows from their first step on."""
    if not len(rows):
        return series
    earlier = series[series[:, 0] < rows[0, 0]]
    return np.vstack([earlier, _padded(rows)]) if len(earlier) else _padded(rows)
