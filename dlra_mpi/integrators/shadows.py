"""Shadows: the first few particles, followed in full order on the same Brownian paths.

Their distance from their low-rank selves is the error of the rank. Every second one is also
followed in half steps, and its distance from those gives the error of the time step.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ..base.arrays import Array, length, tile_width, tiles
from ..base.faults import describe
from ..base.team import Team
from ..evaluation.step import State, Step
from ..models.components import component_sums
from ..models.sde import SDE
from .full_order import FullState, advanced, full_step, full_tile

NO_SPREAD = 1e-13  # of the mean: a smaller spread is round-off, and errors refer to the mean
# A step's error over its distance from two half steps: 1.15 for additive noise, 1.41 at strong
# order ½, and 2 for the error of a drift.
_STEP_FACTOR = 1.5
_FAR = 0.5


@dataclass(frozen=True)
class Shadows:
    """This process's share of `count` shadows, one to a row, and what they last showed."""

    count: int = 0
    rows: Array | None = None  # None if nothing is measured
    halves: Array | None = None  # those of even index, in half steps
    since: float = 0.0  # the time at which they set out
    note: str = ""  # why `rows` or `halves` is missing
    error: float | None = None
    step_error: float | None = None
    relative_spread: float = 1.0  # the spread over the size of the mean
    squares: Array = field(default_factory=lambda: np.zeros(0))  # the error's, by component


