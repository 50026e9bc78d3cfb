"""The sweep for any model: every particle is evaluated in full, a tile at a time."""

from collections.abc import Callable

import numpy as np

from ...base.arrays import Array
from ...base.state.ensemble import State
from ...base.state.moments import Moments
from ..carry import carry
from ..frame import Frame
from ..request import Request
from ..residuals import largest_residuals, sketch_outside
from ..selection import BATCH, random_particles
from ..step import Step
from ..sweep import Advanced, Coordinates, Expectations, Offset, Quadrature, Sweep
from .particle_pass import Target, particle_pass
from .probes import Probes, extended, grow_basis, probe

# (slab of the basis after S, Y in it, its moments) → a further increment of Y
Nudge = Callable[[Array, Array, Moments], Array]


def tiled_sweep(step: Step, state: State, request: Request, nudge: Nudge | None = None) -> Sweep:
    """Collective."""
    frame, stage, wanted = Frame(step.team), request.stage, request.wanted
    carried = carry(step, state)
    V, R = carried.basis.rows(), carried.R
    limit, allowed, size = request.growth.limit, 0.0, BATCH
    if limit:
        variance = state.moments.mapped(R).variance
        V, probes, allowed = grow_basis(step, state, stage, request.growth, V, variance)
    else:
        probes = probe(step, state, stage, random_particles(step, BATCH))
    while True:
        R = np.vstack([R, np.zeros((len(V) - len(R), state.rank))])
        Y, before = R @ state.Y, state.moments.mapped(R)
        extra = None if nudge is None else nudge(V, Y, before)
        shift = before.mean
        if wanted.advanced:  # the mean may move by far more than the spread
            shift = shift + frame.inner(V, probes.increments).mean(axis=1)
        target = Target(V, Y, shift, extra, sketch_outside(step, V))
        passed = particle_pass(step, state, stage, wanted, target)
        # Probes miss an event in a few particles. The pass has read them all, and names those.
        missed, suspects = largest_residuals(step, passed.sketched, size)
        worst = probe(step, state, stage, suspects)
        if not limit or step.team.agree(missed <= allowed):
            break
        V, size = extended(frame, V, worst.increments, limit, 1e-2 * allowed), min(4 * size, 128)
        if len(V) == len(R):
            break
    offset = None
    if carried.offset is not None and passed.mean is not None:
        offset = Offset(carried.offset, passed.mean)
    quadrature = quadrature_of(step, probes, V, R, worst)
    return (
        Advanced(frame, V, Coordinates.of(passed.Y, passed.moments), quadrature, offset),
        Expectations(
            passed.moments if wanted.advanced else before,
            passed.cross,
            passed.diffusion,
            passed.noise_cross,
            complete=len(V) == step.model.dimension,
        ),
    )


def quadrature_of(
    step: Step, random: Probes, V: Array, R: Array, worst: Probes | None = None
) -> Quadrature:
    """The worst particles stand for themselves, and the random ones for the rest. Collective."""
    M, Y, increments = step.particles, random.Y, random.increments
    shares = np.full(len(increments), 1 / len(increments))
    if worst is not None:
        count, other = len(worst.particles), ~np.isin(random.particles, worst.particles)
        shares = np.append(other * (1 - count / M) / max(1, other.sum()), np.full(count, 1 / M))
        Y, increments = np.hstack([Y, worst.Y]), np.vstack([increments, worst.increments])
    weights = np.sqrt(shares)
    advanced = R @ Y + Frame(step.team).inner(V, increments)
    return Quadrature(weights[:, None] * increments, weights * advanced, weights)
