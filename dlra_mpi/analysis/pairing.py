"""Find the two states that `compare` measures: at one time, and on one group of MPI processes.

All processes must call the functions here.
"""

import copy
import os
from typing import Any

import numpy as np

from ..base.errors import InputError
from ..base.parallel.team import Team
from ..models.history import start_of
from ..storage.transfer import checksum
from .run import Run, open_run
from .snapshot import Snapshot
from .statistics import Statistics
from .times import is_at, require_time

State = Any  # a Snapshot, or a Result, which belongs to a higher layer


def states_to_compare(
    first: Any, second: Any, time: float | None, comm: Any
) -> tuple[State, State]:
    """Return a state for each of two Results, Snapshots, Runs or folders."""
    for name, source in (("run", first), ("reference", second)):
        if not isinstance(source, Run | Statistics | str | os.PathLike):
            raise InputError(
                f"`{name}` is of the type {type(source).__name__}: give a Result of solve, a "
                "Snapshot, a Run or an output folder. An estimate has no particles to compare"
            )
    first, second = _on_one_team(
        [s if isinstance(s, Run | Statistics) else open_run(s, comm) for s in (first, second)]
    )
    if single := [source for source in (first, second) if not isinstance(source, Run)]:
        if not is_at(single[0].time - single[-1].time, single[0]._case):
            raise InputError(
                f"the run is at t = {first.time:.15g} and the reference at t = {second.time:.15g}: "
                "compare states of one time"
            )
        require_time(single[0], time)
        time = single[0].time
    elif time is None:
        time = _last_common_time(first, second)
    a, b = (source.at(time) if isinstance(source, Run) else source for source in (first, second))
    if a.dimension != b.dimension:
        one = first.directory if isinstance(first, Run) else "the run"
        other = second.directory if isinstance(second, Run) else "the reference"
        raise InputError(
            f"{one} has {a.dimension} unknowns and {other} has {b.dimension}: compare runs of one "
            "model"
        )
    return a, b


def _on_one_team(sources: list[Any]) -> list[Any]:
    """Return copies of the sources that the same processes work on.

    Files can be read by any processes, and so can a Result that holds all its particles. A Result
    of several processes binds the work to those.
    """
    shared = [s for s in sources if not isinstance(s, Run | Snapshot) and s._team.place[1] > 1]
    for result in shared:
        result._check()  # a pickled copy rejoins its processes
    teams = [source._team for source in shared or sources]
    if not shared and any(team.copied_from for team in teams):
        teams = [Team()]  # a pickled copy has lost its communicator, so this process works alone
    team, copies = max(teams, key=lambda team: team.size), [*map(copy.copy, sources)]
    if not all(team.collect(all(own.size == 1 or own.place == team.place for own in teams))):
        raise InputError("the two runs have different communicators: use one for both")
    if team.size > 1 and len(set(team.collect(tuple(map(_identity, sources))))) > 1:
        raise InputError(
            "the processes passed different runs, but must work on them together. To compare a run "
            "of each process's own, store the reference and give its folder"
        )
    for source in copies:
        vars(source)["_team"] = team  # a Result is frozen
    return copies


def _identity(source: Any) -> int:
    """Return a number that tells runs apart, and is the same for equal runs on all processes."""
    series = source.series["total_variance"] if isinstance(source, Run) else source._variance
    return checksum(series) + (0 if isinstance(source, Run) else checksum(source._mean))


def _last_common_time(first: Run, second: Run) -> float:
    """Return the last time at which both runs have a snapshot.

    That time must lie after both starts, unless each run has only one snapshot.
    """
    tolerance = 1e-6 * min(first.case["time"]["step"], second.case["time"]["step"])
    common = [t for t in first.times if (np.abs(second.times - t) <= tolerance).any()]
    latest_start = max(start_of(first.case), start_of(second.case))
    if not common or (common[-1] <= latest_start + tolerance and max(len(first), len(second)) > 1):
        raise InputError(
            f"{first.directory} and {second.directory} share no snapshot time after the start: "
            "run both to the same time.end"
        )
    return float(common[-1])
