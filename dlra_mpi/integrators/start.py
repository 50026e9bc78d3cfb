"""The first low-rank state. Collective; no process holds more than a tile of the ensemble."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..base.algebra.qr import QR, parallel_qr
from ..base.algebra.subspace import Cloud
from ..base.algebra.wide import Stack
from ..base.arrays import Array, dense, length
from ..base.errors import bad
from ..base.state.ensemble import State
from ..base.state.moments import Moments, measure
from ..base.state.units import over_scale
from ..evaluation.budget import StepBudget
from ..evaluation.frame import CoordinateFrame
from ..evaluation.step import Step
from ..models.initial import start_normals
from .earlier_state import EarlierState
from .fill import first_direction
from .mean_row import Rows, with_mean
from .method import Method
from .minorities import find_minorities, witnesses
from .schemes import SINGULAR
from .spectrum import compound, emptiness, round_off, truncate, whitening

_FIRST_SKETCH = 48  # directions that are first sought in given particles; few ensembles have more
_THIN = 256  # a Gaussian with up to so many factors is factorised exactly


@dataclass(frozen=True)
class _Factored:
    """X ≈ Vᵀ R stack, where the basis is Vᵀ R; `lost` is the mean square of the rest."""

    basis: QR
    stack: Stack
    shift: Array
    lost: float = 0.0


@dataclass(frozen=True)
class FirstState:
    state: State
    minority: float | None  # the variance of the faintest feature that few particles have
    witnesses: dict[int, float]  # particles that deserve a shadow, with their weights


def low_rank_start(
    step: Step, method: Method, budget: StepBudget, gains: Array | None
) -> FirstState:
    """Factorise the initial ensemble. An adaptive rank may lose what the budget allows.

    `gains` is the slab of the `gain_sketch`, by which that loss is weighed.
    """
    team, d = step.team, step.model.dimension
    if found := _from_factors(step):
        budget = StepBudget()  # the earlier run has truncated it
    found = found or _from_gaussian(step)
    is_given, found = found is None, found or _from_particles(step, method, budget)
    R = found.basis.R
    of_stack = measure(team, found.stack, step.particles, found.shift)
    moments = of_stack.mapped(R)
    floor = round_off(moments)
    history = step.model.initial.history(measures=method.shadows > 0)
    minorities = find_minorities(step, found.stack, of_stack, R, 1e4 * floor) if is_given else []
    sizes = [feature.variance for feature in minorities if feature.distinct]
    sizes += [history.minority * moments.variance] if history.minority else []
    minority = min(sizes, default=None)
    mean = shift = None
    if method.formulation.offset or method.has_mean_row:
        mean = moments.mean[None]
        moments, shift = moments.centred(), of_stack.mean

    allowed = budget.resolving(minority, moments.variance).truncation(moments.variance, found.lost)
    empty = floor if method.tolerance or method.rank == d else emptiness(moments)
    frame, limit = CoordinateFrame(team, found.basis), method.rank_limit
    readings = None if gains is None else frame.products_with(gains)(np.eye(len(R)))
    axes, dropped = team.decide(truncate, moments, allowed, limit, empty, False, readings)
    rows = Rows(axes, axes @ R, moments.mapped(axes))
    if mean is not None and method.has_mean_row:
        rows = frame.run(partial(with_mean, frame, rows, mean, limit))
    state = State(d, frame.slab(rows.U), found.stack.times(rows.mix, shift), rows.moments)
    if method.has_mean_row:
        state.Y[:] += rows.moments.mean[:, None]
    elif mean is not None:
        state = replace(state, offset=team.join(frame.slab(mean), d)[0])
    discarded = compound(
        history.discarded, found.lost + dropped + rows.lost, state.moments.variance, floor
    )
    state = replace(state, discarded=discarded)
    if team.decide(lambda: bool(np.sum(state.moments.gramian_root**2) <= floor)):
        nothing = Moments(np.zeros(0), np.zeros((0, 1)))
        state = first_direction(step, replace(state, U=state.U[:0], Y=state.Y[:0], moments=nothing))
    if method.rank == d:  # with a complete basis nothing is ever lost
        state = state.padded(team, d, step.seed)
    elif method.scheme and method.inverts:
        centred = method.formulation.centred
        rank = team.decide(lambda: len(whitening(state.moments, centred, state.offset_size).K))
        if rank < method.rank_limit:
            raise bad("scheme", method.scheme.name, SINGULAR.format(found=rank, rank=method.rank))
    return FirstState(state, minority, team.decide(witnesses, minorities, axes))


def _from_gaussian(step: Step) -> _Factored | None:
    """X = [mean, F] [1; ξ], for a point or a Gaussian with few factors."""
    team, model = step.team, step.model
    parts = model.initial.gaussian()
    if parts is None or parts[1].shape[1] > _THIN:
        return None
    mean, factor = parts
    rows = team.share(model.dimension)
    basis = parallel_qr(team, np.vstack([mean[rows], dense(factor[rows]).T]))
    normals = start_normals(factor, step.particles, step.seed).span(step.mine)
    stack = Stack([np.ones((1, length(step.mine))), normals])
    return _Factored(basis, stack, shift=np.eye(1, stack.height)[0])


def _from_factors(step: Step) -> _Factored | None:
    """X = [offset, Uᵀ] [1; Y], for an earlier run of low rank."""
    team, initial = step.team, step.model.initial
    state = initial.start.factors(team) if isinstance(initial.start, EarlierState) else None
    if state is None:
        return None
    rows, blocks, shift = state.with_offset(team), [state.Y], state.moments.mean
    if state.has_offset:
        blocks, shift = [state.Y, np.ones((1, length(step.mine)))], np.append(shift, 1.0)
    basis = parallel_qr(team, over_scale(rows, initial.scale, step.columns))
    return _Factored(basis, Stack(blocks), shift)


def _from_particles(step: Step, method: Method, budget: StepBudget) -> _Factored:
    """X ≈ [x₀, Vᵀ] [1; Y], where V spans most of X minus its first particle x₀."""
    team, d, M = step.team, step.model.dimension, step.particles
    source = step.model.initial.source(M, step.seed)
    (first,) = team.sum(
        team.each(lambda: source(slice(0, 1))[:, 0] if team.is_root else np.zeros(d))
    )
    cloud = Cloud(team, source, M, first)
    most = 2 * method.rank_limit + 16
    share = budget.limits(1.0).start_mean
    V, lost = cloud.subspace(step.seed, most if method.rank else _FIRST_SKETCH, most, share)
    Y = np.empty((len(V), length(step.mine)))

    def project(span: slice, X: Array) -> None:
        Y[:, span.start - step.mine.start : span.stop - step.mine.start] = V @ X

    cloud.visit(project)
    basis = parallel_qr(team, np.vstack([first, V])[:, team.share(d)])
    stack = Stack([np.ones((1, Y.shape[1])), Y])
    return _Factored(basis, stack, np.eye(1, stack.height)[0], lost)
