"""`full-order`: no reduction, with the same time rule and the same Brownian increments."""

from collections.abc import Callable

import numpy as np

from ..base.arrays import Array, add_multiple, length, tile_width, tiles
from ..base.costs import L2_TILE, LARGE_TILE
from ..base.parallel.team import Team
from ..base.state.ensemble import FullPast, FullState, PowerSums
from ..evaluation.step import Step
from ..models.model import Model


def full_start(team: Team, model: Model, particles: int, seed: int) -> FullState:
    """Collective."""
    mine, d = team.share(particles), model.dimension

    def read() -> Array:
        rows, source = np.empty((length(mine), d)), model.initial.source(particles, seed)
        for span in tiles(len(rows), tile_width(d, LARGE_TILE)):
            rows[span] = source(slice(mine.start + span.start, mine.start + span.stop)).T
        return rows

    return FullState.of(team, team.each(read), particles)


def full_step(step: Step, state: FullState) -> FullState:
    """The next state, in place and a tile at a time. Collective."""
    sums = PowerSums(len(state.mean))
    with step.team.clock("evaluation"):
        past = move(step, state.rows, state.past, step.dW, sums.add)
    return FullState(state.rows, *sums.mean_and_variance(step.team, step.particles), past)


def full_tile(step: Step) -> int:
    """The particles that take a step together."""
    return tile_width(step.model.dimension * step.model.depth, L2_TILE, least=step.rule.batch)


def move(
    step: Step,
    rows: Array,
    past: FullPast | None,
    dW: Callable[[slice], Array],
    visit: Callable[[Array], None] = lambda tile: None,
) -> FullPast | None:
    """X⁺ = S X + L⁻¹ Δ in place, for particles as rows. `visit` sees each new tile. Local."""
    known = past is not None and past.dt == step.dt
    if step.order == 2 and step.drifts:
        past = FullPast(step.dt, np.empty(rows.shape) if past is None else past.rows)
    for span in tiles(len(rows), full_tile(step)):
        if step.order == 1:
            increments = step.increment(step.stage(), rows[span].T, dW(span))
        else:
            before = None if past is None else past.rows[span]
            increments = _of_two_steps(step, rows[span], dW(span), before, known)
        with step.team.clock("solves"):
            step.rule.advance(rows[span], None if increments is None else increments.T)
        visit(rows[span])
    return past


def _of_two_steps(
    step: Step, rows: Array, dW: Array, past: Array | None, known: bool
) -> Array | None:
    """Δ as in `two_steps.py`, d×n. `past` has f(X⁻) dt if that is `known`, and gets f(X) dt."""
    kick = _kick(step, rows, dW, past if known else None)
    drifts = step.only(step.drifts)
    drift = drifts.increment(step.stage(), rows.T, dW)
    if past is None or drift is None:
        return kick
    total = np.zeros_like(drift) if kick is None else kick
    add_multiple(total, 1.5 if known else 1.0, drift)
    if known:
        add_multiple(total, -0.5, past.T)
    past[:] = drift.T
    if known or not step.predicts:
        return total
    predicted = np.array(rows)
    with step.team.clock("solves"):
        step.rule.advance(predicted, total.T)
    later = drifts.increment(step.last_stage(), predicted.T, dW)
    assert later is not None
    kick = _kick(step, rows, dW, past)
    return (past.T + later) / 2 + (0.0 if kick is None else kick)


def _kick(step: Step, rows: Array, dW: Array, drift: Array | None) -> Array | None:
    """Φ(X½, ΔW), d×n. `drift` is the f dt, as rows, that X½ is predicted with."""
    middle = rows
    if step.model.multiplicative:
        with step.team.clock("solves"):
            middle = np.array(rows)
            step.rule.advance(middle, None if drift is None else np.array(drift))
        middle += rows
        middle /= 2
    return step.only(step.model.noise_terms).increment(step.stage().halfway(), middle.T, dW)
