"""One pass over all particles that advances their coordinates and sums the expectations.

The pass works on one tile at a time: a block of particles that fits the cache. It forms the tile of
X = UᵀY, evaluates the increment Δ = L⁻¹(f dt + b ΔW), and advances the coordinates to Ỹ = Y + V Δ
in a k×d basis V. L is the implicit operator of the step. The expectations are means over the
particles of the form E[T Δᵀ], where T is Y or Ỹ as the scheme asks. A slab is one MPI process's
share of the d columns of an array.

A term is a summand of f dt + b ΔW. Affine terms come as *blocks*: low-rank products Fᵀ z, where all
particles share F. A function marked local sends no MPI message; a collective one must be called by
all processes.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...base.algebra.tall import Reader, tall_product
from ...base.algebra.wide import Stack
from ...base.arrays import Array, length, tile_width, tiles
from ...base.costs import LARGEST_PASS_TILE, NARROWEST_PASS, PASS_TILE
from ...base.state.ensemble import Basis, State
from ...base.state.moments import Moments, from_sums
from ...models.terms.protocol import Contribution, Stage, evaluate
from ..request import Wanted
from ..step import Step
from ..sweep import Cross


@dataclass(frozen=True)
class Target:
    """The basis that increments are projected on, and the coordinates that they are added to."""

    V: Array  # the slab of the basis
    Y: Array  # the coordinates of this process's particles in that basis
    shift: Array  # subtracted before summing, against cancellation: E[Y], or near E[Ỹ] if T is Ỹ
    nudge: Array | None = None  # a further increment that is added to Y
    sketch: Array | None = None  # the slab of further vectors to multiply each increment with


@dataclass(frozen=True)
class Passed:
    """The advanced coordinates Ỹ and their moments, and slabs of the expectations after L⁻¹."""

    Y: Array
    moments: Moments
    cross: Cross  # E[T Δᵀ]
    diffusion: Array | None  # V E[b bᵀ] dt
    noise_cross: Cross | None  # E[T (b ΔW)ᵀ]
    mean: Array | None  # E[Δ], if the state keeps an offset vector apart from its basis
    sketched: Array  # the products of each particle's increment with the rows of `Target.sketch`


def particle_tiles(step: Step, height: int | None = None) -> Iterator[slice]:
    """Split this process's particles into tiles, and yield their ranges. Local.

    `height` is the number of values held for each particle; by default, what evaluating X takes.
    """
    height = height or step.model.dimension * step.model.depth
    least = max(1, min(NARROWEST_PASS, LARGEST_PASS_TILE // height))
    return tiles(length(step.mine), tile_width(height, PASS_TILE, least))


class _Sums:
    """Accumulates Σ z [T; 1]ᵀ over the tiles, for a part z of the increment with `size` rows.

    `apart` marks a noise that is not part of the main expectation E[T Δᵀ]. If the product of such a
    noise with T is not wanted either, only Σ z is summed, and only if `mean` asks for it.
    """

    def __init__(self, rank: int, size: int, wanted: Wanted, mean: bool, is_noise: bool) -> None:
        self.apart = is_noise and not wanted.noise_in_cross
        self._crossed, self._mean = not self.apart or wanted.noise_apart, mean
        self.total, self.used = np.zeros((size, rank + 1)), False

    def add(self, T_and_ones: Array, z: Array) -> None:
        self.used = True
        if self._crossed:
            self.total += tall_product(z, np.ascontiguousarray(T_and_ones.T))
        elif self._mean:
            self.total[:, -1] += z @ T_and_ones[-1]


def particle_pass(
    step: Step, state: State, basis: Basis, stage: Stage, wanted: Wanted, target: Target
) -> Passed:
    """Compute Ỹ = Y + V Δ and the wanted expectations, with Δ evaluated at `state`.

    `basis` is the basis of `state`, replicated on every process. X is formed only for the terms
    that are not affine. Collective.
    """
    V, Y, shift, dt = target.V, target.Y, target.shift, stage.dt
    k, d, nonlinear = len(V), step.model.dimension, step.nonlinear
    # The matrix W = [V; sketch] L⁻¹ projects increments without a solve for each particle.
    W = step.adjoint(V if target.sketch is None else np.vstack([V, target.sketch]))
    blocks = step.blocks(stage, state)
    projected = [W @ block.whole(basis).T for block in blocks]
    sums_of = partial(_Sums, k, wanted=wanted, mean=state.has_offset)
    of_blocks = [sums_of(block.size, is_noise=block.covariance is not None) for block in blocks]
    of_drift, of_noise = sums_of(d, is_noise=False), sums_of(d, is_noise=True)
    diffusion = np.zeros((k, d)) if wanted.diffusion else None

    advanced = np.zeros((len(W), Y.shape[1]))
    advanced[:k] = Y if target.nudge is None else Y + target.nudge
    height = None if nonlinear else sum(block.size for block in blocks) + k
    read = Reader(W)
    for span in particle_tiles(step, height):
        batch, new = step.batch(state.Y, span), advanced[:, span]
        parts = [(sums, block.z(batch)) for sums, block in zip(of_blocks, blocks, strict=True)]
        for WF, (_, z) in zip(projected, parts, strict=True):
            new += WF @ z
        found = Contribution()
        if nonlinear:
            formed = batch.at(basis.rebuild_tile(batch.states))
            found = evaluate(nonlinear, stage, formed, W[:k] if wanted.diffusion else None)
        if diffusion is not None and found.diffusion is not None:
            diffusion += found.diffusion
        if found.kick is not None and wanted.noise_in_cross:
            # Add the drift to the noise increment, so that one matrix product serves both.
            found = Contribution(kick=found.increment(dt))
        for sums, part, factor in ((of_noise, found.kick, 1.0), (of_drift, found.drift, dt)):
            if part is not None:
                new += factor * read(part)
                parts.append((sums, part))
        T = np.ones((k + 1, length(span)))
        np.subtract(new[:k] if wanted.advanced else Y[:, span], shift[:, None], out=T[:k])
        for sums, z in parts:
            sums.add(T, z)

    # totals[0] belongs to the terms in E[T Δᵀ], and totals[1] to the noise that is kept apart. Each
    # has Σ (T − shift) Δᵀ in its first k rows and Σ Δ in its last row, both still without L⁻¹.
    totals = np.zeros((2, k + 1, d))
    for sums, factor in ((of_drift, dt), (of_noise, 1.0)):
        if sums.used:
            totals[int(sums.apart)] += factor * sums.total.T
    if diffusion is not None:
        diffusion *= dt
    for block, WF, sums in zip(blocks, projected, of_blocks, strict=True):
        F = block.whole(basis)
        totals[int(sums.apart)] += sums.total.T @ F
        if diffusion is not None and block.covariance is not None:
            diffusion += length(step.mine) * (WF[:k] @ block.covariance) @ F
    return _assemble(step, wanted, state.has_offset, advanced, shift, totals, diffusion)


def _assemble(
    step: Step,
    wanted: Wanted,
    mean: bool,
    rows: Array,
    shift: Array,
    totals: Array,
    diffusion: Array | None,
) -> Passed:
    """Sum the results of the pass over the processes, and apply L⁻¹ to them. Collective.

    `rows` holds Ỹ above the increments' products with `Target.sketch`. `mean` says whether E[Δ] is
    needed.
    """
    k, M = len(shift), step.particles
    Y, stack = rows[:k], Stack([rows[:k]])
    first, second, crosses, sums, *diffusions = step.team.sum(
        *stack.sums(shift),
        totals[: 1 + wanted.noise_apart, :k],
        totals[: 1 + (wanted.noise_apart or mean), k],
        *([] if diffusion is None else [diffusion]),
    )
    moments = from_sums(step.team, stack, M, shift, first, second)
    # Centre T on its mean instead of `shift`, to get Cov[T, Δ]. If T is Y, `shift` is the mean.
    if wanted.advanced:
        crosses = crosses - first[:, None] / M * sums[: len(crosses), None]
    slab = step.solve_whole(np.vstack([crosses[0], *diffusions, *crosses[1:], sums]) / M)
    means = slab[-len(sums) :]
    return Passed(
        Y,
        moments,
        cross=Cross(slab[:k], means[0]),
        diffusion=slab[k : 2 * k] if diffusions else None,
        noise_cross=Cross(slab[2 * k : 3 * k], means[1]) if wanted.noise_apart else None,
        mean=means.sum(axis=0, keepdims=True) if mean else None,
        sketched=rows[k:],
    )
