"""One pass over cache-sized tiles of particles: form a tile, evaluate, advance its Y, add up."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array, length, tile_width, tiles
from ..base.moments import Moments, Stack, from_sums, local_sums
from ..models.drift import call
from .affine import affine_blocks, has_other_noise
from .step import State, Step
from .sweep import Cross, Request


@dataclass(frozen=True)
class Passed:
    """The advanced coordinates, and slabs of the expectations with L⁻¹ applied."""

    Y: Array
    moments: Moments
    cross: Cross
    diffusion: Array | None
    noise_cross: Cross | None
    mean: Array | None
    watched: Array  # each particle's increment along the watched directions


def particle_tiles(step: Step, height: int | None = None) -> Iterator[slice]:
    """Tiles of this process's particles, narrow enough for X or for an array of this height."""
    sde = step.sde
    height = height or sde.dimension * (1 if sde.noise is None else sde.noise._depth())
    # Under 64 columns the products with U run at the speed of memory, which is worse than
    # leaving the cache.
    least = max(1, min(64, (1 << 23) // height))
    return tiles(length(step.mine), tile_width(height, 1 << 16, least))


class _Sums:
    """Σ [T; 1] zᵀ over the tiles, for a term z of `size` rows."""

    def __init__(self, rank: int, size: int, request: Request, is_noise: bool) -> None:
        self.apart = is_noise and not request.noise_in_cross
        self._crossed = not self.apart or request.noise_apart
        self._wants_mean = request.mean
        self.total = np.zeros((rank + 1, size))

    def add(self, T_and_ones: Array, z: Array) -> None:
        if self._crossed:
            self.total += T_and_ones @ z.T  # not SciPy's dgemm, whose threads would fight NumPy's
        elif self._wants_mean:
            self.total[-1] += z @ T_and_ones[-1]


def particle_pass(
    step: Step,
    state: State,
    request: Request,
    V: Array,
    Y: Array,
    shift: Array,
    nudge: Array | None = None,
    watch: Array | None = None,
) -> Passed:
    """Ỹ = Y + V Δ (+ nudge), with Δ evaluated at `state`. Collective, with one Allreduce.

    V is the slab of a basis, Y this process's coordinates in it, and `shift` is E[Y], or near E[Ỹ]
    if T is Ỹ. X is formed only for the terms that are not affine. `watch` is a slab of further
    directions.
    """
    sde, t, dt = step.sde, step.t, step.dt
    k, d = len(V), sde.dimension
    W = step.adjoint(V if watch is None else np.vstack([V, watch]))
    correction = request.correction(step, state)
    noise = sde.noise if has_other_noise(step) else None
    has_drift = sde.drift is not None or (noise is not None and bool(correction))
    blocks = affine_blocks(step, state, correction)
    projected = [W @ block.vectors().T for block in blocks]
    of_blocks = [_Sums(k, block.size, request, block.spread is not None) for block in blocks]
    # Where drift and noise enter the same expectation they share its two products.
    merged = noise is not None and request.noise_in_cross
    of_drift = _Sums(k, d, request, is_noise=False) if has_drift and not merged else None
    of_noise = _Sums(k, d, request, is_noise=True) if noise is not None else None
    diffusion = np.zeros((k, d)) if request.diffusion else None

    advanced = np.zeros((len(W), Y.shape[1]))
    advanced[:k] = Y if nudge is None else Y + nudge
    height = None if of_drift or of_noise else sum(block.size for block in blocks) + k
    for span in particle_tiles(step, height):
        y, dW, new = state.Y[:, span], step.dW(span), advanced[:, span]
        terms = []
        for block, WF, sums in zip(blocks, projected, of_blocks, strict=True):
            z = block.z(y, dW)
            new += WF @ z
            terms.append((sums, z))
        if of_drift or of_noise:
            X = state.rebuild(y)
            a = None if sde.drift is None else call("the drift", sde.drift, t, X)
        if noise is not None and of_noise:
            a = None if a is None else np.array(a)  # the noise may return the same work array
            values = noise._evaluate(t, X)
            if correction:
                values = np.array(values)  # the correction calls the user's code again
                a = correction.drift(t, X, values) + (0.0 if a is None else a)
            kick = noise._increment(values, dW)
            if merged and a is not None:
                kick += dt * a
            new += W @ kick
            terms.append((of_noise, kick))
            if diffusion is not None:
                diffusion += noise._diffusion(values, W[:k])
        if of_drift and a is not None:
            new += dt * (W @ a)
            terms.append((of_drift, a))
        T = np.ones((k + 1, length(span)))
        np.subtract(new[:k] if request.advanced else Y[:, span], shift[:, None], out=T[:k])
        for sums, z in terms:
            sums.add(T, z)

    # Σ (T − shift) Δᵀ over Σ Δ, for the terms of `cross` and for the noise that is kept apart.
    totals = np.zeros((2, k + 1, d))
    for dense_sums, scale in ((of_drift, dt), (of_noise, 1.0)):
        if dense_sums:
            totals[int(dense_sums.apart)] += scale * dense_sums.total
    if diffusion is not None:
        diffusion *= dt
    for block, WF, sums in zip(blocks, projected, of_blocks, strict=True):
        F = block.vectors()
        totals[int(sums.apart)] += sums.total @ F
        if diffusion is not None and block.spread is not None:
            diffusion += length(step.mine) * (WF[:k] @ block.spread) @ F
    return _assemble(step, request, advanced, shift, totals, diffusion)


def _assemble(
    step: Step, request: Request, rows: Array, shift: Array, totals: Array, diffusion: Array | None
) -> Passed:
    k, M = len(shift), step.particles
    Y, stack = rows[:k], Stack([rows[:k]])
    first, second, crosses, sums, *diffusions = step.team.sum(
        *local_sums(stack, shift),
        totals[: 1 + request.noise_apart, :k],
        totals[: 1 + (request.noise_apart or request.mean), k],
        *([] if diffusion is None else [diffusion]),
    )
    moments = from_sums(step.team, stack, M, shift, first, second)
    if request.advanced:
        crosses = crosses - first[:, None] / M * sums[: len(crosses), None]
    slab = step.solve_whole(np.vstack([crosses[0], *diffusions, *crosses[1:], sums]) / M)
    means = slab[-len(sums) :]
    return Passed(
        Y,
        moments,
        cross=Cross(slab[:k], means[0]),
        diffusion=slab[k : 2 * k] if diffusions else None,
        noise_cross=Cross(slab[2 * k : 3 * k], means[1]) if request.noise_apart else None,
        mean=means.sum(axis=0, keepdims=True) if request.mean else None,
        watched=rows[k:],
    )
