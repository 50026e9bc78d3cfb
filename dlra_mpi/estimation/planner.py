"""Decide what an estimate does next: run more particles, halve the step, run a pilot, or end.

The work goes in *stages*. A stage sets a goal for the particles of each group, from the sums of the
stages before it alone, and at most triples the work so far. So the last stage is sized by variances
that are well known, and the estimate does not stop because a small sample happened to look good.

Only the root process plans, and nothing here sends an MPI message.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..base.arrays import Array
from .allocation import Bound, allocate
from .levels import Group, Level, has_full_order
from .problem import Problem
from .progress import Pilot, Progress
from .prospects import Prospects, groups_of, last_usable
from .quantities import Quantity
from .reach import Reach
from .standing import MOST_BIAS, Standing
from .work import Work

_FIRST_COUNT = 16  # the particles of a new group, from which its covariance is first estimated
_FEWEST_IN_FULL_ORDER = 128  # in all groups together, however little accuracy is asked
_STAGE_WORK = 2.0  # × the work so far: the most that a stage adds
_STAGE_GROWTH = 16  # × its particles so far: the largest goal of a group
_LEAST_GROWTH = 0.02  # a stage adds at least this share to a group, or nothing
_MOST_GAIN = 1e4  # no replay makes an estimate more than this many times faster
_MOST_STEPS = 1 << 22  # of one particle, after halving
_ASYMPTOTIC_HALVINGS = 6  # after this many, the measured rate of the bias is taken to last
_TIMED_BLOCKS = 4  # in fewer, the fixed costs of a block and of a stage distort a group's timing
_FIRST_HALVINGS = 2  # two changes are the fewest that show a rate


def first_progress(
    centres: dict[str, Array], examples: dict[str, Array], refines: bool
) -> Progress:
    return Progress(centres, examples, _FIRST_HALVINGS * refines)


class Planner:
    """`may_replay` says whether the model allows a pilot."""

    def __init__(
        self,
        problem: Problem,
        quantities: Sequence[Quantity],
        progress: Progress,
        work: Work,
        reach: Reach,
        may_replay: bool,
    ) -> None:
        self._problem, self._quantities, self.progress = problem, quantities, progress
        self.work, self._reach, self._may_replay = work, reach, may_replay
        self._planned: dict[Group, float] = {}  # the particles that the latest plan ends with
        self._begin([(Level(0),), *(_halving(h + 1) for h in range(progress.halvings))])

    def standings(self) -> list[Standing]:
        problem, refines = self._problem, self.progress.halvings > 0
        facts = self.progress, problem.method.order, problem.is_random, refines
        return [Standing(quantity, *facts) for quantity in self._quantities]

    def plain_cost(self, group: Group) -> float:
        """Return the modelled time of a particle of the group, if none is rerun."""
        cost = sum(map(self.work.particle, group))
        return cost + sum(map(self.work.calls, group)) / self.width(group)

    def cost(self, group: Group) -> float:
        """Return the modelled time of a particle of the group, with its share of the reruns."""
        work, sums, cost = self.work, self.progress.sums.get(group), self.plain_cost(group)
        for level, reruns in zip(group, sums.reruns, strict=True) if sums else ():
            cost += reruns / self.progress.count(group) * work.particle(level.full_order)
        return cost

    def width(self, group: Group) -> int:
        return min(map(self.work.width, group))

    def _least(self, group: Group) -> int:
        """Return the fewest particles that are worth a block, beside the time of its calls."""
        least = min(self.width(group), int(sum(map(self.work.calls, group)) / self.cost(group)))
        return least * self._problem.is_random

    def _can_grow(self, group: Group) -> bool:
        pilots = self.progress.pilots
        return not any(level in pilots and pilots[level].is_lost for level in group)

    def _begin(self, groups: Sequence[Group]) -> None:
        for group in groups:
            self.progress.goals.setdefault(group, max(_FIRST_COUNT, self._least(group)))

    def seconds(self, group: Group) -> float:
        """Return the time of a particle of the group on one core, as measured if it has been."""
        sums = self.progress.sums
        if group in sums:
            return float(sums[group].seconds.sum()) / sums[group].count
        measured = sum(float(found.seconds.sum()) for found in sums.values())
        modelled = sum(found.count * self.cost(other) for other, found in sums.items())
        return self.cost(group) * (measured / modelled if sums else 1e-9)

    def seconds_left(self) -> float:
        """Return the wall time that the latest plan still needs."""
        goals, count = self.progress.goals, self.progress.count
        ends = {group: max(goal, self._planned.get(group, 0)) for group, goal in goals.items()}
        left = (max(0.0, end - count(group)) * self.seconds(group) for group, end in ends.items())
        return sum(left) / self._problem.team.size

    def recorded(self, level: Level, pilot: Pilot) -> None:
        """Take note of a new pilot, and give its groups their first goals."""
        previous, self.progress.pilots[level] = last_usable(self.progress), pilot
        if pilot.is_usable:
            self._begin(groups_of(level, previous))

    def lost(self, level: Level) -> None:
        """Take note that the record of a pilot cannot be made again. Its sums stay valid."""
        self.progress.pilots[level].is_lost = True
        for group in (group for group in self.progress.goals if level in group):
            self.progress.goals[group] = self.progress.count(group)

    def next_stage(self) -> Level | None:
        """Set new goals, or return a pilot to run. If it does neither, the estimate is finished."""
        standings = self.standings()
        while True:
            wanted = [s for s in standings if s.quantity.name not in self._reach.given_up]
            given_up, pilot = len(self._reach.given_up), self._stage(wanted)
            if len(self._reach.given_up) == given_up:
                return pilot

    def _stage(self, standings: list[Standing]) -> Level | None:
        """Do as `next_stage` for these quantities, but return at once if one is given up."""
        unreached = [standing for standing in standings if not standing.is_reached]
        if not unreached:
            self._fill_up()
            return None
        uncertain = [standing for standing in standings if standing.total_error]
        demands = [(s, bound) for s in uncertain for bound in s.bounds(s.tolerance)]
        groups = standings[0].blend.groups
        have, planned = self._plan(groups, [bound for _, bound in demands])
        remaining = self._work_of(groups, planned - have)
        self._planned = dict(zip(groups, planned.tolist(), strict=True))
        biased = [standing for standing in unreached if standing.needs_halving]
        if biased or self._halving_pays(unreached, remaining):
            if all(map(self._can_halve, biased)):
                self._halve()
            return None
        if self._may_replay and self.seconds_left() < _MOST_GAIN * self._reach.limit:

            def plan(more: list[Group], bounds: list[Bound]) -> float:
                have, planned = self._plan([*groups, *more], bounds)
                return self._work_of([*groups, *more], planned - have) + sum(
                    _FIRST_COUNT * self.cost(group) for group in more
                )

            prospects = Prospects(self.progress, self.work, demands, plan)
            if pilot := prospects.best(remaining, self._problem.model.dimension):
                return pilot
        if all(map(self._is_in_reach, unreached)):
            self._set_goals(groups, have, planned)
        return None

    def _plan(self, groups: list[Group], bounds: list[Bound]) -> tuple[Array, Array]:
        """Return the particles that the groups have, and those that the bounds need."""
        have = np.array([self.progress.count(group) or _FIRST_COUNT for group in groups], float)
        costs = np.array([self.cost(g) if self._can_grow(g) else np.inf for g in groups])
        return have, allocate(groups, bounds, have, costs)

    def _work_of(self, groups: Sequence[Group], counts: Array) -> float:
        return float(counts @ [self.cost(group) for group in groups])

    def _set_goals(self, groups: list[Group], have: Array, planned: Array) -> None:
        spent = self._work_of(groups, have) + sum(map(self.work.pilot, self.progress.pilots))
        share = min(1.0, _STAGE_WORK * spent / (self._work_of(groups, planned - have) or 1.0))
        more = np.minimum(share * (planned - have), (_STAGE_GROWTH - 1) * have)
        if not more.any():  # the plan is met but the accuracy is not, as the two differ a little
            more = _LEAST_GROWTH * have * [self._can_grow(group) for group in groups]
        for group, count, extra in zip(groups, have, more, strict=True):
            if extra > 0:
                least = max(_LEAST_GROWTH * count, self._least(group))
                self.progress.goals[group] = int(count + math.ceil(max(extra, least)))

    def _fill_up(self) -> None:
        """Make sure of the least number of particles in full order."""
        groups = [g for g in self.progress.sums if has_full_order(g) and self._can_grow(g)]
        missing = _FEWEST_IN_FULL_ORDER - sum(map(self.progress.count, groups))
        if missing > 0 and self._problem.is_random:
            self.progress.goals[max(groups, key=self.progress.count)] += missing

    def _halve(self) -> None:
        self.progress.halvings += 1
        self._begin([_halving(self.progress.halvings)])

    def _halving_pays(self, standings: list[Standing], remaining: float) -> bool:
        """Whether a smaller bias would save more in particles than a further halving costs."""
        last = _halving(self.progress.halvings)
        # The share of the squared tolerance that the bias takes, and that a halving would free
        freed = max(
            min(max(0.0, s.bias.norm - s.bias.noise) / s.loosest_tolerance, MOST_BIAS) ** 2
            * (1 - s.bias.ratio**-2)
            for s in standings
        )
        if not freed or self.work.steps(last[1]) * 2 > _MOST_STEPS:
            return False
        first = max(self._planned[last], self._least(last))
        return freed * remaining > 4 * first * self.cost(last)

    def _can_halve(self, standing: Standing) -> bool:
        """Whether the bias can be made small enough. If not, the quantity is given up."""
        last, bias = _halving(self.progress.halvings), standing.bias
        ratio = 2.0**self._problem.method.order
        ratio = bias.ratio if self.progress.halvings >= _ASYMPTOTIC_HALVINGS else ratio
        more = math.ceil(math.log(bias.norm / MOST_BIAS / standing.loosest_tolerance, ratio))
        seconds = math.inf
        if self.work.steps(last[1]) << more <= _MOST_STEPS:
            seconds = _FIRST_COUNT * self.seconds(last) * 2**more / self._problem.team.size
        self._reach.judge_halvings(standing, more, seconds)
        return standing.quantity.name not in self._reach.given_up

    def _is_in_reach(self, standing: Standing) -> bool:
        """Project the least time that the quantity needs. If too long, it is given up."""
        # If no particle has differed from the others, the plan only shrinks the floor of the error.
        # But the first particle that differs brings a variance, which takes this much longer.
        is_planned = standing.blend.has_varied or not standing.may_be_zero
        factor = 1.0 if is_planned else 1 / standing.quantity.accuracy
        if not self._reach.is_short(factor * self.seconds_left()):
            groups = standing.blend.groups
            have, planned = self._plan(groups, standing.bounds(standing.loosest_tolerance))
            seconds = (planned - have) * [self.seconds(group) for group in groups]
            most = int(seconds.argmax())
            is_rough = have[most] < _TIMED_BLOCKS * self.width(groups[most])
            wall = factor * float(seconds.sum()) / self._problem.team.size
            self._reach.judge(standing, wall, is_rough)
        return standing.quantity.name not in self._reach.given_up


def _halving(halvings: int) -> Group:
    """Return the pair in full order that measures what this halving of the step changes."""
    return Level(halvings - 1), Level(halvings)
