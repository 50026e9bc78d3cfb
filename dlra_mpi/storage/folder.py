"""The folder of a run, for the job that writes it. Methods are collective unless marked."""

import copy
import errno
import itertools
import os
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from ..base.errors import InputError, RunError, some_of
from ..base.parallel.team import Team
from ..models.model import Model
from . import layout
from .checkpoint import Checkpoint, contents_of, load_checkpoint
from .index import Index, missing_steps, recovered_index, write_index
from .layout import DamagedError
from .lock import Lock, holder, owner
from .snapshot import StoredSnapshot, drop_particles, write_snapshot

_FIXES = {
    errno.ENOSPC: "Free some disk space",
    errno.EDQUOT: "Free some of your quota, or have it raised",
    errno.EFBIG: "Raise the limit on the size of a file",
    errno.ENOMEM: "Use more nodes, or fewer particles",
    **dict.fromkeys((errno.EACCES, errno.EPERM, errno.EROFS), "Make the folder writable"),
}


class _Rewrites:
    """When to rewrite run.h5 during a run, so that the cost of a snapshot stays level.

    The file grows with every step. It is rewritten after each snapshot while it is small beside
    one, and else once the snapshots since have cost as much as it does. In between, the
    newest rows of the series are only in the snapshots, each of which holds its own.
    """

    _OVERHEAD = 1 << 18  # bytes that take about as long to write as it takes to make a small file
    _SHARE = 0.01  # of the run's time, for which it is always worth keeping the file up to date

    def __init__(self) -> None:
        self._bytes, self._due_at = 0, 0.0

    def note_snapshot(self, size: int) -> None:
        self._bytes += max(size, self._OVERHEAD)

    def is_due(self, index: Index) -> bool:
        return self._bytes >= index.series.nbytes or time.monotonic() >= self._due_at

    def write(self, folder: Path, index: Index) -> None:
        started = time.monotonic()
        write_index(folder, index)
        self._bytes, self._due_at = 0, started + (time.monotonic() - started) / self._SHARE


