"""Write a snapshot as an HDF5 file, and read it back with its checksums verified.

A snapshot holds the ensemble as X, with a column for each particle, or in low rank as the factors
of X = offset + UᵀY. A shard is one process's columns of a distributed array. The record is a JSON
attribute with the settings (the case) and all else that a resume needs. A shadow is a particle that
is also integrated in full order, to measure the error. The setting `keep_particles` removes the
data of single particles from older snapshots.

A function marked local sends no MPI message; a collective one must be called by all processes.
`team.decide` runs a function on the root process (process 0) and shares its result or its error.
`team.each` runs a function on every process, and raises on all if it fails on one.

The k rows of U (k×d) are the basis, and Y (k×M) has a column of coordinates for each particle.
"""

import io
import json
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import h5py
import numpy as np

from ..base.arrays import Array, length, tiles
from ..base.errors import InputError
from ..base.parallel.team import Team
from ..base.state.stepper_memory import PARTICLE
from ..integrators.observing import OVER_TIME
from ..models.coordinates import AXES
from . import layout
from .axes import (
    OUTPUT,
    UNKNOWN,
    Axes,
    add_coordinates,
    copy_plain,
    name_axes,
    write_names,
    write_output_names,
)
from .layout import DamagedError
from .transfer import Shard, allocate, checksum, reserve, write_shards

T = TypeVar("T")
# The most float64 values (32 MiB) read at once to verify the particles; it bounds the memory.
_NUMBERS_PER_READ = 1 << 22
OF_OUTPUTS = "observed_"  # the prefix of the datasets for the observed outputs
# The HDF5 group for what a multistep method keeps from the previous step. `keep_particles` removes
# this group too.
MEMORY = "past/"
PARAMETERS = "parameters"
_BASIS = "basis"
# The datasets that `keep_particles` removes, with the names of their axes
OF_PARTICLES = {
    "Y": (_BASIS, PARTICLE),
    "X": (UNKNOWN, PARTICLE),
    PARAMETERS: ("parameter", PARTICLE),
    "shadows": ("shadow", UNKNOWN),
    "half_steps": ("halved_shadow", UNKNOWN),
    **{OF_OUTPUTS + name: (OUTPUT, PARTICLE) for name in OVER_TIME},
}
# The datasets that `keep_particles` leaves, with the names of their axes
_ALWAYS_KEPT = {
    **dict.fromkeys(
        ("mean", "variance", "offset", "scale", "checkpoint/offset", *AXES), (UNKNOWN,)
    ),
    **dict.fromkeys(("U", "checkpoint/U"), (_BASIS, UNKNOWN)),
    "cells": ("cell", "corner"),
    "checkpoint/Y_mean": (_BASIS,),
    "checkpoint/Y_root": (_BASIS, "root"),
    "checkpoint/members": ("shadow",),
    "checkpoint/series": ("step", "column"),
}


@dataclass(frozen=True)
class Contents:
    """The data to be written to one snapshot."""

    step: int
    time: float
    shards: list[Shard]
    arrays: dict[str, Array]  # small arrays, which the root process holds in full and writes
    record: dict[str, Any]  # what else a resume needs, as JSON
    axes: Axes = field(default_factory=dict)  # the axis names of the datasets in the group MEMORY

    @property
    def size(self) -> int:
        """The bytes of all the arrays, counting the shards of every process."""
        shared = sum(len(shard.local) * shard.width for shard in self.shards)
        return 8 * (shared + sum(array.size for array in self.arrays.values()))


def write_snapshot(
    team: Team,
    path: Path,
    contents: Contents,
    publish: Callable[[Path, Path], None] = layout.publish,
) -> None:
    """Write one file from all processes, under a temporary name until it is complete. Collective.

    `publish` moves the complete file from its temporary path to `path`.
    """
    shards = contents.shards
    parts = team.collect([checksum(s.local, team.share(s.width).start) for s in shards])
    sums = {s.name: sum(part[i] for part in parts) % 2**64 for i, s in enumerate(shards)}
    partial = team.decide(layout.partial_path, path)
    try:
        offsets = team.decide(_create, partial, contents, sums)
        write_shards(team, partial, shards, offsets)
        team.decide(publish, partial, path)
    except BaseException:
        with suppress(OSError):  # every process tries, as it may be the only one that failed
            partial.unlink()
        raise


