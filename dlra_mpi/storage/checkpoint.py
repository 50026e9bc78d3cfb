"""Between an integrator's state and the contents of a snapshot. The round trip is exact."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base.arrays import Array, length
from ..base.moments import Moments
from ..base.team import Team
from ..evaluation.step import State
from ..integrators.fill import padded
from ..integrators.full_order import FullState
from ..integrators.integrator import AnyState, mean_and_variance
from .snapshot import Contents, StoredSnapshot
from .transfer import Shard


@dataclass(frozen=True)
class Checkpoint:
    """A state, and where the run stands."""

    state: AnyState
    step: int
    time: float
    record: dict[str, Any]  # the case, the model's fingerprint, and the run's counters
    series: Array  # the rows of the time series since the snapshot before


def contents_of(team: Team, checkpoint: Checkpoint) -> Contents:
    """Local."""
    state, record = checkpoint.state, dict(checkpoint.record)
    case = record["case"]
    particles = case["ensemble"]["particles"]
    mean, variance = mean_and_variance(state)
    arrays = {"mean": mean, "variance": variance, "checkpoint/series": checkpoint.series}
    if isinstance(state, FullState):
        shards = [Shard("X", state.rows.T, particles)]
    else:
        record.update(rows_in_use=state.rank, discarded=state.discarded)
        record.update(has_offset=state.offset is not None)
        state = padded(state, case["method"].get("rank", 0), case["ensemble"]["seed"])
        d = len(mean)
        shards = [Shard("U", state.U[:, team.share(d)], d), Shard("Y", state.Y, particles)]
        arrays["offset"] = np.zeros(d) if state.offset is None else state.offset
        arrays["checkpoint/Y_mean"] = state.moments.mean
        arrays["checkpoint/Y_root"] = state.moments.root
    return Contents(checkpoint.step, checkpoint.time, shards, arrays, record)


def load_checkpoint(team: Team, stored: StoredSnapshot) -> Checkpoint:
    """Read this process's share, for any number of processes. Collective."""
    height, particles = stored.shapes[stored.particles_name]
    n, record = length(team.share(particles)), stored.record
    names = ["mean", "variance", "checkpoint/series"]
    if not stored.full_order:
        names += ["U", "offset", "checkpoint/Y_mean", "checkpoint/Y_root"]
    mean, variance, series, *factors = team.each(lambda: [stored.array(name) for name in names])
    state: AnyState
    if stored.full_order:
        state = FullState(np.empty((n, height)), mean, variance)
        stored.verify(team, into=state.rows.T)
    else:
        U, offset, Y_mean, Y_root = factors
        Y, k = np.empty((height, n)), record["rows_in_use"]
        stored.verify(team, into=Y)
        moments = Moments(Y_mean[:k], Y_root[:k])
        state = State(
            U[:k], Y[:k], moments, offset if record["has_offset"] else None, record["discarded"]
        )
    return Checkpoint(state, stored.step, stored.time, record, series)
