"""The end of a low-rank step: make the turned basis orthonormal, and truncate it. Collective."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..base.algebra.qr import parallel_qr
from ..base.arrays import Array, squared_norms
from ..base.state.ensemble import State
from ..base.state.moments import Moments
from ..evaluation.budget import StepBudget
from ..evaluation.step import Step
from ..evaluation.sweep import Advanced
from ..evaluation.unusual import escapes_sample
from .mean_row import Rows, merged_row, with_mean
from .method import Method, Plan
from .spectrum import compound, emptiness, needed_rows, round_off, truncate


@dataclass(frozen=True)
class Cut:
    """The next state, before any product with the particles."""

    U: Array  # in the frame
    mix: Array  # Y = mix @ stack; if the mean is kept apart, that holds for Y − E[Y]
    moments: Moments
    lost: float  # the mean square that has gone
    floor: float  # and one that would be mere round-off
    loose: range  # the weakest rows, which the plan's slack allows to go
    shortest: float = 0.0  # of the mean's row, if it has one: a shorter one holds only round-off


def close(
    step: Step,
    state: State,
    method: Method,
    advanced: Advanced,
    turn: Callable[[], Array | None],
    plan: Plan,
) -> State:
    """Ũᵀ = U⁺ᵀ R and Y⁺ = R Ỹ, then truncation: to the tolerance, or of empty directions.

    `turn` gives Ũ − U, or None for 0, as work `once` in the frame. A loss that the shadows see may
    exceed the allowance, by the plan's slack.
    """
    team, frame, d = step.team, advanced.frame, state.dimension
    read = None if plan.gains is None else frame.products_with(plan.gains)
    cut = frame.once(lambda: _cut(state, method, advanced, turn(), plan.budget, read))
    U, mix, moments, lost = frame.slab(cut.U), cut.mix, cut.moments, cut.lost
    if frame.rough:
        qr = parallel_qr(team, U, overwrite=True, least=len(U))
        with team.clock("qr"):
            # A rough frame cannot tell whether the mean needs a row. One that is round-off would
            # point anywhere, and so steer the next fit differently on each number of processes.
            R = qr.R[: len(U) - int(qr.R[-1, -1] < cut.shortest)]
            U, mix, moments = qr.rows()[: len(R)], R @ mix, moments.mapped(R)
    centred = advanced.offset is not None or method.has_mean_row
    with team.clock("evaluation"):
        shift = advanced.Y.of_stack.mean if centred else None
        closed = State(d, U, advanced.Y.stack.times(mix, shift, overwrite=True), moments)
        if cut.loose:
            closed, more = _without_loose_rows(step, closed, cut.loose, plan, method.has_mean_row)
            lost += more
        if method.has_mean_row:
            closed.Y[:] += closed.moments.mean[:, None]
    if advanced.offset is not None and not method.has_mean_row:
        slab = advanced.offset.carried + frame.slab(advanced.offset.increment)
        closed = replace(closed, offset=team.join(slab, d)[0])
    discarded = compound(state.discarded, lost, closed.moments.variance, cut.floor)
    return replace(closed, discarded=discarded, past=advanced.past)


def _without_loose_rows(
    step: Step, state: State, loose: range, plan: Plan, has_mean_row: bool
) -> tuple[State, float]:
    """Drop those that the shadows see, in place, and give their variance. Y is centred as yet."""
    U, Y, moments = state.U, state.Y, state.moments
    kept = np.zeros(len(U), bool)
    variances = squared_norms(moments.root)
    scores = (np.square(Y[j]) / variances[j] for j in loose)
    kept[: loose.start], kept[loose] = True, escapes_sample(step, scores, plan.shadows)
    lost = float(variances[loose][~kept[loose]].sum())
    if kept[: loose.stop].all():
        return state, 0.0
    count, mean, root = int(kept.sum()), moments.mean[kept], moments.root[kept]
    Y[loose.start : count] = Y[loose.start :][kept[loose.start :]]
    if not has_mean_row:
        return replace(state, U=U[kept], Y=Y[:count], moments=Moments(mean, root)), lost
    row, coordinate = merged_row(U[~kept], moments.mean[~kept])
    U[loose.start : count], U[count], Y[count] = U[loose.start :][kept[loose.start :]], row, 0.0
    moments = Moments(np.append(mean, coordinate), np.vstack([root, 0 * root[:1]]))
    return replace(state, U=U[: count + 1], Y=Y[: count + 1], moments=moments), lost


def _cut(
    state: State,
    method: Method,
    advanced: Advanced,
    dU: Array | None,
    budget: StepBudget,
    read_gains: Callable[[Array], Array] | None,
) -> Cut:
    frame, U, mix = advanced.frame, advanced.U, advanced.Y.mix
    moments, lost, qr = advanced.Y.moments, advanced.lost, None
    mean, floor = None, round_off(moments, state.offset_size)
    if advanced.offset is not None:
        moments = moments.centred()
        if method.has_mean_row:  # the path is tiled, so the frame is that of slabs
            mean = advanced.offset.carried + advanced.offset.increment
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
        left = budget.truncation(moments.variance, lost)
        if method.tolerance is not None:
            rough = frame.rough and not lost
            axes, dropped = truncate(moments, left, method.rank_limit, floor, rough, readings)
        elif method.inverts or method.rank == state.dimension:
            axes, dropped = np.eye(len(mix)), 0.0
        else:
            axes, dropped = _occupied(moments, method.rank_limit, state.offset_size)
        if budget.relaxation <= 1:
            return axes, dropped, len(axes)
        spent = lost + (dropped if readings is None else left)
        spare = budget.relaxed_truncation(moments.variance, spent)
        of_kept = None if readings is None else axes @ readings
        return axes, dropped, needed_rows(moments.mapped(axes), spare, of_kept)

    axes, dropped, firm = frame.decide(truncation)
    U = axes @ U if qr is None else qr.rows(axes)
    rows = Rows(U, axes @ mix, moments.mapped(axes))
    rows = rows if mean is None else with_mean(frame, rows, mean, method.rank_limit)
    loose = range(firm, len(axes) * rows.is_principal)
    cut = Cut(rows.U, rows.mix, rows.moments, lost + dropped + rows.lost, floor, loose)
    if rows.is_principal and len(rows.U) > len(axes):
        return replace(cut, shortest=emptiness(rows.moments) ** 0.5 / rows.moments.mean[-1])
    return cut


def _occupied(moments: Moments, rank: int, offset: float) -> tuple[Array, float]:
    """As `truncate`, for a fixed rank. U is not turned unless a direction has to go."""
    size, empty = len(moments.mean), emptiness(moments, offset)
    values = np.linalg.svd(moments.gramian_root, compute_uv=False)
    if size <= rank and np.count_nonzero(values**2 > empty) == size:
        return np.eye(size), 0.0
    return truncate(moments, 0.0, rank, empty)
