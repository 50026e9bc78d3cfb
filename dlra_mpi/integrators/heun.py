"""The formulation `stratonovich-particles`, integrated by Heun's method.

For the ensemble X = UᵀY, the equations are, in Stratonovich's sense,

    ∘dY = U Ξ,    C ∘dU = E[Y Ξᵀ] Q,

where Ξ is the Stratonovich increment of the full SDE, E[·] the mean over the particles, C = E[Y Yᵀ]
the Gramian, and Q = I − UᵀU. All MPI processes must call `heun_step`.

The k rows of U (k×d) are the basis, and Y (k×M) has a column of coordinates for each particle.
"""

from dataclasses import replace

import numpy as np

from ..base.algebra.wide import Stack
from ..base.arrays import Array
from ..base.state.ensemble import State
from ..base.state.moments import Moments, measure
from ..base.times import model_time
from ..evaluation.carry import carry
from ..evaluation.frame import Frame
from ..evaluation.request import Wanted
from ..evaluation.step import Step
from ..evaluation.sweep import Advanced, Coordinates
from ..evaluation.tiled.particle_pass import Passed, Target, particle_pass
from ..evaluation.tiled.probes import probe_random
from ..evaluation.tiled.sweep import quadrature_of
from .closing import close
from .family import family_step
from .method import SPLITTING
from .plan import Plan, Stepped
from .spectrum import whitening

# The largest angle, in radians, by which a stage rotates a direction of the basis. A direction
# with a tiny singular value σ rotates at a rate of order 1/σ, which no explicit step resolves. The
# cap keeps the method stable, and has no effect as dt → 0 if C is invertible.
_MAX_ROTATION = 0.25


def heun_step(step: Step, state: State, plan: Plan) -> Stepped:
    """Take one step of Heun's method, or of the scheme `splitting` while U is below the rank."""
    method, row = plan.method, plan.method.formulation
    if state.rank < method.rank_limit:
        # The free rows are filled from the increments. The noise then lies in the span of U, and
        # every formulation reduces to the SDE itself.
        growing = replace(method, formulation=replace(row, full=0.0), scheme=SPLITTING)
        return family_step(step, state, replace(plan, method=growing))
    team, frame, wanted = step.team, Frame(step.team), Wanted(advanced=False, noise_in_cross=True)

    def stage(at: Step, point: State, U: Array, Y: Array, moments: Moments) -> tuple[Array, Passed]:
        """Evaluate one stage at `point`. Return dU, and the result that holds Y + dY."""
        target = Target(U, Y, moments.mean)
        passed = particle_pass(at, point, point.whole(team), at.stage(row.full), wanted, target)
        white = team.decide(lambda: whitening(moments, centred=False))
        K = white.K  # KᵀK is the pseudo-inverse of C; row j of K has the norm 1/σⱼ
        scales = np.linalg.norm(K, axis=1)
        # Row j is the change of the principal direction j, before the cap.
        turns = scales[:, None] * frame.outside(white.of(passed.cross), U)
        angles = np.sqrt(frame.squared_norms(turns))
        return (K.T * (_MAX_ROTATION / np.maximum(angles, _MAX_ROTATION) / scales)) @ turns, passed

    with team.clock("evaluation"):
        # First apply the step's linear part S to the basis: S Uᵀ = (new U)ᵀ R.
        carried = carry(step, state)
        U, Y = carried.basis.rows(), carried.R @ state.Y
        dU1, first = stage(step, state, U, Y, state.moments.mapped(carried.R))
        predicted = State(state.dimension, U + dU1, first.Y, first.moments)
        later = replace(step, t=model_time(step.t, step.dt, 1))
        dU2, second = stage(later, predicted, U + dU1, first.Y, first.moments)
        # Y + ½ (dY₁ + dY₂), as the second stage started from Y + dY₁.
        Y = 0.5 * (Y + second.Y)
        moments = measure(team, Stack([Y]), step.particles, first.moments.mean)
        # A few random particles, evaluated in full, give the estimate of what the step loses.
        probes = probe_random(step, state, state.whole(team), step.stage(row.full))
    quadrature = quadrature_of(step, probes, U, carried.R)
    advanced = Advanced(state, frame, U, Coordinates.of(Y, moments), quadrature)
    return close(step, advanced, lambda: 0.5 * (dU1 + dU2), plan)
