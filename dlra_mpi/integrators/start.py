"""Factorise the initial ensemble as X = UᵀY, to get the first low-rank state.

X has d rows and one column for each particle. It is never formed: a process holds at most one block
of its columns at a time. A *minority* is a small group of particles with a feature that the others
lack (`minorities.py`). *Shadows* are particles that are also integrated in full order, to measure
the error. All MPI processes must call the functions here.

The k rows of U (k×d) are the basis, and Y (k×M) has a column of coordinates for each particle.
"""

from collections.abc import Callable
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
from .method import SINGULAR, Method
from .minorities import find_minorities, witnesses
from .spectrum import compound, emptiness, round_off, truncate, whitening

# The number of directions that an adaptive rank first seeks in given particles. It is doubled as
# needed, but few ensembles have more.
_FIRST_SKETCH_SIZE = 48
# A Gaussian whose covariance factor has at most this many columns is factorised exactly. A wider
# factor would make the QR costly, so such a start is compressed from its particles.
_MAX_EXACT_GAUSSIAN_COLUMNS = 256
# Reports a rank, and the least error that it would leave. All processes call it together.
Alarm = Callable[[int, float], None]


@dataclass(frozen=True)
class _Factored:
    """The ensemble before truncation: X ≈ Qᵀ R stack, where `basis` is the QR factorisation Qᵀ R.

    `stack` has a column of coefficients for each of this process's particles. `shift` is a value
    near the mean of the stack's columns, which keeps their moments accurate. `lost` is the mean
    squared error of the approximation.
    """

    basis: QR
    stack: Stack
    shift: Array
    lost: float = 0.0


@dataclass(frozen=True)
class FirstState:
    """The initial state, and what the run needs to know about its minorities."""

    state: State
    minority: float | None  # the variance of the faintest feature that only a minority has
    witnesses: dict[int, float]  # the particles that should become shadows, with their weights


def low_rank_start(
    step: Step, method: Method, budget: StepBudget, gains: Array | None, alarm: Alarm | None = None
) -> FirstState:
    """Factorise the initial ensemble. An adaptive rank may lose what the budget allows.

    `gains` holds this process's columns of `amplification.gain_sketch`, which weights the loss of a
    direction by how much the linear part amplifies it. `alarm` is told as early as possible if the
    largest rank will leave an error, because such a start takes long.
    """
    team, d = step.team, step.model.dimension
    if found := _from_factors(step):
        budget = StepBudget()  # a zero budget, as the earlier run has already truncated X
    found = found or _from_gaussian(step)
    is_given, found = found is None, found or _from_particles(step, method, budget, alarm)
    R = found.basis.R
    of_stack = measure(team, found.stack, step.particles, found.shift)
    moments = of_stack.mapped(R)
    floor = round_off(moments)
    history = step.model.initial.history(measures=method.shadows > 0)
    # Only directions well above round-off, 100 times in amplitude, are searched for minorities.
    minorities = find_minorities(step, found.stack, of_stack, R, 1e4 * floor) if is_given else []
    sizes = [feature.variance for feature in minorities if feature.distinct]
    # A continued run inherits the earlier run's minority, as a share of the variance.
    sizes += [history.minority * moments.variance] if history.minority else []
    minority = min(sizes, default=None)
    mean = shift = None
    # If the mean is kept exact, as an offset or as an extra row of U, truncate only X − mean.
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
        # UᵀY is 0 up to round-off, so its basis is arbitrary. Replace it by one useful direction.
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
    """Write a point or a Gaussian start exactly as X = [mean, F] [1; ξ], with standard normal ξ.

    F is the factor of the covariance F Fᵀ. Return None for any other start, or if F has too many
    columns.
    """
    team, model = step.team, step.model
    parts = model.initial.gaussian()
    if parts is None or parts[1].shape[1] > _MAX_EXACT_GAUSSIAN_COLUMNS:
        return None
    mean, factor = parts
    rows = team.share(model.dimension)
    basis = parallel_qr(team, np.vstack([mean[rows], dense(factor[rows]).T]))
    normals = start_normals(factor, step.particles, step.seed).span(step.mine)
    stack = Stack([np.ones((1, length(step.mine))), normals])
    return _Factored(basis, stack, shift=np.eye(1, stack.height)[0])


def _from_factors(step: Step) -> _Factored | None:
    """Write X = [Uᵀ, offset] [Y; 1] if the start is an earlier low-rank run; else return None."""
    team, initial = step.team, step.model.initial
    state = initial.start.factors(team) if isinstance(initial.start, EarlierState) else None
    if state is None:
        return None
    rows, blocks, shift = state.with_offset(team), [state.Y], state.moments.mean
    if state.has_offset:
        blocks, shift = [state.Y, np.ones((1, length(step.mine)))], np.append(shift, 1.0)
    basis = parallel_qr(team, over_scale(rows, initial.scale, step.columns))
    return _Factored(basis, Stack(blocks), shift)


def _from_particles(
    step: Step, method: Method, budget: StepBudget, alarm: Alarm | None
) -> _Factored:
    """Approximate given or sampled particles as X ≈ [x₀, Vᵀ] [1; Y].

    x₀ is the first particle, and the rows of V, found by a randomised method, span most of X − x₀.
    """
    team, d, M = step.team, step.model.dimension, step.particles
    source = step.model.initial.source(M, step.seed)
    (first,) = team.sum(
        team.each(lambda: source(slice(0, 1))[:, 0] if team.is_root else np.zeros(d))
    )
    cloud = Cloud(team, source, M, first)
    most = 2 * method.rank_limit + 16  # oversampled, so that the leading directions are accurate
    share = budget.limits(1.0).start_mean

    def watch(lost: float, variances: Array) -> None:
        # No further direction has more variance than the weakest so far.
        left = lost - max(0, method.rank_limit - len(variances)) * variances.min()
        error = team.decide(lambda: (max(0.0, left) / (lost + variances.sum())) ** 0.5)
        if alarm and error:
            alarm(method.rank_limit, error)

    size = most if method.rank else min(most, _FIRST_SKETCH_SIZE)
    # A fixed rank asks for the best approximation, which only all particles together can give.
    found = cloud.subspace_of_few(step.seed, size, 0.0 if method.rank else share)
    found = found or cloud.subspace(step.seed, size, most, share, watch)
    basis = parallel_qr(team, np.vstack([first, found.V])[:, team.share(d)])
    stack = Stack([np.ones((1, found.Y.shape[1])), found.Y])
    return _Factored(basis, stack, np.eye(1, stack.height)[0], found.lost)
