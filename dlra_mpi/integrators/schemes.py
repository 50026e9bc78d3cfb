"""One time step of the family of formulations. Everything here is collective."""

from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import Array, squared_norms
from ..base.errors import RunError
from ..base.moments import Moments
from ..base.qr import principal_axes
from ..evaluation.dispatch import sweep as sweep_particles
from ..evaluation.probes import BATCH
from ..evaluation.step import State, Step
from ..evaluation.sweep import Request, Sweep
from .feedback import loosened
from .method import DEFAULT_TOLERANCE, Method, Plan
from .spectrum import Whitening, compound, emptiness, round_off, truncate, whitening

_TIGHTEST = 1e-16  # the least squared tolerance that a fixed rank stands for
SINGULAR = (
    "it needs a regular Gramian, and this one has rank {found} of {rank}. Use 'staggered', which "
    "takes a pseudo-inverse, or a rank that the ensemble fills"
)


@dataclass(frozen=True)
class Scheme:
    advanced: bool  # the U equation uses Ỹ and its Gramian
    samples_noise: bool  # E[Ỹ (b ΔW)ᵀ] stands in for U E[b bᵀ] dt
    adapts: bool = False  # the basis grows first, and is truncated after


SCHEMES = {
    "forward": Scheme(advanced=False, samples_noise=False),
    "staggered": Scheme(advanced=True, samples_noise=False),
    "splitting": Scheme(advanced=True, samples_noise=True),
    "augmented": Scheme(advanced=True, samples_noise=True, adapts=True),
}


def family_step(step: Step, state: State, method: Method, plan: Plan) -> State:
    """Ỹ = Y + U Δ;  C (Ũ − U) = (E[Y âᵀ] + θ U E[b bᵀ]) Q dt;  then QR."""
    request = request_for(step, state, method, plan)
    sweep = sweep_particles(step, state, request)
    white = inverse_root(step, state, method, sweep)
    right = white.of(sweep.cross) + method.dynamics.theta * _diffusion(step, sweep, white)
    dU = white.K.T @ sweep.frame.normal(right, sweep.U)
    return close(step, state, method, sweep, dU, request.allowance, plan)


