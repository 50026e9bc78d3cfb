"""Carry out what the planner has decided: run pilots, and run blocks of particles.

Every MPI process has a `Worker`, and all of them hold the record of every pilot.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.compiled.access import working_time
from ..base.keyed import Purpose, generator
from ..models.model import Model
from .blocks import Block
from .leading_noise import pilot_noises
from .levels import Group, Level, has_full_order
from .lots import Lot
from .outcome import Outcome
from .pilot import pilot_model, record
from .problem import Problem
from .progress import Pilot
from .quantities import Quantity
from .replay import Replay
from .stability import StabilityWatch
from .streaming import FullOrder
from .sums import GroupSums
from .tally import Tally

_TRIAL_PARTICLES = 7  # odd, so that their median is one of their values, as `Sums.ties` needs
_MARKED_PARTICLES = 8
# × the spread: two records that replay particles to within this are the same, for any accuracy
# that Monte Carlo can reach.
_SAME_RECORD = 1e-7


class Worker:
    """All processes must call the constructor and the methods, unless one is marked local.

    The constructor tries the model and the quantities on a few particles in full order.
    """

    def __init__(self, problem: Problem, quantities: Sequence[Quantity]) -> None:
        self._problem, self._team = problem, problem.team
        self._full = {0: FullOrder(problem, 0, quantities)}
        self.replays: dict[Level, Replay] = {}
        # Only the root process has these: the final states of a few particles under the name "",
        # and their outputs for each path quantity; each quantity's centre; and a warning or "".
        self.examples: dict[str, Array] = {}
        self.centres: dict[str, Array] = {}
        self.doubt = ""
        findings = self._team.decide(self._tried, quantities)
        self.quantities = [replace(q, **more) for q, more in zip(quantities, findings, strict=True)]
        self.tile = self._full[0].tile
        self._model: Model | str = self._team.each(pilot_model, problem)
        # Why there can be no pilot, or None
        self.obstacle = self._team.first_reason(
            self._model if isinstance(self._model, str) else None
        )

    def _block(self, group: Group, first: int, count: int) -> Block:
        problem, model = self._problem, self._problem.model
        noises = model.noises if has_full_order(group) else pilot_noises(model, group[-1].rank)
        return Block(
            problem.seed, group, first, count, problem.grid.lengths, noises, problem.parameters
        )

    def _trial_block(self, level: Level, count: int) -> Block:
        """Return particles that belong to no group, as no group has the same level twice."""
        return self._block((level, level), 0, count)

    def _tried(self, quantities: Sequence[Quantity]) -> list[dict[str, Any]]:
        """Test the step and the quantities, and return the `findings` of each quantity. Local."""
        full, findings, watch = self._full[0], [], StabilityWatch()
        rows, paths = full.paths(self._trial_block(Level(0), _TRIAL_PARTICLES), visit=watch.see)
        self.examples, self.doubt = {"": rows.T, **paths}, watch.warning(self._problem.method.order)
        for given in quantities:
            argument = paths.get(given.name, rows.T)
            quantity = given.tried(full.times, argument) if given.function else given
            values = quantity.values(full.times, argument) if given.function else argument
            quantity.require_moderate(values)
            self.centres[quantity.name] = np.median(values, axis=1)
            findings.append(quantity.findings())
        return findings

    def _prepare(self, levels: Sequence[Level]) -> None:
        for halvings in sorted({level.halvings for level in levels} - set(self._full)):
            self._full[halvings] = FullOrder(self._problem, halvings, self.quantities)

    def record(self, level: Level, must_stop: Callable[[], bool]) -> Pilot:
        """Run a pilot, keep its record, and return what the planner needs to know of it."""
        started, replay = working_time(), None
        if self.obstacle is None:
            assert not isinstance(self._model, str)
            replay = record(self._problem, self._model, level, self.quantities, must_stop)
        seconds = (working_time() - started) * self._team.size
        if replay is None:
            return Pilot(seconds)
        self.replays[level], ranks = replay, replay.ranks
        mark = self._team.decide(self._mark, level, replay)
        rank, is_capped = float(np.sqrt(np.mean(ranks**2))), bool(ranks.max() >= level.rank)
        return Pilot(seconds, rank, replay.rows, is_capped, mark)

    def _mark(self, level: Level, replay: Replay) -> list[float]:
        """Return the pilot's spread, and a random projection of a few replayed particles. Local."""
        with np.errstate(all="ignore"):
            y = replay.paths(self._trial_block(level._replace(version=0), _MARKED_PARTICLES))[0]
            weights = generator(0, Purpose.MODEL_CHECK).standard_normal(len(replay.basis.mean))
            found = np.nan_to_num(replay.basis.rows(y) @ weights, posinf=0.0, neginf=0.0)
        spread = np.linalg.norm(replay.basis.U) * (replay.basis.variance / len(y)) ** 0.5
        return [float(spread), *found.tolist()]

    def run(
        self,
        lots: Sequence[Lot],
        seconds: float,
        centres: dict[str, Array],
        tick: Callable[[], None],
    ) -> dict[Group, GroupSums]:
        """Run this process's blocks of the lots for about `seconds`, and return their sums.

        The first block is run in any case. `tick` is a local function that is called after each.
        """
        self._prepare([level for lot in lots for level in lot.group])
        return self._team.each(lambda: dict(self._sums(lots, seconds, centres, tick)))

    def _sums(
        self,
        lots: Sequence[Lot],
        seconds: float,
        centres: dict[str, Array],
        tick: Callable[[], None],
    ) -> Iterator[tuple[Group, GroupSums]]:
        end, has_begun = working_time() + seconds, False
        for lot in lots:
            tally = None
            for first, count in lot.blocks(self._team.index):
                if has_begun and working_time() + count * lot.seconds / 2 > end:
                    break  # the shorter blocks of the next lot may still fit
                tally, has_begun = tally or Tally(len(lot.group), self.quantities, centres), True
                block = self._block(lot.group, first, count)
                tally.add(block, [self._timed(block, level) for level in lot.group], lot.rate)
                tick()
            if tally is not None:
                yield lot.group, tally.sums()

    def _timed(self, block: Block, level: Level) -> tuple[Outcome, float]:
        started, full = working_time(), self._full[level.halvings]
        if level.rank:
            outcome = self.replays[level].run(block, self.quantities, full)
        else:
            outcome = full.run(block, self.quantities)
        return outcome, working_time() - started


def is_same_record(old: Pilot, new: Pilot) -> bool:
    if len(old.mark) != len(new.mark):
        return False
    return bool(np.allclose(old.mark[1:], new.mark[1:], 1e-12, _SAME_RECORD * old.mark[0]))
