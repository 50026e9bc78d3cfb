"""Send fresh particles through the steps that a low-rank pilot run has recorded.

Each step is a small map of a particle's k coordinates y (`evaluation/particle_map.py`), so a replay
costs nothing of the size d of the state, and sends no MPI message.

The maps were fitted to the pilot's particles, and may be far off for a particle unlike those. So a
particle is *rerun* in full order if its replay fails or ends far outside the pilot's cloud. That
rule depends on the particle alone, and is part of the level in all its groups, so it causes no
bias. It also keeps the rarest particles, which a few pairs would never meet, free of error.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..base.arrays import Array, length, tile_width, tiles
from ..base.costs import SOLVE_TILE
from ..evaluation.particle_map import ParticleMap
from ..models.terms.protocol import Batch
from .blocks import Block
from .laws import Draw
from .leading_noise import LeadingNoise
from .outcome import Basis, Outcome
from .quantities import Quantity
from .streaming import FullOrder


@dataclass(frozen=True)
class Replay:
    """The record of a pilot run."""

    halvings: int
    start: Draw  # gives the initial coordinates
    maps: list[ParticleMap]
    readouts: dict[str, list[Array]]  # for each path and time, the matrix from y to the outputs
    basis: Basis
    centre: Array  # the mean of the pilot's final coordinates
    reach: float  # a particle is rerun if its squared distance from `centre` exceeds this
    noise: LeadingNoise | None  # None if the pilot was driven by the model's own Brownian motions

    @property
    def ranks(self) -> Array:
        """The rank after each step."""
        return np.array([len(step.mix) for step in self.maps])

    @property
    def rows(self) -> float:
        """The mean number of rows that a step computes for a particle, before it mixes them."""
        return float(np.mean([sum(step.heights) for step in self.maps]))

    def paths(self, block: Block) -> tuple[Array, dict[str, Array]]:
        """Return the final coordinates minus `centre`, and the outputs of each path."""
        everyone, p = range(block.count), block.parameters
        states = self.start(block.for_start(), block.count, p)
        paths = {n: np.empty((len(C), len(C[0]), block.count)) for n, C in self.readouts.items()}

        def observe(place: int) -> None:
            for name, matrices in self.readouts.items():
                C = matrices[place]
                np.matmul(C, states[: C.shape[1]], out=paths[name][place])

        observe(0)
        noise, halvings = self.noise, self.halvings
        increments = noise.for_replay(block, halvings) if noise else block.increments(halvings)
        for place, (step, dW) in enumerate(zip(self.maps, increments, strict=True), 1):
            advance = partial(_advance, step, Batch(states, dW, everyone, p))
            states = _or_nan(advance, step.height, slice(0, block.count))
            observe(place)
        return states[: len(self.centre)] - self.centre[:, None], paths

    def run(self, block: Block, quantities: Sequence[Quantity], full: FullOrder) -> Outcome:
        """Replay the block, and evaluate the quantities. `full` takes the reruns."""
        with np.errstate(all="ignore"):
            y, paths = self.paths(block)
            is_sound = np.einsum("ij,ij->j", y, y) <= self.reach  # false for NaN
            y[:, ~is_sound] = 0.0
            values = self._values(quantities, full.times, y, paths)
        for found in values.values():
            is_sound &= np.isfinite(found).all(axis=0)
        whole = np.flatnonzero(~is_sound)
        y[:, whole], rows = 0.0, np.empty((len(whole), len(self.basis.mean)))
        for span in tiles(len(whole), max(full.tile, tile_width(rows.shape[1], SOLVE_TILE))):
            dW = self.noise.for_rerun(block, self.halvings, whole[span]) if self.noise else None
            rerun = full.run(block, quantities, whole[span], dW)
            rows[span] = rerun.rows
            for name, found in values.items():
                found[:, whole[span]] = rerun.values[name]
        return Outcome(values, whole, rows, self.basis, y)

    def _values(
        self, quantities: Sequence[Quantity], times: Array, y: Array, paths: dict[str, Array]
    ) -> dict[str, Array]:
        """Evaluate the user's functions, with NaN for a particle on which one fails."""

        def of(quantity: Quantity, argument: Array) -> Array:
            def evaluate(span: slice) -> Array:
                return quantity.values(times, argument[..., span])

            return _or_nan(evaluate, quantity.size, slice(0, argument.shape[-1]))

        values = {q.name: np.array(of(q, paths[q.name])) for q in quantities if q.kind == "path"}
        if final := [q for q in quantities if q.kind == "final"]:
            values |= {q.name: np.empty((q.size, y.shape[1])) for q in final}
            for span in tiles(y.shape[1], tile_width(len(self.basis.mean), SOLVE_TILE, least=8)):
                X = self.basis.rows(y[:, span]).T
                for quantity in final:
                    values[quantity.name][:, span] = of(quantity, X)
        return values


def _advance(step: ParticleMap, batch: Batch[Array], span: slice) -> Array:
    return step(batch.part(span))


def _or_nan(work: Callable[[slice], Array], height: int, span: slice) -> Array:
    """Return `work(span)`, with NaN in the column of each particle for which it raises an error.

    A replayed state may lie outside the domain of the user's function. If the function is at fault,
    it fails again when the particle is rerun in full order, and that error reaches the user.
    """
    try:
        return work(span)
    except MemoryError:
        raise
    except Exception:
        if length(span) == 1:
            return np.full((height, 1), np.nan)
    middle = (span.start + span.stop) // 2
    halves = slice(span.start, middle), slice(middle, span.stop)
    return np.hstack([_or_nan(work, height, half) for half in halves])
