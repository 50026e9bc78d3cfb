"""Between an integrator's state and the contents of a snapshot. The round trip is exact."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ..base.arrays import Array, length
from ..base.parallel.team import Team
from ..base.state.ensemble import AnyState, FullState, State, in_units, mean_and_variance
from ..base.state.moments import Moments
from ..integrators.feedback import Feedback
from ..integrators.fill import padded
from ..integrators.integrator import RunState
from ..integrators.shadows import Shadows, halved, with_halves
from .snapshot import Contents, StoredSnapshot
from .transfer import Shard


@dataclass(frozen=True)
class Checkpoint:
    """A state, and where the run stands."""

    state: RunState
    step: int
    time: float
    record: dict[str, Any]  # the case, the model's fingerprint, and the run's counters
    series: Array  # the rows of the time series since the snapshot before


def contents_of(team: Team, checkpoint: Checkpoint, scale: Array | None) -> Contents:
    """Collective."""
    state, record = checkpoint.state.ensemble, dict(checkpoint.record)
    case = record["case"]
    particles, d = case["ensemble"]["particles"], case["model"]["dimension"]
    mean, variance = mean_and_variance(in_units(state, scale))
    arrays = {"mean": mean, "variance": variance, "checkpoint/series": checkpoint.series}
    if scale is not None:
        arrays["scale"] = scale
    if isinstance(state, FullState):
        shards = [Shard("X", state.rows.T, particles)]
    else:
        record.update(rows_in_use=state.rank, discarded=state.discarded)
        record.update(has_offset=state.offset is not None)
        state = padded(state, case["method"].get("rank", 0), case["ensemble"]["seed"])
        U, offset = state.U[:, team.share(d)], np.zeros(d) if state.offset is None else state.offset
        shards = [Shard("Y", state.Y, particles)]
        if scale is not None:  # a division would not give every bit back
            shards.append(Shard("checkpoint/U", U, d))
            arrays["checkpoint/offset"] = offset
            U, offset = U * scale[team.share(d)], offset * scale
        shards.append(Shard("U", U, d))
        arrays["offset"] = offset
        arrays["checkpoint/Y_mean"] = state.moments.mean
        arrays["checkpoint/Y_root"] = state.moments.root
    shadows = checkpoint.state.shadows
    of_shadows = _shadow_shards(team, shadows, d)
    arrays["checkpoint/members"] = shadows.members.astype(np.float64)
    record["feedback"] = asdict(checkpoint.state.feedback)
    record["shadows"] = {"since": shadows.since, "note": shadows.note}
    record["shadows"]["datasets"] = [shard.name for shard in of_shadows]
    return Contents(checkpoint.step, checkpoint.time, shards + of_shadows, arrays, record)


def _shadow_shards(team: Team, shadows: Shadows, d: int) -> list[Shard]:
    if shadows.rows is None:
        return []
    shards = [Shard("shadows", team.to_slab(shadows.rows, shadows.count), d)]
    if shadows.halves is not None:
        spaced = np.zeros(shadows.rows.shape)  # so that they are shared out like the others
        with_halves(team, shadows.count, spaced)[:] = shadows.halves
        shards.append(Shard("half_steps", team.to_slab(spaced, shadows.count)[::2], d))
    return shards


def _load_shadows(team: Team, stored: StoredSnapshot) -> Shadows:
    facts = stored.record.get("shadows")
    if facts is None:  # format 1
        return Shadows()
    members = team.each(stored.array, "checkpoint/members").astype(np.int64)
    mine = team.share(len(members))
    rows, halves = (
        stored.rows(team, name, span) if name in facts["datasets"] else None
        for name, span in (("shadows", mine), ("half_steps", halved(mine)))
    )
    return Shadows(members, rows, halves, facts["since"], facts["note"])


def load_checkpoint(team: Team, stored: StoredSnapshot) -> Checkpoint:
    """Read this process's share, for any number of processes. Collective."""
    height, particles = stored.shapes[stored.particles_name]
    n, record = length(team.share(particles)), stored.record
    names = ["mean", "variance", "checkpoint/series"]
    if not stored.full_order:
        own = "checkpoint/" * stored.has_scale
        names += [f"{own}U", f"{own}offset", "checkpoint/Y_mean", "checkpoint/Y_root"]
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
    whole = RunState(state, _load_shadows(team, stored), Feedback(**record.get("feedback", {})))
    return Checkpoint(whole, stored.step, stored.time, record, series)
