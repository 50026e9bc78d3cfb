"""The sweep for any model: every particle is evaluated in full, a tile at a time."""

from collections.abc import Callable

import numpy as np

from ..base.arrays import Array
from ..base.moments import Moments, Stack
from .carry import carry
from .particle_pass import particle_pass
from .probes import BATCH, Probes, extended, grow_basis, probe, random_particles
from .step import State, Step
from .sweep import Frame, Request, Sweep, Witnesses
from .watch import strays, watch_rows

# (slab of the basis after S, Y in it, its moments) → a further increment of Y
Nudge = Callable[[Array, Array, Moments], Array]


def tiled_sweep(step: Step, state: State, request: Request, nudge: Nudge | None = None) -> Sweep:
    """Collective."""
    frame, correction = Frame(step.team), request.correction(step, state)
    carried = carry(step, state)
    V, R = carried.basis.rows(), carried.R
    limit, allowed, size = request.grow_to, 0.0, BATCH
    if limit:
        moments = state.moments.mapped(R)
        V, probes, allowed = grow_basis(
            step, state, correction, V, moments, limit, request.allowance
        )
    else:
        probes = probe(step, state, correction, random_particles(step, BATCH))
    while True:
        R = np.vstack([R, np.zeros((len(V) - len(R), state.rank))])
        Y, before = R @ state.Y, state.moments.mapped(R)
        extra = None if nudge is None else nudge(V, Y, before)
        shift = before.mean
        if request.advanced:  # the mean may move by far more than the spread
            shift = shift + frame.inner(V, probes.increments).mean(axis=1)
        passed = particle_pass(step, state, request, V, Y, shift, extra, watch_rows(step, V))
        # Probes miss an event in a few particles. The pass has read them all, and names those.
        missed, suspects = strays(step, passed.watched, size)
        worst = probe(step, state, correction, suspects)
        if not limit or step.team.agree(missed <= allowed):
            break
        V, size = extended(frame, V, worst.increments, limit, 1e-2 * allowed), min(4 * size, 128)
        if len(V) == len(R):
            break
    return Sweep(
        frame=frame,
        U=V,
        mix=np.eye(len(V)),
        stack=Stack([passed.Y]),
        stack_mean=passed.moments.mean,
        moments=passed.moments,
        test=passed.moments if request.advanced else before,
        cross=passed.cross,
        diffusion=passed.diffusion,
        noise_cross=passed.noise_cross,
        mean=passed.mean,
        offset=carried.offset,
        witnesses=witnesses_of(step, probes, V, R, worst),
        complete=len(V) == step.sde.dimension,
    )


def witnesses_of(
    step: Step, random: Probes, V: Array, R: Array, worst: Probes | None = None
) -> Witnesses:
    """The worst particles stand for themselves, and the random ones for the rest. Collective."""
    M, Y, increments = step.particles, random.Y, random.increments
    shares = np.full(len(increments), 1 / len(increments))
    if worst is not None:
        count, other = len(worst.particles), ~np.isin(random.particles, worst.particles)
        shares = np.append(other * (1 - count / M) / max(1, other.sum()), np.full(count, 1 / M))
        Y, increments = np.hstack([Y, worst.Y]), np.vstack([increments, worst.increments])
    weights = np.sqrt(shares)
    advanced = R @ Y + Frame(step.team).inner(V, increments)
    return Witnesses(weights[:, None] * increments, weights * advanced, weights)
