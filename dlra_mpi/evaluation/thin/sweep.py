"""The sweep for an increment known in thin factors, Δ = Fᵀ Z. It costs O((d + M) k²).

One QR of [S Uᵀ, Fᵀ] and one Gramian of [Y; Z] hold the whole step. Every expectation is then a
product of small matrices.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from ...base.algebra.qr import principal_axes
from ...base.arrays import Array, dense
from ...base.state.ensemble import State
from ...base.state.moments import Moments, Stack, from_sums, measure
from ...models.terms.protocol import Block
from ..carry import carry
from ..frame import CoordinateFrame
from ..request import Request
from ..step import Step
from ..sweep import Advanced, Coordinates, Cross, Expectations, Offset, Quadrature, Sweep


@dataclass(frozen=True)
class Factor:
    """A part of the increment, with L⁻¹ applied."""

    slab: Array  # of F, p×d
    Z: Array  # p×n, for this process's particles
    typical: Array  # a value near E[Z], the same on every process
    spread: Array | None  # as in Block
    independent: bool = False  # of Y


def solved(step: Step, state: State, block: Block) -> Factor:
    """Collective."""
    slab = step.reused.solved.get(block.constant) if block.constant else None
    if slab is None:
        slab = step.solve_whole(dense(block.vectors()))
        if block.constant:
            step.reused.solved[block.constant] = slab
    typical = block.z(state.moments.mean[:, None], np.zeros((step.model.noises, 1)))[:, 0]
    spread = None if block.spread is None else dense(block.spread)
    return Factor(slab, block.z(state.Y, step.dW()), typical, spread, bool(block.constant))


def thin_sweep(
    step: Step, state: State, request: Request, factors: list[Factor], fitted: bool
) -> Sweep:
    """`fitted` says that the factors come from sampled evaluation. Collective."""
    k, wanted, growth = state.rank, request.wanted, request.growth
    carried = carry(step, state, [factor.slab for factor in factors])
    stack = Stack([state.Y, *(factor.Z for factor in factors)])
    # A fitted Z is nearly a function of Y, and less accurate than one pass resolves.
    # A covariance is another matter: it may be singular, and must then be seen to be.
    refine = not fitted or wanted.centred or growth.allowance < 1e-13
    moments = _stack_moments(step, state, factors, stack, refine)

    R = carried.R
    U = np.eye(len(R) if growth.truncated else min(max(k, growth.limit), len(R)), len(R))
    if k < len(U) < len(R):
        outside = R[k:] @ (moments.root if state.offset is not None else moments.gramian_root)
        U[k:, k:] = step.team.decide(principal_axes, outside)[0][: len(U) - k]
    in_increment = np.arange(stack.height) >= k
    in_drift = np.concatenate(
        [np.zeros(k, bool), *(np.full(len(f.Z), f.spread is None) for f in factors)]
    )
    mix, increment = U @ R, R * in_increment
    test = moments.mapped(mix if wanted.advanced else mix * ~in_increment)

    def cross(part: Array) -> Cross:
        other = moments.mapped(part)
        return Cross(test.root @ other.root.T, other.mean)

    diffusion = None
    if wanted.diffusion:
        spreads = (np.zeros((len(f.Z),) * 2) if f.spread is None else f.spread for f in factors)
        diffusion = mix @ la.block_diag(np.zeros((k, k)), *spreads) @ R.T

    nodes = moments.gramian_root
    quadrature = Quadrature((increment @ nodes).T, mix @ nodes, np.eye(1, nodes.shape[1])[0])
    offset = None
    if carried.offset is not None:
        offset = Offset(carried.offset, (increment @ moments.mean)[None])
    frame = CoordinateFrame(step.team, carried.basis)
    return (
        Advanced(frame, U, Coordinates(mix, stack, moments), quadrature, offset),
        Expectations(
            test,
            cross(increment if wanted.noise_in_cross else R * in_drift),
            diffusion,
            cross(increment * ~in_drift) if wanted.noise_apart else None,
            complete=len(U) == len(R),
        ),
    )


def _stack_moments(
    step: Step, state: State, factors: list[Factor], stack: Stack, refine: bool
) -> Moments:
    team, M = step.team, step.particles
    shift = np.concatenate([state.moments.mean, *(factor.typical for factor in factors)])
    if len(factors) != 1 or not factors[0].independent:
        return measure(team, stack, M, shift, refine)
    # The last step left the covariance of Y. Fresh noise only adds to it, so the error in
    # reusing it cannot grow, and that saves a third of the work on the particles.
    Z, known = factors[0].Z, state.moments
    sum_Z, ZY, ZZ = team.sum(Z.sum(axis=1), Z @ state.Y.T, Z @ Z.T)
    ZY = ZY - np.outer(sum_Z, known.mean)
    first = np.concatenate([np.zeros(state.rank), sum_Z])
    second = np.block([[M * known.root @ known.root.T, ZY.T], [ZY, ZZ]])
    return from_sums(team, stack, M, shift, first, second)
