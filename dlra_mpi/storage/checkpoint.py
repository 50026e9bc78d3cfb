"""Between an integrator's state and the contents of a snapshot. The round trip is exact."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ..base.arrays import Array, length
from ..base.parallel.team import Team
from ..base.state.ensemble import (
    Ensemble,
    FullPast,
    FullState,
    Past,
    State,
)
from ..base.state.moments import Moments
from ..evaluation.budget import Feedback
from ..integrators.integrator import RunState
from ..integrators.observing import OVER_TIME
from ..integrators.ringing import Ringing
from ..integrators.shadows import Shadows, halved, with_halves
from ..models.coordinates import AXES, of_unknowns
from ..models.model import Model
from .snapshot import OF_OUTPUTS, Contents, StoredSnapshot
from .transfer import Shard

_OF_SHADOWS = ("shadows", "half_steps", "past/shadows", "past/half_steps")


@dataclass(frozen=True)
class Checkpoint:
    """A state, and where the run stands."""

    state: RunState
    step: int
    time: float
    record: dict[str, Any]  # the case, the model's fingerprint, and the run's counters
    series: Array  # the rows of the time series since the snapshot before
    over_time: Array | None = None  # of the observed outputs, for this process's particles
    worst: Array | None = None  # of their errors, as the observer keeps them


def contents_of(team: Team, checkpoint: Checkpoint, model: Model) -> Contents:
    """Collective."""
    state, record = checkpoint.state.ensemble, dict(checkpoint.record)
    case, scale = record["case"], model.scale
    particles, d = case["ensemble"]["particles"], case["model"]["dimension"]
    mean, variance = state.in_model_units(team, scale).mean_and_variance(team)
    arrays = {"mean": mean, "variance": variance, "checkpoint/series": checkpoint.series}
    if scale is not None:
        arrays["scale"] = scale
    if (places := of_unknowns(model.coordinates, model.components, d)) is not None:
        arrays |= dict(zip(AXES, places.T, strict=False))
    if model.cells is not None:
        arrays["cells"] = model.cells
    if isinstance(state, FullState):
        shards = [Shard("X", state.rows.T, particles)]
        if state.past is not None:
            shards.append(Shard("past/X", state.past.rows.T, particles))
    elif isinstance(state, State):
        record.update(rows_in_use=state.rank, discarded=state.discarded)
        record.update(has_offset=state.has_offset)
        state = state.padded(team, case["method"].get("rank", 0), case["ensemble"]["seed"])
        U, offset = state.U, np.zeros(d) if state.offset is None else state.offset
        shards = [Shard("Y", state.Y, particles)]
        if scale is not None:  # a division would not give every bit back
            shards.append(Shard("checkpoint/U", U, d))
            arrays["checkpoint/offset"] = offset
            U, offset = U * scale[team.share(d)], offset * scale
        shards.append(Shard("U", U, d))
        if state.past is not None:
            shards += [
                Shard("past/F", state.past.slab, d),
                Shard("past/Z", state.past.Z, particles),
            ]
            arrays["past/mean"] = state.past.mean
        arrays["offset"] = offset
        arrays["checkpoint/Y_mean"] = state.moments.mean
        arrays["checkpoint/Y_root"] = state.moments.root
    if checkpoint.over_time is not None:
        pairs = zip(OVER_TIME, checkpoint.over_time, strict=True)
        shards += [Shard(OF_OUTPUTS + name, values, particles) for name, values in pairs]
    record["observed_worst"] = None if checkpoint.worst is None else checkpoint.worst.tolist()
    shadows = checkpoint.state.shadows
    of_shadows = _shadow_shards(team, shadows, d)
    arrays["checkpoint/members"] = shadows.members.astype(np.float64)
    pasts = (state.past, *shadows.pasts)
    record["past_steps"] = [past and past.dt for past in pasts]
    record["feedback"] = asdict(checkpoint.state.feedback)
    record["shadows"] = {"since": shadows.since, "late": shadows.late, "note": shadows.note}
    record["minority"] = checkpoint.state.minority
    record["ringing"] = asdict(checkpoint.state.ringing)
    record["shadows"]["weights"] = None if shadows.weights is None else shadows.weights.tolist()
    record["shadows"]["datasets"] = [shard.name for shard in of_shadows]
    return Contents(checkpoint.step, checkpoint.time, shards + of_shadows, arrays, record)


def _shadow_shards(team: Team, shadows: Shadows, d: int) -> list[Shard]:
    shards, count = [], shadows.count
    pasts = (None if past is None else past.rows for past in shadows.pasts)
    for name, rows in zip(_OF_SHADOWS, (shadows.rows, shadows.halves, *pasts), strict=True):
        if rows is not None and name.endswith("half_steps"):
            spaced = np.zeros((length(team.share(count)), d))  # to be shared out like the others
            with_halves(team, count, spaced)[:] = rows
            shards.append(Shard(name, team.to_slab(spaced, count)[::2], d))
        elif rows is not None:
            shards.append(Shard(name, team.to_slab(rows, count), d))
    return shards


def load_shadows(team: Team, stored: StoredSnapshot, pasts_too: bool = True) -> Shadows:
    """Collective."""
    facts = stored.record.get("shadows")
    if facts is None:  # format 1
        return Shadows()
    members = team.each(stored.array, "checkpoint/members").astype(np.int64)
    mine = team.share(len(members))
    wanted = [name for name in facts["datasets"] if pasts_too or "/" not in name]
    rows, halves, *pasts = (
        stored.rows(team, name, span) if name in wanted else None
        for name, span in zip(_OF_SHADOWS, (mine, halved(mine)) * 2, strict=True)
    )
    first, second = (
        None if found is None else FullPast(stored.record["past_steps"][place], found)
        for place, found in enumerate(pasts, 1)
    )
    since, late = facts["since"], facts.get("late", facts["since"] != 0)
    weights = np.array(facts["weights"]) if facts.get("weights") else None
    pair = (first, second)
    return Shadows(members, rows, halves, pair, since, late, facts["note"], weights=weights)


def load_checkpoint(team: Team, stored: StoredSnapshot) -> Checkpoint:
    """Read this process's share, for any number of processes. Collective."""
    height, particles = stored.shapes[stored.particles_name]
    n, record = length(team.share(particles)), stored.record
    dt = record.get("past_steps", [None])[0]

    def arrays(*names: str) -> list[Array]:
        return team.each(lambda: [stored.array(name) for name in names])

    mean, variance, series = arrays("mean", "variance", "checkpoint/series")
    state: Ensemble
    if stored.full_order:
        drift = dt and FullPast(dt, np.ascontiguousarray(stored.columns(team, "past/X").T))
        state = FullState(np.empty((n, height)), mean, variance, drift)
        stored.verify(team, into=state.rows.T)
    else:
        own, k = "checkpoint/" * stored.has_scale, record["rows_in_use"]
        offset, Y_mean, Y_root = arrays(f"{own}offset", "checkpoint/Y_mean", "checkpoint/Y_root")
        U, Y = stored.columns(team, f"{own}U"), np.empty((height, n))
        stored.verify(team, into=Y)
        factors = (stored.columns(team, name) for name in ("past/F", "past/Z"))
        state = State(
            len(mean),
            U[:k],
            Y[:k],
            Moments(Y_mean[:k], Y_root[:k]),
            offset if record["has_offset"] else None,
            record["discarded"],
            dt and Past(dt, next(factors), next(factors), *arrays("past/mean")),
        )
    feedback = Feedback(**record.get("feedback", {}))
    ringing = Ringing(**record.get("ringing", {}))
    whole = RunState(state, load_shadows(team, stored), feedback, record.get("minority"), ringing)
    over_time = None
    if record["case"].get("output", {}).get("observe"):
        over_time = np.array([stored.columns(team, OF_OUTPUTS + name) for name in OVER_TIME])
    worst = np.array(record["observed_worst"]) if record.get("observed_worst") else None
    return Checkpoint(whole, stored.step, stored.time, record, series, over_time, worst)
