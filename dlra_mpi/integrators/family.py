"""One time step of the family of formulations. Everything here is collective."""

import numpy as np

from ..base.arrays import Array, squared_norms
from ..base.errors import RunError
from ..base.state.ensemble import State
from ..evaluation.request import Growth, Request, Wanted
from ..evaluation.selection import BATCH
from ..evaluation.step import Step
from ..evaluation.sweep import Advanced, Expectations, Sweep
from .closing import close
from .method import Method
from .multistep import low_rank_step
from .plan import Plan, Stepped
from .schemes import SINGULAR
from .spectrum import Whitening, whitening


def family_step(step: Step, state: State, plan: Plan) -> Stepped:
    """Ỹ = Y + U Δ;  C (Ũ − U) = (E[Y âᵀ] + θ U E[b bᵀ]) Q dt;  then QR and truncation."""
    method = plan.method

    def finish(swept: Sweep) -> Stepped:
        advanced, E = swept

        def turn() -> Array | None:
            if E.complete:  # U spans every increment, so Q leaves nothing
                return None
            white = inverse_root(advanced, method, E)  # C⁺ = Kᵀ K
            right = white.of(E.cross) + method.formulation.theta * _diffusion(advanced, E, white)
            return white.K.T @ advanced.frame.outside(right, advanced.U)

        return close(step, advanced, turn, plan)

    return low_rank_step(step, state, request_for(step, state, plan), plan, finish)


def request_for(step: Step, state: State, plan: Plan) -> Request:
    method = plan.method
    scheme, row, limit = method.scheme, method.formulation, method.rank_limit
    assert scheme is not None
    # A singular Gramian leaves rows free. They go to the increments, which puts b in the span.
    has_room = state.rank < limit
    grow_to = limit + max(BATCH, limit // 2) if scheme.adapts else limit * has_room
    diffusion = not scheme.samples_noise and row.theta != 0
    outside = row.outside * (step.model.multiplicative and not has_room)
    return Request(
        step.stage(row.full, outside, state.whole(step.team).U if outside else None),
        Wanted(scheme.advanced, scheme.samples_noise, row.centred, diffusion),
        Growth(min(step.model.dimension, grow_to), plan.budget, scheme.adapts, method.rank is None),
    )


def inverse_root(advanced: Advanced, method: Method, E: Expectations) -> Whitening:
    frame, state = advanced.frame, advanced.start
    if E.complete:  # Q removes whatever C⁺ would act on
        return Whitening(np.zeros((0, len(E.test.mean))), np.zeros(0))
    centred = method.formulation.centred or state.has_offset
    white = frame.team.decide(whitening, E.test, centred, state.offset_size)
    if method.scheme and method.inverts and (found := len(white.K)) < state.rank:
        why = SINGULAR.format(found=found, rank=state.rank)
        raise RunError(f"scheme = '{method.scheme.name}': {why}")
    return white


def _diffusion(advanced: Advanced, E: Expectations, white: Whitening) -> Array | float:
    """K U E[b bᵀ] dt, or its sampled twin K E[Ỹ (b ΔW)ᵀ] where the Gramian is too weak for it.

    The two differ by sampling error, which C̃⁺ magnifies. Once that alone would turn a direction
    by a radian, the step loses accuracy and amplifies round-off. The twin has no such error, as
    it comes from the same sample as C̃.
    """
    K, frame = white.K, advanced.frame
    if E.diffusion is None or not len(K):
        return 0.0
    exact = K @ E.diffusion
    if E.noise_cross is None:
        return exact
    twin = white.of(E.noise_cross)
    gaps = frame.squared_norms(frame.outside(exact - twin, advanced.U))
    return twin if frame.team.decide(lambda: (squared_norms(K) * gaps).max() > 1) else exact
