"""A stored run, for reading."""

import copy
import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..base import checks
from ..base.arrays import Array
from ..base.errors import InputError, bad
from ..base.parallel.team import Team
from ..models.starts import Continuable, EarlierRun
from ..storage import layout, lock
from ..storage.identity import is_same_run
from ..storage.index import Index, columns_of, recovered_index
from ..storage.snapshot import OF_OUTPUTS
from .observed import Observed
from .snapshot import Snapshot


class Run(Continuable):
    """A sequence of snapshots, with the case and the time series. It is fixed when opened.

    status    finished, stopped, failed, running, or interrupted if its job was killed
    case      the resolved case, with a dictionary for each section
    summary   the figures of `dlra info`
    series    step, time, rank, discarded, total_variance, error and step_error, at every step
    steps     of the snapshots, like `times`
    observed  the outputs of `observe`, up to the last snapshot; else None

    With a communicator, taking a snapshot by an index or in a loop is collective.
    """

    def __init__(self, directory: Path, team: Team) -> None:
        index, steps = team.decide(_look, directory)
        self._team = team
        self._origin: dict[str, str] = index.origin
        self._format_version: int = index.format_version
        self.directory = directory
        self.status: str = index.status
        self._case = index.case
        self.case: dict[str, Any] = copy.deepcopy(index.case)
        self.summary: dict[str, Any] = index.summary
        self.versions: dict[str, str] = index.versions
        self.series: dict[str, Any] = columns_of(index.series)
        times = dict(zip(self.series["step"].tolist(), self.series["time"].tolist(), strict=True))
        # A snapshot beyond the series is damaged, or has only just been written.
        self.steps: list[int] = [step for step in steps if step in times]
        self.times: Array = np.array([times[step] for step in self.steps])
        self._series = index.series
        self.observed = self._observed_until(self.steps[-1]) if self.steps else None

    def _observed_until(self, step: int) -> Observed | None:
        """Local."""
        if not self._case.get("output", {}).get("observe"):
            return None

        read = partial(self._over_time, self.steps.index(step))
        return Observed(self._case, self._series[self._series[:, 0] <= step], read)

    def _over_time(self, place: int, name: str) -> Array:
        return self._snapshot(place, Team())._stored.array(OF_OUTPUTS + name)

    def __repr__(self) -> str:
        return f"<Run {self.directory}: {self.status}, {len(self)} snapshots>"

    def __len__(self) -> int:
        return len(self.steps)

    def __getitem__(self, place: int) -> Snapshot:
        return self._snapshot(place, self._team)

    def _snapshot(self, place: int, team: Team) -> Snapshot:
        if not self.steps:
            raise InputError(f"{self.directory} has no snapshot yet; the run is {self.status}")
        snapshot = Snapshot(layout.snapshot_path(self.directory, self.steps[place]), team)
        same_time = snapshot.time == self.times[place]
        if not (same_time and is_same_run(self._origin, self._case, snapshot._stored.record)):
            raise InputError(
                f"{snapshot.path} has been replaced since the run was opened: open the run again"
            )
        return snapshot

    def __iter__(self) -> Iterator[Snapshot]:
        return (self[place] for place in range(len(self)))

    def _as_start(self) -> EarlierRun:
        return self._snapshot(-1, Team())._as_start()

    def at(self, time: float) -> Snapshot:
        """The snapshot at this time. Collective."""
        gaps = np.abs(self.times - checks.real("time", time))
        if len(gaps) and gaps.min() > 1e-3 * self.case["time"]["step"]:
            nearest = " and ".join(f"{t:.15g}" for t in np.sort(self.times[gaps.argsort()[:2]]))
            raise bad("time", time, f"no snapshot has it; the nearest are at {nearest}")
        return self[int(gaps.argmin()) if len(gaps) else 0]

    def paths(self, particles: Any, entries: Any = None) -> tuple[Array, Array]:
        """The times that have particles, and X there: times × entries × particles. Collective."""
        found = {s.time: s.particles(particles, entries) for s in self if s.has_particles}
        return np.array(list(found)), np.array(list(found.values()))


def _look(directory: Path) -> tuple[Index, list[int]]:
    idle = lock.is_free(directory)
    index = recovered_index(directory) if directory.is_dir() else None
    if index is None:
        if layout.holds_run(directory):
            raise InputError(f"{directory} holds a run, but run.h5 and every snapshot are damaged")
        fix = "give the output folder, which has run.h5"
        if not directory.exists():
            fix = "it does not exist. Check the path, or run the case that writes it first"
        raise InputError(f"{directory} holds no run: {fix}")
    if index.status == "running" and idle and lock.is_free(directory):
        index.status = "interrupted"
    return index, layout.snapshot_steps(directory)


def open_run(directory: str | os.PathLike[str], comm: Any = None) -> Run:
    """Open a stored run, also one that is still going.

    Alone it needs no MPI. With a communicator the processes share the work, every method is
    collective, and all get the whole result.
    """
    path = Path(directory)
    return Run(path.parent if path.name == layout.RUN_FILE else path, Team(comm))