def request_for(step: Step, state: State, method: Method, plan: Plan) -> Request:
    scheme, dynamics = SCHEMES[method.scheme or ""], method.dynamics
    limit = method.rank_limit
    # A singular Gramian leaves rows free. They go to the increments, which puts b in the span.
    has_room = state.rank < limit
    grow_to = limit + max(BATCH, limit // 2) if scheme.adapts else limit * has_room
    return Request(
        advanced=scheme.advanced,
        centred=dynamics.centred,
        noise_in_cross=scheme.samples_noise,
        diffusion=not scheme.samples_noise and dynamics.theta != 0,
        mean=dynamics.offset,
        whole=dynamics.whole,
        normal=0.0 if has_room else dynamics.normal,
        grow_to=min(step.sde.dimension, grow_to),
        truncates=scheme.adapts,
        # Slack never loosens the guards: what they look for, the shadows may not see.
        allowance=_allowance(step, state, method, plan) * min(1.0, plan.slack),
        sampled=plan.sampled,
        optional=method.evaluation == "auto",
    )


def _allowance(step: Step, state: State, method: Method, plan: Plan) -> float:
    """The share of the variance that a step may lose.

    For a fixed rank, the share of its weakest direction stands in for a squared tolerance.
    """
    if method.tolerance is not None:
        return method.tolerance**2 * method.share(step.sde, plan.fraction)
    if state.rank < method.rank_limit:
        return plan.fraction * _TIGHTEST
    if method.scheme != "augmented" and not plan.sampled:
        return 0.0  # nothing reads it

    def weakest() -> float:
        values, variance = principal_axes(state.moments.gramian_root)[1], state.moments.variance
        share = values[-1] ** 2 / variance if variance else 0.0
        return float(np.clip(share, _TIGHTEST, DEFAULT_TOLERANCE**2))

    return plan.fraction * step.team.decide(weakest)


def inverse_root(step: Step, state: State, method: Method, sweep: Sweep) -> Whitening:
    if sweep.complete:  # Q removes whatever C⁺ would act on
        return Whitening(np.zeros((0, len(sweep.U))), np.zeros(0))
    white = step.team.decide(whitening, sweep.test, method.dynamics.centred, state.offset_size)
    if method.scheme == "forward" and (found := len(white.K)) < state.rank:
        raise RunError("scheme = 'forward': " + SINGULAR.format(found=found, rank=state.rank))
    return white


def _diffusion(step: Step, sweep: Sweep, white: Whitening) -> Array | float:
    """K U E[b bᵀ] dt, or its sampled twin K E[Ỹ (b ΔW)ᵀ] where the Gramian is too weak for it.

    The two differ by sampling error, which C̃⁺ magnifies. Once that alone would turn a direction
    by a radian, the step loses accuracy and amplifies round-off. The twin has no such error, as
    it comes from the same sample as C̃.
    """
    K = white.K
    if sweep.diffusion is None or not len(K):
        return 0.0
    exact = K @ sweep.diffusion
    if sweep.noise_cross is None:
        return exact
    twin = white.of(sweep.noise_cross)
    gaps = sweep.frame.squared_norms(sweep.frame.normal(exact - twin, sweep.U))
    return twin if step.team.agree(bool((squared_norms(K) * gaps).max() > 1)) else exact


def close(
    step: Step,
    state: State,
    method: Method,
    sweep: Sweep,
    dU: Array,
    allowance: float = 0.0,
    plan: Plan | None = None,
) -> State:
    """Ũᵀ = U⁺ᵀ R and Y⁺ = R Ỹ, then truncation: to the tolerance, or of empty directions.

    A loss that the shadows see may exceed the allowance, by the plan's slack.
    """
    team, frame = step.team, sweep.frame
    shift = None
    if sweep.offset is not None and sweep.mean is not None:
        shift = sweep.stack_mean
        witnesses = sweep.witnesses.centred(sweep.mean[0], sweep.moments.mean)
        sweep = replace(sweep, moments=sweep.moments.centred(), witnesses=witnesses)
    missed = frame.normal(sweep.witnesses.increments, sweep.U) - sweep.witnesses.Y.T @ dU
    lost = float(frame.squared_norms(missed).sum())

    qr = frame.qr(sweep.U + dU)
    moments = sweep.moments.mapped(qr.R)
    floor = round_off(moments, state.offset_size)
    if method.tolerance is not None:
        budget = max(0.0, allowance * moments.variance - lost)
        axes, dropped = team.decide(truncate, moments, budget, method.rank_limit, floor)
    elif method.scheme == "forward" or method.rank == step.sde.dimension:
        axes, dropped = np.eye(len(qr.R)), 0.0
    else:
        axes, dropped = team.decide(_occupied, moments, method.rank_limit, state.offset_size)
    with team.clock("evaluation"):
        Y = sweep.stack.times(axes @ qr.R @ sweep.mix, shift)
        if plan is not None and plan.slack > 1:
            budget = plan.slack * allowance * moments.variance - lost - dropped
            kept, more = loosened(step, Y, moments.mapped(axes), budget, plan.shadows)
            axes, Y, dropped = axes[kept], Y[kept], dropped + more
    moments = moments.mapped(axes)

    with team.clock("qr"):
        slab = frame.slab(qr.rows(axes))
        if sweep.offset is not None and sweep.mean is not None:
            slab = np.vstack([slab, sweep.offset + frame.slab(sweep.mean)])
    whole = team.join(slab, step.sde.dimension)
    offset = None if shift is None else whole[-1]
    discarded = compound(state.discarded, lost + dropped, moments.variance, floor)
    return State(whole[: len(axes)], Y, moments, offset, discarded)


def _occupied(moments: Moments, rank: int, offset: float) -> tuple[Array, float]:
    """As `truncate`, for a fixed rank. U is not turned unless a direction has to go."""
    size, empty = len(moments.mean), emptiness(moments, offset)
    values = np.linalg.svd(moments.gramian_root, compute_uv=False)
    if size <= rank and np.count_nonzero(values**2 > empty) == size:
        return np.eye(size), 0.0
    return truncate(moments, 0.0, rank, empty)
