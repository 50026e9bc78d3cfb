"""One time step of the five formulations that share a pair of equations for X = UᵀY.

    Ỹ = Y + U Δ,    C (Ũ − U) = (E[Y âᵀ] + θ U E[b bᵀ]) Q dt

Δ is the step's increment, â the formulation's drift and b the noise coefficient. E[·] is the mean
over the particles, C = E[Y Yᵀ] the Gramian, C⁺ its pseudo-inverse, and Q = I − UᵀU. The formulation
sets θ and â. The scheme decides whether the equation for U uses Y and C, or Ỹ and its Gramian C̃.
In the code, `E` holds these expectations. A *sweep* advances Y and computes them.

All MPI processes must call `family_step`.

The k rows of U (k×d) are the basis, and Y (k×M) has a column of coordinates for each particle.
"""

import numpy as np

from ..base.arrays import Array, squared_norms
from ..base.errors import RunError
from ..base.state.ensemble import State
from ..evaluation.request import Growth, Request, Wanted
from ..evaluation.selection import PROBE_BATCH
from ..evaluation.step import Step
from ..evaluation.sweep import Advanced, Expectations, Sweep
from .closing import close
from .method import SINGULAR, Method
from .multistep import low_rank_step
from .plan import Plan, Stepped
from .spectrum import Whitening, whitening


def family_step(step: Step, state: State, plan: Plan) -> Stepped:
    """Advance Y, solve for Ũ, and then orthonormalise and truncate the basis."""
    method = plan.method

    def finish(swept: Sweep) -> Stepped:
        advanced, E = swept

        def turn() -> Array | None:
            """Return Ũ − U, or None if it is 0."""
            if E.complete:  # U spans every increment, so the right-hand side is 0
                return None
            white = inverse_root(advanced, method, E)  # C⁺ = Kᵀ K
            right = white.of(E.cross) + method.formulation.theta * _diffusion(advanced, E, white)
            return white.K.T @ advanced.frame.outside(right, advanced.U)

        return close(step, advanced, turn, plan)

    return low_rank_step(step, state, request_for(step, state, plan), plan, finish)


def request_for(step: Step, state: State, plan: Plan) -> Request:
    """Return which expectations the scheme needs, and how far the basis may grow in this step."""
    method = plan.method
    scheme, row, limit = method.scheme, method.formulation, method.rank_limit
    assert scheme is not None
    # After a singular Gramian, U has fewer rows than the limit allows. The free rows are filled
    # from the increments, which puts b in the span of U, so the drift needs no correction for Q b.
    has_room = state.rank < limit
    # An adaptive scheme may exceed the limit by a half, or by PROBE_BATCH rows, until it truncates.
    grow_to = limit + max(PROBE_BATCH, limit // 2) if scheme.adapts else limit * has_room
    diffusion = not scheme.samples_noise and row.theta != 0
    outside = row.outside * (step.model.multiplicative and not has_room)
    return Request(
        step.stage(row.full, outside, state.whole(step.team).U if outside else None),
        Wanted(scheme.advanced, scheme.samples_noise, row.centred, diffusion),
        Growth(min(step.model.dimension, grow_to), plan.budget, scheme.adapts, method.rank is None),
    )


def inverse_root(advanced: Advanced, method: Method, E: Expectations) -> Whitening:
    """Return K with KᵀK = C⁺, where C is the Gramian or covariance in the equation for U.

    K has no rows if U spans every increment. Otherwise, raise an error if C is singular and the
    scheme needs its true inverse.
    """
    frame, state = advanced.frame, advanced.start
    if E.complete:  # the right-hand side is 0, so C⁺ is not needed
        return Whitening(np.zeros((0, len(E.test.mean))), np.zeros(0))
    centred = method.formulation.centred or state.has_offset
    white = frame.team.decide(whitening, E.test, centred, state.offset_size)
    if method.scheme and method.inverts and (found := len(white.K)) < state.rank:
        why = SINGULAR.format(found=found, rank=state.rank)
        raise RunError(f"scheme = '{method.scheme.name}': {why}")
    return white


def _diffusion(advanced: Advanced, E: Expectations, white: Whitening) -> Array | float:
    """Return K U E[b bᵀ] dt, or its sample estimate K E[Ỹ (b ΔW)ᵀ] if C̃ is nearly singular.

    The two differ by a sampling error, which C̃⁺ magnifies. Once that error alone would rotate a
    direction by a radian, the exact term makes the step lose accuracy and amplify round-off. The
    estimate has no such mismatch, because it comes from the same sample as C̃.
    """
    K, frame = white.K, advanced.frame
    if E.diffusion is None or not len(K):
        return 0.0
    exact = K @ E.diffusion
    if E.noise_cross is None:
        return exact
    estimate = white.of(E.noise_cross)
    gaps = frame.squared_norms(frame.outside(exact - estimate, advanced.U))
    return estimate if frame.team.decide(lambda: (squared_norms(K) * gaps).max() > 1) else exact
