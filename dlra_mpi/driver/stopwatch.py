"""Time the steps of a run, and estimate how long they would have taken in full order.

In full order all unknowns of every particle are integrated, with no low-rank approximation. A
collective function must be called by all MPI processes; a local one sends no message.
"""

import statistics
from typing import NamedTuple

from ..base.arrays import length
from ..base.compiled.access import working_time
from ..base.summary import Summary
from ..integrators.integrator import Integrator
from ..integrators.run_state import RunState
from .schedule import Schedule


class StepSeconds(NamedTuple):
    own: float
    full_order: float


class Stopwatch:
    """Adds up the time of the steps. Only the root process's times are reported.

    For a resumed run, `seconds` and `full_order` are the totals of its earlier jobs: the measured
    time, and the estimated time in full order.
    """

    def __init__(self, seconds: float = 0.0, full_order: float = 0.0) -> None:
        self._seconds, self._earlier = seconds, full_order
        self._steps = 0
        self._samples: list[float] = []  # this process's estimated seconds for a full-order step
        # The times of the last step, if full order was timed beside it and the next will be alike
        self.last_step: StepSeconds | None = None

    def advance(
        self, integrator: Integrator, state: RunState, index: int, schedule: Schedule
    ) -> RunState:
        """Take step number `index` with `integrator.advance`, and time it. Collective."""
        started, team = working_time(), integrator.team
        t, dt = schedule.model_time(index), schedule.length(index)
        following = schedule.model_time(index + 1) if index + 1 < schedule.steps else None
        rank = state.ensemble.rank
        state = integrator.advance(state, index, t, dt, following)
        seconds, self.last_step = working_time() - started, None
        self._seconds += seconds
        self._steps += 1
        # Full order is timed only after 1, 2, 4, ... steps, so that the timing costs little.
        if team.is_root and self._steps.bit_count() == 1 and not integrator.method.full_order:
            with team.clock("shadows"):
                each = integrator.full_order_seconds(state, index, t, dt)
            if each is not None:
                self._samples.append(each * length(team.share(integrator.particles)))
                # The first step includes some set-up, and a falling rank makes later ones quicker.
                if self._steps > 1 and state.ensemble.rank >= rank:
                    self.last_step = StepSeconds(seconds, self._samples[-1])
        return state

    def figures(self) -> Summary:
        """Return the summary's entries for the times and the speed-up (None if unknown). Local."""
        full_order = self._earlier + self._steps * statistics.fmean(self._samples or [0.0])
        known = full_order > 0 and bool(self._samples or not self._steps)
        return {
            "stepping": {"seconds": self._seconds, "full_order": full_order},
            "speed_up": full_order / self._seconds if known else None,
        }