class RunFolder:
    def __init__(self, team: Team, path: Path, warn: Callable[[str], None]) -> None:
        self.team, self.path, self._warn = team, path, warn
        self._lock: Lock | None = None
        self._passed_over: list[Path] = []
        self._to_thin: list[int] | None = None  # the steps whose snapshots may have particles
        self._index: Index | None = None  # as of the last snapshot; run.h5 may be behind it
        self._rewrites = _Rewrites()
        self._was_empty = True
        self._mark = ""  # by which the folder is known to be this job's

    def inspect(self, resume: bool, overwrite: bool) -> Index | None:
        """Lock a run that exists and return its index, if it is to be resumed. Changes nothing."""

        def look() -> Index | None:
            with self._errors(InputError):
                nearest = next(place for place in (self.path, *self.path.parents) if place.exists())
                if not nearest.is_dir():
                    raise InputError(
                        f"the output folder {self.path} cannot be made, as {nearest} is a file: "
                        "choose another"
                    )
                self._was_empty = not layout.holds_run(self.path)
                if self._was_empty:
                    return None
                if not (resume or overwrite):
                    raise InputError(
                        f"{self.path} already holds a run. Use --resume to go on with it, "
                        "--overwrite to replace it (resume=True or overwrite=True in Python), or "
                        "another output folder"
                    )
                self._lock = Lock(self.path)
            started = resume and layout.snapshot_steps(self.path)
            return recovered_index(self.path) if started else None

        return self.team.decide(look)

    def newest_checkpoint(self) -> Checkpoint | None:
        """The newest snapshot that is whole and has its particles. Changes nothing."""
        team = self.team
        thinned = False
        for step in reversed(team.decide(layout.snapshot_steps, self.path)):
            path = layout.snapshot_path(self.path, step)
            try:
                stored = team.decide(StoredSnapshot, path)
                if stored.step != step:
                    raise DamagedError(f"{path} is damaged (it holds step {stored.step})")
                if stored.has_particles:
                    return load_checkpoint(team, stored)
                thinned = True
            except DamagedError as error:
                self._warn(f"{error}; it is passed over, and kept as {_spare_name(path).name}")
                self._passed_over.append(path)
        if thinned:
            raise InputError(
                f"cannot resume: no whole snapshot in {self.path} has its particles "
                "(output.keep_particles). Nothing was changed, and their statistics can still be "
                "read. Start again in another folder, or with --overwrite"
            )
        return None

    def begin(self, index: Index, overwrite: bool) -> None:
        """Take the folder over. This is the first call that changes it."""
        self._mark, self._index = self.team.decide(lambda: uuid.uuid4().hex), copy.copy(index)

        def prepare() -> bool:
            with self._errors(InputError):
                (self.path / layout.SNAPSHOTS).mkdir(parents=True, exist_ok=True)
                self._lock = self._lock or Lock(self.path)
                if self._was_empty and layout.holds_run(self.path):
                    raise InputError(f"another job has written {self.path} since this one started")
                self._lock.claim(self._mark)
                layout.remove_partials(self.path)
                for path in self._passed_over:
                    os.replace(path, _spare_name(path))
                if overwrite:
                    self._clear()
                self._rewrites.write(self.path, index)
            return self._lock.effective

        if not self.team.decide(prepare):
            self._warn(f"the file system of {self.path} has no locks: start only one job on it")
        if missing := missing_steps(index.series):
            self._warn(
                f"the time series of {self.path} lack the steps {some_of(missing, 8)}, which were "
                "only in snapshots that are missing or damaged. The state is not affected. If you "
                "need those rows, move the later snapshots away and resume from an earlier one"
            )

    def _clear(self) -> None:
        """Remove the old run and what was derived from it, but none of the user's files."""
        # Newest first, so that a kill half-way leaves an earlier state of the old run.
        for step in reversed(layout.snapshot_steps(self.path)):
            layout.snapshot_path(self.path, step).unlink()
        for name in layout.DERIVED:
            (self.path / name).unlink(missing_ok=True)

    def write(self, checkpoint: Checkpoint, model: Model, keep_particles: int | None) -> int:
        """Write a snapshot, and return its size in bytes."""
        with self.team.clock("output"), self._errors(RunError):
            contents = contents_of(self.team, checkpoint, model)
            path = layout.snapshot_path(self.path, checkpoint.step)
            try:
                write_snapshot(self.team, path, contents, self._publish)
            except OSError:
                self._require_owner()  # a job that takes over removes the half-written file
                raise
            if keep_particles is not None:
                self.team.decide(self._thin, keep_particles, checkpoint.step)
        self._rewrites.note_snapshot(contents.size)
        return contents.size

    def _publish(self, partial: Path, path: Path) -> None:
        self._require_owner()
        layout.publish(partial, path)

    def _is_lost(self) -> bool:
        return owner(self.path) not in ("", self._mark)

    def _require_owner(self) -> None:
        if self._is_lost():
            raise RunError(
                f"another job has taken over {self.path} ({holder(self.path)}), so this one "
                "stops. Locks do not hold on this file system: start only one job on a run"
            )

    def _thin(self, keep: int, newest: int) -> None:
        if self._to_thin is None:  # listed once, as a listing grows with the run
            self._to_thin = [step for step in layout.snapshot_steps(self.path) if step < newest]
        steps = [step for step in self._to_thin if layout.snapshot_path(self.path, step).exists()]
        self._to_thin = [*steps, newest]
        for step in self._to_thin[:-keep]:
            try:
                drop_particles(layout.snapshot_path(self.path, step))
            except DamagedError:
                pass  # it is kept as it is
            except InputError:
                return  # it cannot be read now, and gets its turn after the next snapshot
            self._to_thin.remove(step)

    def update(self, index: Index) -> None:
        """After a snapshot, or with a new status. Only the latter always rewrites run.h5."""
        self._index = copy.copy(index)

        def write() -> None:
            if index.status != "running" or self._rewrites.is_due(index):
                self._require_owner()
                self._rewrites.write(self.path, index)

        with self.team.clock("output"), self._errors(RunError):
            self.team.decide(write)

    def mark_failed(self, cause: str) -> None:
        """Local, for any process, and on a best-effort basis: the disk may be the cause."""
        if self._index is None or self._is_lost():
            return
        # Programs have read the cause under this key since before errors were measured.
        summary = self._index.summary | {"error": cause}
        if isinstance(measured := self._index.summary.get("error"), float):
            summary["last_error"] = measured
        with suppress(OSError):
            write_index(self.path, replace(self._index, status="failed", summary=summary))

    def release(self) -> None:
        """Local."""
        if self._lock is not None:
            self._lock.release()

    @contextmanager
    def _errors(self, kind: type[Exception]) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            plain = error.errno and error.errno != errno.EIO
            cause = os.strerror(error.errno or 0) if plain else error.strerror or str(error)
            fix = _FIXES.get(
                error.errno or 0, "Check the file system, the disk space and the quota"
            )
            after = "; earlier snapshots are whole, so --resume goes on" if kind is RunError else ""
            raise kind(f"cannot write to {self.path}: {cause}. {fix}{after}") from None


def _spare_name(path: Path) -> Path:
    endings = itertools.chain([""], (f"-{number}" for number in itertools.count(2)))
    names = (path.with_name(f"{path.name}.damaged{ending}") for ending in endings)
    return next(name for name in names if not name.exists())
