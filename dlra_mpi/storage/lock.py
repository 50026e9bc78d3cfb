"""Keep a second job out of a run. The system drops a lock when its process dies. All local.

There are three guards, as file systems differ. `flock` is all that earlier releases take, and on
GPFS it holds within one node only. A range lock holds across the nodes there. Where neither
holds, a job at least sees by the owner's mark that another has taken the run over, and stops.
"""

import errno
import fcntl
import os
import socket
import struct
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO

from ..base.errors import InputError

_PATIENCE = 2.0  # seconds; a reader's glance or a dying process holds the lock only briefly


def _flock(file: IO[str], shared: bool) -> None:
    fcntl.flock(file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)


def _range_lock(file: IO[str], shared: bool) -> None:
    """It belongs to this open file: a plain one would go when any other is closed."""
    if not hasattr(fcntl, "F_OFD_SETLK"):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))
    whole_file = struct.pack("hhqqi4x", fcntl.F_RDLCK if shared else fcntl.F_WRLCK, 0, 0, 0, 0)
    fcntl.fcntl(file, fcntl.F_OFD_SETLK, whole_file)


# A file for each kind, since NFS and Lustre make the two kinds exclude each other.
_HOLDER, _OWNER = ".lock", ".owner"
_KINDS: dict[str, Callable[[IO[str], bool], None]] = {_HOLDER: _flock, _OWNER: _range_lock}


def _attempt(name: str, file: IO[str], shared: bool) -> str:
    """Gives taken, busy or unsupported. File systems refuse locks with many error numbers."""
    try:
        _KINDS[name](file, shared)
    except OSError as error:
        return "busy" if error.errno in (errno.EAGAIN, errno.EACCES) else "unsupported"
    return "taken"


class Lock:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._files: dict[str, IO[str]] = {}
        try:
            outcomes = [self._take(name) for name in _KINDS]
            self.effective = "taken" in outcomes
            job = os.environ.get("SLURM_JOB_ID")
            place = f"pid {os.getpid()} on {socket.gethostname()}"
            self._write(_HOLDER, place + (f", job {job}" if job else ""))
        except BaseException:
            self.release()
            raise

    def _take(self, name: str) -> str:
        file = self._files[name] = open(self._folder / name, "a+")  # noqa: SIM115
        deadline = time.monotonic() + _PATIENCE
        while (outcome := _attempt(name, file, shared=False)) == "busy":
            if time.monotonic() > deadline:
                raise InputError(
                    f"another job is writing {self._folder} ({holder(self._folder)}): wait for "
                    "it, end it, or choose another output folder"
                )
            time.sleep(0.05)
        return outcome

    def _write(self, name: str, text: str) -> None:
        descriptor = self._files[name].fileno()
        os.ftruncate(descriptor, 0)
        os.write(descriptor, text.encode())
        os.fsync(descriptor)

    def claim(self, mark: str) -> None:
        """Mark the run as this job's."""
        self._write(_OWNER, mark)

    def release(self) -> None:
        # The files stay: removing one would let two jobs lock two files of one name.
        for file in self._files.values():
            with suppress(OSError):
                file.close()


def _text(path: Path) -> str:
    # Opened anew, as only that makes NFS look at the server.
    with suppress(OSError), open(path, errors="replace") as file:
        return file.read(200).strip()
    return ""


def holder(folder: Path) -> str:
    """The process and host of the last job that took the lock."""
    return _text(folder / _HOLDER) or "unknown"


def owner(folder: Path) -> str:
    """The mark of the last job that claimed the run, if it can be read."""
    return _text(folder / _OWNER)


def _glance(name: str, path: Path) -> str:
    try:
        with open(path) as file:
            return _attempt(name, file, shared=True)
    except FileNotFoundError:
        return "missing"
    except OSError:
        return "unsupported"


def _glances(folder: Path) -> set[str]:
    return {_glance(name, folder / name) for name in _KINDS}


def is_held(folder: Path) -> bool:
    """Whether it is certain that a job writes here."""
    return "busy" in _glances(folder)


def is_free(folder: Path) -> bool:
    """Whether it is certain that no job writes here."""
    found = _glances(folder)
    return "busy" not in found and ("taken" in found or found == {"missing"})


def has_range_locks(path: Path) -> bool:
    """Whether this file can be locked as MPI-IO does it."""
    try:
        with open(path) as file:
            fcntl.lockf(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError:
        return False
    return True
