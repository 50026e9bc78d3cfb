"""Shadows: a few particles, followed in full order on the same Brownian paths.

Their distance from their low-rank selves is the error of the rank. Every second one is also
followed in half steps, and its distance from those gives the error of the time step.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..base.arrays import Array, Indices, length, tile_width, tiles
from ..base.compiled.access import working_time
from ..base.costs import LARGE_TILE
from ..base.keyed import Normals, Purpose, shuffled
from ..base.parallel.faults import describe
from ..base.parallel.team import Team
from ..base.round_off import SUMMED_ROUND_OFF
from ..base.state.ensemble import Ensemble, FullState, State
from ..base.state.stepper_memory import Memory
from ..base.state.units import over_scale, times_scale
from ..base.times import model_time
from ..evaluation.step import Step
from ..models.components import component_sums
from ..models.linear.rules import Rule
from ..models.model import Model
from ..models.terms.protocol import Batch
from .full_order import full_step, full_tile, move

# A step's error over its distance from two half steps. That is 0.7 in stiff modes, 1.15 for
# additive noise, √2 at strong order ½, and 2 for the error of a drift.
STEP_FACTOR = math.sqrt(2)
_ONE_IN = 8  # shadows may follow an unusual particle
_TIMED = 3  # steps of a tile, to time full order
_FAR = 0.5  # an error from which on the run's own spread cannot be trusted


@dataclass(frozen=True)
class Shadows:
    """This process's share of the shadows, one to a row, and what they last showed."""

    members: Indices = field(default_factory=lambda: np.zeros(0, np.int64))  # of all processes
    rows: Array | None = None  # None if nothing is measured
    halves: Array | None = None  # every second one, in half steps
    memories: tuple[Memory, Memory] = (Memory(), Memory())  # the stepper's, for those two
    since: float = 0.0  # the time at which they set out
    late: bool = False  # whether there were steps before then, whose error they do not know
    note: str = ""  # why `rows` or `halves` is missing
    error: float | None = None
    step_error: float | None = None
    relative_spread: float = 1.0  # the spread over the size of the mean
    squares: Array = field(default_factory=lambda: np.zeros(0))  # the error's, by component
    weights: Array | None = None  # the share of the ensemble that each stands for, if they differ

    def without_memory(self) -> "Shadows":
        return replace(self, memories=(Memory(), Memory()))

    @property
    def count(self) -> int:
        return len(self.members)

    @property
    def shares(self) -> Array:
        """The weights of all the shadows in a mean over the ensemble."""
        return np.ones(self.count) / self.count if self.weights is None else self.weights


