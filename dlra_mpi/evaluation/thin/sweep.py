"""The sweep for an increment known in thin factors, Δ = Fᵀ Z. It costs O((d + M) k²).

One QR of [S Uᵀ, Fᵀ] and one Gramian of [Y; Z] hold the whole step. Every expectation is then a
product of small matrices.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg as la

from ...base.algebra.qr import SHIFT_RESOLUTION, principal_axes
from ...base.algebra.wide import Stack, inner
from ...base.arrays import Array, dense, squared_norms
from ...base.round_off import SUMMED_ROUND_OFF
from ...base.state.ensemble import State
from ...base.state.moments import Moments, ask_moments
from ...models.terms.protocol import Batch, Block
from ..carry import carry
from ..frame import CoordinateFrame
from ..particle_map import rows_of_state
from ..request import Growth, Request
from ..selection import NO_ROWS
from ..step import Step
from ..sweep import Advanced, Coordinates, Cross, Expectations, Factor, Offset, Quadrature, Sweep


def solved(step: Step, state: State, block: Block) -> Factor:
    """Collective."""
    team, slabs = step.team, step.reused.solved
    if block.constant:
        if block.constant not in slabs:
            slabs[block.constant] = step.solve_whole(dense(block.vectors(state.U, np.zeros(0))))
        slab = slabs[block.constant]
    else:
        rows, ones = step.vectors(state, block.size), np.arange(block.size) == state.rank
        images = block.vectors(rows, 1.0 * ones[team.share(block.size)]) if len(rows) else rows
        slab = team.to_slab(step.solve(images), block.size)
    at_mean = Batch(state.moments.mean[:, None], np.zeros((step.model.noises, 1)), range(1))
    Z, typical = block.z(step.batch(state.Y)), block.z(at_mean)[:, 0]
    return Factor(slab, Z, typical, block.z, block.spread, bool(block.constant))


def thin_sweep(
    step: Step, state: State, request: Request, factors: list[Factor], fitted: bool
) -> Sweep:
    """`fitted` says that some factors are approximations. Collective."""
    k, wanted, growth = state.rank, request.wanted, request.growth
    factors = sorted(factors, key=lambda factor: factor.solved)

    def by_row(of_Y: Any, of_factor: Callable[[Factor], Any]) -> Array:
        values = [of_Y, *map(of_factor, factors)]
        return np.repeat(values, [k, *(len(factor.Z) for factor in factors)])

    stack = Stack([state.Y, *(factor.Z for factor in factors)])
    # A fitted Z is nearly a function of Y, and less accurate than one pass resolves.
    # A covariance is another matter: it may be singular, and must then be seen to be.
    refine = not fitted or wanted.centred or growth.budget.share < SUMMED_ROUND_OFF
    asked = _ask_stack_moments(step, state, factors, stack, refine)
    lags = by_row(0, lambda factor: factor.lag)
    lasting = [np.flatnonzero(lags == lag) for lag in range(1, lags.max() + 1)]
    weights = by_row(1.0, lambda factor: factor.weight)

    def coarse(gram: Array) -> bool:
        return growth.adaptive and not refine and _is_coarse(gram, asked(), weights, growth)

    carried = carry(
        step,
        state,
        [factor.slab for factor in factors],
        unsolved=sum(len(factor.Z) for factor in factors if not factor.solved),
        keep=[rows - k for rows in lasting],
        one_pass=coarse,
    )
    moments, kept = asked(), []
    for lag, (rows, slab) in enumerate(zip(lasting, carried.kept, strict=True), 1):
        parts = [factor.Z for factor in factors if factor.lag == lag]
        Z = parts[0] if len(parts) == 1 else np.vstack(parts)
        kept.append(Factor(slab, Z, moments.mean[rows], None))

    R = carried.R * weights
    U = np.eye(len(R) if growth.truncated else min(max(k, growth.limit), len(R)), len(R))
    if k < len(U) < len(R):
        outside = R[k:] @ (moments.root if state.has_offset else moments.gramian_root)
        U[k:, k:] = step.team.decide(principal_axes, outside)[0][: len(U) - k]
    in_increment = np.arange(stack.height) >= k
    in_drift = by_row(False, lambda factor: factor.spread is None)
    mix, increment = U @ R, R * in_increment
    test = moments.mapped(mix if wanted.advanced else mix * ~in_increment)

    def cross(part: Array) -> Cross:
        other = moments.mapped(part)
        return Cross(test.root @ other.root.T, other.mean)

    diffusion = None
    if wanted.diffusion:
        spreads = (
            np.zeros((len(f.Z),) * 2) if f.spread is None else dense(f.spread) for f in factors
        )
        diffusion = mix @ la.block_diag(np.zeros((k, k)), *spreads) @ R.T

    nodes = moments.gramian_root
    quadrature = Quadrature((increment @ nodes).T, mix @ nodes, np.eye(1, nodes.shape[1])[0])
    offset = None
    if carried.offset is not None:
        offset = Offset(carried.offset, (increment @ moments.mean)[None])
    frame, lost = CoordinateFrame(step.team, carried.basis), sum(f.lost for f in factors)
    sources = [rows_of_state(0, k), *(factor.source for factor in factors if factor.source)]
    sources = sources if len(sources) == len(stack.blocks) else []
    Y = Coordinates(mix, stack, moments, sources, np.concatenate([NO_ROWS, *lasting]))
    return (
        Advanced(state, frame, U, Y, quadrature, offset, lost, kept),
        Expectations(
            test,
            cross(increment if wanted.noise_in_cross else R * in_drift),
            diffusion,
            cross(increment * ~in_drift) if wanted.noise_apart else None,
            complete=len(U) == len(R),
        ),
    )


def _is_coarse(gram: Array, moments: Moments, weights: Array, growth: Growth) -> bool:
    """Whether one pass of QR, on rows with this Gramian, resolves all that will be kept. Local."""
    root = weights[:, None] * moments.gramian_root
    variance = np.vdot(root[:, 1:], gram @ root[:, 1:])
    return bool(
        growth.budget.truncation(variance) > SHIFT_RESOLUTION * np.diag(gram) @ squared_norms(root)
    )


def _ask_stack_moments(
    step: Step, state: State, factors: list[Factor], stack: Stack, refine: bool
) -> Callable[[], Moments]:
    team, M = step.team, step.particles
    shift = np.concatenate([state.moments.mean, *(factor.typical for factor in factors)])
    if len(factors) != 1 or not factors[0].independent:
        return ask_moments(team, stack, M, shift, *stack.sums(shift), refine)
    # The last step left the covariance of Y. Fresh noise only adds to it, so the error in
    # reusing it cannot grow, and that saves a third of the work on the particles.
    Z, known = factors[0].Z, state.moments
    k, (sum_Z, ZZ) = state.rank, Stack([Z]).sums(shift[state.rank :])
    ZY = inner(Z, state.Y) - np.outer(sum_Z, known.mean)
    first = np.concatenate([np.zeros(k), sum_Z])
    second = np.block([[team.is_root * M * known.root @ known.root.T, ZY.T], [ZY, ZZ]])
    return ask_moments(team, stack, M, shift, first, second, refine)
