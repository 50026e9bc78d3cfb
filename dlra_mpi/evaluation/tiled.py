"""The sweep for any model: every particle is evaluated in full, a tile at a time."""

import math
from collections.abc import Callable

import numpy as np

from ..base.arrays import Array
from ..base.moments import Moments, Stack
from .carry import carry
from .particle_pass import particle_pass
from .probes import BATCH, Probes, grow_basis, probe, random_particles
from .step import State, Step
from .sweep import Frame, Request, Sweep, Witnesses

# (slab of the basis after S, Y in it, its moments) → a further increment of Y
Nudge = Callable[[Array, Array, Moments], Array]


def tiled_sweep(step: Step, state: State, request: Request, nudge: Nudge | None = None) -> Sweep:
    """Collective."""
    frame, correction = Frame(step.team), request.correction(step, state)
    carried = carry(step, state)
    V, R = carried.basis.rows(), carried.R
    if request.grow_to:
        V, probes = grow_basis(
            step, state, correction, V, state.moments.mapped(R), request.grow_to, request.allowance
        )
        R = np.vstack([R, np.zeros((len(V) - len(R), state.rank))])
    else:
        probes = probe(step, state, correction, random_particles(step, BATCH))
    Y, before = R @ state.Y, state.moments.mapped(R)
    extra = None if nudge is None else nudge(V, Y, before)
    passed = particle_pass(step, state, request, V, Y, before.mean, extra)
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
        witnesses=witnesses_of(probes, frame, V, R),
        complete=len(V) == step.sde.dimension,
    )


def witnesses_of(probes: Probes, frame: Frame, V: Array, R: Array) -> Witnesses:
    """Collective."""
    weight = 1 / math.sqrt(len(probes.increments))
    advanced = R @ probes.Y + frame.inner(V, probes.increments)
    ones = np.full(len(probes.increments), weight)
    return Witnesses(weight * probes.increments, weight * advanced, ones)