def halved(span: slice) -> slice:
    """The place among all half-step shadows of those that belong to this range of shadows."""
    return slice((span.start + 1) // 2, (span.stop + 1) // 2)


def with_halves(team: Team, count: int) -> slice:
    """The places, among this process's shadows, of those that also take half steps."""
    return slice(team.share(count).start % 2, None, 2)


def choose(model: Model, particles: int, count: int, seed: int) -> Indices:
    """The first particles of a Gaussian start are a fair sample. A user's own may be in order."""
    if model.initial.gaussian() is not None:
        return np.arange(count)
    return np.sort(shuffled(seed, Purpose.SHADOWS, 0, particles, count))


def with_unusual(members: Indices, unusual: dict[int, float]) -> tuple[Indices, Array | None]:
    """Give a few places to these particles, which stand for these shares of the ensemble.

    They take odd places, so that the shadows in half steps stay a fair sample.
    """
    new = [index for index in unusual if index not in members][: len(members) // _ONE_IN]
    if not new:
        return members, None
    members, places = members.copy(), 1 + 2 * np.arange(len(new))
    shares = np.minimum([unusual[index] for index in new], 1 / len(members))
    weights = np.full(len(members), (1 - shares.sum()) / (len(members) - len(new)))
    members[places], weights[places] = new, shares
    return members, weights


def set_out(
    team: Team, members: Indices, dimension: int, read: Callable[[Indices], Array]
) -> Shadows:
    """`read` is collective, and gives chosen particles, d×n, on every process. Collective."""
    count, mine = len(members), team.share(len(members))
    rows = np.empty((length(mine), dimension))
    for span in tiles(count, tile_width(dimension, LARGE_TILE)):
        places, block = np.arange(span.start, span.stop), read(members[span])
        here = (places >= mine.start) & (places < mine.stop)
        rows[places[here] - mine.start] = block.T[here]
    return Shadows(members, rows, rows[with_halves(team, count)].copy())


def follow(step: Step, half_rule: Rule | None, state: Ensemble, shadows: Shadows) -> Shadows:
    """Take the step, and its two halves, in place, and measure the new state. Collective.

    A shadow that fails ends the measurement, and not the run.
    """
    team, count, half = step.team, shadows.count, step.dt / 2
    members = step.pick(_compared(state), shadows.members)
    own, (memory, of_halves) = step.batch_of(members[team.share(count)]), shadows.memories
    memory, fault = _move(step, shadows.rows, memory, own)
    faults = [fault, ""]
    if half_rule is not None:
        # A Brownian bridge splits each increment in two.
        bridge = Normals(
            step.seed, Purpose.HALVES, step.index, len(own.dW), count, (half / 2) ** 0.5
        )
        bent, own = bridge.span(halved(team.share(count))), own.part(with_halves(team, count))
        halfway = model_time(step.t, step.dt, 1, 2)
        for t, dW in ((step.t, own.dW / 2 + bent), (halfway, own.dW / 2 - bent)):
            if not faults[1]:
                short = replace(step, rule=half_rule, t=t, dt=half)
                of_halves, faults[1] = _move(short, shadows.halves, of_halves, replace(own, dW=dW))
    failed = team.ask(faults, lambda a, b: [a[0] or b[0], a[1] or b[1]], list)
    shadows = measured(
        team, step.model, state, members.Y, replace(shadows, memories=(memory, of_halves))
    )
    when, (in_steps, in_halves) = f"failed after t = {step.t:.15g}", failed()
    if in_steps:
        note = f"the shadows {when}: {in_steps}"
        return Shadows(shadows.members, since=shadows.since, late=shadows.late, note=note)
    return without_halves(shadows, f"the half steps {when}: {in_halves}") if in_halves else shadows


def _compared(state: Ensemble) -> Array:
    """The coordinates that shadows are compared with: Y, or no rows at all in full order."""
    return state.columns[: state.rank * state.low_rank]


def remeasured(
    team: Team, model: Model, state: Ensemble, particles: int, shadows: Shadows
) -> Shadows:
    """Measure the errors of a state that no step has just made. Collective."""
    Y = team.pick(_compared(state), particles, shadows.members)
    return measured(team, model, state, Y, shadows)


def without_halves(shadows: Shadows, why: str) -> Shadows:
    memories = (shadows.memories[0], Memory())
    return replace(shadows, halves=None, memories=memories, step_error=None, note=why)


def _move(
    step: Step, rows: Array | None, memory: Memory, batch: Batch[Array]
) -> tuple[Memory, str]:
    """Also returns what went wrong, if anything. The rows are then 0, to spoil no sum. Local."""
    assert rows is not None
    try:
        memory = move(step, rows, memory, batch.at(rows.T).part)
        fault = "" if np.vdot(rows, rows) < 1e300 else "they became non-finite"
    except Exception as error:
        fault = f"the model raised {describe(error)}"
    if fault:
        rows[:] = 0.0
    return memory, fault


def measured(team: Team, model: Model, state: Ensemble, Y: Array, shadows: Shadows) -> Shadows:
    """The shadows with their errors against this state, over its spread. Collective.

    In low rank Y is theirs in that state. If the model has a scale, the norm takes that out.
    """
    rows, count = shadows.rows, shadows.count
    assert rows is not None
    squares, total, step_total = np.zeros(len(model.components)), 0.0, 0.0
    if isinstance(state, State):
        gaps = state.mean_square_gaps(team, Y, team.to_slab(rows, count), shadows.shares)
        total = float(gaps.sum())
        if model.components:
            mine = team.share(state.dimension)
            padded = np.pad(gaps, (mine.start, state.dimension - mine.stop))
            squares = component_sums(padded, model.components)
    if shadows.halves is not None:
        for row, half in zip(rows[with_halves(team, count)], shadows.halves, strict=True):
            gap = over_scale(row - half, model.scale)
            step_total += float(gap @ gap)

    def sizes(total: Array, step_total: Array, squares: Array) -> tuple[Any, ...]:
        return (
            total,
            step_total / ((count + 1) // 2),
            squares,
            *state.variance_and_size(model.scale),
        )

    square, step_square, squares, variance, size = team.ask_sum(sizes, total, step_total, squares)()
    if _is_far(square, variance, count):  # all are the leader's numbers
        variance = float(_own_variances(team, rows, shadows.shares).sum())
    yardstick = spread_or_size(variance, size)
    step_error = STEP_FACTOR * math.sqrt(step_square) / yardstick
    return replace(
        shadows,
        error=math.sqrt(square) / yardstick if state.low_rank else None,
        step_error=None if shadows.halves is None else step_error,
        relative_spread=yardstick / max(yardstick, math.sqrt(size)),
        squares=squares,
    )


def by_component(
    team: Team, model: Model, shadows: Shadows, mean: Array, variance: Array, scale: Array | None
) -> dict[str, tuple[float, float]]:
    """Each component's error over its own spread, and the spread of one of its unknowns.

    The arguments are those of X / scale, and the spread is in the units of X. Collective.
    """
    assert shadows.rows is not None
    parts, found = model.components, {}
    own = _own_variances(team, shadows.rows, shadows.shares)
    units = times_scale(np.ones(len(mean)), scale)
    sums = np.array([component_sums(v, parts) for v in (variance, own, mean**2, units)]).T
    for name, square, (of_run, of_own, size, unit) in zip(
        parts, shadows.squares, sums, strict=True
    ):
        spread = spread_or_size(of_own if _is_far(square, of_run, shadows.count) else of_run, size)
        found[name] = math.sqrt(square) / spread, float(spread * unit / parts[name] ** 1.5)
    return team.decide(lambda: found)


def _is_far(square: float, variance: float, count: int) -> bool:
    """Whether the run is so wrong that the shadows know the spread better."""
    return count > 1 and square > _FAR**2 * variance


def spread_or_size(variance: float, squared_mean: float) -> float:
    """What an error is relative to: the spread, or the size of a state that has none."""
    return (
        math.sqrt(variance if variance > SUMMED_ROUND_OFF**2 * squared_mean else squared_mean)
        or 1.0
    )


def _own_variances(team: Team, rows: Array, shares: Array) -> Array:
    """The unbiased estimate of each unknown's variance from the shadows alone. Collective."""
    mine = shares[team.share(len(shares))]
    (mean,) = team.sum(mine @ rows)
    squares = (share * np.square(row - mean) for share, row in zip(mine, rows, strict=True))
    return team.sum(sum(squares, np.zeros(len(mean))))[0] / (1 - shares @ shares or 1.0)


def full_order_seconds(step: Step, shadows: Shadows) -> float | None:
    """The time that full order takes for one particle in this step. Local.

    A few shadows would show the overhead of the calls, so copies of them fill a tile.
    """
    if shadows.rows is None or not len(shadows.rows):
        return None
    count = min(full_tile(step), length(step.mine))
    rows = shadows.rows[np.arange(count) % len(shadows.rows)]
    state, memory, started = FullState(rows, rows[0].copy(), rows[0]), Memory(), working_time()
    try:
        for _ in range(_TIMED):
            state, memory = full_step(replace(step, team=Team(), particles=count), state, memory)
    except Exception:  # the run meets it too, if it matters
        return None
    return (working_time() - started) / (_TIMED * count)
