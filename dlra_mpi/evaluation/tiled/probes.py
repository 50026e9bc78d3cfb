"""Probes, a few particles evaluated in full: they supply new directions, and show what is lost."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ...base.algebra.qr import parallel_qr, principal_axes
from ...base.arrays import Array, Indices
from ...base.round_off import SUMMED_ROUND_OFF
from ...base.state.ensemble import Basis, State
from ...models.terms.protocol import Stage
from ..budget import Limits
from ..chosen import Chosen
from ..frame import Frame
from ..request import Growth
from ..residuals import largest_residuals, sketch_outside
from ..selection import BATCH, random_particles, telling_unknowns
from ..step import Step
from ..unusual import extremes

T = TypeVar("T")

_LARGEST_BATCH = 128  # probes at once; each is a vector of length d on some process
# A direction weaker than this share of the strongest new one would be chosen by round-off, and the
# result would depend on the process count.
_WEAKEST_NEW = 1e-5


@dataclass(frozen=True)
class Probes:
    particles: Indices
    Y: Array  # k×s, before the step
    increments: Array  # the slab of Δ, s×d


def probe(step: Step, basis: Basis, stage: Stage, particles: Chosen) -> Probes:
    """Evaluate these particles in full; the processes share the work. Collective."""
    team = step.team
    mine = particles[team.share(len(particles))]
    X = basis.rebuild(mine.Y)
    increments = step.increment(stage, step.batch_of(mine).at(X)) if X.size else None
    vectors = np.zeros(X.T.shape) if increments is None else step.solve(increments.T)
    return Probes(particles.indices, particles.Y, team.to_slab(vectors, len(particles)))


def probe_random(step: Step, state: State, basis: Basis, stage: Stage) -> Probes:
    """One batch. Collective."""
    return probe(step, basis, stage, step.pick(state.Y, random_particles(step, BATCH)))


def grow_basis(
    step: Step, state: State, basis: Basis, stage: Stage, growth: Growth, V: Array, variance: float
) -> tuple[Array, Probes, Limits]:
    """Add increments to the slab V until fresh ones lie in it, to within the budget.

    Returns the new slab, a last batch that was not used for it, and the thresholds of the
    step's tests. Collective.
    """
    team, frame, limit = step.team, Frame(step.team), growth.limit
    order = random_particles(step, 4 * limit + 2 * BATCH)
    used = size = BATCH
    probes = probe(step, basis, stage, step.pick(state.Y, order[:used]))
    scatter = probes.increments - probes.increments.mean(axis=0)
    (fresh,) = team.sum(np.vdot(scatter, scatter) / len(scatter))
    limits = growth.budget.limits(variance + float(fresh))
    V = extended(frame, V, probes.increments, limit, limits.probe_cut)

    # What happens in few particles escapes a random batch, and starts in the unusual ones.
    unusual = extremes(step, state.Y, telling_unknowns(step, state, more=1)[1], order[:used])()
    if len(unusual) and len(V) < limit:
        increments = probe(step, basis, stage, unusual).increments
        V = extended(frame, V, increments, limit, limits.extreme_cut)

    while used < len(order):
        probes = probe(step, basis, stage, step.pick(state.Y, order[used : used + size]))
        used += size
        outside = frame.outside(probes.increments, V)
        (missed,) = team.sum(np.vdot(outside, outside) / len(outside))
        if team.decide(bool, missed <= limits.probe_mean):
            break
        before, V = len(V), extended(frame, V, probes.increments, limit, limits.probe_cut)
        if len(V) == before:
            break
        size = min(2 * size, _LARGEST_BATCH)
    return V, probes, limits


def until_spanned(
    step: Step,
    state: State,
    probed: Callable[[Chosen], Probes],
    V: Array,
    limit: int,
    limits: Limits,
    visit: Callable[[Array, Array], tuple[T, Array]],
) -> tuple[Array, T, float, Probes]:
    """Repeat a pass over all particles, on a larger V, until it misses only what is allowed.

    Probes miss an event in a few particles. A pass reads them all, and names those: `visit` takes
    the slabs of V and of a sketch, and gives its result and the increments along the sketch.
    Returns the last V and result, the mean square missed, and the worst particles. Collective.
    """
    size = BATCH
    while True:
        result, sketched = visit(V, sketch_outside(step, V))
        missed, suspects = largest_residuals(step, state.Y, sketched, size)()
        worst, before = probed(suspects), len(V)
        if limit and not step.team.decide(bool, missed <= limits.pass_mean):
            V = extended(Frame(step.team), V, worst.increments, limit, limits.pass_cut)
        if len(V) == before:
            return V, result, missed, worst
        size = min(4 * size, _LARGEST_BATCH)


def extended(frame: Frame, V: Array, increments: Array, limit: int, floor: float) -> Array:
    """V and the strongest directions of the increments outside it with a square above `floor`."""
    if len(V) >= limit:
        return V
    overlap, total = frame.team.sum(increments @ V.T, np.vdot(increments, increments))
    qr = parallel_qr(frame.team, frame.outside(increments - overlap @ V, V))

    def choose() -> Array:
        axes, values = principal_axes(qr.R)
        cut = max(_WEAKEST_NEW * values[0], SUMMED_ROUND_OFF * total**0.5, floor**0.5)
        return axes[values > cut][: limit - len(V)]

    axes = frame.team.decide(choose)
    return np.vstack([V, frame.outside(qr.rows(axes), V)]) if len(axes) else V
