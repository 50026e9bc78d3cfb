"""Names and the format version of a stored run, and how a file gets its name. All local."""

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
FIGURES = ("mean", "paths", "histogram", "observed", "modes", "spectrum", "rank")
# What `analyze` and `plot` write. It goes when the run is replaced, lest it pass for the new one's.
DERIVED = (
    f"{ANALYSIS}/analysis.h5",
    *(f"{ANALYSIS}/{name}.csv" for name in TABLES),
    *(f"{PLOTS}/{name}.{ending}" for name in FIGURES for ending in ("png", "pdf")),
)
MAX_STEPS = 10**9 - 1  # a snapshot's name has nine digits
_FROM_HDF5 = (OSError, KeyError, ValueError, RuntimeError, TypeError, OverflowError)
_NO_CAUSE = (None, errno.EINVAL)  # error numbers that do not blame the system


class DamagedError(InputError):
    """A stored file is cut off or corrupt."""


def snapshot_path(folder: Path, step: int) -> Path:
    return folder / SNAPSHOTS / f"step-{step:09d}.h5"


def snapshot_steps(folder: Path) -> list[int]:
    """The steps that have a snapshot, in order. Only whole files have such a name."""
    names = os.listdir(folder / SNAPSHOTS) if (folder / SNAPSHOTS).is_dir() else []
    found = (re.fullmatch(r"step-(\d{9})\.h5", name) for name in names)
    return sorted(int(match[1]) for match in found if match)


def holds_run(folder: Path) -> bool:
    return (folder / RUN_FILE).exists() or bool(snapshot_steps(folder))


def partial_path(path: Path) -> Path:
    """A name to write under. It is unique, since a killed job's process may still be writing."""
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")


def remove_partials(folder: Path) -> None:
    for place in (folder, folder / SNAPSHOTS):
        for path in place.glob(".*.h5.*.partial"):
            path.unlink(missing_ok=True)


def publish(partial: Path, path: Path) -> None:
    """Sync the file, then give it its name, so that a name always stands for a whole file."""
    _sync(partial)
    os.replace(partial, path)
    with suppress(OSError):  # some file systems cannot sync a folder
        _sync(path.parent)


def write_whole(path: Path, content: bytes) -> None:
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
    """What `action` makes of a stored file. A DamagedError is proof: its bytes are wrong.

    HDF5's errors do not tell damage from a failing disk, or from a file that this process has
    open in another way. So a failed read is repeated on bytes that Python fetches.
    """
    # Stored files never change in place, and many cluster file systems refuse HDF5's locks.
    with suppress(*_FROM_HDF5), h5py.File(path, "r", locking=False) as file:
        return action(_supported(path, file))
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
    """Keeps an error of the system, which HDF5 would pass on as one of its own."""

    failure: OSError | None = None

    def readinto(self, buffer: Any) -> int:
        view, count = memoryview(buffer).cast("B"), 0
        try:
            while count < len(view) and (more := super().readinto(view[count:])):
                count += more
        except OSError as error:
            self.failure = None if error.errno == errno.EINVAL else error  # a wild address
            raise
        return count


def _read_bytes(path: Path, stream: _Bytes, action: Callable[[h5py.File], T]) -> T:
    try:
        with h5py.File(stream, "r") as file:
            return action(_supported(path, file))
    except _FROM_HDF5 as error:
        # Left on the stream, it would close a cycle through HDF5, which then crashes at the exit.
        failure, stream.failure = stream.failure, None
        if failure is not None:
            raise failure from None
        if isinstance(error, InputError) or getattr(error, "errno", None) not in _NO_CAUSE:
            raise
        if "memory allocation failed" in str(error):
            raise OSError(errno.ENOMEM, os.strerror(errno.ENOMEM)) from None
        raise DamagedError(f"{path} is damaged ({error})") from None


def _supported(path: Path, file: h5py.File) -> h5py.File:
    version = int(file.attrs["format_version"])
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this dlra_mpi reads up to version "
            f"{FORMAT_VERSION}: upgrade dlra_mpi"
        )
    return file
