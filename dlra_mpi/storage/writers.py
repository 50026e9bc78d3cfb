"""Three writers that fill the datasets already allocated in an HDF5 file.

They use POSIX calls, MPI-IO, or parallel HDF5. All write independently, never collectively. After a
failed collective write some processes return while others wait for ever, whereas the failure of an
independent write can be reported to all processes.

A function marked local sends no MPI message; a collective one must be called by all processes.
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

# The system errors that are recognised in the text of an MPI or HDF5 error. Others become EIO.
_KNOWN_ERRNOS = (errno.EDQUOT, errno.ENOSPC, errno.EFBIG, errno.EROFS, errno.EACCES, errno.EINTR)
# How often a write is tried if a signal may have interrupted it. The limit lets a real I/O error
# through.
_WRITE_ATTEMPTS = 3


class Writer(Protocol):
    def write(self, name: str, corner: tuple[int, int], block: Array, start: int) -> None:
        """Write a block into the dataset `name`. Local.

        Its first entry goes to `corner`, a (row, column), which is at byte `start` of the file.
        """

    def close(self) -> None:
        """Flush the file to disk and close it. Collective."""


def driver_name(team: Team, path: Path) -> str:
    """Choose how the processes write this file, which must exist. Collective.

    Returns "serial" (one process), "POSIX", "MPI-IO", or "mpio" (parallel HDF5).
    """
    if team.size == 1:
        return "serial"
    # Avoid MPI-IO in two cases. It takes the text before a colon in a path as the type of the file
    # system, and there is no prefix that means "detect the type". And on NFS without byte-range
    # locks it would abort the job.
    if team.decide(lambda: ":" in str(path) or not has_range_locks(path)):
        return "POSIX"
    return "mpio" if h5py.get_config().mpi else "MPI-IO"


def open_writer(team: Team, path: Path) -> Writer:
    """Return the writer that `driver_name` chooses for this file. Collective."""
    driver = driver_name(team, path)
    if driver == "mpio":
        return _Hdf5Writer(team, path)
    return _MpiWriter(team, path) if driver == "MPI-IO" else _PlainWriter(team, path)


class _PlainWriter:
    """Writes with `os.pwrite`, for the drivers "serial" and "POSIX"."""

    def __init__(self, team: Team, path: Path) -> None:
        self._team, self._path = team, path
        self._file: int | None = None

    def write(self, name: str, corner: tuple[int, int], block: Array, start: int) -> None:
        if self._file is None:
            # Without O_DSYNC an NFS client sends whole pages, and so overwrites neighbouring bytes
            # that other nodes have written.
            self._file = os.open(self._path, os.O_WRONLY | os.O_DSYNC * (self._team.size > 1))
        rest = block.data.cast("B")
        while rest:
            count = os.pwrite(self._file, rest, start)
            rest, start = rest[count:], start + count

    def close(self) -> None:
        # `each` raises on all processes if the call fails on one.
        self._team.each(lambda: None if self._file is None else os.close(self._file))


class _MpiWriter:
    """Writes with MPI-IO. Each process opens the file by itself, at its first write."""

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
    """Writes with parallel HDF5, which opens and closes the file collectively.

    If opening or closing fails on only some of the processes, the job is aborted.
    """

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
    """Turn an error of MPI or HDF5 into an OSError with the right error number.

    These libraries give the system's error only as part of their message, so the message is
    searched.
    """
    try:
        yield
    except (RuntimeError, OSError) as error:
        text = " ".join(str(error).split())
        code = next((code for code in _KNOWN_ERRNOS if os.strerror(code) in text), errno.EIO)
        raise OSError(code, text if code == errno.EIO else os.strerror(code)) from None


def write_through_signals(writer: Writer, *arguments: Any) -> None:
    """Call `writer.write`, and try again if a signal may have interrupted it. Local.

    MPI-IO abandons a write when a signal arrives for which the user's script has a handler. It may
    not report the reason, so EIO is retried as well as EINTR.
    """
    for left in reversed(range(_WRITE_ATTEMPTS)):
        try:
            writer.write(*arguments)
            break
        except OSError as error:
            if error.errno not in (errno.EINTR, errno.EIO) or not left:
                raise
