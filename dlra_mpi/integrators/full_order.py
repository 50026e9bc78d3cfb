"""`full-order`: no reduction, with the same time rule and the same Brownian increments."""

import numpy as np

from ..base.arrays import Array, length, tile_width, tiles
from ..base.parallel.team import Team
from ..base.state.ensemble import FullState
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

    rows = team.each(read)
    (first,) = team.sum(rows[0] if team.leads else np.zeros(d))
    return measured(team, rows, particles, first)


def measured(team: Team, rows: Array, particles: int, shift: Array) -> FullState:
    """The state with its mean and variance; `shift` is near the mean. Collective."""
    sums = _Sums(shift)
    for span in tiles(len(rows), tile_width(len(shift))):
        sums.add(rows[span])
    return sums.state(team, rows, particles)


def full_step(step: Step, state: FullState) -> FullState:
    """The next state, in place and a tile at a time. Collective."""
    rows, sums = state.rows, _Sums(state.mean)
    with step.team.clock("evaluation"):
        for span in tiles(len(rows), full_tile(step)):
            rows[span] = tile = advanced(step, rows[span], step.dW(span))
            sums.add(tile)
    return sums.state(step.team, rows, step.particles)


def full_tile(step: Step) -> int:
    """The particles that take a step together."""
    return tile_width(step.model.dimension * step.model.depth, least=step.rule.batch)


def advanced(step: Step, rows: Array, dW: Array) -> Array:
    """X⁺ = S X + L⁻¹ (f dt + b ΔW), for particles as rows. Local."""
    increments = step.increment(step.stage(), rows.T, dW)
    with step.team.clock("solves"):
        return step.rule.advance(rows, None if increments is None else increments.T)


class _Sums:
    def __init__(self, shift: Array) -> None:
        self._shift = shift
        self._first, self._second = np.zeros_like(shift), np.zeros_like(shift)

    def add(self, tile: Array) -> None:
        tile = tile - self._shift
        self._first += np.ones(len(tile)) @ tile
        self._second += np.einsum("ij,ij->j", tile, tile)

    def state(self, team: Team, rows: Array, particles: int) -> FullState:
        first, second = (total / particles for total in team.sum(self._first, self._second))
        return FullState(rows, self._shift + first, np.maximum(second - first**2, 0.0))
