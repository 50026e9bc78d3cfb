"""One invocation of an estimate, on all MPI processes: check, then work in rounds until it ends.

A round takes three messages, however many steps and particles it has: one tells whether any process
failed, one adds up the sums on the root process, and one brings back the next task.

All processes must call each function and method here, unless it is marked local.
"""

import secrets
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ...base.arrays import Array
from ...base.errors import InputError, RunError
from ...base.parallel.faults import describe
from ...base.parallel.team import Team
from ...estimation.levels import Level
from ...estimation.planner import first_progress
from ...estimation.problem import Problem
from ...estimation.progress import merge
from ...estimation.worker import Worker
from ...models.fingerprint import Fingerprint
from ...models.model import Model
from ...storage.estimate_file import EstimateFolder, Stored
from ...storage.identity import new_origin
from ..guarding import guarded
from ..preflight import check_memory, check_model, require_same_on_all
from ..progress import announcing_compilation
from ..resuming import environment
from ..signals import SIGNAL_NAMES, StopRequest
from .director import Director, Done, Task
from .identity import example_print, question_print, require_same_estimate
from .settings import Question


def run(
    comm: Any,
    model: Model,
    question: Question,
    warn: Callable[[str], None],
    progress: bool = False,
    request: StopRequest | None = None,
) -> Task:
    """Estimate until the accuracy is reached, or a signal or the wall time stops a stored estimate.

    Returns the last task, which holds the answers. The root process passes warnings to `warn`.
    """
    team, request = Team(comm), request or StopRequest()
    job = _Job(team, model, question, request)
    stoppable = None if question.run.output is None else request
    with (
        guarded(team, stoppable, job.record_failure, job.release),
        announcing_compilation(progress and team.is_root),
    ):
        return job.work(job.prepare(warn, progress))


class _Job:
    _worker: Worker
    _centres: dict[str, Array]

    def __init__(self, team: Team, model: Model, question: Question, request: StopRequest) -> None:
        self._team, self._model, self._question, self._request = team, model, question, request
        output = question.run.output
        self._folder = None if output is None else EstimateFolder(output.directory)
        # Only the root process has these two.
        self._director: Director | None = None
        self._stored: Stored | None = None

    @property
    def _root(self) -> Director:
        assert self._director is not None
        return self._director

    def prepare(self, warn: Callable[[str], None], progress: bool) -> Task:
        """Check the model, the quantities and any stored estimate, and return the first task."""
        team, model, question, run = self._team, self._model, self._question, self._question.run
        seed = team.decide(self._inspect)
        spare = check_memory(team, model, run)
        prints = check_model(team, model, run)
        own = team.each(question_print, model, question.quantities, run)
        require_same_on_all(team, own, question.as_case(model))
        problem = Problem(team, model, run.method, question.grid(), seed, spare)
        self._worker = worker = Worker(problem, question.quantities)
        self._question = replace(
            question, run=replace(run, seed=seed), quantities=worker.quantities
        )

        def begin() -> tuple[dict[str, Array], Task]:
            stored, doubt = self._taken_up(prints | own)
            self._director = Director(
                problem, self._question, worker, stored, self._folder, self._request, warn, progress
            )
            self._director.warn(doubt)
            self._director.warn(worker.doubt)
            return stored.progress.centres, self._director.begin()

        self._centres, task = team.decide(begin)
        return task

    def _inspect(self) -> int:
        """Read the estimate to resume, if any, and return the seed. Local."""
        output, seed = self._question.run.output, self._question.run.seed
        if self._folder is not None and output is not None:
            self._stored = self._folder.inspect(output.resume, output.overwrite)
        if seed is None and self._stored is not None:
            return int(self._stored.case["ensemble"]["seed"])
        return secrets.randbits(48) if seed is None else seed

    def _taken_up(self, prints: Fingerprint) -> tuple[Stored, str]:
        """Return the estimate to go on with, and any doubt whether its model is the same. Local."""
        case, stored = self._question.as_case(self._model), self._stored
        worker, question = self._worker, self._question
        examples = worker.examples if stored is None else stored.progress.examples
        if self._folder is not None:
            prints = prints | example_print(self._model, question, examples)
        if stored is None:
            first = first_progress(worker.centres, examples, question.refine)
            return Stored("running", case, prints, environment(), new_origin(), {}, first), ""
        doubt = require_same_estimate(self._model, stored, case, prints)
        return replace(stored, case=case, fingerprint=prints, versions=environment()), doubt

    def work(self, task: Task) -> Task:
        while task.answers is None:
            try:
                task = self._pilot(task.pilot) if task.pilot else self._round(task)
            except InputError as error:  # it would imply that no output was changed
                raise RunError(describe(error)) from error.__cause__
        return task

    def _tick(self) -> None:
        """Local."""
        if self._director is not None:
            self._director.tick()

    def _round(self, task: Task) -> Task:
        sums = self._worker.run(task.lots, task.seconds, self._centres, self._tick)
        counts = [sums[lot.group].count if lot.group in sums else 0 for lot in task.lots]
        done = Done(counts, sum(found.seconds.sum() for found in sums.values()))
        report = sums, [done], self._request.signal

        def both(first: Any, second: Any) -> Any:
            return merge(first[0], second[0]), first[1] + second[1], first[2] or second[2]

        def after(report: Any) -> Task:
            return self._root.after_lots(report[0], report[1], SIGNAL_NAMES.get(report[2]))

        return self._team.ask(report, both, after)()

    def _pilot(self, level: Level) -> Task:
        stop: str | None = None

        def cause(signal: Any) -> str | None:
            self._root.tick()
            return SIGNAL_NAMES.get(
                signal, "the wall time" if self._root.must_stop_pilot() else None
            )

        def must_stop() -> bool:
            nonlocal stop
            stop = self._team.ask(self._request.signal, max, cause)()
            return stop is not None

        pilot = self._worker.record(level, must_stop)
        return self._team.decide(lambda: self._root.after_pilot(level, pilot, stop))

    def record_failure(self, error: BaseException) -> None:
        """Mark the stored estimate as failed, if this process is writing it. Local."""
        if self._director is not None:
            self._director.record_failure(describe(error))

    def release(self) -> None:
        """Local."""
        if self._director is not None:
            self._director.close()
        if self._folder is not None:
            self._folder.release()
