"""The time loop: prepare a run, take its steps, write its snapshots and build its result.

All MPI processes must call each function and method here, unless it is marked as local, which means
that it sends no message. A fingerprint is a few hashes and random projections of the model, by
which a change is detected. A shadow is a particle that is also integrated in full order, to measure
the error.
"""

import secrets
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..base.compiled.access import working_time
from ..base.errors import InputError, NotFiniteError, RunError, some_of
from ..base.heap import Heap
from ..base.keyed import time_key
from ..base.parallel.faults import describe
from ..base.parallel.team import Team
from ..integrators.integrator import Integrator
from ..integrators.observing import Observer
from ..integrators.run_state import RunState
from ..models.model import Model
from ..storage import layout
from ..storage.checkpoint import Checkpoint
from ..storage.folder import RunFolder
from ..storage.identity import new_origin
from ..storage.index import Index, continued
from .guarding import guarded
from .ledger import Ledger
from .pacing import Pacer
from .preflight import check_folders, check_memory, check_model, check_structure
from .progress import announcing_compilation, progress_bar
from .resources import snapshot_size
from .result import Result, result_of
from .resuming import (
    as_stored,
    environment,
    late_print,
    require_same_past,
    require_same_run,
    require_same_shadows,
)
from .schedule import Schedule
from .settings import Settings
from .signals import StopRequest

# Added to the message about a non-finite value. Order 2 evaluates a state-dependent noise at the
# state plus and minus a noise increment, which may lie outside the function's domain.
_ORDER_2_NOISE_HINT = (
    ". A step of order 2 also reads the noise a kick to either side of the state: guard a function "
    "that has a bound, as in np.sqrt(np.maximum(u, 0))"
)


def run(
    comm: Any,
    model: Model,
    settings: Settings,
    warn: Callable[[str], None],
    progress: bool = False,
    request: StopRequest | None = None,
) -> Result:
    """Run to the end time, or until a signal or the wall-time limit stops a stored run.

    The root process passes warnings to `warn`. `request` records the signals that ask for a stop.
    """
    team, request = Team(comm), request or StopRequest()
    job = Job(team, model, settings, warn)
    stoppable = None if settings.output is None else request
    with (
        guarded(team, stoppable, job.record_failure, job.release),
        closing(job.heap),
        announcing_compilation(progress and team.is_root),
    ):
        job.prepare()
        job.begin()
        return job.march(request, progress)


