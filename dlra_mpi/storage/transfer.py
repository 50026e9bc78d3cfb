"""Write arrays whose columns are divided among the MPI processes into one HDF5 file.

A shard is one process's columns of such an array. The datasets are contiguous float64 in row-major
order, and are allocated beforehand, so every process can compute the byte offsets of its own data.
The module also computes the checksums of the arrays.

A function marked local sends no MPI message; a collective one must be called by all processes.
"""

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

# The shortest part of a row, in float64 values (1 MiB), that a process writes directly. Shorter
# writes from many nodes contend for the stripes of a parallel file system.
_MIN_WRITE_LENGTH = 1 << 17
# A block to write: the (row, column) of its first entry in the dataset, and its values.
PlacedBlock = tuple[tuple[int, int], Array]


@dataclass(frozen=True)
class Shard:
    """This process's columns of a dataset that is `width` columns wide."""

    name: str
    local: Array
    width: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.local), self.width

    def rounds(self, team: Team) -> Iterator[list[PlacedBlock]]:
        """Yield, round by round, the blocks that this process is to write. Collective.

        All processes have the same number of rounds, each of bounded size, and every block is
        contiguous in the file. If a process's part of a row is short, and a whole row fits into one
        message, the processes first exchange their parts, so that each writes whole rows.
        """
        # PIECE is the most float64 values in one MPI message or write.
        size = max(1, messages.PIECE // 4)
        mine, widest = team.share(self.width), -(-self.width // team.size)
        if widest < _MIN_WRITE_LENGTH and self.width <= messages.PIECE:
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
    """Return Σ mix(entry) · weight(row) · weight(column) mod 2⁶⁴ over the entries of a block.

    mix takes the 64 bits of an entry and XORs the upper half into the lower. `first_row` and
    `first_column` place the block in the whole array. The checksums of the blocks of any partition
    add up, mod 2⁶⁴, to the checksum of the array.
    """
    block = np.atleast_2d(block)

    def weights(first: int, count: int, factor: int) -> Any:
        odd = 2 * np.arange(first, first + count, dtype=np.uint64) + np.uint64(1)
        # `factor` is even, so a weight is odd and invertible mod 2⁶⁴. A change to a single entry
        # therefore always changes the checksum.
        return odd * (odd + np.uint64(factor))

    across = weights(first_column, block.shape[1], 0x9E3779B97F4A7C16)
    down = weights(first_row, len(block), 0xC2B2AE3D27D4EB4E)
    total = 0
    # Take about 1 MiB at a time, to keep the temporary arrays small.
    for rows in tiles(len(block), max(1, (1 << 17) // max(1, block.shape[1]))):
        bits = np.ascontiguousarray(block[rows], dtype="<f8").view("<u8")
        total += int(((bits ^ (bits >> np.uint64(32))) @ across) @ down[rows])
    return total % 2**64


def allocate(file: h5py.File, shard: Shard) -> h5py.Dataset:
    """Create the shard's whole dataset, contiguous and at a fixed offset, but write no data."""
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
    """Reserve `size` bytes for the file, so that a full disk is detected here and not in HDF5.

    The C library's `fallocate` is called directly: where the file system does not support it,
    `os.posix_fallocate` would write every block from this one process. In that case the free space
    is only checked.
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
            for blocks in shard.rounds(team):
                team.each(_write, writer, shard, offsets[shard.name], blocks)
    except OSError:  # `team.each` raises on all processes, so the collective close is safe
        with suppress(OSError):
            writer.close()
        raise
    writer.close()


def _write(writer: Writer, shard: Shard, offset: int, blocks: list[PlacedBlock]) -> None:
    """Write blocks into the shard's dataset, which starts at byte `offset` of the file. Local."""
    try:
        for (row, column), block in blocks:
            if block.size:
                start = offset + 8 * (row * shard.width + column)
                data = np.ascontiguousarray(block, dtype="<f8")
                write_through_signals(writer, shard.name, (row, column), data, start)
    except MemoryError:
        raise OSError(errno.ENOMEM, os.strerror(errno.ENOMEM)) from None