def _create(path: Path, contents: Contents, sums: dict[str, int]) -> dict[str, int]:
    """Create the file with all but the shards' data, and return the byte offsets for that data.

    `sums` holds the checksum of each distributed dataset. Local.
    """
    record = json.dumps(contents.record)
    # HDF5 does not recover from a full disk, so reserve the space first, with 64 KiB for metadata.
    reserve(path, contents.size + len(record) + (1 << 16))
    with h5py.File(path, "w", locking=False) as file:
        file.attrs.update(
            format_version=layout.FORMAT_VERSION,
            time=contents.time,
            step=contents.step,
            record=record,
            record_checksum=_record_checksum(contents.step, contents.time, record),
        )
        for name, array in contents.arrays.items():
            file.create_dataset(name, data=array).attrs["checksum"] = np.uint64(checksum(array))
        offsets = {}
        for shard in contents.shards:
            dataset = allocate(file, shard)
            dataset.attrs["checksum"] = np.uint64(sums[shard.name])
            offsets[shard.name] = dataset.id.get_offset()
        if "case" in contents.record:  # the test file of `dlra doctor` has no case
            _label(file, contents.record["case"], contents.axes)
    reserve(path, path.stat().st_size)  # opening with "w" truncated the first reservation away
    return offsets


def _label(file: h5py.File, case: dict[str, Any], more: Axes) -> None:
    """Add the time and the names of axes, components and outputs, for other programs to read.

    This package takes the same facts from the record. `more` gives the axes of further datasets.
    """
    axes: dict[str, tuple[str, ...]] = {**OF_PARTICLES, **more, **_ALWAYS_KEPT}
    file["time"] = file.attrs["time"]
    if components := case["model"].get("components"):
        letters = write_names(file, "component", list(components), list(components.values()))
        axes["component"] = (UNKNOWN, *letters)
    if OF_OUTPUTS + OVER_TIME[0] in file:
        write_output_names(file, case["output"]["observe"])
    name_axes(file, axes)
    add_coordinates(file, axes, UNKNOWN, [*AXES, "component", "time"])


def _record_checksum(step: int, time: float, record: str) -> int:
    return zlib.crc32(f"{int(step)} {float(time).hex()} {record}".encode())


def drop_particles(path: Path) -> None:
    """Replace a snapshot by a copy without the data of single particles. Local."""

    def thinned(old: h5py.File) -> bytes | None:
        if "Y" not in old and "X" not in old:
            return None
        image = io.BytesIO()
        with h5py.File(image, "w") as new:
            new.attrs.update(old.attrs)
            for name in (name for name in _ALWAYS_KEPT if name in old):
                copy_plain(old[name], new)
            _label(new, json.loads(old.attrs["record"])["case"], {})
        return image.getvalue()

    if content := layout.read(path, thinned):
        layout.write_whole(path, content)


def no_particles(path: Path) -> InputError:
    """Return the error for an attempt to read particles that `keep_particles` has removed."""
    return InputError(
        f"{path} no longer has its particles (output.keep_particles): use a later snapshot"
    )