class Job:
    """One invocation of a run, which begins at the run's start or at its newest snapshot."""

    state: RunState
    schedule: Schedule
    integrator: Integrator
    index: Index  # the run's settings, fingerprint, time series, summary and status

    def __init__(
        self, team: Team, model: Model, settings: Settings, warn: Callable[[str], None]
    ) -> None:
        self.team, self.model, self.settings = team, model, settings
        self.ledger, output = Ledger(team, warn), settings.output
        self.folder = (
            None if output is None else RunFolder(team, output.directory, self.ledger.warn)
        )
        self.step, self.time, self.heap = 0, settings.start, Heap()
        self._observer: Observer | None = None
        self._chosen: set[int] = set()  # the steps at which `output.times` asks for a snapshot
        self._begun = False  # whether a failure must be recorded in the output folder

    def prepare(self) -> None:
        """Check the model and settings, and build or load the first state. No output is changed."""
        team, model, settings, output = self.team, self.model, self.settings, self.settings.output
        stored = checkpoint = None
        started = working_time()
        team.decide(check_folders, model, settings)
        if self.folder is not None and output is not None:
            stored = self.folder.inspect(output.resume, output.overwrite)
        if stored is not None:
            settings = self.settings = as_stored(settings, stored)
        spare = check_memory(team, model, settings)  # the free bytes per process
        self.heap.hold(spare)
        prints = check_model(team, model, settings)
        method, self.ledger.advice = team.decide(check_structure, model, settings)
        seed = settings.seed
        if seed is None:
            seed = stored.case["ensemble"]["seed"] if stored else team.decide(secrets.randbits, 48)
        case = replace(settings, seed=seed).as_case(model)
        if stored is not None:
            self.ledger.warn(team.decide(require_same_run, model, stored, case, prints))
        if self.folder is not None and output is not None and output.resume:
            checkpoint = self.folder.newest_checkpoint()
        self.ledger.warn(settings.method.formulation.warning)

        origin = stored.origin if stored else team.decide(new_origin)
        self.index = Index(case, prints, versions=environment(), origin=origin)
        M, start = settings.particles, settings.start
        self.integrator = Integrator(
            team, model, method, M, seed, settings.end, settings.substeps, spare, start
        )
        if settings.outputs is not None:
            self._observer = Observer(team, settings.outputs, self.integrator.scale, M, start)
        if checkpoint is None:
            self.schedule = Schedule.fresh(start, settings.end, settings.step)
        else:
            self._restore(checkpoint, stored or self.index)
        self._choose_steps(() if output is None else output.times, resumed=checkpoint is not None)
        # Set up the linear solvers for the first step and for the last, which may be shorter.
        steps = range(self.step, self.schedule.steps)
        self.integrator.prepare([self.schedule.length(step) for step in (*steps[:1], *steps[-1:])])
        self.ledger.stopwatch.note_shared(working_time() - started)
        if checkpoint is None:
            alarm = partial(self.ledger.warn_early, case, True, start)
            self.state = self.ledger.stopwatch.start(
                self.integrator, self.schedule.length(0), alarm
            )
            seen = self._observer.begin(self.state, start) if self._observer else ()
            self.ledger.note(self.integrator, self.state, 0, start, seen)

    def _choose_steps(self, times: Sequence[float], resumed: bool) -> None:
        """Find the steps at which `times` asks for snapshots.

        Warn of any times that a resumed run has already passed without a snapshot.
        """
        passed = [t for t in times if resumed and self.settings.start <= t <= self.time]
        self._chosen = self.schedule.steps_at(t for t in times if t not in passed)
        if passed and self.folder is not None:
            steps = self.team.decide(layout.snapshot_steps, self.folder.path)
            # The times of the snapshots; columns 0 and 1 of the series are the step and the time.
            stored = self.index.series[np.isin(self.index.series[:, 0], steps), 1]
            if missed := [time_key(t) for t in passed if not self.schedule.is_at(t, stored).any()]:
                self.ledger.warn(
                    f"the run has passed the times {some_of(missed, 5)} without a snapshot, and "
                    "cannot go back: start it anew if you need them"
                )

    def _restore(self, checkpoint: Checkpoint, stored: Index) -> None:
        """Take up the run at a checkpoint, if the model is unchanged at the times before it."""
        self.step, self.time = checkpoint.step, checkpoint.time
        shift, settings = checkpoint.record["time_shift"], self.settings
        late = checkpoint.record["late_fingerprint"]
        then = checkpoint.record.get("versions", stored.versions)
        self.ledger.warn(
            self.team.decide(require_same_past, self.model, settings, self.time, late, then)
        )
        require_same_shadows(checkpoint.state.shadows.count, settings)
        self.schedule = Schedule.resumed(settings.end, settings.step, self.step, self.time, shift)
        self.index.summary = checkpoint.record["summary"]
        self.ledger.restore(self.index.summary)
        self.index.series = continued(stored.series, checkpoint.series)
        self.integrator.parameters = checkpoint.parameters
        self.state = self.integrator.resume(checkpoint.state, self.time)
        if self._observer:
            self._observer.begin(self.state, self.time, checkpoint.over_time, checkpoint.worst)

    def begin(self) -> None:
        """Start writing to the output folder, if the run is stored."""
        if self.folder is not None and self.settings.output is not None:
            self.folder.begin(self.index, self.settings.output.overwrite)
            self._begun = True

    def march(self, request: StopRequest, progress: bool) -> Result:
        """Take steps until the end or a stop, and write snapshots when they are due."""
        output, steps = self.settings.output, self.schedule.steps
        pacer = None if output is None else Pacer(self.team, output, request)
        every = (output and output.every) or steps
        stop = None
        with closing(progress_bar(progress and self.team.is_root, self.step, steps)) as bar:
            while True:
                due = self.step % every == 0 or self.step == steps or self.step in self._chosen
                if pacer is not None and self.step < steps:
                    # `late` says that a snapshot is due by the wall clock.
                    late, stop = pacer.check(
                        snapshot_size(self.model, self.settings, self.state.ensemble.rank)
                    )
                    due = due or late or stop is not None
                if due and self.ledger.rows:  # a state that was just resumed has no new row
                    self._record(pacer)
                if stop is not None or self.step == steps:
                    break
                rank, error = self.state.ensemble.rank, self.state.shadows.error
                self.ledger.warn_early(self.index.case, not self.step, self.time, rank, error)
                self.ledger.tell_if_slow(rank, self.time, steps - self.step)
                self._advance()
                error = self.state.shadows.error
                shown = f"t={self.time:.4g}, rank={self.state.ensemble.rank}"
                shown += "" if error is None else f", error={error:.1e}"
                bar.set_postfix_str(shown, refresh=False)
                bar.update()

        return self._finish(stop)

    def _finish(self, stop: str | None) -> Result:
        """Store the final status and summary, and return the result.

        `stop` is the reason for an early stop, or None if the run has reached its end.
        """
        self._summarise()
        self.index.status = "finished" if stop is None else "stopped"
        if stop is not None:
            self.index.summary["stopped_by"] = stop
        if self.folder is not None:
            self.folder.update(self.index)
        self._begun = False
        self.ledger.warn_of_accuracy(self.index)  # last, as a caller may turn warnings into errors
        directory = None if self.folder is None else self.folder.path
        over_time = self._observer.over_time if self._observer and self.settings.returned else None
        p = self.integrator.parameters if self.settings.returned else None
        parts = (self.state, self.model, self.index, directory, over_time, p, self.schedule.shift)
        return result_of(self.team, *parts)

    def _advance(self) -> None:
        """Take one step and note its row of the series. Errors are given the step and time."""
        where = f"in step {self.step + 1}, from t = {self.time:.15g}"
        try:
            self.state = self.ledger.stopwatch.advance(
                self.integrator, self.state, self.step, self.schedule
            )
        except NotFiniteError as error:
            needs_hint = self.settings.method.order > 1 and self.model.multiplicative
            raise RunError(
                f"{error} {where}. The model returned it, or the step is unstable: shorten the "
                "step, and put stiff linear terms in `linear` under an implicit rule"
                + _ORDER_2_NOISE_HINT
                * needs_hint
            ) from None
        except InputError as error:
            # InputError would imply that no output was changed, and the run is already under way.
            raise RunError(f"{error} (on process {self.team.index}, {where})") from None
        except BaseException as error:
            error.add_note(f"This was on process {self.team.index}, {where}.")
            raise
        self.heap.check()
        self.step += 1
        self.time = self.schedule.time(self.step)
        with self.team.clock("output"):
            seen = self._observer.advance(self.state, self.time) if self._observer else ()
        self.ledger.note(self.integrator, self.state, self.step, self.time, seen)

    def _summarise(self) -> None:
        self.index.summary = self.ledger.summary(
            self.index, self.integrator, self.state, self._observer
        )

    def _record(self, pacer: Pacer | None) -> None:
        """Check the step's stability, extend the series, and write a snapshot of a stored run."""
        if self.step:
            # Try the last step on the current state, to find faults that the shadows miss.
            last, schedule = self.step - 1, self.schedule
            if last and schedule.length(last) < schedule.dt:
                last -= 1  # use a full-length step, as a shortened one may hide an instability
            where = (last, schedule.model_time(last), schedule.length(last))
            self.ledger.note_checks(self.integrator.spot_checks(self.state, self.time, *where))
        rows, self.ledger.rows = np.array(self.ledger.rows, dtype=np.float64), []
        index, output = self.index, self.settings.output
        index.extend(rows)
        if self.folder is None or output is None or pacer is None:
            return
        started = time.monotonic()
        self.ledger.note_snapshot(self.state, self.time)
        self._summarise()
        record = {
            "case": index.case,
            "fingerprint": index.fingerprint,
            "origin": index.origin,
            "versions": index.versions,
            "summary": index.summary,
            "late_fingerprint": self.team.decide(late_print, self.model, self.settings, self.time),
            "time_shift": self.schedule.shift,
        }
        seen = (self._observer.over_time, self._observer.worst) if self._observer else ()
        checkpoint = Checkpoint(self.state, self.step, self.time, record, rows, *seen)
        checkpoint = replace(checkpoint, parameters=self.integrator.parameters)
        size = self.folder.write(checkpoint, self.model, output.keep_particles)
        self.folder.update(index)
        pacer.wrote(time.monotonic() - started, size)

    def record_failure(self, error: BaseException) -> None:
        """Mark the stored run as failed, if this job is writing it. Local."""
        if self._begun and self.folder is not None:
            self.folder.mark_failed(describe(error))

    def release(self) -> None:
        """Release the lock on the output folder. Local."""
        if self.folder is not None:
            self.folder.release()
