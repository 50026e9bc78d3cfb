"""`full-order`: no reduction, with the same time rule and the same Brownian increments."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..base.algebra.wide import add_powers
from ..base.arrays import Array, add_multiple, length, tile_width, tiles
from ..base.parallel.team import Team
from ..base.state.ensemble import FullPast, FullState
from ..evaluation.step import Step
from ..models.model import Model


def full_start(team: Team, model: Model, particles: int, seed: int) -> FullState:
    """Collective."""
    mine, d = team.share(particles), model.dimension

    def read() -> Array:
        rows, source = np.empty((length(mine), d)), model.initial.source(particles, seed)
        for span in tiles(len(rows), tile_width(d, 1 << 22)):
            rows[span] = source(slice(mine.start + span.start, mine.start + span.stop)).T
        return rows

    rows, sums = team.each(read), _Sums(d)
    for span in tiles(len(rows), tile_width(d)):
        sums.add(rows[span])
    return sums.state(team, rows, particles)


def full_step(step: Step, state: FullState) -> FullState:
    """The next state, in place and a tile at a time. Collective."""
    sums = _Sums(len(state.mean))
    with step.team.clock("evaluation"):
        past = move(step, state.rows, state.past, step.dW, sums.add)
    return replace(sums.state(step.team, state.rows, step.particles), past=past)


def full_tile(step: Step) -> int:
    """The particles that take a step together."""
    return tile_width(step.model.dimension * step.model.depth, 1 << 15, least=step.rule.batch)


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


class _Sums:
    """The mean and the variance of particles that come a tile at a time.

    Each process takes its powers about its own first particle. About any other point, such as the
    last step's mean, round-off would pass for a variance where the particles have next to none.
    """

    def __init__(self, dimension: int) -> None:
        self._centre: Array | None = None
        self._sums = np.zeros((2, dimension))

    def add(self, tile: Array) -> None:
        if self._centre is None:
            self._centre = tile[0].copy()
        add_powers(tile, self._centre, self._sums)

    def state(self, team: Team, rows: Array, particles: int) -> FullState:
        """Collective."""
        (first, second), count = self._sums, len(rows)
        shift = first / max(1, count)
        own_mean = shift if self._centre is None else self._centre + shift
        (mean,) = team.sum(count / particles * own_mean)
        between = count * np.square(own_mean - mean) if count else 0.0
        (squares,) = team.sum(np.maximum(second - first * shift, 0.0) + between)
        return FullState(rows, mean, squares / particles)
