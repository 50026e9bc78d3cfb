"""The root process's part of an estimate: cut stages into rounds, store the sums, and stop in time.

The planner sets the goals of a *stage* (`estimation/planner.py`). A *round* runs some seconds'
worth of the stage's blocks. So the clock decides only where rounds end, and never which particles
are run. Nothing here communicates between MPI processes.
"""

import logging
import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...base.clock import duration
from ...base.compiled.access import working_time
from ...base.errors import RunError
from ...estimation.levels import Group, Level
from ...estimation.lots import Lot, shared_out
from ...estimation.planner import Planner
from ...estimation.problem import Problem
from ...estimation.progress import Pilot
from ...estimation.reach import Reach
from ...estimation.standing import Standing
from ...estimation.sums import GroupSums
from ...estimation.work import Work
from ...estimation.worker import Worker, is_same_record
from ...storage.estimate_file import EstimateFolder, Stored
from ..progress import progress_bar
from ..signals import StopRequest
from .answers import Answers, answer_of, summarise
from .dealing import Dealer, Stack
from .settings import Question

# The length of a round grows with the time so far, between these bounds in seconds. A long round
# wastes less in waiting for the last block, and a short one answers a signal sooner.
_SHORTEST_ROUND, _LONGEST_ROUND, _ROUND_SHARE = 1.0, 15.0, 0.25
_EARLIEST_END = 0.25  # seconds: to cut a shorter round would not repay the messages of another
_WRITING_SHARE = 0.03  # of the wall time, for keeping the file up to date
_SHUTDOWN = 1.0  # the seconds kept free before the wall-time limit, to shut down MPI
_BAR = "{percentage:3.0f}%|{bar}| {elapsed}{postfix}"


@dataclass(frozen=True)
class Task:
    """What all processes do next: run a pilot, or run lots, or end with the answers."""

    pilot: Level | None = None
    lots: list[Lot] = field(default_factory=list)
    seconds: float = 0.0  # after which the processes leave the rest of the lots
    answers: Answers | None = None
    stopped_by: str | None = None


class Done(NamedTuple):
    """What one process has run in a round."""

    counts: list[int]  # the particles of each lot
    seconds: float