class StoredSnapshot:
    """A snapshot on disk. The file is open only during a call.

    Methods do not communicate between MPI processes unless they are marked as collective.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        layout.read(path, self._describe)
        self.full_order = "U" not in self.shapes
        self.particles_name = "X" if self.full_order else "Y"
        self.has_particles = self.particles_name in self.shapes
        self.parameter_count: int = self.record.get("parameters", 0)

    def _describe(self, file: h5py.File) -> None:
        """Read and verify the file's attributes, and note which datasets it has."""
        self.step, self.time = int(file.attrs["step"]), float(file.attrs["time"])
        record, self._stamp = file.attrs["record"], int(file.attrs["record_checksum"])
        if _record_checksum(self.step, self.time, record) != self._stamp:
            raise self._damaged("its attributes")
        self.record: dict[str, Any] = json.loads(record)
        self.shapes = {name: file[name].shape for name in ("U", "Y", "X") if name in file}
        self.has_scale = "scale" in file
        self.parameter_checksum = file[PARAMETERS].attrs["checksum"] if PARAMETERS in file else None
        self.has_cells = "cells" in file
        self.space_axes = [name for name in AXES if name in file]

    def _damaged(self, what: str) -> DamagedError:
        return DamagedError(f"{self.path} is damaged (the checksum of {what} does not match)")

    def _read(self, name: str, action: Callable[[h5py.Dataset], T]) -> T:
        """Open the file, and return `action` applied to the dataset `name`.

        Raises InputError if another snapshot has replaced the file since this object was made, or
        if the dataset was removed with the particles.
        """

        def checked(file: h5py.File) -> T:
            if file.attrs["record_checksum"] != self._stamp:
                raise InputError(
                    f"{self.path} has been replaced since it was opened: open the run again"
                )
            is_removable = name in OF_PARTICLES or name.startswith(MEMORY)
            if is_removable and self.particles_name not in file:
                raise no_particles(self.path)
            return action(file[name])

        return layout.read(self.path, checked)

    def array(self, name: str) -> Array:
        """Read a whole dataset, and verify its checksum."""

        def verified(dataset: h5py.Dataset) -> Array:
            array: Array = dataset[()]
            if checksum(array) != dataset.attrs["checksum"]:
                raise self._damaged(name)
            return array

        return self._read(name, verified)

    def scale(self) -> Array | None:
        return self.array("scale") if self.has_scale else None

    def rows(self, team: Team, name: str, span: slice) -> Array:
        """Read the rows `span` of a dataset, and verify its checksum. Collective.

        The spans of the processes must together cover each row exactly once.
        """
        rows: Array = team.each(lambda: self._read(name, lambda dataset: dataset[span]))
        team.decide(self._compare, name, sum(team.collect(checksum(rows, 0, span.start))))
        return rows

    def columns(self, team: Team, name: str) -> Array:
        """Read this process's columns of a dataset, and verify its checksum. Collective."""

        def read(dataset: h5py.Dataset) -> tuple[Array, int]:
            mine = team.share(dataset.shape[1])
            return dataset[:, mine], mine.start

        columns, first = team.each(self._read, name, read)
        team.decide(self._compare, name, sum(team.collect(checksum(columns, first))))
        return columns

    def _compare(self, name: str, total: int) -> None:
        """Raise DamagedError unless `total`, a sum of partial checksums, is the stored checksum."""
        if total % 2**64 != self._read(name, lambda dataset: dataset.attrs["checksum"]):
            raise self._damaged(name)

    def block(self, rows: Any, columns: Any) -> Array:
        """Read a part of Y, or of X in full order, without testing the checksum (see `verify`)."""

        def part(dataset: h5py.Dataset) -> Array:
            if isinstance(rows, slice) or isinstance(columns, slice):
                return dataset[rows, columns]
            # h5py accepts a list of indices on one axis only.
            return np.array([dataset[row, columns] for row in rows])

        return self._read(self.particles_name, part)

    def parameters(self, span: slice) -> Array:
        """Read the parameters of some particles, without testing the checksum (see `columns`)."""
        return self._read(PARAMETERS, lambda dataset: dataset[:, span])

    def _read_blocks(self, team: Team) -> Iterator[tuple[slice, slice, Array]]:
        """Yield this process's part of Y or X in blocks, as (rows, local columns, values)."""
        height, width = self.shapes[self.particles_name]
        mine = team.share(width)
        for rows in tiles(height, max(1, _NUMBERS_PER_READ // max(1, length(mine)))):
            for part in tiles(length(mine), _NUMBERS_PER_READ):
                columns = slice(mine.start + part.start, mine.start + part.stop)
                yield rows, part, self.block(rows, columns)

    def verify(self, team: Team, into: Array | None = None) -> None:
        """Verify the checksum of Y, or of X in full order. Collective.

        If `into` is given, this process's columns are copied into it as they are read.
        """
        name = self.particles_name
        first = team.share(self.shapes[name][1]).start

        def read() -> int:
            total = 0
            for rows, part, block in self._read_blocks(team):
                total += checksum(block, first + part.start, rows.start)
                if into is not None:
                    into[rows, part] = block
            return total

        team.decide(self._compare, name, sum(team.collect(team.each(read))))
