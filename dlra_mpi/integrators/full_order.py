"""Time steps in full order, with the same formula and Brownian increments as in low rank.

A step is X⁺ = S X + L⁻¹ Δ. The *rule* supplies the operators S and L for the linear part, and the
increment Δ is f dt + b ΔW or a multistep formula from `steppers.py`. The `Memory` holds the drifts
of earlier steps that such a formula needs.

The formulation `full-order` advances all particles in this way. A low-rank run does so for a few,
to measure its error. The particles are the rows of an array with d columns. They are advanced in
place, one *tile* (a block of n particles that fits the cache) at a time.

A function marked local sends no MPI message; a collective one must be called by all processes.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..base.arrays import Array, add_multiple, length, tile_width, tiles
from ..base.costs import L2_TILE, LARGE_TILE, LARGEST_PASS_TILE, NARROWEST_PASS, QUICK_PRODUCT
from ..base.parallel.team import Team
from ..base.state.ensemble import FullState, PowerSums
from ..base.state.stepper_memory import PARTICLE, UNKNOWN, Memory
from ..evaluation.step import Step
from ..models.model import Model
from ..models.terms.protocol import Batch
from .steppers import STEPPERS, Increment, lagged

Drift = Array | None  # f dt for a tile, d×n, before L⁻¹; None if the model has no drift


def full_start(team: Team, model: Model, particles: int, seed: int) -> FullState:
    """Read or draw this process's initial particles. Collective."""
    mine, d = team.share(particles), model.dimension

    def read() -> Array:
        rows, source = np.empty((length(mine), d)), model.initial.source(particles, seed)
        for span in tiles(len(rows), tile_width(d, LARGE_TILE)):
            rows[span] = source(slice(mine.start + span.start, mine.start + span.stop)).T
        return rows

    return FullState.of(team, team.each(read), particles)


def full_step(step: Step, state: FullState, memory: Memory) -> tuple[FullState, Memory]:
    """Advance the ensemble in place, and measure its mean and variance on the way. Collective."""
    sums = PowerSums(state.rank)
    with step.team.clock("evaluation"):
        memory = move(step, state.rows, memory, partial(step.batch, state.columns), sums.add)
    return FullState(state.rows, *sums.mean_and_variance(step.team, step.particles)), memory


def full_tile(step: Step) -> int:
    """Return the number of particles in a tile."""
    model = step.model
    # Each tile reads a dense matrix of the noise anew, so a wide matrix needs wider tiles.
    matrices = (getattr(b, "B", None) for b in model.noise_terms)
    dense = sum(B.shape[1] for B in matrices if isinstance(B, np.ndarray))
    widest = tile_width(model.dimension, LARGEST_PASS_TILE, NARROWEST_PASS)
    least = max(step.rule.batch, min(dense // 4, QUICK_PRODUCT, widest))
    return tile_width(model.dimension * model.depth, L2_TILE, least)


def move(
    step: Step,
    rows: Array,
    memory: Memory,
    batch_of: Callable[[slice], Batch[Array]],
    visit: Callable[[Array], None] = lambda tile: None,
) -> Memory:
    """Advance the particles in `rows` in place, and return the memory for the next step. Local.

    `batch_of` returns the states and Brownian increments for a slice of the rows. `visit` is called
    with each tile after it has been advanced.
    """
    stepper, drifts = STEPPERS[step.order], step.only(step.drifts)
    # Earlier drifts are of no use once the step length has changed.
    known = list(memory.arrays.values()) if memory.dt == step.dt else []
    names = [lagged("X", lag + 1) for lag in range(min(stepper.depth, len(known) + 1))]
    # A stored drift is as large as the ensemble, so the arrays of the old memory are reused.
    old = memory.arrays
    arrays = {n: old[n] if n in old else np.empty(rows.shape).T for n in names if step.drifts}
    for span in tiles(len(rows), full_tile(step)):
        batch = batch_of(span)
        if stepper.formula is None:
            _advance(step, rows[span], step.increment(step.stage(), batch))
        else:
            predict = partial(_predict, step, batch) if step.predicts and step.drifts else None
            earlier = [array[:, span] for array in known]
            increment = stepper.formula(drifts.increment(step.stage(), batch), earlier, predict)
            _advance(step, rows[span], _total_increment(step, batch, increment))
            # Store the oldest first, as a kept drift may be a view of a newer array.
            for array, drift in reversed(list(zip(arrays.values(), increment.kept, strict=False))):
                array[:, span] = drift
        visit(rows[span])
    return Memory(step.dt if arrays else None, arrays, dict.fromkeys(arrays, (UNKNOWN, PARTICLE)))


def _advance(step: Step, rows: Array, increment: Array | None) -> Array:
    """Replace the rows by S X + L⁻¹ Δ, and return them. The d×n increment may be overwritten."""
    with step.team.clock("solves"):
        step.rule.advance(rows, None if increment is None else increment.T)
    return rows


def _total_increment(step: Step, batch: Batch[Array], increment: Increment[Drift]) -> Array | None:
    """Return the multistep increment Δ = Σⱼ wⱼ fⱼ dt + Φ(X½, ΔW), as a new d×n array.

    The formula chose the drifts fⱼ and their weights wⱼ. Φ is the increment of the noise alone,
    evaluated at the predicted midpoint X½ of the step. The result is None if the model has neither
    drift nor noise.
    """
    if step.model.multiplicative:
        predictor = None if increment.predictor is None else np.array(increment.predictor)
        middle = _advance(step, np.array(batch.states.T), predictor).T
        middle += batch.states
        middle /= 2
        batch = batch.at(middle)
    total = step.only(step.model.noise_terms).increment(step.stage().halfway(), batch)
    for weight, drift in increment.weighted:
        if drift is not None:
            total = np.zeros_like(drift) if total is None else total
            add_multiple(total, weight, drift)
    return total


def _predict(step: Step, batch: Batch[Array], increment: Increment[Drift]) -> Drift:
    """Take a trial step on a copy of the tile, and return the drift at its end."""
    end = _advance(step, np.array(batch.states.T), _total_increment(step, batch, increment))
    return step.only(step.drifts).increment(step.last_stage(), batch.at(end.T))
