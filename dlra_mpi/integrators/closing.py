"""The end of a low-rank step: make the turned basis orthonormal, and truncate it. Collective."""

import numpy as np

from ..base.arrays import Array
from ..base.state.ensemble import State
from ..base.state.moments import Moments
from ..evaluation.step import Step
from ..evaluation.sweep import Advanced
from .feedback import loosened
from .method import Method, Plan
from .spectrum import compound, emptiness, round_off, truncate


def close(
    step: Step,
    state: State,
    method: Method,
    advanced: Advanced,
    dU: Array,
    allowance: float = 0.0,
    plan: Plan | None = None,
) -> State:
    """Ũᵀ = U⁺ᵀ R and Y⁺ = R Ỹ, then truncation: to the tolerance, or of empty directions.

    A loss that the shadows see may exceed the allowance, by the plan's slack.
    """
    team, frame, offset = step.team, advanced.frame, advanced.offset
    nodes, moments, shift = advanced.quadrature, advanced.Y.moments, None
    if offset is not None:
        shift = advanced.Y.of_stack.mean
        nodes, moments = nodes.centred(offset.increment[0], moments.mean), moments.centred()
    missed = frame.outside(nodes.increments, advanced.U) - nodes.Y.T @ dU
    lost = float(frame.squared_norms(missed).sum())

    qr = frame.qr(advanced.U + dU)
    moments = moments.mapped(qr.R)
    floor = round_off(moments, state.offset_size)
    if method.tolerance is not None:
        budget = max(0.0, allowance * moments.variance - lost)
        axes, dropped = team.decide(truncate, moments, budget, method.rank_limit, floor)
    elif method.inverts or method.rank == step.model.dimension:
        axes, dropped = np.eye(len(qr.R)), 0.0
    else:
        axes, dropped = team.decide(_occupied, moments, method.rank_limit, state.offset_size)
    with team.clock("evaluation"):
        Y = advanced.Y.stack.times(axes @ qr.R @ advanced.Y.mix, shift)
        if plan is not None and plan.slack > 1:
            budget = plan.slack * allowance * moments.variance - lost - dropped
            kept, more = loosened(step, Y, moments.mapped(axes), budget, plan.shadows)
            axes, Y, dropped = axes[kept], Y[kept], dropped + more
    moments = moments.mapped(axes)

    with team.clock("qr"):
        slab = frame.slab(qr.rows(axes))
        if offset is not None:
            slab = np.vstack([slab, offset.carried + frame.slab(offset.increment)])
    whole = team.join(slab, step.model.dimension)
    discarded = compound(state.discarded, lost + dropped, moments.variance, floor)
    return State(whole[: len(axes)], Y, moments, None if offset is None else whole[-1], discarded)


def _occupied(moments: Moments, rank: int, offset: float) -> tuple[Array, float]:
    """As `truncate`, for a fixed rank. U is not turned unless a direction has to go."""
    size, empty = len(moments.mean), emptiness(moments, offset)
    values = np.linalg.svd(moments.gramian_root, compute_uv=False)
    if size <= rank and np.count_nonzero(values**2 > empty) == size:
        return np.eye(size), 0.0
    return truncate(moments, 0.0, rank, empty)