def halved(span: slice) -> slice:
    """The place among all half-step shadows of those that belong to this range of shadows."""
    return slice((span.start + 1) // 2, (span.stop + 1) // 2)


def with_halves(team: Team, count: int, rows: Array) -> Array:
    return rows[team.share(count).start % 2 :: 2]


def set_out(
    team: Team, count: int, dimension: int, read: Callable[[slice], Array], since: float
) -> Shadows:
    """`read` is collective, and gives a range of particles, d×n, on every process. Collective."""
    mine = team.share(count)
    rows = np.empty((length(mine), dimension))
    for span in tiles(count, tile_width(dimension, 1 << 22)):
        indices, block = np.arange(span.start, span.stop), read(span)
        here = (indices >= mine.start) & (indices < mine.stop)
        rows[indices[here] - mine.start] = block.T[here]
    return Shadows(count, rows, with_halves(team, count, rows).copy(), since)


def follow(step: Step, halves: list[Step], shadows: Shadows) -> Shadows:
    """Take the step, and its halves, in place. These Steps have the shadows as their particles.

    A shadow that fails ends the measurement, and not the run. Collective.
    """
    team, first = step.team, step.mine.start % 2

    def move(rows: Array | None, parts: list[Step], chosen: slice) -> str:
        if rows is None or not len(rows):
            return ""
        try:
            for part in parts:
                for span in tiles(len(rows), full_tile(part)):
                    stride = chosen.step or 1
                    wide = slice(stride * span.start, min(stride * span.stop, length(step.mine)))
                    rows[span] = advanced(part, rows[span], part.dW(wide)[:, chosen])
        except Exception as error:
            return f"the model raised {describe(error)}"
        return "" if np.vdot(rows, rows) < 1e300 else "they became non-finite"

    faults = [move(shadows.rows, [step], slice(None))]
    faults.append(move(shadows.halves, halves, slice(first, None, 2)))
    whole, half = (
        next(filter(None, found), "") for found in zip(*team.collect(faults), strict=True)
    )
    if whole:
        note = f"the shadows failed after t = {step.t:.6g}: {whole}"
        return Shadows(shadows.count, since=shadows.since, note=note)
    if half:
        return replace(
            shadows, halves=None, note=f"the half steps failed after t = {step.t:.6g}: {half}"
        )
    return shadows


def measured(
    team: Team, sde: SDE, particles: int, state: State | FullState, shadows: Shadows
) -> Shadows:
    """The shadows with their errors against this state, over its spread. Collective.

    `sde` is the model that was stepped. If it has a scale, the norm takes that out.
    """
    rows, count = shadows.rows, shadows.count
    if rows is None:
        return shadows
    weights = 1.0 if sde.scale is None else sde.scale**-2
    gaps, step_gaps = np.zeros((2, sde.dimension))
    if isinstance(state, State):
        Y = team.pick(state.Y, particles, np.arange(count))[:, team.share(count)]
        for span in tiles(len(rows), tile_width(sde.dimension, least=8)):
            gap = Y[:, span].T @ state.U
            gap -= rows[span]
            if state.offset is not None:
                gap += state.offset
            gaps += np.einsum("ij,ij->j", gap, gap)
        variance = state.moments.variance
        size = float(state.moments.mean @ state.moments.mean) + state.offset_size
    else:
        variance, size = (float(np.sum(weights * v)) for v in (state.variance, state.mean**2))
    if shadows.halves is not None:
        for whole, half in zip(with_halves(team, count, rows), shadows.halves, strict=True):
            step_gaps += np.square(whole - half)
    total, step_total, squares = team.sum(
        gaps.sum(), np.sum(weights * step_gaps), component_sums(gaps, sde.components)
    )
    if team.agree(bool(_is_far(float(total) / count, variance, count))):
        variance = float(_own_variances(team, rows, count).sum())
    yardstick = spread_or_size(variance, size)
    step_error = _STEP_FACTOR * math.sqrt(step_total / ((count + 1) // 2)) / yardstick
    return replace(
        shadows,
        error=math.sqrt(total / count) / yardstick if isinstance(state, State) else None,
        step_error=None if shadows.halves is None else step_error,
        relative_spread=yardstick / max(yardstick, math.sqrt(size)),
        squares=squares / count,
    )


def by_component(
    team: Team, sde: SDE, shadows: Shadows, mean: Array, variance: Array, scale: Array | None
) -> dict[str, tuple[float, float]]:
    """Each component's error over its own spread, and the spread of one of its unknowns.

    The arguments are those of X / scale, and the spread is in the units of X. Collective.
    """
    assert shadows.rows is not None
    parts, found = sde.components, {}
    own = _own_variances(team, shadows.rows, shadows.count)
    units = np.ones(len(mean)) if scale is None else scale
    sums = np.array([component_sums(v, parts) for v in (variance, own, mean**2, units)]).T
    for name, square, (of_run, of_own, size, unit) in zip(
        parts, shadows.squares, sums, strict=True
    ):
        spread = spread_or_size(of_own if _is_far(square, of_run, shadows.count) else of_run, size)
        found[name] = math.sqrt(square) / spread, float(spread * unit / parts[name] ** 1.5)
    return team.agree(found)


def _is_far(square: float, variance: float, count: int) -> bool:
    """Whether the run is so wrong that the shadows know the spread better."""
    return count > 1 and square > _FAR**2 * variance


def spread_or_size(variance: float, squared_mean: float) -> float:
    """What an error is relative to: the spread, or the size of a state that has none."""
    return math.sqrt(variance if variance > NO_SPREAD**2 * squared_mean else squared_mean) or 1.0


def _own_variances(team: Team, rows: Array, count: int) -> Array:
    mean = team.sum(rows.sum(axis=0))[0] / count
    squares = sum((np.square(row - mean) for row in rows), np.zeros(len(mean)))
    return team.sum(squares)[0] / max(1, count - 1)


def full_order_seconds(step: Step, shadows: Shadows) -> float | None:
    """The time that full order takes for one particle in this step. Local.

    A few shadows would show the overhead of the calls, so copies of them fill a whole tile.
    """
    if shadows.rows is None or not len(shadows.rows):
        return None
    count = min(full_tile(step), length(step.mine))
    rows, best = shadows.rows[np.arange(count) % len(shadows.rows)], math.inf
    for _ in range(2):
        alone = replace(step, team=Team(), particles=count)
        state = FullState(rows.copy(), rows[0], rows[0])
        started = time.perf_counter()
        try:
            full_step(alone, state)
        except Exception:  # the run meets it too, if it matters
            return None
        best = min(best, time.perf_counter() - started)
    return best / count
