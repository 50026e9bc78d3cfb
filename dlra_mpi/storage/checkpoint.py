"""Convert the state of a run to the contents of a snapshot, and back, without changing a bit.

A low-rank ensemble of particles with d unknowns is X = offset + UᵀY. If the model has a scale (a
number for each unknown), the run integrates X / scale. A shadow is a particle that is also
integrated in full order, to measure the error. Every second shadow is integrated in half steps as
well. The stepper's memory is what a multistep method keeps from the previous step, such as the
drift. A process's slab is its share of the d columns of an array.

A snapshot is the HDF5 file of one saved step. Its record is a JSON attribute, which includes the
case (the run's settings). A shard is one process's columns of a dataset. A function marked
collective must be called by all MPI processes, which form the `team`.

The k rows of U (k×d) are the basis, and Y (k×M) has a column of coordinates for each particle.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ..base.arrays import Array, length
from ..base.parallel.team import Team
from ..base.state.ensemble import Ensemble, FullState, State
from ..base.state.moments import Moments
from ..base.state.stepper_memory import PARTICLE, UNKNOWN, Memory
from ..base.state.units import add_offset, times_scale
from ..evaluation.budget import Feedback
from ..evaluation.sampled.sizing import Sizing
from ..integrators.observing import OVER_TIME
from ..integrators.ringing import Ringing
from ..integrators.run_state import RunState
from ..integrators.shadows import Shadows, halved, with_halves
from ..models.calls import Parameters
from ..models.coordinates import AXES, of_unknowns
from ..models.model import Model
from .snapshot import MEMORY, OF_OUTPUTS, OF_PARTICLES, PARAMETERS, Contents, StoredSnapshot
from .transfer import Shard

# The names of the datasets for the shadows, and for the shadows that take half steps
_SHADOW_SETS = ("shadows", "half_steps")
# The axes of the stepper's memory in full order and in low rank, for snapshots of format 2, whose
# records do not list the axes
_FORMAT_2_FULL = {"X": (UNKNOWN, PARTICLE)}
_FORMAT_2_FACTORS = {"F": ("factor", UNKNOWN), "Z": ("factor", PARTICLE), "mean": ("factor",)}


@dataclass(frozen=True)
class Checkpoint:
    """All that is needed to resume a run: its state, step, time and records."""

    state: RunState
    step: int
    time: float
    record: dict[str, Any]  # the case, the run's counters, and data to recognise the model
    series: Array  # the rows of the time series since the previous snapshot
    # The minimum, maximum and time average of each observed output, for this process's particles
    over_time: Array | None = None
    worst: Array | None = None  # the running data for each output's largest low-rank error
    parameters: Parameters = None  # those of this process's particles


def contents_of(team: Team, checkpoint: Checkpoint, model: Model) -> Contents:
    """Arrange a checkpoint as the datasets and the JSON record of a snapshot. Collective."""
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
    if not isinstance(state, State):
        shards = [Shard("X", state.columns, particles)]
    else:
        record.update(
            rows_in_use=state.rank, discarded=state.discarded, has_offset=state.has_offset
        )
        # Add unused rows up to the case's rank, if it has one. Loading keeps only `rows_in_use`.
        state = state.padded(team, case["method"].get("rank", 0), case["ensemble"]["seed"])
        offset = add_offset(np.zeros(d), state.offset)
        shards = [Shard("Y", state.Y, particles)]
        if scale is not None:
            # Also store the factors of X / scale, as dividing again would not restore every bit.
            shards.append(Shard("checkpoint/U", state.U, d))
            arrays["checkpoint/offset"] = offset
        shards.append(Shard("U", state.in_model_units(team, scale).U, d))
        arrays["offset"] = times_scale(offset, scale)
        arrays["checkpoint/Y_mean"] = state.moments.mean
        arrays["checkpoint/Y_root"] = state.moments.root  # Cov[Y] = root rootᵀ
    if checkpoint.parameters is not None:
        record["parameters"] = len(checkpoint.parameters)
        shards.append(Shard(PARAMETERS, checkpoint.parameters, particles))
    if checkpoint.over_time is not None:
        pairs = zip(OVER_TIME, checkpoint.over_time, strict=True)
        shards += [Shard(OF_OUTPUTS + name, values, particles) for name, values in pairs]
    record["observed_worst"] = None if checkpoint.worst is None else checkpoint.worst.tolist()
    memory, shadows = checkpoint.state.memory, checkpoint.state.shadows
    axes = {MEMORY + name: found for name, found in memory.axes.items()}
    for (name, found), array in zip(axes.items(), memory.arrays.values(), strict=True):
        if array.ndim == 1:
            arrays[name] = array
        else:
            shards.append(Shard(name, array, particles if found[-1] == PARTICLE else d))
    of_shadows = []
    for name, rows, kept in zip(
        _SHADOW_SETS, (shadows.rows, shadows.halves), shadows.memories, strict=True
    ):
        datasets = {_memory_name(name, key): array.T for key, array in kept.arrays.items()}
        axes |= dict.fromkeys(datasets, OF_PARTICLES[name])
        for dataset, part in ({} if rows is None else {name: rows} | datasets).items():
            of_shadows.append(Shard(dataset, _shadow_slab(team, shadows.count, name, part), d))
    # The members are the indices of the particles that have shadows.
    arrays["checkpoint/members"] = shadows.members.astype(np.float64)
    record["past_steps"] = [kept.dt for kept in (memory, *shadows.memories)]
    record["past_axes"] = [kept.axes for kept in (memory, *shadows.memories)]
    # The controller of the truncation budget, the variance of the faintest feature that only a few
    # initial particles have, and the state of the damping of step-to-step oscillations
    record["feedback"] = asdict(checkpoint.state.feedback)
    record["fits"] = {name: asdict(sizing) for name, sizing in checkpoint.state.sizings.items()}
    record["minority"] = checkpoint.state.minority
    record["ringing"] = asdict(checkpoint.state.ringing)
    record["shadows"] = {"since": shadows.since, "late": shadows.late, "note": shadows.note}
    record["shadows"]["weights"] = None if shadows.weights is None else shadows.weights.tolist()
    record["shadows"]["datasets"] = [shard.name for shard in of_shadows]
    return Contents(checkpoint.step, checkpoint.time, shards + of_shadows, arrays, record, axes)


def _memory_name(shadow_set: str, name: str) -> str:
    """Return the dataset name for the array `name` in the stepper's memory of a set of shadows.

    For example, the array that the ensemble stores as past/X is past/shadows for the shadows.
    """
    return MEMORY + shadow_set + name.removeprefix("X")


def _shadow_slab(team: Team, count: int, shadow_set: str, rows: Array) -> Array:
    """Redistribute a set of shadows from whole rows to slabs, for writing. Collective.

    `rows` holds this process's shadows, each with all d entries. The result has this process's
    columns of every shadow in the set. `count` is the number of shadows in the full set.
    """
    if shadow_set == "shadows":
        return team.to_slab(rows, count)
    # Pad the half-step shadows with zero rows, so that they are distributed like the full set.
    spaced = np.zeros((length(team.share(count)), rows.shape[1]))
    spaced[with_halves(team, count)] = rows
    return team.to_slab(spaced, count)[::2]


def _load_memory(stored: StoredSnapshot, owner: int, read: Callable[[str, int], Array]) -> Memory:
    """Read the stepper's memory for one set of particles. Collective.

    `owner` is 0 for the ensemble, 1 for the shadows, and 2 for the shadows in half steps. `read`
    returns an array, given its name and its number of axes.
    """
    if not (dt := stored.record.get("past_steps", [None] * 3)[owner]):
        return Memory()
    older = _FORMAT_2_FULL if owner or stored.full_order else _FORMAT_2_FACTORS
    axes = {n: tuple(a) for n, a in stored.record.get("past_axes", [older] * 3)[owner].items()}
    # The unknowns of one particle lie next to each other in memory, as in a full-order ensemble.
    orders: dict[str, Any] = {name: "F" if axes[name][0] == UNKNOWN else "C" for name in axes}
    return Memory(dt, {n: np.asarray(read(n, len(axes[n])), order=orders[n]) for n in axes}, axes)


def load_shadows(team: Team, stored: StoredSnapshot, with_memory: bool = True) -> Shadows:
    """Read this process's share of the shadows. Collective."""
    facts = stored.record.get("shadows")
    if facts is None:  # format 1 has no shadows
        return Shadows()
    members = team.each(stored.array, "checkpoint/members").astype(np.int64)

    def load(owner: int, span: slice) -> tuple[Array | None, Memory]:
        name = _SHADOW_SETS[owner - 1]
        rows = stored.rows(team, name, span) if name in facts["datasets"] else None
        if rows is None or not with_memory:
            return rows, Memory()
        return rows, _load_memory(
            stored, owner, lambda key, _: stored.rows(team, _memory_name(name, key), span).T
        )

    mine = team.share(len(members))
    (rows, first), (halves, second) = load(1, mine), load(2, halved(mine))
    since, late = facts["since"], facts.get("late", facts["since"] != 0)
    weights = np.array(facts["weights"]) if facts.get("weights") else None
    memories = (first, second)
    return Shadows(members, rows, halves, memories, since, late, facts["note"], weights=weights)


