"""Advance all particles by an increment that is known as a low-rank product, Δ = Fᵀ Z.

The ensemble is X = UᵀY, where U is k×d and Y is k×M, and a step takes it to S X + Δ. S and L are
the operators that discretise the linear part, and Δ = L⁻¹(f dt + b ΔW). One QR factorisation of [S
Uᵀ, Fᵀ] and one Gramian of the stack [Y; Z] describe the whole step. Every expectation is then a
product of small matrices, so this sweep over the particles costs O((d + M) k²). A slab is one MPI
process's share of the d columns of an array. The offset, if there is one, is a vector that is added
to every particle. A collective function must be called by all processes; a local one sends no
message.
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
from ...models.terms.protocol import Block
from ..carry import carry
from ..frame import CoordinateFrame
from ..particle_map import rows_of_state
from ..request import Growth, Request
from ..selection import NO_ROWS
from ..step import Step
from ..sweep import Advanced, Coordinates, Cross, Expectations, Factor, Offset, Quadrature, Sweep


def solved(step: Step, state: State, block: Block) -> Factor:
    """Turn the block of an affine term into a factor Fᵀ Z, with L⁻¹ applied to F. Collective.

    A block gives F as a function of U, and a column of Z as a function of a particle.
    If F is constant, L⁻¹ is applied only once for all steps of the same length.
    """
    team, slabs = step.team, step.reused.solved
    if block.constant in slabs:
        slab = slabs[block.constant]
    elif not block.of_basis:
        slab = step.solve_whole(dense(block.vectors(state.U, np.zeros(0))))
        slabs |= {block.constant: slab} if block.constant else {}
    else:
        # `ones` marks the row of the offset, the only one that gets the term's constant part.
        rows, ones = step.vectors(state, block.size), np.arange(block.size) == state.rank
        images = block.vectors(rows, 1.0 * ones[team.share(block.size)]) if len(rows) else rows
        slab = team.to_slab(step.solve(images), block.size)
    at_mean = step.model.example_batch(
        state.moments.mean[:, None], np.zeros((step.model.noises, 1))
    )
    Z, typical = block.z(step.batch(state.Y)), block.z(at_mean)[:, 0]
    return Factor(slab, Z, typical, block.z, block.covariance, bool(block.constant))


def thin_sweep(
    step: Step, state: State, request: Request, factors: list[Factor], fitted: bool
) -> Sweep:
    """Advance the particles by the sum of `factors`, and take the expectations. Collective.

    `fitted` says that some of the factors are approximations, not exact.
    """
    k, wanted, growth = state.rank, request.wanted, request.growth
    factors = sorted(factors, key=lambda factor: factor.solved)  # `carry` wants the unsolved first

    def by_row(of_Y: Any, of_factor: Callable[[Factor], Any]) -> Array:
        """Return a value for each row of the stack: `of_Y` for Y, and `of_factor` for each Z."""
        values = [of_Y, *map(of_factor, factors)]
        return np.repeat(values, [k, *(len(factor.Z) for factor in factors)])

    stack = Stack([state.Y, *(factor.Z for factor in factors)])
    # A fitted Z is nearly a function of Y, so the moments would often take a second pass. Skip that
    # pass, because the error of the fit exceeds the error of one pass. It is still needed if the
    # scheme inverts a covariance, whose singularity must be detected, or if the budget is as small
    # as round-off.
    refine = not fitted or wanted.centred or growth.budget.share < SUMMED_ROUND_OFF
    asked = _ask_stack_moments(step, state, factors, stack, refine)
    # `lasting` has the rows of the stack that a multistep method keeps, grouped by the drift's age.
    lags = by_row(0, lambda factor: factor.lag)
    lasting = [np.flatnonzero(lags == lag) for lag in range(1, lags.max() + 1)]
    weights = by_row(1.0, lambda factor: factor.weight)

    def one_pass(gram: Array) -> bool:
        return growth.adaptive and not refine and _one_pass_suffices(gram, asked(), weights, growth)

    carried = carry(
        step,
        state,
        [factor.slab for factor in factors],
        unsolved=sum(len(factor.Z) for factor in factors if not factor.solved),
        keep=[rows - k for rows in lasting],
        one_pass=one_pass,
    )
    moments, kept = asked(), []
    for lag, (rows, slab) in enumerate(zip(lasting, carried.kept, strict=True), 1):
        parts = [factor.Z for factor in factors if factor.lag == lag]
        Z = parts[0] if len(parts) == 1 else np.vstack(parts)
        kept.append(Factor(slab, Z, moments.mean[rows], None))

    # From here on, vectors of length d are coordinates in the basis from the QR factorisation.
    R = carried.R * weights
    U = np.eye(len(R) if growth.truncated else min(max(k, growth.limit), len(R)), len(R))
    if k < len(U) < len(R):  # not all new directions fit in the basis, so take the strongest
        outside = R[k:] @ (moments.root if state.has_offset else moments.gramian_root)
        U[k:, k:] = step.team.decide(principal_axes, outside)[0][: len(U) - k]
    in_increment = np.arange(stack.height) >= k
    in_drift = by_row(False, lambda factor: factor.covariance is None)
    mix, increment = U @ R, R * in_increment
    test = moments.mapped(mix if wanted.advanced else mix * ~in_increment)

    def cross(part: Array) -> Cross:
        other = moments.mapped(part)
        return Cross(test.root @ other.root.T, other.mean)

    diffusion = None
    if wanted.diffusion:
        covariances = (
            np.zeros((len(f.Z),) * 2) if f.covariance is None else dense(f.covariance)
            for f in factors
        )
        diffusion = mix @ la.block_diag(np.zeros((k, k)), *covariances) @ R.T

    # The columns of a root of E[s sᵀ], for a column s of the stack, are exact quadrature nodes. The
    # first is the mean, and the only node at which the constant 1 is not 0.
    nodes = moments.gramian_root
    quadrature = Quadrature((increment @ nodes).T, mix @ nodes, np.eye(1, nodes.shape[1])[0])
    offset = None
    if carried.offset is not None:
        offset = Offset(carried.offset, (increment @ moments.mean)[None])
    frame, lost = CoordinateFrame(step.team, carried.basis), sum(f.lost for f in factors)
    misfit = sum(factor.misfit for factor in factors)
    sources = [rows_of_state(0, k), *(factor.source for factor in factors if factor.source)]
    sources = sources if len(sources) == len(stack.blocks) else []
    Y = Coordinates(mix, stack, moments, sources, np.concatenate([NO_ROWS, *lasting]))
    return (
        Advanced(state, frame, U, Y, quadrature, offset, lost, kept, misfit),
        Expectations(
            test,
            cross(increment if wanted.noise_in_cross else R * in_drift),
            diffusion,
            cross(increment * ~in_drift) if wanted.noise_apart else None,
            complete=len(U) == len(R),
        ),
    )


def _one_pass_suffices(gram: Array, moments: Moments, weights: Array, growth: Growth) -> bool:
    """Whether one pass of Cholesky QR resolves every direction that truncation will keep. Local.

    `gram` is the Gramian of the vectors [S Uᵀ, Fᵀ], and `moments` belongs to the stack [Y; Z].
    """
    root = weights[:, None] * moments.gramian_root
    variance = np.vdot(root[:, 1:], gram @ root[:, 1:])  # column 0 is the mean
    return bool(
        growth.budget.truncation(variance) > SHIFT_RESOLUTION * np.diag(gram) @ squared_norms(root)
    )


def _ask_stack_moments(
    step: Step, state: State, factors: list[Factor], stack: Stack, refine: bool
) -> Callable[[], Moments]:
    """Start computing the moments of the stack [Y; Z], and return a function that finishes them.

    `refine` allows a second pass over the particles, for an ill-conditioned covariance. Collective.
    """
    team, M = step.team, step.particles
    shift = np.concatenate([state.moments.mean, *(factor.typical for factor in factors)])
    if len(factors) != 1 or not factors[0].independent:
        return ask_moments(team, stack, M, shift, *stack.sums(shift), refine)
    # The only factor is additive noise, so reuse the covariance of Y from the previous step, which
    # saves a third of the work on the particles. Fresh noise only adds to the covariance, so the
    # error from reusing it cannot grow.
    Z, known = factors[0].Z, state.moments
    k, (sum_Z, ZZ) = state.rank, Stack([Z]).sums(shift[state.rank :])
    ZY = inner(Z, state.Y) - np.outer(sum_Z, known.mean)
    first = np.concatenate([np.zeros(k), sum_Z])
    # The sums are added over the processes, so only the root process gives the known covariance.
    second = np.block([[team.is_root * M * known.root @ known.root.T, ZY.T], [ZY, ZZ]])
    return ask_moments(team, stack, M, shift, first, second, refine)
