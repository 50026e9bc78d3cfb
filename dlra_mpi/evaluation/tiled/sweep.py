"""The sweep for any model: evaluate the increment Δ of every particle at all points.

The particles are taken one tile at a time, a block that fits the cache. The basis U of X = UᵀY is
first propagated by S, the linear part of the step: S Uᵀ = Vᵀ R. If the basis may grow, V is then
extended by the increments of probes, a few particles whose Δ is formed explicitly. A slab is one
MPI process's share of the d columns of an array.

The M particles advance to the coordinates R Y + V Δ. A function marked collective must be called by
all MPI processes.
"""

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

# Returns a further increment of Y, given the slab of V, the coordinates Y in V, and their moments
Nudge = Callable[[Array, Array, Moments], Array]


def tiled_sweep(step: Step, state: State, request: Request, nudge: Nudge | None = None) -> Sweep:
    """Advance all particles, and take the expectations that `request` asks for. Collective."""
    frame, stage, wanted = Frame(step.team), request.stage, request.wanted
    carried, basis = carry(step, state), state.whole(step.team)
    V, limit, limits = carried.basis.rows(), request.growth.limit, Limits()
    if limit:
        variance = state.moments.mapped(carried.R).variance
        V, probes, limits = grow_basis(step, state, basis, stage, request.growth, V, variance)
    else:
        probes = probe_random(step, state, basis, stage)

    def visit(V: Array, sketch: Array) -> tuple[tuple[Array, Moments, Passed], Array]:
        """Make one pass over the particles in the basis V, as `until_spanned` requires."""
        R = np.vstack([carried.R, np.zeros((len(V) - len(carried.R), state.rank))])
        Y, before = R @ state.Y, state.moments.mapped(R)
        extra = None if nudge is None else nudge(V, Y, before)
        shift = before.mean
        # The shift must be near the mean to avoid cancellation, and one step may move the mean by
        # many standard deviations. So add the mean increment of the probes.
        if wanted.advanced:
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
    """Build a quadrature for means over the ensemble from the probes. Collective.

    Each of the `worst` probes, which have the largest residuals, has the weight 1 / M of one
    particle. The other `random` probes share the remaining weight equally. R maps the coordinates
    in U to those in V.
    """
    M, Y, increments = step.particles, random.Y, random.increments
    shares = np.full(len(increments), 1 / len(increments))
    if worst is not None:
        count, other = len(worst.particles), ~np.isin(random.particles, worst.particles)
        shares = np.append(other * (1 - count / M) / max(1, other.sum()), np.full(count, 1 / M))
        Y, increments = np.hstack([Y, worst.Y]), np.vstack([increments, worst.increments])
    weights = np.sqrt(shares)
    advanced = R @ Y + Frame(step.team).inner(V, increments)
    return Quadrature(weights[:, None] * increments, weights * advanced, weights)
