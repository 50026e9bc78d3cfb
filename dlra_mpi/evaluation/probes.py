"""Whole increments of a few particles: they supply new directions, and witness what is lost."""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array, Indices
from ..base.keyed import Purpose, shuffled
from ..base.moments import Moments
from ..base.qr import parallel_qr, principal_axes
from ..models.calculus import Correction
from .selection import extremes, lookouts, telling_cells
from .step import State, Step
from .sweep import Frame

BATCH = 8
# A direction weaker than these shares of the strongest new one, or of the increments, would be
# chosen by round-off, and the result would depend on the process count.
_WEAKEST_NEW = 1e-5
_WEAKEST_OF_INCREMENT = 1e-13


@dataclass(frozen=True)
class Probes:
    particles: Indices
    Y: Array  # k×s, before the step
    increments: Array  # the slab of Δ, s×d


def probe(step: Step, state: State, correction: Correction, particles: Indices) -> Probes:
    """Evaluate these particles in full; the processes share the work. Collective."""
    team = step.team
    Y, dW = team.pick(state.Y, step.particles, particles), step.dW_of(particles)
    mine = team.share(len(particles))
    X = state.rebuild(Y[:, mine])
    increments = step.increment(X, dW[:, mine], correction) if X.size else None
    vectors = np.zeros(X.T.shape) if increments is None else step.solve(increments.T)
    return Probes(particles, Y, team.to_slab(vectors, len(particles)))


def random_particles(step: Step, count: int) -> Indices:
    return shuffled(step.seed, Purpose.PROBES, step.index, step.particles, count)


def grow_basis(
    step: Step,
    state: State,
    correction: Correction,
    V: Array,
    carried: Moments,
    limit: int,
    allowance: float,
) -> tuple[Array, Probes, float]:
    """Add increments to the slab V until fresh ones lie in it, to within the allowance.

    Returns the new slab, a last batch that was not used for it, and the mean square that the
    allowance stands for. Collective.
    """
    team, frame = step.team, Frame(step.team)
    order = random_particles(step, 4 * limit + 2 * BATCH)
    used = size = BATCH
    probes = probe(step, state, correction, order[:used])
    scatter = probes.increments - probes.increments.mean(axis=0)
    (fresh,) = team.sum(np.vdot(scatter, scatter) / len(scatter))
    allowed = allowance * (carried.variance + float(fresh))
    V = extended(frame, V, probes.increments, limit, floor=1e-6 * allowed)

    # What happens in few particles escapes a random batch, and starts in the unusual ones.
    unusual = extremes(step, state, lookouts(step, state, telling_cells(step, state)), order[:used])
    if len(unusual) and len(V) < limit:
        V = extended(frame, V, probe(step, state, correction, unusual).increments, limit, allowed)

    while used < len(order):
        probes = probe(step, state, correction, order[used : used + size])
        used += size
        outside = frame.normal(probes.increments, V)
        (missed,) = team.sum(np.vdot(outside, outside) / len(outside))
        if team.agree(bool(missed <= 0.25 * allowed)):
            break
        before, V = len(V), extended(frame, V, probes.increments, limit, 1e-6 * allowed)
        if len(V) == before:
            break
        size = min(2 * size, 128)
    return V, probes, allowed


def extended(frame: Frame, V: Array, increments: Array, limit: int, floor: float) -> Array:
    """V and the strongest directions of the increments outside it with a square above `floor`."""
    if len(V) >= limit:
        return V
    overlap, total = frame.team.sum(increments @ V.T, np.vdot(increments, increments))
    qr = parallel_qr(frame.team, frame.normal(increments - overlap @ V, V))

    def choose() -> Array:
        axes, values = principal_axes(qr.R)
        cut = max(_WEAKEST_NEW * values[0], _WEAKEST_OF_INCREMENT * total**0.5, floor**0.5)
        return axes[values > cut][: limit - len(V)]

    axes = frame.team.decide(choose)
    return np.vstack([V, frame.normal(qr.rows(axes), V)]) if len(axes) else V
