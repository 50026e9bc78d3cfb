"""The terms that are affine in the state, as products Fᵀ z that never need X. All local."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..base.arrays import Array, Matrix, apply, dense
from ..models.calculus import Correction
from ..models.noise import LinearNoise
from .step import State, Step


@dataclass(frozen=True)
class Block:
    """A part of a particle's increment, before L⁻¹, of the form Fᵀ z(y, ΔW)."""

    size: int  # p
    vectors: Callable[[], Matrix]  # F, p×d; built on demand, so that one block is held at a time
    z: Callable[[Array, Array], Array]  # (k×n, m×n) → p×n
    spread: Matrix | None = None  # for noise, E[z zᵀ] with ΔW averaged out; None for a drift
    constant: bool = False  # F is the same in every step, and z is ΔW


def affine_blocks(step: Step, state: State, correction: Correction) -> list[Block]:
    """Additive and linear noise, their corrections, and A X under the explicit rule."""
    noise = step.sde.noise if isinstance(step.sde.noise, LinearNoise) else None
    A, B = step.rule.in_drift, None if noise is None else noise.additive
    matrices = [] if noise is None else noise.matrices
    # With a constant part, X = [U; offset]ᵀ [y; 1].
    padded = state.offset is not None or (bool(matrices) and B is not None)
    size = state.rank + padded

    def basis() -> Array:
        rows = state.with_offset()
        return rows if len(rows) == size else np.vstack([rows, np.zeros(step.sde.dimension)])

    def pad(y: Array) -> Array:
        return np.vstack([y, np.ones(y.shape[1])]) if padded else y

    def column(q: int) -> Array:
        image = apply(matrices[q], basis())
        if B is not None:
            image[-1] += dense(B[:, [q]]).ravel()
        return image

    def drift() -> Array:
        total = np.zeros((size, step.sde.dimension)) if A is None else apply(A, basis())
        for q, N in enumerate(matrices if correction else []):
            total += apply(N, correction(column(q).T).T) / math.sqrt(step.dt)
        return total

    def noise_block(q: int, spread: Array) -> Block:
        return Block(size, lambda: column(q), lambda y, dW: pad(y) * dW[q], spread)

    blocks = []
    if A is not None or (matrices and correction):
        blocks.append(Block(size, drift, lambda y, dW: pad(y) * step.dt))
    if matrices:
        root = state.moments.gramian_root
        root = np.vstack([root, np.eye(1, root.shape[1])]) if padded else root
        spread = step.dt * root @ root.T
        blocks += [noise_block(q, spread) for q in range(len(matrices))]
    elif B is not None:
        spread = step.dt * sp.eye_array(B.shape[1], format="csr")
        blocks.append(Block(B.shape[1], lambda: B.T, lambda y, dW: dW, spread, constant=True))
    return blocks


def has_other_noise(step: Step) -> bool:
    return not isinstance(step.sde.noise, LinearNoise | None)
