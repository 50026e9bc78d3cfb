"""Collect the time series and the warnings of a job, and build the run's summary from them.

A job is one invocation of a run, from the start or from a snapshot. A shadow is a particle that is
also integrated in full order, to measure the error. Spot checks look for errors of the time step
that the shadows may miss, such as an instability in a few particles.

An `Index` holds a run's settings, time series and summary. A collective function must be called by
all MPI processes; a local one sends no message.
"""

import logging
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.parallel.team import Team
from ..base.summary import Summary
from ..integrators.integrator import Integrator
from ..integrators.observing import Observer
from ..integrators.outliers import SpotChecks
from ..integrators.run_state import RunState
from ..models.inspection import not_recorded
from ..storage.index import SERIES, Index
from .stopwatch import Stopwatch
from .summary import figures, shadow_figures
from .verdict import accuracy_warnings, advice, hopeless, slowness


class Ledger:
    """The records of one job. Methods are collective unless marked as local.

    `tell` shows a warning to the user, and is called on the root process only.
    """

    def __init__(self, team: Team, tell: Callable[[str], None]) -> None:
        self._team, self._tell = team, tell
        self.rows: list[Array] = []  # the rows of the time series since the last snapshot
        self.advice: list[str] = []  # how the model could be declared so that it runs faster
        self.stopwatch = Stopwatch()
        self._warnings: list[str] = []
        self._early_warnings: set[bool] = set()  # for each so far, whether it was of the start
        self._has_told_slowness = False
        self._earlier: Summary = {}  # the summary of the snapshot that this job resumed
        self._worst_stored: list[float] = []  # the largest error in any snapshot, and its time
        self._checks = SpotChecks()  # the spot checks of the most recently recorded state

    def warn(self, message: str) -> None:
        """Show a warning and keep it for the summary, unless it is empty or was shown before."""
        if message and message not in self._warnings:
            self._warnings.append(message)
            self._team.decide(self._tell, message)

    def warn_early(
        self, case: dict[str, Any], at_start: bool, t: float, rank: int, error: float | None
    ) -> None:
        """Say that low rank is hopeless: once of the start, and once if the steps confirm it.

        All processes must give the very same numbers.
        """
        message = hopeless(case, rank, error, t, at_start)
        if message and at_start not in self._early_warnings:
            self._early_warnings.add(at_start)
            self.warn(message)

    def tell_if_slow(self, rank: int, t: float, steps_left: int) -> None:
        """Say once that full order would finish far sooner, if the last step shows that. Local.

        This rests on the root process's timings, so it is logged, and is no warning of the run.
        """
        if self._has_told_slowness or (timed := self.stopwatch.last_step) is None:
            return
        if message := slowness(rank, t, timed.full_order / timed.own, steps_left * timed.own):
            self._has_told_slowness = True
            logging.getLogger("dlra_mpi").warning("dlra: %s", message)

    def warn_of_accuracy(self, index: Index) -> None:
        """Show the warnings about accuracy that follow from the summary in `index`."""
        for message in accuracy_warnings(index.case, index.summary):
            self._team.decide(self._tell, message)

    def restore(self, summary: Summary) -> None:
        """Take over the totals from the summary of the snapshot that is resumed. Local."""
        self._earlier, self._worst_stored = summary, summary.get("worst_snapshot", [])
        self.stopwatch = Stopwatch(**summary.get("stepping", {}))
        self._checks = SpotChecks(**summary.get("spot_checks", {}))

    def note(self, integrator: Integrator, state: RunState, step: int, t: float, seen: Any) -> None:
        """Append the row of the time series for this state.

        `seen` holds the statistics of the observed outputs, and is empty if there are none.
        """
        ensemble, shadows = state.ensemble, state.shadows
        variance = ensemble.total_variance(self._team, integrator.scale)
        errors = (np.nan if e is None else e for e in (shadows.error, shadows.step_error))
        row = [step, t, ensemble.rank, ensemble.discarded, variance, *errors]
        self.rows.append(np.concatenate([row, seen]))

    def note_checks(self, checks: SpotChecks) -> None:
        """Keep the spot checks of the state in the last row of the series. Local.

        That row's time-step error is raised to the error that the checks found, if it is lower.
        """
        self._checks, place = checks, list(SERIES).index("step_error")
        self.rows[-1][place] = np.maximum(self.rows[-1][place], checks.least_step_error)

    def note_snapshot(self, state: RunState, t: float) -> None:
        """Update the largest error in any snapshot with this state's error. Local."""
        self._worst_stored = max(self._worst_stored, [state.shadows.error or 0.0, t])

    def summary(
        self, index: Index, integrator: Integrator, state: RunState, observer: Observer | None
    ) -> Summary:
        """Build the summary of the run so far. Every process gets the root process's version."""
        team, before = self._team, self._earlier.get("seconds", {})
        summary = figures(index.case, index.series) | self.stopwatch.figures()
        components = integrator.component_errors(state)
        components = components if summary["error"] is not None else {}
        summary |= shadow_figures(state.shadows, components) | {
            "observed_errors": observer.errors() if observer else {},
            "minority": integrator.minority_share(state),
            "spot_checks": asdict(self._checks),
            "worst_snapshot": self._worst_stored,
            "scaled": integrator.scale is not None or integrator.model.scale is not None,
            "solver": integrator.rules.description,
            "events": dict(state.counts),
            "processes": team.size,
            "seconds": {p: s + before.get(p, 0.0) for p, s in team.clock.read().items()},
        }
        if "start_rank" in self._earlier:  # the series may have lost its first row
            summary["start_rank"] = self._earlier["start_rank"]
            summary["start_discarded"] = self._earlier["start_discarded"]
        summary["warnings"] = self._warnings + accuracy_warnings(index.case, summary)
        late = (drift for drift in integrator.model.plain if drift.recorder.obstacle)
        unrecorded = [not_recorded(drift.name, drift.recorder.obstacle) for drift in late]
        summary["unrecorded"] = self._earlier.get("unrecorded") or unrecorded
        summary["advice"] = self.advice + summary["unrecorded"] + advice(index.case, summary)
        return team.decide(lambda: summary)
