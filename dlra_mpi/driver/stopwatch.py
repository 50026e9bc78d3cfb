"""Time the set-up and the steps of a run, and estimate both for full order.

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
from ..integrators.start import Alarm
from ..integrators.timing import start_seconds
from .schedule import Schedule


class StepSeconds(NamedTuple):
    own: float
    full_order: float


class Stopwatch:
    """Adds up the times. Only the root process's times are reported.

    For a resumed run, the arguments are the totals of its earlier jobs: the measured time of the
    steps and of the set-up, and the estimates of both for full order.
    """

    def __init__(
        self,
        seconds: float = 0.0,
        full_order: float = 0.0,
        set_up: float = 0.0,
        full_order_set_up: float = 0.0,
    ) -> None:
        self._seconds, self._earlier = seconds, full_order
        self._set_up, self._full_order_set_up = set_up, full_order_set_up
        self._steps = 0
        self._samples: list[float] = []  # this process's estimated seconds for a full-order step
        # The times of the last step, if full order was timed beside it and the next will be alike
        self.last_step: StepSeconds | None = None

    def note_shared(self, seconds: float) -> None:
        """Count set-up that full order needs too, such as a factorisation of the linear part."""
        self._set_up += seconds
        self._full_order_set_up += seconds

    def start(self, integrator: Integrator, dt: float, alarm: Alarm) -> RunState:
        """Make the first state with `integrator.start`, and time it. Collective."""
        started, team = working_time(), integrator.team
        state = integrator.start(dt, alarm)
        self._set_up += working_time() - started
        if team.is_root and state.shadows.count and not integrator.method.full_order:
            step = integrator.substep(0, integrator.begins, dt)
            self._full_order_set_up += start_seconds(step) * length(step.mine)
        return state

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
        full_order = self._earlier + self._steps * statistics.median(self._samples or [0.0])
        known = full_order > 0 and bool(self._samples or not self._steps)
        times = {"seconds": self._seconds, "full_order": full_order}
        times |= {"set_up": self._set_up, "full_order_set_up": self._full_order_set_up}
        whole, own = full_order + self._full_order_set_up, self._seconds + self._set_up
        return {"stepping": times, "speed_up": whole / own if known else None}
