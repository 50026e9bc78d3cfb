"""Shadows: a few particles that are also integrated in full order, on the same Brownian paths.

The distance between the shadows and the same particles in low rank measures the error of the low
rank. Every second shadow also has a copy that takes half steps, and the distance from that copy
measures the error of the time step. Both errors are root mean squares, relative to the spread (the
square root of the trace of the covariance). The shadows are divided among the MPI processes.

In low rank the ensemble is X = UᵀY, with d unknowns. A component is a named range of unknowns, and
a scale has a positive number for each unknown. A function marked local sends no MPI message; a
collective one must be called by all processes.

The k rows of U (k×d) are the basis, and Y (k×M) has a column of coordinates for each particle.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..base.arrays import Array, Indices, length, tile_width, tiles
from ..base.costs import LARGE_TILE
from ..base.keyed import Normals, Purpose, shuffled
from ..base.parallel.faults import describe
from ..base.parallel.team import Team
from ..base.round_off import SUMMED_ROUND_OFF
from ..base.state.ensemble import Ensemble, State
from ..base.state.stepper_memory import Memory
from ..base.state.units import over_scale, times_scale
from ..base.times import model_time
from ..evaluation.step import Step
from ..models.components import component_sums
from ..models.linear.rules import Rule
from ..models.model import Model
from ..models.terms.protocol import Batch
from .full_order import move

# The assumed ratio of the error of a step to its distance from two half steps. The true ratio is
# 0.7 in stiff modes, 1.15 for additive noise, √2 at strong order ½, and 2 for the error of a drift.
STEP_FACTOR = math.sqrt(2)
# At most one in this many shadows follows an unusual particle, so that most stay a fair sample.
_UNUSUAL_ONE_IN = 8
# × the spread: with a larger error the low-rank ensemble's spread cannot be trusted
_UNTRUSTED_ERROR = 0.5


@dataclass(frozen=True)
class Shadows:
    """This process's share of the shadows, and the errors that were last measured."""

    # The indices in the ensemble of the shadows of all processes
    members: Indices = field(default_factory=lambda: np.zeros(0, np.int64))
    rows: Array | None = None  # this process's shadows, one to a row; None if nothing is measured
    halves: Array | None = None  # the copies of every second shadow that take half steps
    memories: tuple[Memory, Memory] = (Memory(), Memory())  # earlier drifts of `rows` and `halves`
    since: float = 0.0  # the time at which the shadows started
    late: bool = False  # whether there were steps before `since`, whose error is not measured
    note: str = ""  # why `rows` or `halves` is missing
    error: float | None = None  # the relative error of the low rank
    step_error: float | None = None  # the relative error of the time step
    relative_spread: float = 1.0  # the spread divided by the norm of the mean, but at most 1
    # The absolute mean square error of the low rank, for each component of the model
    squares: Array = field(default_factory=lambda: np.zeros(0))
    weights: Array | None = None  # the share of the ensemble that each stands for; None if equal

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
    """Convert a range of shadows to the range of their half-step copies among all such copies."""
    return slice((span.start + 1) // 2, (span.stop + 1) // 2)


def with_halves(team: Team, count: int) -> slice:
    """Return the places, among this process's shadows, of those that have a half-step copy."""
    return slice(team.share(count).start % 2, None, 2)


def choose(model: Model, particles: int, count: int, seed: int) -> Indices:
    """Return the indices of a fair sample of `count` particles.

    With a Gaussian initial law the first particles will do. Particles that the user supplies may be
    sorted, so they are sampled at random.
    """
    if model.initial.is_exchangeable:
        return np.arange(count)
    return np.sort(shuffled(seed, Purpose.SHADOWS, 0, particles, count))


def with_unusual(members: Indices, unusual: dict[int, float]) -> tuple[Indices, Array | None]:
    """Replace a few of `members` by unusual particles, and return the members and their weights.

    `unusual` maps a particle's index to the share of the ensemble that it stands for. These
    particles take odd places, which have no half-step copy, so that the copies stay a fair sample.
    The weights are None if nothing was replaced.
    """
    new = [index for index in unusual if index not in members][: len(members) // _UNUSUAL_ONE_IN]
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
    """Create shadows, and their half-step copies, for the particles `members`. Collective.

    `read` is collective, and returns the particles of given indices, d×n, on every process.
    """
    count, mine = len(members), team.share(len(members))
    rows = np.empty((length(mine), dimension))
    for span in tiles(count, tile_width(dimension, LARGE_TILE)):
        places, block = np.arange(span.start, span.stop), read(members[span])
        here = (places >= mine.start) & (places < mine.stop)
        rows[places[here] - mine.start] = block.T[here]
    return Shadows(members, rows, rows[with_halves(team, count)].copy())


def follow(step: Step, half_rule: Rule | None, state: Ensemble, shadows: Shadows) -> Shadows:
    """Advance the shadows in place, and measure the errors of `state`. Collective.

    `state` is the ensemble after the step. The half-step copies use the linear operators
    `half_rule`, and are not advanced if that is None. A shadow that fails ends the measurement, but
    not the run.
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
        offset, own = bridge.span(halved(team.share(count))), own.part(with_halves(team, count))
        halfway = model_time(step.t, step.dt, 1, 2)
        for t, dW in ((step.t, own.dW / 2 + offset), (halfway, own.dW / 2 - offset)):
            if not faults[1]:
                short = replace(step, rule=half_rule, t=t, dt=half)
                of_halves, faults[1] = _move(short, shadows.halves, of_halves, replace(own, dW=dW))
    # Deferred, so that the faults travel with the sums of `measured`.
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
    """Return the coordinates to compare the shadows with: Y, or an empty array in full order."""
    return state.columns[: state.rank * state.low_rank]


def remeasured(
    team: Team, model: Model, state: Ensemble, particles: int, shadows: Shadows
) -> Shadows:
    """Measure the errors of `state` without a step, as at the start of a run. Collective."""
    Y = team.pick(_compared(state), particles, shadows.members)
    return measured(team, model, state, Y, shadows)


def without_halves(shadows: Shadows, why: str) -> Shadows:
    """Drop the half-step copies and the time-step error, and note the reason `why`."""
    memories = (shadows.memories[0], Memory())
    return replace(shadows, halves=None, memories=memories, step_error=None, note=why)


def _move(
    step: Step, rows: Array | None, memory: Memory, batch: Batch[Array]
) -> tuple[Memory, str]:
    """Advance `rows` in place. Return the stepper's new memory, and the fault or "". Local.

    After a fault the rows are set to 0, so that they spoil no sum over the processes.
    """
    assert rows is not None
    try:
        memory = move(step, rows, memory, batch.at(rows.T).part)
        # The test also fails for NaN, and for values whose squares are about to overflow.
        fault = "" if np.vdot(rows, rows) < 1e300 else "they became non-finite"
    except Exception as error:
        fault = f"the model raised {describe(error)}"
    if fault:
        rows[:] = 0.0
    return memory, fault


def measured(team: Team, model: Model, state: Ensemble, Y: Array, shadows: Shadows) -> Shadows:
    """Return the shadows with the errors of `state` filled in. Collective.

    In low rank, Y holds the coordinates in `state` of the particles that have shadows. If the model
    has a scale, the norms are those of X / scale.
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
    # These numbers come from the root process, so all processes take the same branch.
    if _is_far(square, variance, count):
        variance = float(_shadow_variances(team, rows, shadows.shares).sum())
    reference = spread_or_size(variance, size)
    step_error = STEP_FACTOR * math.sqrt(step_square) / reference
    return replace(
        shadows,
        error=math.sqrt(square) / reference if state.low_rank else None,
        step_error=None if shadows.halves is None else step_error,
        relative_spread=reference / max(reference, math.sqrt(size)),
        squares=squares,
    )


def by_component(
    team: Team, model: Model, shadows: Shadows, mean: Array, variance: Array, scale: Array | None
) -> dict[str, tuple[float, float]]:
    """Return each component's error relative to its own spread, and its spread per unknown.

    `mean` and `variance` are those of each unknown of X / scale. The spread per unknown is the
    spread over the root of the component's size, times its mean scale, and so is in the units of X.
    Collective.
    """
    assert shadows.rows is not None
    parts, found = model.components, {}
    own = _shadow_variances(team, shadows.rows, shadows.shares)
    units = times_scale(np.ones(len(mean)), scale)
    sums = np.array([component_sums(v, parts) for v in (variance, own, mean**2, units)]).T
    for name, square, (of_run, of_own, size, unit) in zip(
        parts, shadows.squares, sums, strict=True
    ):
        spread = spread_or_size(of_own if _is_far(square, of_run, shadows.count) else of_run, size)
        found[name] = math.sqrt(square) / spread, float(spread * unit / parts[name] ** 1.5)
    return team.decide(lambda: found)


def _is_far(square: float, variance: float, count: int) -> bool:
    """Return whether the mean square error `square` is too large to trust the run's `variance`.

    The variance is then estimated from the `count` shadows instead, which takes at least two.
    """
    return count > 1 and square > _UNTRUSTED_ERROR**2 * variance


def spread_or_size(variance: float, squared_mean: float) -> float:
    """Return the reference norm for relative errors.

    That is the spread. If the spread is only round-off of the mean, it is the norm of the mean, or
    1 if that is 0.
    """
    return (
        math.sqrt(variance if variance > SUMMED_ROUND_OFF**2 * squared_mean else squared_mean)
        or 1.0
    )


def _shadow_variances(team: Team, rows: Array, shares: Array) -> Array:
    """The unbiased estimate of each unknown's variance from the shadows alone. Collective."""
    mine = shares[team.share(len(shares))]
    (mean,) = team.sum(mine @ rows)
    squares = (share * np.square(row - mean) for share, row in zip(mine, rows, strict=True))
    return team.sum(sum(squares, np.zeros(len(mean))))[0] / (1 - shares @ shares or 1.0)
