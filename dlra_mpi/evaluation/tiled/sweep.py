"""The sweep for any model: every particle is evaluated in full, a tile at a time."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ...base.arrays import Array
from ...base.state.ensemble import State
from ...base.state.moments import Moments
from ..budget import Limits
from ..carry import carry
from ..frame import Frame
from ..request import Request
from ..step import Step
from ..sweep import Advanced, Coordinates, Expectations, Offset, Quadrature, Sweep
from .particle_pass import Passed, Target, particle_pass
from .probes import Probes, grow_basis, probe, probe_random, until_spanned

# (slab of the basis after S, Y in it, its moments) → a further increment of Y
Nudge = Callable[[Array, Array, Moments], Array]


def tiled_sweep(step: Step, state: State, request: Request, nudge: Nudge | None = None) -> Sweep:
    """Collective."""
    frame, stage, wanted = Frame(step.team), request.stage, request.wanted
    carried, basis = carry(step, state), state.whole(step.team)
    V, limit, limits = carried.basis.rows(), request.growth.limit, Limits()
    if limit:
        variance = state.moments.mapped(carried.R).variance
        V, probes, limits = grow_basis(step, state, basis, stage, request.growth, V, variance)
    else:
        probes = probe_random(step, state, basis, stage)

    def visit(V: Array, sketch: Array) -> tuple[tuple[Array, Moments, Passed], Array]:
        R = np.vstack([carried.R, np.zeros((len(V) - len(carried.R), state.rank))])
        Y, before = R @ state.Y, state.moments.mapped(R)
        extra = None if nudge is None else nudge(V, Y, before)
        shift = before.mean
        if wanted.advanced:  # the mean may move by far more than the spread
            shift = shift + frame.inner(V, probes.increments).mean(axis=1)
        passed = particle_pass(
            step, state, basis, stage, wanted, Target(V, Y, shift, extra, sketch)
        )
        return (R, before, passed), passed.sketched

    probed = partial(probe, step, basis, stage)
    V, (R, before, passed), _, worst = until_spanned(step, state, probed, V, limit, limits, visit)
    offset = None
    if carried.offset is not None and passed.mean is not None:
        offset = Offset(carried.offset, passed.mean)
    quadrature = quadrature_of(step, probes, V, R, worst)
    return (
        Advanced(state, frame, V, Coordinates.of(passed.Y, passed.moments), quadrature, offset),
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