class Director:
    """`stored` holds the progress so far. It is written to `folder`, unless that is None."""

    def __init__(
        self,
        problem: Problem,
        question: Question,
        worker: Worker,
        stored: Stored,
        folder: EstimateFolder | None,
        request: StopRequest,
        warn: Callable[[str], None],
        shows_progress: bool,
    ) -> None:
        self._question, self._worker, self._request = question, worker, request
        self._stored, self._folder, self._progress = stored, folder, stored.progress
        self._processes, self._warn = problem.team.size, warn
        self._warnings: list[str] = []
        self._dealer = Dealer(self._processes)
        self._lots: list[Lot] = []  # those of the current round
        reach = Reach(folder is not None, self.warn, self._tell)
        work = Work(problem, worker.quantities, worker.tile, self._progress.pilots)
        self._planner = Planner(
            problem, worker.quantities, self._progress, work, reach, worker.obstacle is None
        )
        self._started, self._earlier_seconds = problem.made_at, self._progress.core_seconds
        self._write_seconds, self._written_at, self._rounds = 0.0, -math.inf, 0
        self._bar = progress_bar(shows_progress, 0, 1000, _BAR)
        self._end, self._doing = 0.0, ""  # the projected end, and the current task

    def warn(self, message: str) -> None:
        if message:
            self._warnings.append(message)
            self._bar.clear()
            self._warn(message)

    def _tell(self, message: str) -> None:
        self._bar.clear()
        logging.getLogger("dlra_mpi").warning("dlra: %s", message)

    def begin(self) -> Task:
        """Claim the output folder, and return the first task."""
        if self._folder is not None:
            self._stored.status = "running"
            if not self._folder.begin(self._stored, self._answers()):
                self.warn(
                    f"the file system of {self._folder.path} has no locks: start only one job"
                )
        return self._next(None)

    def after_lots(self, sums: dict[Group, GroupSums], done: list[Done], stop: str | None) -> Task:
        """Take in a round's sums and what each process has run, and return the next task.

        `stop` names a signal, if any.
        """
        lots, counts = self._lots, np.array([each.counts for each in done])
        left = {lot.group: lot.left(own) for lot, own in zip(lots, counts.T.tolist(), strict=True)}
        self._progress.add(sums, left)
        expected = counts @ [self._planner.seconds(lot.group) for lot in lots]
        self._dealer.note([each.seconds for each in done], expected)
        self._rounds += 1
        return self._next(stop)

    def after_pilot(self, level: Level, pilot: Pilot, stop: str | None) -> Task:
        """Take in a pilot that has run, or that `stop` has cut short, and return the next task."""
        known = self._progress.pilots.get(level)
        if stop is None and known is None:
            self._planner.recorded(level, pilot)
        elif stop is None and known is not None and not is_same_record(known, pilot):
            self._planner.lost(level)
            return self._pilot(level._replace(version=level.version + 1))
        return self._next(stop)

    def _elapsed(self) -> float:
        return time.monotonic() - self._request.started

    def seconds_to_limit(self) -> float:
        """Return the time for work that remains before the job must write its file and end."""
        output = self._question.run.output
        if output is None or output.wall_time is None:
            return math.inf
        reserve = 2 * self._write_seconds + min(_SHUTDOWN, output.wall_time / 4)
        return output.wall_time - reserve - self._elapsed()

    def _next(self, stop: str | None) -> Task:
        progress = self._progress
        pilot = None if progress.pending else self._planner.next_stage()
        if not (pilot or progress.pending):
            return self._finish("finished", None)
        if stop is not None:
            return self._finish("stopped", stop)
        if (
            self._folder
            and self._elapsed() - self._written_at > self._write_seconds / _WRITING_SHARE
        ):
            self._write()
        needed = (level for group in progress.pending for level in group if level.rank)
        pilot = pilot or next(
            (level for level in needed if level not in self._worker.replays), None
        )
        seconds = 0.0 if pilot else self._deal()
        task = self._pilot(pilot) if pilot else Task(None, self._lots, max(seconds, _EARLIEST_END))
        # A job takes its first round whatever the limit, so that a chain of jobs always advances.
        if self._rounds and 2 * seconds >= self.seconds_to_limit():
            return self._finish("stopped", "the wall time")
        if task.lots:
            total = sum(found.count for found in progress.sums.values())
            self._announce(f"{total:,} particles")
        return task

    def _pilot(self, level: Level) -> Task:
        self._announce(f"pilot of rank {level.rank}")
        return Task(pilot=level)

    def must_stop_pilot(self) -> bool:
        return self._rounds > 0 and self.seconds_to_limit() <= 0

    def _deal(self) -> float:
        """Choose the lots of the next round, and return its length in seconds."""
        planner, progress = self._planner, self._progress
        stacks = {
            g: Stack(progress.goals[g] - progress.count(g), planner.width(g), planner.seconds(g))
            for g in progress.pending
        }
        # New groups keep their order, so that a job that stops early has an answer.
        groups = sorted(stacks, key=lambda g: -stacks[g].block if progress.count(g) else -math.inf)
        seconds = min(max(_SHORTEST_ROUND, _ROUND_SHARE * self._elapsed()), _LONGEST_ROUND)
        dealt, seconds = self._dealer.deal(
            [stacks[group] for group in groups], min(seconds, self.seconds_to_limit() / 3)
        )
        self._lots = []
        for group, counts in zip(groups, dealt, strict=True):
            if counts.any():
                stack, shares = stacks[group], shared_out(progress.needed(group), counts.tolist())
                rate = planner.work.subsample_rate(planner.plain_cost(group), progress.goals[group])
                self._lots.append(Lot(group, *shares, stack.width, stack.seconds, rate))
        return seconds

    def _announce(self, doing: str) -> None:
        self._end, self._doing = self._elapsed() + self._planner.seconds_left(), doing
        self.tick()

    def tick(self) -> None:
        """Update the progress bar."""
        now, bar = self._elapsed(), self._bar
        if not bar.disable:
            left = f"about {duration(max(self._end - now, 1.0))} left"
            bar.set_postfix_str(f"{left}, {self._doing}" if self._rounds else "starting", False)
            # tqdm redraws only after a step forwards, and a new plan may move the bar backwards.
            bar.n = bar.last_print_n = int(998 * now / max(self._end, now) * bool(self._rounds))
            bar.update()

    def _answers(self) -> Answers:
        progress, run = self._progress, self._question.run
        standings = self._planner.standings() if Standing.exists(progress) else []
        own = (working_time() - self._started) * self._processes
        progress.core_seconds = self._earlier_seconds + own
        summary = summarise(
            standings, progress, run.step, progress.core_seconds, self._worker.obstacle
        )
        self._stored.summary = summary = summary | {"warnings": list(self._warnings)}
        found = {standing.quantity.name: answer_of(standing) for standing in standings}
        seed = self._stored.case["ensemble"]["seed"]
        directory = None if self._folder is None else self._folder.path
        return Answers(found, summary, summary["warnings"], summary["speed_up"], seed, directory)

    def _write(self, **facts: str | None) -> Answers:
        """Return the answers so far, and store them with the sums and these `facts`."""
        started, answers = self._elapsed(), self._answers()
        self._stored.summary |= facts
        if self._folder is not None:
            self._folder.write(self._stored, answers)
        self._written_at = self._elapsed()
        self._write_seconds = self._written_at - started
        return answers

    def _finish(self, status: str, stop: str | None) -> Task:
        self._stored.status = status
        for standing in self._planner.standings() if stop is None else ():
            if not (standing.blend.has_varied or standing.quantity.is_boolean):
                self.warn(
                    f"all {standing.blend.counts.sum():,.0f} particles gave the same "
                    f"'{standing.quantity.name}'. Its error allows for a rare event that changes "
                    "it by its own size, or by 1 if it is 0, and for no larger one"
                )
        answers = self._write(stopped_by=stop)
        if stop is None:
            self._bar.n = self._bar.total
        self._bar.set_postfix_str(status, refresh=False)
        return Task(answers=answers, stopped_by=stop)

    def close(self) -> None:
        self._bar.close()

    def record_failure(self, cause: str) -> None:
        """Store the sums so far, and why the estimate failed. The disk may be what failed."""
        if self._folder is not None and self._written_at > -math.inf:
            self._stored.status = "failed"
            with suppress(RunError):
                self._write(error=cause)
