"""One job's claim to an output folder, for a run or an estimate. No MPI message is sent.

A job first asks whether it may use the folder, which changes nothing. Only when all its other
checks have passed does it take the folder. `lock.py` says how other jobs are kept out.
"""

from collections.abc import Callable
from pathlib import Path

from ..base.errors import InputError, RunError
from . import layout
from .lock import Lock, holder, owner


class Claim:
    """`content` is "a run" or "an estimate", and `is_filled` tells whether the folder holds one."""

    def __init__(self, path: Path, content: str, is_filled: Callable[[], bool]) -> None:
        self._path, self._content, self._is_filled = path, content, is_filled
        self._lock: Lock | None = None
        self._was_empty = True
        self.token = ""  # a random text, stored in the folder to mark it as this job's

    def ask(self, may_reuse: bool) -> bool:
        """Return whether the folder is filled, and lock it if so. Unless `may_reuse`, refuse it."""
        path = self._path
        nearest = next(place for place in (path, *path.parents) if place.exists())
        if not nearest.is_dir():
            raise InputError(
                f"the output folder {path} cannot be made, as {nearest} is a file: choose another"
            )
        self._was_empty = not self._is_filled()
        if self._was_empty:
            return False
        if not may_reuse:
            raise InputError(
                f"{path} already holds {self._content}. Use --resume to go on with it, --overwrite "
                "to replace it (resume=True or overwrite=True in Python), or another output folder"
            )
        self._lock = Lock(path)
        return True

    def take(self) -> bool:
        """Mark the folder with `token`, and remove half-written files.

        Returns whether the file system has locks.
        """
        self._lock = self._lock or Lock(self._path)
        if self._was_empty and self._is_filled():
            raise InputError(f"another job has written {self._path} since this one started")
        self._lock.claim(self.token)
        layout.remove_partials(self._path)
        return self._lock.effective

    @property
    def is_lost(self) -> bool:
        """Whether another job has taken the folder, which is possible where locks fail."""
        return owner(self._path) not in ("", self.token)

    def require(self) -> None:
        if self.is_lost:
            raise RunError(
                f"another job has taken over {self._path} ({holder(self._path)}), so this one "
                "stops. Locks do not hold on this file system: start only one job on "
                + self._content
            )

    def release(self) -> None:
        if self._lock is not None:
            self._lock.release()
