"""The output folder of a run, as used by the job that writes it.

The folder holds snapshots (one file for each saved step) and the index, run.h5, which has the
settings, the status and the time series. A job is one invocation that starts or resumes the run. A
checkpoint is the state of the run in memory, as it is written to a snapshot or read from one.

The public methods of `RunFolder` are collective (all MPI processes must call them) unless they are
marked "Local" (they send no MPI message). Changes to the folder, other than filling a snapshot, are
normally made by the root process (process 0): `team.decide` runs a function there, and gives its
result or its error to all processes.
"""

import copy
import errno
import itertools
import os
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..base.errors import InputError, RunError, some_of
from ..base.parallel.team import Team
from ..models.model import Model
from . import layout
from .checkpoint import Checkpoint, contents_of, load_checkpoint
from .claim import Claim
from .index import Index, missing_steps, recovered_index, write_index
from .layout import DamagedError
from .snapshot import StoredSnapshot, drop_particles, write_snapshot

_ADVICE_BY_ERRNO = {
    errno.ENOSPC: "Free some disk space",
    errno.EDQUOT: "Free some of your quota, or have it raised",
    errno.EFBIG: "Raise the limit on the size of a file",
    errno.ENOMEM: "Use more nodes, or fewer particles",
    **dict.fromkeys((errno.EACCES, errno.EPERM, errno.EROFS), "Make the folder writable"),
}


class _Rewrites:
    """Decides when to rewrite run.h5, so that the cost per snapshot does not grow with the run.

    run.h5 grows with every step and is always written whole. It is rewritten once the snapshots
    since the last rewrite add up to the size of its time series, which is after every snapshot
    while the series are small. It is also rewritten whenever that takes only a small share of the
    run time. Between rewrites, the newest rows of the series are stored only in the snapshots.
    """

    # A snapshot counts as at least this many bytes: writing them takes about as long as creating a
    # small file.
    _FILE_OVERHEAD_BYTES = 1 << 18
    # The fraction of the wall-clock time that may always be spent on keeping run.h5 up to date.
    _SHARE = 0.01

    def __init__(self) -> None:
        self._bytes, self._due_at = 0, 0.0

    def note_snapshot(self, size: int) -> None:
        self._bytes += max(size, self._FILE_OVERHEAD_BYTES)

    def is_due(self, index: Index) -> bool:
        return self._bytes >= index.series.nbytes or time.monotonic() >= self._due_at

    def write(self, folder: Path, index: Index) -> None:
        started = time.monotonic()
        write_index(folder, index)
        self._bytes, self._due_at = 0, started + (time.monotonic() - started) / self._SHARE


