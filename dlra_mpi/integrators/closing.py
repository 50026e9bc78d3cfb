"""The end of a low-rank step: make the turned basis orthonormal, and truncate it. Collective."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..base.algebra.qr import parallel_qr
from ..base.arrays import Array
from ..base.state.ensemble import State
from ..base.state.moments import Moments
from ..evaluation.step import Step
from ..evaluation.sweep import Advanced
from .feedback import firm_rows, loosened
from .mean_row import with_mean
from .method import Method, Plan
from .spectrum import compound, emptiness, round_off, truncate


@dataclass(frozen=True)
class Cut:
    """The next state, before any product with the particles."""

    U: Array  # in the frame
    mix: Array  # Y = mix @ stack
    moments: Moments
    lost: float  # the mean square that has gone
    floor: float  # and one that would be mere round-off
    firm: int  # the rows that must stay; the plan's slack allows the others to go
    mean: Array | None  # one row in the frame, which the next offset or `with_mean` takes in


def close(
    step: Step,
    state: State,
    method: Method,
    advanced: Advanced,
    turn: Callable[[], Array | None],
    allowance: float = 0.0,
    plan: Plan | None = None,
) -> State:
    """Ũᵀ = U⁺ᵀ R and Y⁺ = R Ỹ, then truncation: to the tolerance, or of empty directions.

    `turn` gives Ũ − U, or None for 0, as work `once` in the frame. A loss that the shadows see may
    exceed the allowance, by the plan's slack.
    """
    team, frame, d = step.team, advanced.frame, state.dimension
    slack = 1.0 if plan is None else plan.slack
    read = None if plan is None or plan.gains is None else frame.products_with(plan.gains)
    cut = frame.once(lambda: _cut(state, method, advanced, turn(), allowance, slack, read))
    U, mix, moments, lost = frame.slab(cut.U), cut.mix, cut.moments, cut.lost
    if frame.rough:
        qr = parallel_qr(team, U, overwrite=True, least=len(U))
        with team.clock("qr"):
            U, mix, moments = qr.rows(), qr.R @ mix, moments.mapped(qr.R)
    shift = None if cut.mean is None else advanced.Y.of_stack.mean
    with team.clock("evaluation"):
        spare = np.zeros((int(method.has_mean_row), mix.shape[1]))  # saves a copy of Y later
        room = advanced.Y.stack.times(np.vstack([mix, spare]), shift, overwrite=True)
        Y = room[: len(mix)]
        if plan is not None and cut.firm < len(Y):
            kept, more = loosened(step, Y, moments, cut.firm, plan.shadows)
            U, moments, lost = U[kept], Moments(moments.mean[kept], moments.root[kept]), lost + more
            room[cut.firm : len(U)] = Y[cut.firm :][kept[cut.firm :]]
        closed = State(d, U, room[: len(U)], moments, past=advanced.past)
        if cut.mean is not None:
            mean = frame.slab(cut.mean) + (advanced.offset.carried if advanced.offset else 0.0)
            if method.has_mean_row:
                closed, more = with_mean(team, closed, mean[0], method.rank_limit, room)
                lost += more
            else:
                closed = replace(closed, offset=team.join(mean, d)[0])
    discarded = compound(state.discarded, lost, closed.moments.variance, cut.floor)
    return replace(closed, discarded=discarded)


def _cut(
    state: State,
    method: Method,
    advanced: Advanced,
    dU: Array | None,
    allowance: float,
    slack: float,
    read_gains: Callable[[Array], Array] | None,
) -> Cut:
    frame, U, mix = advanced.frame, advanced.U, advanced.Y.mix
    moments, lost, qr = advanced.Y.moments, advanced.lost, None
    mean, floor = None, round_off(moments, state.offset_size)
    if advanced.offset is not None:
        mean, moments = advanced.offset.increment, moments.centred()
    elif method.has_mean_row:  # the basis holds all of a thin step, so it does not turn
        assert dU is None
        mean, moments = (moments.mean @ U)[None], moments.centred()
    if dU is not None:
        nodes = advanced.quadrature
        if advanced.offset is not None:
            nodes = nodes.centred(advanced.offset.increment[0], advanced.Y.moments.mean)
        missed = frame.outside(nodes.increments, U) - nodes.Y.T @ dU
        lost += float(frame.squared_norms(missed).sum())
        qr = frame.qr(U + dU)
        moments, mix = moments.mapped(qr.R), qr.R @ mix
    readings = read_gains(U if qr is None else qr.rows()) if read_gains else None

    def truncation() -> tuple[Array, float, int]:
        budget = allowance * moments.variance
        left = max(0.0, budget - lost)
        if method.tolerance is not None:
            rough = frame.rough and not lost
            axes, dropped = truncate(moments, left, method.rank_limit, floor, rough, readings)
        elif method.inverts or method.rank == state.dimension:
            axes, dropped = np.eye(len(mix)), 0.0
        else:
            axes, dropped = _occupied(moments, method.rank_limit, state.offset_size)
        if slack <= 1:
            return axes, dropped, len(axes)
        spare = slack * budget - lost - (dropped if readings is None else left)
        of_kept = None if readings is None else axes @ readings
        return axes, dropped, firm_rows(moments.mapped(axes), spare, of_kept)

    axes, dropped, firm = frame.decide(truncation)
    U = axes @ U if qr is None else qr.rows(axes)
    return Cut(U, axes @ mix, moments.mapped(axes), lost + dropped, floor, firm, mean)


def _occupied(moments: Moments, rank: int, offset: float) -> tuple[Array, float]:
    """As `truncate`, for a fixed rank. U is not turned unless a direction has to go."""
    size, empty = len(moments.mean), emptiness(moments, offset)
    values = np.linalg.svd(moments.gramian_root, compute_uv=False)
    if size <= rank and np.count_nonzero(values**2 > empty) == size:
        return np.eye(size), 0.0
    return truncate(moments, 0.0, rank, empty)
