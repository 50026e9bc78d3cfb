"""Three ways to fill the datasets of a file that has been laid out.

No write is collective. After a failed collective write some processes return and others wait for
ever, while a failed independent one can be told to all.
"""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol

import h5py

from ..base.arrays import Array
from ..base.parallel.team import Team
from .lock import has_range_locks

_TOLD_APART = (errno.EDQUOT, errno.ENOSPC, errno.EFBIG, errno.EROFS, errno.EACCES, errno.EINTR)
_TRIES = 3  # of a write that signals interrupt


class Writer(Protocol):
    def write(self, name: str, corner: tuple[int, int], block: Array, start: int) -> None:
        """Put a block at this corner of a dataset, which is byte `start` of the file. Local."""

    def close(self) -> None:
        """Sync and close. Collective."""


def driver_name(team: Team, path: Path) -> str:
    """How the processes write this file, which must exist. Collective."""
    if team.size == 1:
        return "serial"
    # MPI-IO reads what comes before a colon as the kind of file system, and no prefix asks it to
    # find that out by itself. Without range locks it would abort the job on NFS.
    if team.decide(lambda: ":" in str(path) or not has_range_locks(path)):
        return "POSIX"
    return "mpio" if h5py.get_config().mpi else "MPI-IO"


def open_writer(team: Team, path: Path) -> Writer:
    """Collective."""
    driver = driver_name(team, path)
    if driver == "mpio":
        return _Hdf5Writer(team, path)
    return _MpiWriter(team, path) if driver == "MPI-IO" else _PlainWriter(team, path)


class _PlainWriter:
    def __init__(self, team: Team, path: Path) -> None:
        self._team, self._path = team, path
        self._file: int | None = None

    def write(self, name: str, corner: tuple[int, int], block: Array, start: int) -> None:
        if self._file is None:
            # Without O_DSYNC an NFS client sends whole pages, over the bytes of other nodes.
            self._file = os.open(self._path, os.O_WRONLY | os.O_DSYNC * (self._team.size > 1))
        rest = block.data.cast("B")
        while rest:
            count = os.pwrite(self._file, rest, start)
            rest, start = rest[count:], start + count

    def close(self) -> None:
        self._team.each(lambda: None if self._file is None else os.close(self._file))


class _MpiWriter:
    """Each process that has something to write opens the file by itself."""

    def __init__(self, team: Team, path: Path) -> None:
        self._team, self._path = team, path
        self._file: Any = None

    def write(self, name: str, corner: tuple[int, int], block: Array, start: int) -> None:
        from mpi4py import MPI

        status = MPI.Status()
        with _as_os_error():
            if self._file is None:
                self._file = MPI.File.Open(MPI.COMM_SELF, str(self._path), MPI.MODE_RDWR)
            self._file.Write_at(start, block, status)
        if status.Get_count(MPI.DOUBLE) != block.size:
            raise OSError(errno.EIO, "MPI-IO wrote only a part")

    def _close(self) -> None:
        if self._file is not None:
            with _as_os_error():
                try:
                    self._file.Sync()
                finally:
                    self._file.Close()

    def close(self) -> None:
        self._team.each(self._close)


class _Hdf5Writer:
    """HDF5 opens and closes collectively. A process that fails there alone aborts the job."""

    def __init__(self, team: Team, path: Path) -> None:
        with _as_os_error():
            self._file = h5py.File(path, "r+", driver="mpio", comm=team.comm)

    def write(self, name: str, corner: tuple[int, int], block: Array, start: int) -> None:
        place = tuple(slice(at, at + size) for at, size in zip(corner, block.shape, strict=True))
        with _as_os_error():
            self._file[name][place] = block

    def close(self) -> None:
        with _as_os_error():
            self._file.flush()
            self._file.close()


@contextmanager
def _as_os_error() -> Iterator[None]:
    """MPI and HDF5 give the system's error only as a part of their text."""
    try:
        yield
    except (RuntimeError, OSError) as error:
        text = " ".join(str(error).split())
        code = next((code for code in _TOLD_APART if os.strerror(code) in text), errno.EIO)
        raise OSError(code, text if code == errno.EIO else os.strerror(code)) from None


def write_through_signals(writer: Writer, *arguments: Any) -> None:
    """MPI-IO gives up at a signal that the script handles, and may not say why. Local."""
    for left in reversed(range(_TRIES)):
        try:
            writer.write(*arguments)
            break
        except OSError as error:
            if error.errno not in (errno.EINTR, errno.EIO) or not left:
                raise
