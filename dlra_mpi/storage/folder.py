"""The folder of a run, for the job that writes it. Methods are collective unless marked."""

import errno
import itertools
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..base.arrays import Array
from ..base.errors import InputError, RunError
from ..base.team import Team
from . import layout
from .checkpoint import Checkpoint, contents_of, load_checkpoint
from .index import Index, read_index, recovered_index, write_index
from .layout import DamagedError
from .lock import Lock
from .snapshot import StoredSnapshot, drop_particles, write_snapshot


class RunFolder:
    def __init__(self, team: Team, path: Path, warn: Callable[[str], None]) -> None:
        self.team, self.path, self._warn = team, path, warn
        self._lock: Lock | None = None
        self._passed_over: list[Path] = []
        self._thinned_to = -1
        self._was_empty = True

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
        for step in reversed(team.decide(layout.snapshot_steps, self.path)):
            path = layout.snapshot_path(self.path, step)
            try:
                stored = team.decide(StoredSnapshot, path)
                if stored.step != step:
                    raise DamagedError(f"{path} is damaged (it holds step {stored.step})")
                if stored.has_particles:
                    return load_checkpoint(team, stored)
                self._warn(f"{path} has no particles to resume from; it is set aside and kept")
            except DamagedError as error:
                self._warn(f"{error}; it is passed over, and kept as {_spare_name(path).name}")
            self._passed_over.append(path)
        return None

    def begin(self, index: Index, overwrite: bool) -> None:
        """Take the folder over. This is the first call that changes it."""

        def prepare() -> bool:
            with self._errors(InputError):
                (self.path / layout.SNAPSHOTS).mkdir(parents=True, exist_ok=True)
                self._lock = self._lock or Lock(self.path)
                if self._was_empty and layout.holds_run(self.path):
                    raise InputError(f"another job has written {self.path} since this one started")
                layout.remove_partials(self.path)
                for path in self._passed_over:
                    os.replace(path, _spare_name(path))
                if overwrite:
                    self._clear()
                write_index(self.path, index)
            return self._lock.effective

        if not self.team.decide(prepare):
            self._warn(f"the file system of {self.path} has no locks: start only one job on it")

    def _clear(self) -> None:
        """Remove the old run and what was derived from it, but none of the user's files."""
        # Newest first, so that a kill half-way leaves an earlier state of the old run.
        for step in reversed(layout.snapshot_steps(self.path)):
            layout.snapshot_path(self.path, step).unlink()
        for name in layout.DERIVED:
            (self.path / name).unlink(missing_ok=True)

    def write(self, checkpoint: Checkpoint, scale: Array | None, keep_particles: int | None) -> int:
        """Write a snapshot, and return its size in bytes."""
        with self.team.clock("output"), self._errors(RunError):
            contents = contents_of(self.team, checkpoint, scale)
            write_snapshot(self.team, layout.snapshot_path(self.path, checkpoint.step), contents)
            if keep_particles is not None:
                self.team.decide(self._thin, keep_particles)
        return contents.size

    def _thin(self, keep: int) -> None:
        for step in layout.snapshot_steps(self.path)[:-keep]:
            if step > self._thinned_to:
                with suppress(DamagedError):  # a damaged file is kept as it is
                    drop_particles(layout.snapshot_path(self.path, step))
                self._thinned_to = step

    def update(self, index: Index) -> None:
        with self.team.clock("output"), self._errors(RunError):
            self.team.decide(write_index, self.path, index)

    def mark_failed(self, cause: str) -> None:
        """Local, for any process, and on a best-effort basis: the disk may be the cause."""
        with suppress(OSError, InputError):
            index = read_index(self.path)
            if isinstance(index.summary.get("error"), float):
                index.summary["last_error"] = index.summary["error"]
            # Programs have read the cause under this key since before errors were measured.
            index.status, index.summary["error"] = "failed", cause
            write_index(self.path, index)

    def release(self) -> None:
        """Local."""
        if self._lock is not None:
            self._lock.release()

    @contextmanager
    def _errors(self, kind: type[Exception]) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cause = (
                os.strerror(error.errno) if error.errno and error.errno != errno.EIO else str(error)
            )
            after = "; earlier snapshots are whole, so --resume goes on" if kind is RunError else ""
            raise kind(
                f"cannot write to {self.path}: {cause}. Free some disk space or make the folder "
                f"writable{after}"
            ) from None


def _spare_name(path: Path) -> Path:
    endings = itertools.chain([""], (f"-{number}" for number in itertools.count(2)))
    names = (path.with_name(f"{path.name}.damaged{ending}") for ending in endings)
    return next(name for name in names if not name.exists())