def load_factors(team: Team, stored: StoredSnapshot, in_model_units: bool) -> State:
    """Read this process's share of a low-rank ensemble. Collective.

    The factors are those of X if `in_model_units` is true, and otherwise those of X / scale.
    """
    group = "checkpoint/" * (stored.has_scale and not in_model_units)
    names, record = (f"{group}offset", "checkpoint/Y_mean", "checkpoint/Y_root"), stored.record
    offset, mean, root = team.each(lambda: [stored.array(name) for name in names])
    (height, particles), k = stored.shapes["Y"], record["rows_in_use"]
    U, Y = stored.columns(team, f"{group}U"), np.empty((height, length(team.share(particles))))
    stored.verify(team, into=Y)  # fills Y while it tests the checksum
    rest = (Moments(mean[:k], root[:k]), offset if record["has_offset"] else None)
    return State(len(offset), U[:k], Y[:k], *rest, record["discarded"])


def load_checkpoint(team: Team, stored: StoredSnapshot) -> Checkpoint:
    """Read this process's share of a checkpoint. Collective.

    The number of processes may differ from the number that wrote the snapshot.
    """
    record, names = stored.record, ("mean", "variance", "checkpoint/series")
    mean, variance, series = team.each(lambda: [stored.array(name) for name in names])
    ensemble: Ensemble
    if stored.full_order:
        n = length(team.share(stored.shapes["X"][1]))
        ensemble = FullState(np.empty((n, len(mean))), mean, variance)
        stored.verify(team, into=ensemble.columns)
    else:
        ensemble = load_factors(team, stored, in_model_units=False)

    def read(name: str, axes: int) -> Array:
        name = MEMORY + name
        return team.each(stored.array, name) if axes == 1 else stored.columns(team, name)

    whole = RunState(
        ensemble,
        _load_memory(stored, 0, read),
        load_shadows(team, stored),
        Feedback(**record.get("feedback", {})),
        record.get("minority"),
        Ringing(**record.get("ringing", {})),
        Counter(record["summary"]["events"]),
        {name: Sizing(**fit) for name, fit in record.get("fits", {}).items()},
    )
    over_time = None
    if record["case"].get("output", {}).get("observe"):
        over_time = np.array([stored.columns(team, OF_OUTPUTS + name) for name in OVER_TIME])
    worst = np.array(record["observed_worst"]) if record.get("observed_worst") else None
    p = stored.columns(team, PARAMETERS) if stored.parameter_count else None
    return Checkpoint(whole, stored.step, stored.time, record, series, over_time, worst, p)
