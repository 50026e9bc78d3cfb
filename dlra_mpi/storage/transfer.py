"""Arrays whose columns are shared out: write them into one HDF5 file, and checksum them."""

import ctypes
import errno
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from h5py import h5d, h5p, h5s

from ..base import team as messages
from ..base.arrays import Array, length, share, tiles
from ..base.team import Team


@dataclass(frozen=True)
class Shard:
    """This process's columns of a dataset that is `width` columns wide."""

    name: str
    local: Array
    width: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.local), self.width

    def pieces(self, team: Team) -> Iterator[tuple[tuple[int, int], Array]]:
        """(corner in the dataset, contiguous block). Every process gets as many, empty or not."""
        mine, widest = team.share(self.width), -(-self.width // team.size)
        rounds = -(-widest // messages.PIECE)
        for rows in tiles(len(self.local), max(1, messages.PIECE // widest)):
            for turn in range(rounds):
                columns = share(length(mine), rounds, turn)
                block = np.ascontiguousarray(self.local[rows, columns], dtype="<f8")
                yield (rows.start, mine.start + columns.start), block


def checksum(block: Array, first_column: int = 0, first_row: int = 0) -> int:
    """Σ mix(bits) · weight(row) · weight(column) mod 2⁶⁴. The sums of any tiles add up to it."""
    block = np.atleast_2d(block)

    def weights(first: int, count: int, factor: int) -> Any:
        odd = 2 * np.arange(first, first + count, dtype=np.uint64) + np.uint64(1)
        return odd * (odd + np.uint64(factor))  # odd again, so no change of one entry cancels

    across = weights(first_column, block.shape[1], 0x9E3779B97F4A7C16)
    down = weights(first_row, len(block), 0xC2B2AE3D27D4EB4E)
    total = 0
    for rows in tiles(len(block), max(1, (1 << 17) // max(1, block.shape[1]))):
        bits = np.ascontiguousarray(block[rows], dtype="<f8").view("<u8")
        total += int(((bits ^ (bits >> np.uint64(32))) @ across) @ down[rows])
    return total % 2**64


def allocate(file: h5py.File, shard: Shard) -> h5py.Dataset:
    """A contiguous dataset with its place in the file fixed and nothing written."""
    plist = h5p.create(h5p.DATASET_CREATE)
    plist.set_alloc_time(h5d.ALLOC_TIME_EARLY)
    plist.set_fill_time(h5d.FILL_TIME_NEVER)
    plist.set_obj_track_times(False)
    space = h5s.create_simple(shard.shape)
    h5d.create(file.id, shard.name.encode(), h5py.h5t.IEEE_F64LE, space, plist).close()
    return file[shard.name]


def reserve(path: Path, size: int) -> None:
    """Claim the disk space, so that a full disk shows here and not inside a collective write.

    os.posix_fallocate would fall back to writing every block, from this one process.
    """
    claim = getattr(ctypes.CDLL(None, use_errno=True), "fallocate", None)
    with open(path, "ab") as file:
        if claim is not None:
            if claim(file.fileno(), 0, ctypes.c_int64(0), ctypes.c_int64(size)) == 0:
                return
            if (code := ctypes.get_errno()) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise OSError(code, os.strerror(code))
    if shutil.disk_usage(path.parent).free < size:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def driver_name(team: Team) -> str:
    if team.size == 1:
        return "serial"
    return "mpio" if h5py.get_config().mpi else "MPI-IO"


def write_shards(team: Team, path: Path, shards: list[Shard], offsets: dict[str, int]) -> None:
    """Fill the allocated datasets, which start at these byte offsets. Collective."""
    driver = driver_name(team)
    if driver == "serial":
        _write_alone(team, path, shards, offsets)
    elif driver == "mpio":
        _write_with_hdf5(team, path, shards)
    else:
        _write_with_mpi(team, path, shards, offsets)


def _write_alone(team: Team, path: Path, shards: list[Shard], offsets: dict[str, int]) -> None:
    with open(path, "r+b") as file:
        for shard in shards:
            for (row, column), block in shard.pieces(team):
                file.seek(offsets[shard.name] + 8 * (row * shard.width + column))
                file.write(block.data)


@contextmanager
def _as_os_error() -> Iterator[None]:
    from mpi4py import MPI

    try:
        yield
    except MPI.Exception as error:
        raise OSError(errno.EIO, " ".join(error.Get_error_string().split())) from None


def _write_with_mpi(team: Team, path: Path, shards: list[Shard], offsets: dict[str, int]) -> None:
    from mpi4py import MPI

    def write(shard: Shard, corner: tuple[int, int], block: Array) -> None:
        view, status = MPI.DOUBLE, MPI.Status()
        if block.size:
            view = MPI.DOUBLE.Create_vector(len(block), block.shape[1], shard.width).Commit()
        start = offsets[shard.name] + 8 * (corner[0] * shard.width + corner[1])
        with _as_os_error():
            file.Set_view(start, MPI.DOUBLE, view)
            file.Write_all(block, status)
        if block.size:
            view.Free()
            if status.Get_count(MPI.DOUBLE) != block.size:
                raise OSError(errno.EIO, "MPI-IO wrote only a part")

    # MPICH reads what comes before a colon in a name as the kind of file system.
    prefix = "ufs:" if ":" in str(path) and "Open MPI" not in MPI.Get_library_version() else ""
    with _as_os_error():
        file = MPI.File.Open(team.comm, prefix + str(path), MPI.MODE_RDWR)
    try:
        for shard in shards:
            for corner, block in shard.pieces(team):
                team.each(write, shard, corner, block)
        with _as_os_error():
            file.Sync()
    finally:
        file.Close()  # all are here: `each` raises on every process or on none


def _write_with_hdf5(team: Team, path: Path, shards: list[Shard]) -> None:
    transfer = h5p.create(h5p.DATASET_XFER)
    transfer.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)
    with h5py.File(path, "r+", driver="mpio", comm=team.comm) as file:
        for shard in shards:
            dataset = file[shard.name].id
            for corner, block in shard.pieces(team):
                # h5py's own slicing skips the collective call on a process with nothing to write.
                target = dataset.get_space()
                source = h5s.create_simple(block.shape if block.size else (1, 1))
                if block.size:
                    target.select_hyperslab(corner, block.shape)
                else:
                    target.select_none()
                    source.select_none()
                data = block if block.size else np.zeros((1, 1))
                team.each(dataset.write, source, target, data, None, transfer)
        file.flush()
