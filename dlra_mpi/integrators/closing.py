"""The end of a low-rank step: orthonormalise the updated basis, and truncate it.

The ensemble is X = UᵀY, with one column for each particle. Ũ and Ỹ are the factors after their
update. Ỹ arrives as `mix @ stack`, where the stack has a column for each particle: Y above the
coefficients of the increment, or Ỹ itself. The QR and the truncation change only the small matrix
`mix`, so the step ends with a single product over the particles.

A *frame* is how the step stores vectors of length d: as slabs (each process holds its share of the
d columns), or as coordinates in a small basis. The *mean row* is a last row of U that holds the
part of E[X] orthogonal to the other rows (`mean_row.py`); an *offset* holds the mean apart from U
instead. *Shadows* are particles that are also integrated in full order, to measure the error. While
that error is small, the truncation budget is relaxed, and the further rows that it could then drop
are called *optional*. *Gains* estimate how much the linear part amplifies a direction
(`amplification.py`).

All MPI processes must call `close`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..base.algebra.qr import parallel_qr
from ..base.arrays import Array, squared_norms
from ..base.state.ensemble import State
from ..base.state.moments import Moments
from ..evaluation.particle_map import ParticleMap
from ..evaluation.step import Step
from ..evaluation.sweep import Advanced
from ..evaluation.unusual import escapes_sample
from .mean_row import Rows, merged_row, with_mean
from .plan import Plan, Stepped
from .spectrum import compound, emptiness, needed_rows, round_off, truncate

_LEAST_LEFT = 0.25  # of the budget, for the truncation after a poor fit, lest the rank jump


@dataclass(frozen=True)
class _Truncated:
    """The result of the truncation, before any optional rows are dropped."""

    rows: Rows  # the next state, before the product over the particles
    floor: float  # a variance up to this is round-off
    optional: range  # the indices of the weakest rows, which only the relaxed budget may drop
    # If there is a mean row, it is mere round-off when its norm is below this value.
    shortest_mean_row: float = 0.0


def close(step: Step, advanced: Advanced, turn: Callable[[], Array | None], plan: Plan) -> Stepped:
    """Return the next state, from the QR factorisation Ũᵀ = U⁺ᵀ R and Y⁺ = R Ỹ, truncated.

    An adaptive rank drops what the budget allows. A fixed rank drops the empty directions and any
    beyond the rank, but nothing if the rank is d or the scheme inverts E[Y Yᵀ]. `turn` returns
    Ũ − U in the frame of `advanced`, or None if U does not change; it is called inside `Frame.run`,
    and so perhaps on the root process alone.
    """
    team, frame, d, old = step.team, advanced.frame, step.model.dimension, advanced.Y
    has_mean_row = plan.method.has_mean_row
    read_gains = None if plan.gains is None else frame.products_with(plan.gains)
    cut = frame.run(lambda: _truncated(advanced, turn(), plan, read_gains))
    rows = replace(cut.rows, U=frame.slab(cut.rows.U))
    if not frame.orthonormal:
        qr = parallel_qr(team, rows.U, overwrite=True, least=len(rows.U))
        with team.clock("qr"):
            # The frame's norms were inexact, so only this QR gives the norm of the mean row. Drop
            # the row if it is round-off: its direction would be arbitrary, and would make the next
            # step's fit of the nonlinear terms depend on the number of processes.
            R = qr.R[: len(rows.U) - int(qr.R[-1, -1] < cut.shortest_mean_row)]
            rows = Rows(qr.rows()[: len(R)], R @ rows.mix, rows.moments.mapped(R), rows.lost)
    # Centre the stack if an offset or a mean row takes care of the mean.
    shift = old.of_stack.mean * (advanced.offset is not None or has_mean_row)
    with team.clock("evaluation"):
        Y = old.stack.times(rows.mix, shift, overwrite=True)
        if cut.optional:
            rows, Y = _without_optional_rows(step, rows, Y, cut.optional, plan)
        if has_mean_row:
            Y += rows.moments.mean[:, None]
    offset = None
    if advanced.offset is not None and not has_mean_row:
        offset = team.join(advanced.offset.carried + frame.slab(advanced.offset.increment), d)[0]
    lost = rows.lost + advanced.misfit
    discarded = compound(advanced.start.discarded, lost, rows.moments.variance, cut.floor)
    heights, mean = [*map(len, old.stack.blocks)], rows.moments.mean * has_mean_row
    update = ParticleMap(old.sources, heights, rows.mix, shift, mean, old.kept)
    state = State(d, rows.U, Y, rows.moments, offset, discarded)
    return Stepped(state, particle_map=update if old.sources else None)


def _without_optional_rows(
    step: Step, rows: Rows, Y: Array, optional: range, plan: Plan
) -> tuple[Rows, Array]:
    """Drop those optional rows whose loss would show in the error that the shadows measure.

    Y holds the new coordinates minus their mean. Y and `rows.U` may be overwritten.
    """
    U, moments, first = rows.U, rows.moments, optional.start
    variances, kept = squared_norms(moments.root), np.arange(len(U)) < first
    scores = (np.square(Y[j]) / variances[j] for j in optional)
    kept[optional] = escapes_sample(step, scores, plan.shadows)
    if kept[optional].all():
        return rows, Y
    lost, count = rows.lost + float(variances[optional][~kept[optional]].sum()), int(kept.sum())
    select = np.eye(len(U))[kept]
    Y[first:count] = Y[first:][kept[first:]]
    if not plan.method.has_mean_row:
        return Rows(U[kept], select @ rows.mix, moments.mapped(select), lost), Y[:count]
    # The mean's components in the dropped rows are merged into a mean row, which has no variance.
    row, coordinate = merged_row(U[~kept], moments.mean[~kept])
    U[first:count], U[count], Y[count] = U[first:][kept[first:]], row, 0.0
    select = np.vstack([select, np.zeros(len(U))])
    moments = Moments(np.append(moments.mean[kept], coordinate), select @ moments.root)
    return Rows(U[: count + 1], select @ rows.mix, moments, lost), Y[: count + 1]


def _truncated(
    advanced: Advanced, dU: Array | None, plan: Plan, read_gains: Callable[[Array], Array] | None
) -> _Truncated:
    """Factorise U + dU, and choose the directions to keep. Call this inside `Frame.run`.

    `read_gains` maps vectors in the frame to their products with the rows of the `gain_sketch`.
    """
    frame, state, method, budget = advanced.frame, advanced.start, plan.method, plan.budget
    U, mix, moments, lost, qr = advanced.U, advanced.Y.mix, advanced.Y.moments, advanced.lost, None
    mean, floor = None, round_off(moments, state.offset_size)
    if advanced.offset is not None:
        moments = moments.centred()
        if method.has_mean_row:
            # Only the tiled path (all particles formed in full) turns a mean row into an offset.
            # Its frame holds slabs, so `increment` can be added to the slab `carried`.
            mean = advanced.offset.carried + advanced.offset.increment
    elif method.has_mean_row:  # the increment came as low-rank factors, so U already spans it
        assert dU is None
        mean, moments = (moments.mean @ U)[None], moments.centred()
    if dU is not None:
        nodes = advanced.quadrature
        if advanced.offset is not None:
            nodes = nodes.centred(advanced.offset.increment[0], advanced.Y.moments.mean)
        # The part of the increment orthogonal to U that the update dU fails to capture
        missed = frame.outside(nodes.increments, U) - nodes.Y.T @ dU
        lost += float(frame.squared_norms(missed).sum())
        qr = frame.qr(U + dU)
        moments, mix = moments.mapped(qr.R), qr.R @ mix
    gains = read_gains(U if qr is None else qr.rows()) if read_gains else None

    def choose() -> tuple[Array, float, int]:
        """Return the axes to keep, the variance dropped, and the number of non-optional axes."""
        allowed = budget.truncation(moments.variance, lost)
        if not len(plan.shadows):  # no feedback would notice that the fits add to the loss
            allowed = max(allowed - advanced.misfit, _LEAST_LEFT * allowed)
        if method.tolerance is not None:
            coarse = not frame.orthonormal and not lost
            axes, dropped = truncate(moments, allowed, method.rank_limit, floor, coarse, gains)
        elif method.inverts or method.rank == state.dimension:
            axes, dropped = np.eye(len(mix)), 0.0
        else:
            axes, dropped = _fixed_rank_axes(moments, method.rank_limit, state.offset_size)
        if budget.relaxation <= 1:
            return axes, dropped, len(axes)
        # `dropped` is unweighted. With gains, assume that the weighted loss has used the budget up.
        spent = lost + (dropped if gains is None else allowed)
        spare = budget.relaxed_truncation(moments.variance, spent)
        of_kept = None if gains is None else axes @ gains
        return axes, dropped, needed_rows(moments.mapped(axes), spare, of_kept)

    axes, dropped, needed = frame.team.decide(choose)
    rows = Rows(axes @ U if qr is None else qr.rows(axes), axes @ mix, moments.mapped(axes))
    rows = rows if mean is None else with_mean(frame, rows, mean, method.rank_limit)
    rows, shortest = replace(rows, lost=lost + dropped + rows.lost), 0.0
    # If a mean row was appended, find the norm below which it is round-off.
    if rows.is_principal and len(rows.U) > len(axes):
        shortest = emptiness(rows.moments) ** 0.5 / rows.moments.mean[-1]
    return _Truncated(rows, floor, range(needed, len(axes) * rows.is_principal), shortest)


def _fixed_rank_axes(moments: Moments, rank: int, offset_size: float) -> tuple[Array, float]:
    """Return the axes to keep at a fixed rank, as rows, and the variance that is dropped.

    Empty directions are dropped too. If all rows stay, the axes are the identity, so that U is not
    rotated.
    """
    size, empty = len(moments.mean), emptiness(moments, offset_size)
    values = np.linalg.svd(moments.gramian_root, compute_uv=False)
    if size <= rank and np.count_nonzero(values**2 > empty) == size:
        return np.eye(size), 0.0
    return truncate(moments, 0.0, rank, empty)
