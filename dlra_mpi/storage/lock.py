"""Keep a second job from writing to the folder of a run.

There are three safeguards, because file systems differ. The first is `flock` on the file ".lock".
It is the only lock that earlier releases take, and on GPFS it holds within one node only. The
second is an `fcntl` byte-range lock on the file ".owner", which does hold across the nodes on GPFS.
The third is a token that each job writes into ".owner". Where neither lock holds, a job sees from a
changed token that another job has taken the run over, and stops.

The operating system drops a lock when its process dies. Nothing here communicates between MPI
processes.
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

# How long to wait for a busy lock. A reader that tests the lock, or a dying process, holds it only
# briefly.
_LOCK_WAIT_SECONDS = 2.0


def _flock(file: IO[str], shared: bool) -> None:
    fcntl.flock(file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)


def _range_lock(file: IO[str], shared: bool) -> None:
    """Take a byte-range lock on the whole file, without waiting.

    This is an open file description (OFD) lock. An ordinary POSIX lock would be lost as soon as the
    process closed any other descriptor of the same file.
    """
    if not hasattr(fcntl, "F_OFD_SETLK"):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))
    whole_file = struct.pack("hhqqi4x", fcntl.F_RDLCK if shared else fcntl.F_WRLCK, 0, 0, 0, 0)
    fcntl.fcntl(file, fcntl.F_OFD_SETLK, whole_file)


# Each kind of lock has its own file, since on NFS and Lustre the two kinds exclude each other.
_HOLDER = ".lock"  # holds the process, host and SLURM job that took the lock, for messages
_OWNER = ".owner"  # holds the token of the job that last claimed the run
_LOCK_FUNCTIONS: dict[str, Callable[[IO[str], bool], None]] = {_HOLDER: _flock, _OWNER: _range_lock}


def _attempt(name: str, file: IO[str], shared: bool) -> str:
    """Try once to lock the lock file `name`, and return "taken", "busy" or "unsupported".

    Every error but "busy" counts as unsupported, as file systems refuse locks with many error
    numbers.
    """
    try:
        _LOCK_FUNCTIONS[name](file, shared)
    except OSError as error:
        return "busy" if error.errno in (errno.EAGAIN, errno.EACCES) else "unsupported"
    return "taken"


class Lock:
    """Takes the exclusive locks on a run's folder, or raises InputError if another job has them.

    `effective` is false if the file system supports neither kind of lock.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._files: dict[str, IO[str]] = {}
        try:
            outcomes = [self._take(name) for name in _LOCK_FUNCTIONS]
            self.effective = "taken" in outcomes
            job = os.environ.get("SLURM_JOB_ID")
            place = f"pid {os.getpid()} on {socket.gethostname()}"
            self._write(_HOLDER, place + (f", job {job}" if job else ""))
        except BaseException:
            self.release()
            raise

    def _take(self, name: str) -> str:
        file = self._files[name] = open(self._folder / name, "a+")  # noqa: SIM115
        deadline = time.monotonic() + _LOCK_WAIT_SECONDS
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
        """Claim the run for this job by storing `mark`, a token that is unique to the job."""
        self._write(_OWNER, mark)

    def release(self) -> None:
        # Do not delete the lock files: two jobs could then lock two different files of one name.
        for file in self._files.values():
            with suppress(OSError):
                file.close()


def _text(path: Path) -> str:
    """Return the start of a lock file's text, or "" if the file cannot be read."""
    # Open the file on every call, because only that makes an NFS client check with the server.
    with suppress(OSError), open(path, errors="replace") as file:
        return file.read(200).strip()
    return ""


def holder(folder: Path) -> str:
    """Return the process and host of the last job that took the lock, as text for a message."""
    return _text(folder / _HOLDER) or "unknown"


def owner(folder: Path) -> str:
    """Return the token of the last job that claimed the run, or "" if it cannot be read."""
    return _text(folder / _OWNER)


def _test_lock(name: str, path: Path) -> str:
    """Take a shared lock and release it at once.

    Returns "taken" (so no writer has the lock), "busy", "unsupported", or "missing" if there is no
    lock file.
    """
    try:
        with open(path) as file:
            return _attempt(name, file, shared=True)
    except FileNotFoundError:
        return "missing"
    except OSError:
        return "unsupported"


def _test_locks(folder: Path) -> set[str]:
    return {_test_lock(name, folder / name) for name in _LOCK_FUNCTIONS}


def is_held(folder: Path) -> bool:
    """Return True only if it is certain that a job is writing to this folder."""
    return "busy" in _test_locks(folder)


def is_free(folder: Path) -> bool:
    """Return True only if it is certain that no job is writing to this folder."""
    found = _test_locks(folder)
    return "busy" not in found and ("taken" in found or found == {"missing"})


def has_range_locks(path: Path) -> bool:
    """Return whether this file accepts the POSIX byte-range locks that MPI-IO uses."""
    try:
        with open(path) as file:
            fcntl.lockf(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError:
        return False
    return True
