"""What `solve` returns."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..base import checks
from ..base.arrays import Array
from ..base.parallel.team import Team
from ..base.state.ensemble import AnyState, FullState, in_units, mean_and_variance, pick
from ..integrators.fill import padded
from ..storage.index import Index, columns_of
from .summary import aligned, summary_lines

STOPPED = 75  # EX_TEMPFAIL


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The last state of a run. All but `Y` and `shard` is the same on every process."""

    time: float
    steps: int
    seed: int
    mean: Array  # d
    variance: Array  # d, with divisor M
    standard_error: Array  # d, of the mean
    rank: int  # d in full order
    error: float | None  # of the low rank: pathwise, over the spread; None if not measured
    step_error: float | None  # the same for the time step
    component_errors: dict[str, float]  # `error` of each component, over its own spread
    speed_up: float | None  # the time that full order would take, over that of this run
    discarded: float  # the share of variance that the truncations took
    U: Array | None  # k×d; None in full order, like the next two
    Y: Array | None  # k×n, the particles of this process: X[:, shard] = offset + Uᵀ Y
    offset: Array | None
    shard: slice  # the global indices of this process's particles
    series: dict[str, Any]  # step, time, rank, discarded, total_variance, error and step_error
    warnings: list[str]
    directory: Path | None
    _state: AnyState = field(kw_only=True)
    _team: Team = field(kw_only=True)
    _index: Index = field(kw_only=True)

    def particles(self, indices: Any = None) -> Array:
        """These particles, d×n, on every process; by default all M of them. Collective."""
        count = self._index.case["ensemble"]["particles"]
        return pick(self._team, self._state, count, checks.indices("indices", indices, count))

    def __str__(self) -> str:
        return aligned(summary_lines(self._index.case, self._index.status, self._index.summary))

    def __repr__(self) -> str:
        error = "" if self.error is None else f", error {self.error:.1e}"
        return f"<Result at t = {self.time:g}: rank {self.rank}{error}>"


class Stopped(SystemExit):
    """A stored run stopped early, by a signal or its wall time, and can be resumed.

    If nothing catches it, the script exits with status 75. `result` is the state it reached.
    """

    def __init__(self, result: Result) -> None:
        super().__init__(STOPPED)
        self.result = result


def result_of(
    team: Team, state: AnyState, scale: Array | None, index: Index, directory: Path | None
) -> Result:
    """Collective."""
    summary, ensemble = index.summary, index.case["ensemble"]
    U = Y = offset = None
    state = replace(state, past=None)
    if not isinstance(state, FullState):
        state = padded(team, state, summary["rank"], ensemble["seed"])
    state = in_units(team, state, scale)
    mean, variance = mean_and_variance(team, state)
    if not isinstance(state, FullState):
        U, Y = state.whole(team).U, state.Y
        state = replace(state, U=U[:, team.share(len(mean))])  # so that it is held once
        offset = np.zeros(len(mean)) if state.offset is None else state.offset
    return Result(
        time=summary["time"],
        steps=summary["step"],
        seed=ensemble["seed"],
        mean=mean,
        variance=variance,
        standard_error=np.sqrt(variance / ensemble["particles"]),
        rank=summary["rank"],
        error=summary["error"],
        step_error=summary["step_error"],
        component_errors=summary["component_errors"],
        speed_up=summary["speed_up"],
        discarded=summary["discarded"],
        U=U,
        Y=Y,
        offset=offset,
        shard=team.share(ensemble["particles"]),
        series=columns_of(index.series),
        warnings=summary["warnings"],
        directory=directory,
        _state=state,
        _team=team,
        _index=index,
    )
