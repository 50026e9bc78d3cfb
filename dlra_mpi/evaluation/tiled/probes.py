"""Grow the basis from probes, and measure how much of the increment the basis still misses.

A probe is a particle whose increment Δ = L⁻¹(f dt + b ΔW) is computed at all d unknowns, where L is
the implicit operator of the step. The residual is the part of Δ that is orthogonal to the basis V.
Vectors of length d are stored as slabs: each MPI process holds its share of the d columns. The
argument `basis` is U of the current state X = UᵀY, replicated on every process.

A function marked collective must be called by all MPI processes.
"""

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
from ..selection import PROBE_BATCH, interpolation_points, random_particles
from ..step import Step
from ..unusual import extremes

T = TypeVar("T")

# The most probes in one batch. This bounds the memory, as each probe is a vector of length d.
_LARGEST_BATCH = 128
# A direction weaker than this share of the strongest new one would be chosen by round-off, and the
# result would depend on the process count.
_WEAKEST_NEW = 1e-5


@dataclass(frozen=True)
class Probes:
    """The global indices, coordinates and increments of s probes."""

    particles: Indices
    Y: Array  # k×s, before the step
    increments: Array  # the slab of Δ, s×d


def probe(step: Step, basis: Basis, stage: Stage, particles: Chosen) -> Probes:
    """Compute the increments of these particles. The processes share the work. Collective."""
    team = step.team
    mine = particles[team.share(len(particles))]
    X = basis.rebuild(mine.Y)
    increments = step.increment(stage, step.batch_of(mine).at(X)) if X.size else None
    vectors = np.zeros(X.T.shape) if increments is None else step.solve(increments.T)
    return Probes(particles.indices, particles.Y, team.to_slab(vectors, len(particles)))


def probe_random(step: Step, state: State, basis: Basis, stage: Stage) -> Probes:
    """Compute the increments of `PROBE_BATCH` random particles. Collective."""
    return probe(step, basis, stage, step.pick(state.Y, random_particles(step, PROBE_BATCH)))


def grow_basis(
    step: Step, state: State, basis: Basis, stage: Stage, growth: Growth, V: Array, variance: float
) -> tuple[Array, Probes, Limits]:
    """Extend the slab V by the increments of probes, until new probes have a small residual.

    V grows to at most `growth.limit` rows. The thresholds come from the error budget, relative to
    the ensemble's total `variance` plus that of the increments. Returns the new slab, the last
    batch of random probes, and the thresholds. That batch is independent of V unless the growth
    stopped before the test passed. Collective.
    """
    team, frame, limit = step.team, Frame(step.team), growth.limit
    order = random_particles(step, 4 * limit + 2 * PROBE_BATCH)
    used = size = PROBE_BATCH
    probes = probe(step, basis, stage, step.pick(state.Y, order[:used]))
    scatter = probes.increments - probes.increments.mean(axis=0)
    (fresh,) = team.sum(np.vdot(scatter, scatter) / len(scatter))
    limits = growth.budget.limits(variance + float(fresh))
    V = extended(frame, V, probes.increments, limit, limits.probe_cut)

    # A random batch misses an event in a few particles. Such an event starts in the extreme
    # particles (those farthest out along some direction), so probe those too.
    unusual = extremes(step, state.Y, interpolation_points(step, state, more=1)[1], order[:used])()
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
    """Repeat a pass over all particles, extending V, until the mean squared residual is small.

    Random probes can miss an event in a few particles, but a pass finds those particles, and their
    increments from `probed` extend V. The passes also end once V cannot grow, as at `limit` rows.
    `visit` makes the pass. It takes the slabs of V and of a few random vectors orthogonal to V, and
    returns its result and the products of every increment with those vectors, from which the
    residuals are estimated.

    Returns the final V, the last result of `visit`, the mean squared residual, and the probes with
    the largest residuals. Collective.
    """
    size = PROBE_BATCH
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
    """Append the leading singular vectors of the residuals of `increments` to V. Collective.

    Only those with a squared singular value above `floor`, and well above round-off, are added, up
    to `limit` rows in all.
    """
    if len(V) >= limit:
        return V
    overlap, total = frame.team.sum(increments @ V.T, np.vdot(increments, increments))
    qr = parallel_qr(frame.team, frame.outside(increments - overlap @ V, V))

    def choose() -> Array:
        axes, values = principal_axes(qr.R)
        # A residual below SUMMED_ROUND_OFF of the increments is round-off from the projection.
        cut = max(_WEAKEST_NEW * values[0], SUMMED_ROUND_OFF * total**0.5, floor**0.5)
        return axes[values > cut][: limit - len(V)]

    axes = frame.team.decide(choose)
    return np.vstack([V, frame.outside(qr.rows(axes), V)]) if len(axes) else V
