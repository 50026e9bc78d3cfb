"""Open the output folder of a run, and read its snapshots and time series.

A snapshot is the stored ensemble X at one time; a column of X is a particle. A `Team` is the group
of MPI processes that read together, and `Team()` is this process alone.

A function marked local sends no MPI message; a collective one must be called by all processes.
"""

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
from ..base.summary import Summary
from ..models.starts import Continuable, EarlierRun
from ..storage import layout, lock
from ..storage.estimate_file import ESTIMATE_FILE
from ..storage.identity import is_same_run
from ..storage.index import Index, columns_of, recovered_index
from ..storage.snapshot import OF_OUTPUTS
from .observed import Observed
from .plotting import Plottable
from .snapshot import Snapshot
from .times import is_at


class Run(Plottable, Continuable):
    """A stored run, as `open_run` returns it: its snapshots, its settings and its time series.

    ``run[-1]`` is the last `Snapshot`, and ``for snapshot in run`` visits all of them. With a
    communicator, all its processes must take a snapshot together. A Run shows the folder as it was
    when it was opened. Once the run is overwritten, taking a snapshot raises `InputError`.

    Attributes
    ----------
    status : str
        "finished", "stopped", "failed", "running", or "interrupted" if its job was killed.
    times : numpy.ndarray
        The time of each snapshot.
    steps : list of int
        The step number of each snapshot.
    series : dict
        An array over all steps for each of "step", "time", "rank", "total_variance", "discarded",
        "error" (due to the rank) and "step_error" (due to the time step).
    observed : Observed or None
        The history of the outputs of `observe`, up to the last snapshot.
    case : dict
        The settings with their defaults filled in, by the sections of a case file.
    summary : dict
        The numbers that ``dlra info`` prints.
    versions : dict
        The versions of the libraries that made the run.
    directory : pathlib.Path
        The output folder.

    Examples
    --------
    >>> import dlra_mpi as dlra
    >>> sde = dlra.SDE(2, noise=dlra.AdditiveNoise([1.0, 2.0]))
    >>> result = dlra.solve(sde, end=1, step=0.5, particles=100, seed=1, output="run", every=1)
    >>> run = dlra.open_run("run")
    >>> run.status, [snapshot.time for snapshot in run]
    ('finished', [0.0, 0.5, 1.0])
    """

    def __init__(self, directory: Path, team: Team) -> None:
        index, steps = team.decide(_read_index_and_steps, directory)
        self._team = team
        self._origin: dict[str, str] = index.origin
        self._format_version: int = index.format_version
        self.directory = directory
        self.status: str = index.status
        self._case = index.case
        self.case: dict[str, Any] = copy.deepcopy(index.case)
        self.summary: Summary = index.summary
        self.versions: dict[str, str] = index.versions
        self.series: dict[str, Any] = columns_of(index.series)
        times = dict(zip(self.series["step"].tolist(), self.series["time"].tolist(), strict=True))
        # Skip a snapshot whose step is not in the series: it is damaged, or only just written.
        self.steps: list[int] = [step for step in steps if step in times]
        self.times: Array = np.array([times[step] for step in self.steps])
        self._series = index.series
        self.observed = self._observed_until(self.steps[-1]) if self.steps else None

    def _observed_until(self, step: int) -> Observed | None:
        """Return the observed outputs up to the snapshot at `step`, or None without any. Local."""
        if not self._case.get("output", {}).get("observe"):
            return None

        read = partial(self._read_over_time, self.steps.index(step))
        # Column 0 of the series is the step number.
        return Observed(self._case, self._series[self._series[:, 0] <= step], read)

    def _read_over_time(self, place: int, name: str) -> Array:
        """Read all particles' minimum, maximum or average (`name`) from snapshot `place`. Local."""
        return self._snapshot(place, Team())._stored.array(OF_OUTPUTS + name)

    def __repr__(self) -> str:
        span = f" from t = {self.times[0]:g} to {self.times[-1]:g}" if len(self) else ""
        return f"<Run {self.directory}: {self.status}, {len(self)} snapshots{span}>"

    def __len__(self) -> int:
        return len(self.steps)

    def __getitem__(self, place: int) -> Snapshot:
        return self._snapshot(place, self._team)

    def _snapshot(self, place: int, team: Team) -> Snapshot:
        """Open the snapshot with the index `place`, and check that it still belongs to this run."""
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
        """Return the last snapshot as the initial state of a run that continues this one."""
        return self._snapshot(-1, Team())._as_start()

    def at(self, time: float) -> Snapshot:
        """Return the snapshot at a time. Collective.

        Parameters
        ----------
        time : float
            One of `times`, to within a thousandth of a step.

        Returns
        -------
        Snapshot

        Examples
        --------
        >>> run.at(0.5).step
        1
        """
        gaps = np.abs(self.times - checks.real("time", time))
        if len(gaps) and not is_at(gaps.min(), self.case):
            nearest = " and ".join(f"{t:.15g}" for t in np.sort(self.times[gaps.argsort()[:2]]))
            raise bad("time", time, f"no snapshot has it; the nearest are at {nearest}")
        return self[int(gaps.argmin()) if len(gaps) else 0]

    def paths(self, particles: Any, entries: Any = None) -> tuple[Array, Array]:
        """Return some particles at some unknowns, in every snapshot that has particles. Collective.

        Parameters
        ----------
        particles : int, slice or list of int
            The numbers of the particles.
        entries : int, slice, str or list, optional
            The unknowns, as for `Snapshot.entries`. The default is all.

        Returns
        -------
        times : numpy.ndarray
            The times of those snapshots.
        values : numpy.ndarray
            The shape is times × entries × particles.

        Examples
        --------
        >>> times, values = run.paths([0, 1, 2, 3], entries=0)
        >>> values.shape
        (3, 1, 4)
        """
        found = {s.time: s.particles(particles, entries) for s in self if s.has_particles}
        return np.array(list(found)), np.array(list(found.values()))


