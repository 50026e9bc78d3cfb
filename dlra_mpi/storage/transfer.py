"""Arrays whose columns are shared out: write them into one HDF5 file, and checksum them."""

import ctypes
import errno
import os
import shutil
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from h5py import h5d, h5p, h5s

from ..base.arrays import Array, length, tiles
from ..base.parallel import team as messages
from ..base.parallel.team import Team
from .writers import Writer, open_writer, write_through_signals

# Numbers. Shorter writes from many nodes fight over the stripes of a parallel file system.
_LONG_WRITE = 1 << 17
Piece = tuple[tuple[int, int], Array]  # a corner in the dataset, and the block that starts there


@dataclass(frozen=True)
class Shard:
    """This process's columns of a dataset that is `width` columns wide."""

    name: str
    local: Array
    width: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.local), self.width

    def rounds(self, team: Team) -> Iterator[list[Piece]]:
        """This process's pieces of each round, each in one stretch of the file. Collective.

        Where its part of a row is short, the processes trade parts for whole rows.
        """
        size = max(1, messages.PIECE // 4)
        mine, widest = team.share(self.width), -(-self.width // team.size)
        if widest < _LONG_WRITE and self.width <= messages.PIECE:
            for rows in tiles(len(self.local), team.size * max(1, size // self.width)):
                whole = team.to_vectors(self.local[rows], self.width)
                yield [((rows.start + team.share(length(rows)).start, 0), whole)]
            return
        for rows in tiles(len(self.local), max(1, size // widest)):
            yield [
                ((row, mine.start + columns.start), self.local[row : row + 1, columns])
                for row in range(rows.start, rows.stop)
                for columns in tiles(length(mine), size)
            ]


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
    if group := shard.name.rpartition("/")[0]:
        file.require_group(group)
    space = h5s.create_simple(shard.shape)
    h5d.create(file.id, shard.name.encode(), h5py.h5t.IEEE_F64LE, space, plist).close()
    return file[shard.name]


def reserve(path: Path, size: int) -> None:
    """Claim the disk space, so that a full disk shows here and not inside HDF5.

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


def write_shards(team: Team, path: Path, shards: list[Shard], offsets: dict[str, int]) -> None:
    """Fill the allocated datasets, which start at these byte offsets. Collective."""
    writer = open_writer(team, path)
    try:
        for shard in shards:
            for pieces in shard.rounds(team):
                team.each(_write, writer, shard, offsets[shard.name], pieces)
    except OSError:  # only `each` raises it, so all processes are here
        with suppress(OSError):
            writer.close()
        raise
    writer.close()


def _write(writer: Writer, shard: Shard, offset: int, pieces: list[Piece]) -> None:
    try:
        for (row, column), block in pieces:
            if block.size:
                start = offset + 8 * (row * shard.width + column)
                data = np.ascontiguousarray(block, dtype="<f8")
                write_through_signals(writer, shard.name, (row, column), data, start)
    except MemoryError:
        raise OSError(errno.ENOMEM, os.strerror(errno.ENOMEM)) from None
