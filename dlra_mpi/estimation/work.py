"""A model of the time that particles and pilots take, in nanoseconds on one core.

The plan of an estimate rests on this model and not on timings, so that a seed fixes the answer. The
model need not be good: if a cost is wrong by a factor of 3, the work grows by at most 8%.

The state has d unknowns and m Brownian motions, and k is a rank. No MPI message is sent.
"""

import math
from collections.abc import Mapping, Sequence
from typing import TypeGuard

import numpy as np

from ..base.arrays import tile_width
from ..base.costs import LARGE_TILE
from ..models.terms.additive_noise import OperatorTerm
from ..models.terms.linear_noise import AffineNoise
from ..models.terms.protocol import ModelTerm
from .leading_noise import pilot_noises
from .levels import Level
from .pilot import pilot_particles
from .problem import Problem
from .progress import Pilot
from .quantities import Quantity

_ENTRY = 1.2  # an entry of a NumPy expression of a few operations
_NORMAL = 3.0  # a normal random number
_PRODUCT = 0.06  # a multiplication and an addition in a matrix product
_SPARSE = 0.7  # the same in a sparse product
_SOLVER_BYTE = 0.03  # a byte of a factorisation, for one solve
_UNKNOWN_SOLVE = 12.0  # an entry in the user's solver, taken to be a pair of FFTs
_ITERATIONS = 10  # an iterative solver reads its matrices about this often
_STEP_CALLS = 4e4  # the Python calls of a step of a block, however few its particles
_PILOT_STEP_CALLS = 1.5e6
_CACHED = 1 << 17  # numbers that a step of a replay should work on: 1 MB
_MOST_PATH_VALUES = 1 << 24  # numbers that a block may hold for its path quantities


def _is_operator(term: object) -> TypeGuard[OperatorTerm]:
    return isinstance(term, OperatorTerm)


def _sizes_of(terms: Sequence[ModelTerm], d: int) -> tuple[list[tuple[int, int]], float]:
    """Return the points and the readings of each term, and the time of all their operators.

    A term of unknown structure is taken as entrywise.
    """
    structures = [term.structure for term in terms]
    operators = (op for s in structures if s for op in s.operators)
    time = sum(op.cost or _SPARSE * getattr(op.matrix, "nnz", 0) for op in operators)
    return [(s.points, len(s.reads)) if s else (d, 1) for s in structures], time


