"""Keep a second job out of a run. The system drops the lock when its process dies. All local."""

import errno
import fcntl
import os
import socket
import time
from pathlib import Path

from ..base.errors import InputError

_NAME = ".lock"
_PATIENCE = 2.0  # seconds; a reader's glance or a dying process holds the lock only briefly


class Lock:
    def __init__(self, folder: Path) -> None:
        self._file = open(folder / _NAME, "a+")  # noqa: SIM115
        self.effective = True
        deadline = time.monotonic() + _PATIENCE
        while True:
            try:
                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                if time.monotonic() < deadline:
                    time.sleep(0.05)
                    continue
                self._file.seek(0)
                holder = self._file.read(200).strip() or "unknown"
                self._file.close()
                raise InputError(
                    f"another job is writing {folder} ({holder}): wait for it, end it, or choose "
                    "another output folder"
                ) from None
            except OSError as error:
                if error.errno not in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP):
                    raise
                self.effective = False
                break
        job = os.environ.get("SLURM_JOB_ID")
        holder = f"pid {os.getpid()} on {socket.gethostname()}" + (f", job {job}" if job else "")
        self._file.truncate(0)
        os.write(self._file.fileno(), holder.encode())

    def release(self) -> None:
        # The file stays: removing it would let two jobs lock two files of one name.
        self._file.close()


def is_free(folder: Path) -> bool:
    """Whether it is certain that no job writes here."""
    try:
        with open(folder / _NAME) as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except FileNotFoundError:
        return True
    except OSError:
        return False
    return True