class RunFolder:
    """Locks a run's folder, and writes its snapshots and its index.

    A job calls `inspect`, `newest_checkpoint` if it resumes, and `begin`; then `write` and `update`
    for each snapshot; and `release` at the end.
    """

    def __init__(self, team: Team, path: Path, warn: Callable[[str], None]) -> None:
        self.team, self.path, self._warn = team, path, warn
        self._claim = Claim(path, "a run", lambda: layout.holds_run(path))
        self._damaged: list[Path] = []  # unreadable snapshots, which `begin` renames
        # The steps whose snapshots may still have particles to remove; None until first needed.
        self._to_thin: list[int] | None = None
        self._index: Index | None = None  # the index at the last snapshot; run.h5 may be older
        self._rewrites = _Rewrites()

    def inspect(self, resume: bool, overwrite: bool) -> Index | None:
        """Check that this job may use the folder, and lock any run in it. The run is not changed.

        Returns the stored index if `resume` is set and the run has snapshots, and None otherwise.
        """

        def look() -> Index | None:
            with self._write_errors_as(InputError):
                if not self._claim.ask(resume or overwrite):
                    return None
            started = resume and layout.snapshot_steps(self.path)
            return recovered_index(self.path) if started else None

        return self.team.decide(look)

    def newest_checkpoint(self) -> Checkpoint | None:
        """Load the newest snapshot that is undamaged and still holds its particles.

        Returns None if there is no undamaged snapshot, and raises InputError if all undamaged ones
        lack their particles. Nothing on disk is changed.
        """
        team = self.team
        lacks_particles = False
        for step in reversed(team.decide(layout.snapshot_steps, self.path)):
            path = layout.snapshot_path(self.path, step)
            try:
                stored = team.decide(StoredSnapshot, path)
                if stored.step != step:
                    raise DamagedError(f"{path} is damaged (it holds step {stored.step})")
                if stored.has_particles:
                    return load_checkpoint(team, stored)
                lacks_particles = True
            except DamagedError as error:
                self._warn(f"{error}; it is passed over, and kept as {_damaged_name(path).name}")
                self._damaged.append(path)
        if lacks_particles:
            raise InputError(
                f"cannot resume: no whole snapshot in {self.path} has its particles "
                "(output.keep_particles). Nothing was changed, and their statistics can still be "
                "read. Start again in another folder, or with --overwrite"
            )
        return None

    def begin(self, index: Index, overwrite: bool) -> None:
        """Claim the folder for this job and write run.h5. No earlier call changes the stored run.

        Half-written files are removed, damaged snapshots are renamed, and with `overwrite` the old
        run is deleted.
        """
        self._claim.token = self.team.decide(lambda: uuid.uuid4().hex)
        self._index = copy.copy(index)

        def prepare() -> bool:
            with self._write_errors_as(InputError):
                (self.path / layout.SNAPSHOTS).mkdir(parents=True, exist_ok=True)
                has_locks = self._claim.take()
                for path in self._damaged:
                    os.replace(path, _damaged_name(path))
                if overwrite:
                    self._clear()
                self._rewrites.write(self.path, index)
            return has_locks

        if not self.team.decide(prepare):
            self._warn(f"the file system of {self.path} has no locks: start only one job on it")
        if missing := missing_steps(index.series):
            self._warn(
                f"the time series of {self.path} lack the steps {some_of(missing, 8)}, which were "
                "only in snapshots that are missing or damaged. The state is not affected. If you "
                "need those rows, move the later snapshots away and resume from an earlier one"
            )

    def _clear(self) -> None:
        """Delete the old run's snapshots, analysis and plots, but none of the user's own files."""
        # Newest first, so that a kill half-way leaves an earlier state of the old run.
        for step in reversed(layout.snapshot_steps(self.path)):
            layout.snapshot_path(self.path, step).unlink()
        for name in layout.DERIVED:
            (self.path / name).unlink(missing_ok=True)

    def write(self, checkpoint: Checkpoint, model: Model, keep_particles: int | None) -> int:
        """Write a snapshot, and return its size in bytes.

        If `keep_particles` is given, only that many of the newest snapshots keep their particles.
        """
        with self.team.clock("output"), self._write_errors_as(RunError):
            contents = contents_of(self.team, checkpoint, model)
            path = layout.snapshot_path(self.path, checkpoint.step)
            try:
                write_snapshot(self.team, path, contents, self._publish)
            except OSError:
                # The cause may be another job that took over the folder and removed the
                # half-written file. If so, report that instead.
                self._claim.require()
                raise
            if keep_particles is not None:
                self.team.decide(self._drop_old_particles, keep_particles, checkpoint.step)
        self._rewrites.note_snapshot(contents.size)
        return contents.size

    def _publish(self, partial: Path, path: Path) -> None:
        """Give a finished snapshot its final name, unless another job has taken over the folder."""
        self._claim.require()
        layout.publish(partial, path)

    def _drop_old_particles(self, keep: int, newest: int) -> None:
        """Remove the particles from all but the last `keep` snapshots, up to the step `newest`."""
        # List the folder only once, because the cost of a listing grows with the run.
        if self._to_thin is None:
            self._to_thin = [step for step in layout.snapshot_steps(self.path) if step < newest]
        steps = [step for step in self._to_thin if layout.snapshot_path(self.path, step).exists()]
        self._to_thin = [*steps, newest]
        for step in self._to_thin[:-keep]:
            try:
                drop_particles(layout.snapshot_path(self.path, step))
            except DamagedError:
                pass  # leave a damaged snapshot unchanged
            except InputError:
                return  # the file cannot be read at present; try again after the next snapshot
            self._to_thin.remove(step)

    def update(self, index: Index) -> None:
        """Record the index after a snapshot or a change of status.

        run.h5 is always rewritten if the run has ended, and otherwise when `_Rewrites` says so.
        """
        self._index = copy.copy(index)

        def write() -> None:
            if index.status != "running" or self._rewrites.is_due(index):
                self._claim.require()
                self._rewrites.write(self.path, index)

        with self.team.clock("output"), self._write_errors_as(RunError):
            self.team.decide(write)

    def mark_failed(self, cause: str) -> None:
        """Record in run.h5 that the run failed, and why. Local.

        Any process may call this. A write error is ignored, because the disk may be what failed.
        Nothing is written before `begin`, or if another job has taken over the folder.
        """
        if self._index is None or self._claim.is_lost:
            return
        # The stored format has the cause of a failure under "error", where programs expect it. The
        # measured low-rank error, which otherwise has that key, moves to "last_error".
        summary: Any = self._index.summary | {"error": cause}
        if isinstance(measured := self._index.summary.get("error"), float):
            summary["last_error"] = measured
        with suppress(OSError):
            write_index(self.path, replace(self._index, status="failed", summary=summary))

    def release(self) -> None:
        """Release the lock on the folder. Local."""
        self._claim.release()

    def _write_errors_as(self, kind: type[Exception]) -> AbstractContextManager[None]:
        return write_errors_as(kind, self.path, "earlier snapshots are whole")


@contextmanager
def write_errors_as(kind: type[Exception], path: Path, intact: str) -> Iterator[None]:
    """Turn an OSError in the folder `path` into a `kind` that gives the cause and a remedy.

    A `RunError` also says what is `intact`, from which the job can be resumed.
    """
    try:
        yield
    except OSError as error:
        code = error.errno or errno.EIO
        cause = (error.strerror or str(error)) if code == errno.EIO else os.strerror(code)
        fix = _ADVICE_BY_ERRNO.get(code, "Check the file system, the disk space and the quota")
        after = f"; {intact}, so --resume goes on" if kind is RunError else ""
        raise kind(f"cannot write to {path}: {cause}. {fix}{after}") from None


def _damaged_name(path: Path) -> Path:
    """Return the first unused name of "NAME.damaged", "NAME.damaged-2" and so on."""
    endings = itertools.chain([""], (f"-{number}" for number in itertools.count(2)))
    names = (path.with_name(f"{path.name}.damaged{ending}") for ending in endings)
    return next(name for name in names if not name.exists())