class Work:
    """`tile` is the number of particles that fit the cache in full order.

    `pilots` has those that have run, and may grow. Their sizes replace the guesses for them, and
    improve those for the next.
    """

    def __init__(
        self,
        problem: Problem,
        quantities: Sequence[Quantity],
        tile: int,
        pilots: Mapping[Level, Pilot],
    ) -> None:
        self._problem, self._pilots = problem, pilots
        model, self._steps = problem.rules.model, len(problem.grid.lengths)
        self._model, self._order, self._tile = model, problem.method.order, tile
        d, self._start = model.dimension, problem.law.entries
        rule = problem.rules.of(float(problem.grid.lengths[0]))[0]
        self._solve = rule.nbytes * _SOLVER_BYTE * (_ITERATIONS if rule.iterates else 1)
        self._solve = (self._solve or _UNKNOWN_SOLVE * d) * rule.solves
        self._outputs = sum(len(q.outputs.names) for q in quantities if q.outputs)
        self._values = sum(q.size for q in quantities if q.function)
        self._finals = sum(q.kind == "final" for q in quantities)
        self._fitted = model.for_fitting(problem.start)
        nonlinear = [term for term in self._fitted.nonlinear if not _is_operator(term)]
        self._terms, self._operators = _sizes_of(nonlinear, d)
        # Full order takes a linear noise as its matrices, below, and not as a term to be fitted.
        own, operators = _sizes_of([b for b in nonlinear if not isinstance(b, AffineNoise)], d)
        self._full_step = self._solve + operators + _NORMAL * model.noises + 4 * _ENTRY * d
        self._full_step += sum(b.operator.cost for b in model.noise_terms if _is_operator(b))
        self._full_step += _ENTRY * self._order * sum(n * (1 + r) for n, r in own)
        for noise in model.noise_terms:
            matrices = [getattr(noise, "B", None), *getattr(noise, "N", ())]
            if isinstance(noise, AffineNoise) and (pattern := noise.matrices.pattern):
                matrices = [noise.B, pattern.values]
            for matrix in (found for found in matrices if found is not None):
                is_dense = isinstance(matrix, np.ndarray)
                self._full_step += matrix.size * (_PRODUCT if is_dense else _SPARSE) + _ENTRY * d

    def steps(self, level: Level) -> int:
        return self._steps << level.halvings

    def _sizes(self, level: Level) -> tuple[float, float, float]:
        """Return the rank of a replay, the rows of all factors in a step, and a fit's points."""
        pilots = {known: pilot for known, pilot in self._pilots.items() if pilot.rank}
        rank = pilots[level].rank if level in pilots else level.rank
        # A nonlinear term may need fewer directions than a fit is allowed.
        filled, like = 1.0, pilots.get(level) or next(reversed(pilots.values()), None)
        if like is not None and self._terms:
            least, most = (self._rows(like.rank, share) for share in (0.0, 1.0))
            filled = float(np.clip((like.rows - least) / (most - least), 0.1, 1.0))
        return rank, self._rows(rank, filled), 2 * filled * rank + 4

    def _noises(self, rank: float) -> int:
        return pilot_noises(self._problem.model, round(rank))

    def _rows(self, rank: float, filled: float) -> float:
        noises = [b for b in self._fitted.noise_terms if isinstance(b, AffineNoise)]
        additive = sum(b.count for b in noises if not b.multiplicative)
        additive -= self._model.noises - self._noises(rank)
        linear = sum(b.count for b in noises if b.multiplicative and not b.structure)
        blocks = linear + (linear * (linear + 1) // 2 if self._order > 1 else 0)
        fitted = (1.3 * rank + 2) * len(self._terms) * self._order
        return rank * (1 + blocks) + additive + filled * fitted

    def particle(self, level: Level) -> float:
        d, values = self._model.dimension, 8 * _ENTRY * self._values
        if not level.rank:
            ends = 20 * _ENTRY * d + values
            return self.steps(level) * (self._full_step + _ENTRY * self._outputs) + ends
        rank, rows, points = self._sizes(level)
        step = _NORMAL * self._noises(level.rank)
        step += (rows + self._outputs) * (2 * _ENTRY + _PRODUCT * rank)
        step += sum(points * r * (_ENTRY + 1.5 * _PRODUCT * rank) for _, r in self._terms)
        ends = 4 * _ENTRY * self._start + values
        ends += d * (_PRODUCT * rank + _ENTRY * self._finals) * bool(self._finals)
        return self.steps(level) * step + ends

    def calls(self, level: Level) -> float:
        """Return the time of a block without that of its particles."""
        return self.steps(level) * _STEP_CALLS

    def pilot(self, level: Level) -> float:
        d, (k, rows, _) = self._model.dimension, self._sizes(level)
        sample, particles = 2 * k + 8, pilot_particles(self._problem, level)
        step = _PILOT_STEP_CALLS + rows**3 + rows * self._solve + 1.3 * k * self._operators
        step += (d + particles) * rows * (4 * _ENTRY + 2 * _PRODUCT * rows)
        for points, reads in self._terms:
            step += points * sample * (3 * _ENTRY + _PRODUCT * (2 * sample + reads * k))
        return self.steps(level) * step + particles * 20 * _ENTRY * self._start

    def record_bytes(self, level: Level) -> float:
        """Return the memory that every process needs for the record of a pilot."""
        k, rows, points = self._sizes(level)
        step = k * (2 * rows + self._outputs) + points * k * sum(r for _, r in self._terms)
        return 8 * (self.steps(level) * (step + 1000) + k * self._model.dimension)

    def width(self, level: Level) -> int:
        """Return the number of particles in a block."""
        if level.rank:
            width = tile_width(math.ceil(2 * self._sizes(level)[1]), _CACHED, least=256)
        else:  # a few tiles, which share the Python calls of the replay in their pair
            width = max(self._tile, min(32, (LARGE_TILE // 8) // self._model.dimension))
        held = self._outputs * (self.steps(level) + 1) + 4 * self._values
        return max(1, min(width, _MOST_PATH_VALUES // max(1, held)))

    def subsample_rate(self, particle: float, goal: int) -> float:
        """Return the share of `goal` replays, of the time `particle`, to be formed in full.

        It is at least a hundred particles, and more if they add little to the time.
        """
        return max(100 / goal, 0.01 * particle / (10 * _ENTRY * self._model.dimension))
