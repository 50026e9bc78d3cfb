"""The file names and format version of a stored run, and safe writing and reading of its files.

A file is written under a temporary ("partial") name and renamed when it is complete, so a file with
its final name is never half-written. Nothing here communicates between MPI processes.
"""

import errno
import io
import os
import re
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import h5py

from ..base.errors import InputError

T = TypeVar("T")

FORMAT_VERSION = 3
RUN_FILE = "run.h5"
SNAPSHOTS = "snapshots"
ANALYSIS = "analysis"
PLOTS = "plots"
# The names of the CSV tables that `dlra analyze` writes, and of the figures of `dlra plot`.
TABLES = (
    "entries",
    "spectrum",
    "covariance",
    "outputs",
    "function",
    "paths",
    "series",
    "observed",
    "observed_series",
)
FIGURES = ("mean", "exceedance", "paths", "histogram", "observed", "modes", "spectrum", "rank")
FIGURE_FORMATS = ("png", "pdf", "svg")
# The files that `analyze` and `plot` write. They are deleted when a run is overwritten, so that
# they are not mistaken for results of the new run.
DERIVED = (
    f"{ANALYSIS}/analysis.h5",
    *(f"{ANALYSIS}/{name}.csv" for name in TABLES),
    *(f"{PLOTS}/{name}.{ending}" for name in FIGURES for ending in FIGURE_FORMATS),
)
MAX_STEPS = 10**9 - 1  # the step number in a snapshot's file name has nine digits
# The exceptions that h5py may raise for a file that it cannot read.
_HDF5_ERRORS = (OSError, KeyError, ValueError, RuntimeError, TypeError, OverflowError)
# An error with one of these numbers points to the file's content, not to the operating system.
# None stands for an error that has no number, as those of HDF5's own checks.
_ERRNOS_OF_DAMAGE = (None, errno.EINVAL)


class DamagedError(InputError):
    """A stored file is cut off or corrupt."""


def snapshot_path(folder: Path, step: int) -> Path:
    return folder / SNAPSHOTS / f"step-{step:09d}.h5"


def snapshot_steps(folder: Path) -> list[int]:
    """Return the steps that have a snapshot, in order. Half-written files are not counted."""
    names = os.listdir(folder / SNAPSHOTS) if (folder / SNAPSHOTS).is_dir() else []
    found = (re.fullmatch(r"step-(\d{9})\.h5", name) for name in names)
    return sorted(int(match[1]) for match in found if match)


def holds_run(folder: Path) -> bool:
    return (folder / RUN_FILE).exists() or bool(snapshot_steps(folder))


def partial_path(path: Path) -> Path:
    """Return a hidden temporary name under which to write the file `path`.

    The name is unique, because a process of a killed job may still be writing the same file.
    """
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")


def remove_partials(folder: Path) -> None:
    for place in (folder, folder / SNAPSHOTS):
        for path in place.glob(".*.h5.*.partial"):
            path.unlink(missing_ok=True)


def publish(partial: Path, path: Path) -> None:
    """Flush the file `partial` to disk, and then rename it to `path` atomically."""
    _sync(partial)
    os.replace(partial, path)
    with suppress(OSError):  # some file systems cannot sync a folder
        _sync(path.parent)


def write_whole(path: Path, content: bytes) -> None:
    """Write a file atomically: a reader sees either the old content or all of the new."""
    partial = partial_path(path)
    try:
        partial.write_bytes(content)
        publish(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def read(path: Path, action: Callable[[h5py.File], T]) -> T:
    """Open a stored HDF5 file and return `action(file)`.

    DamagedError is raised if the bytes can be read but HDF5 or `action` fails on them, and a plain
    InputError if they cannot be read. HDF5's errors do not distinguish damage from a failing disk,
    or from a file that this process has open in another mode. So a failed read is repeated through
    a Python file object, which sees the errors of the operating system.
    """
    # HDF5's locks are not needed, as stored files never change in place, and many cluster file
    # systems refuse them.
    with suppress(*_HDF5_ERRORS), h5py.File(path, "r", locking=False) as file:
        return action(_require_known_version(path, file))
    try:
        with _Bytes(path) as stream:
            return _read_bytes(path, stream, action)
    except (PermissionError, FileNotFoundError) as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    except OSError as error:
        raise InputError(
            f"{path} cannot be read now ({error}): try again, and if that fails move it away"
        ) from None


class _Bytes(io.FileIO):
    """A file for h5py to read, which saves an error of the operating system in `failure`.

    HDF5 would otherwise report that error as one of its own, like damage to the file.
    """

    failure: OSError | None = None

    def readinto(self, buffer: Any) -> int:
        view, count = memoryview(buffer).cast("B"), 0
        try:
            while count < len(view) and (more := super().readinto(view[count:])):
                count += more
        except OSError as error:
            # EINVAL means that HDF5 asked for an impossible offset, which is a sign of damage.
            self.failure = None if error.errno == errno.EINVAL else error
            raise
        return count


def _read_bytes(path: Path, stream: _Bytes, action: Callable[[h5py.File], T]) -> T:
    """Return `action(file)` for the file in `stream`.

    A failure raises OSError if the system is the cause, and DamagedError if the content is.
    """
    try:
        with h5py.File(stream, "r") as file:
            return action(_require_known_version(path, file))
    except _HDF5_ERRORS as error:
        # Take the exception off the stream. There it would form a reference cycle through HDF5,
        # which then crashes when Python exits.
        failure, stream.failure = stream.failure, None
        if failure is not None:
            raise failure from None
        if isinstance(error, InputError) or getattr(error, "errno", None) not in _ERRNOS_OF_DAMAGE:
            raise
        if "memory allocation failed" in str(error):
            raise OSError(errno.ENOMEM, os.strerror(errno.ENOMEM)) from None
        raise DamagedError(f"{path} is damaged ({error})") from None


def _require_known_version(path: Path, file: h5py.File) -> h5py.File:
    """Return the open file, or raise InputError if its format is newer than this release reads."""
    version = int(file.attrs["format_version"])
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this dlra_mpi reads up to version "
            f"{FORMAT_VERSION}: upgrade dlra_mpi"
        )
    return file