def _read_index_and_steps(directory: Path) -> tuple[Index, list[int]]:
    """Return the run's index (what run.h5 records) and the step numbers of its snapshot files."""
    idle = lock.is_free(directory)
    index = recovered_index(directory) if directory.is_dir() else None
    if index is None:
        if layout.holds_run(directory):
            raise InputError(f"{directory} holds a run, but run.h5 and every snapshot are damaged")
        if (directory / ESTIMATE_FILE).exists():
            raise InputError(
                f"{directory} holds no run, only an estimate, which keeps no particles. `dlra "
                f"info` shows its answers, and xarray opens {ESTIMATE_FILE}. For snapshots, use "
                "`dlra run` or `solve`"
            )
        fix = "give the output folder, which has run.h5"
        if directory.name == ESTIMATE_FILE:
            fix = "it is an estimate, which `dlra info` shows. Give the output folder of a run"
        if not directory.exists():
            fix = "it does not exist. Check the path, or run the case that writes it first"
        raise InputError(f"{directory} holds no run: {fix}")
    # A live job holds the folder's lock. The lock is tested before and after the index is read, so
    # that a job which starts or ends in between is not mistaken for a killed one.
    if index.status == "running" and idle and lock.is_free(directory):
        index.status = "interrupted"
    return index, layout.snapshot_steps(directory)


def open_run(directory: str | os.PathLike[str], comm: Any = None) -> Run:
    """Open a stored run for reading, even one that is still running.

    Parameters
    ----------
    directory : path
        The output folder of `solve` or ``dlra run``, or the file run.h5 in it.
    comm : mpi4py communicator, optional
        Processes that share the work of reading. All of them must then call every method
        together, and all get the whole answer. Without it no MPI library is needed.

    Returns
    -------
    Run
        The sequence of snapshots.

    Examples
    --------
    >>> import dlra_mpi as dlra
    >>> sde = dlra.SDE(2, noise=dlra.AdditiveNoise([1.0, 2.0]))
    >>> result = dlra.solve(sde, end=1, step=0.5, particles=100, seed=1, output="run", every=1)
    >>> dlra.open_run("run")
    <Run run: finished, 3 snapshots from t = 0 to 1>
    """
    path = Path(directory)
    return Run(path.parent if path.name == layout.RUN_FILE else path, Team(comm))
