"""One face for every method: make the first state, and take steps."""

from collections import Counter
from typing import Any

from ..base.arrays import Array, squared_norms
from ..base.machine import keep_freed_memory
from ..base.qr import triangular_factor
from ..base.team import Team
from ..evaluation.step import State, Step
from ..models.rules import Rule, make_rule
from ..models.sde import SDE
from .full_order import FullState, full_start, full_step
from .heun import heun_step
from .method import Method
from .printed import printed_step
from .schemes import family_step
from .start import low_rank_start

AnyState = State | FullState
_OWN_STEPS = {"stratonovich-particles": heun_step, "stratonovich-printed": printed_step}


class Integrator:
    """Steps of a run of length `duration`. Every method is collective."""

    def __init__(
        self, team: Team, sde: SDE, method: Method, particles: int, seed: int, duration: float
    ) -> None:
        self.team, self.sde, self.method = team, sde, method
        self.particles, self.seed, self.duration = particles, seed, duration
        self.events: Counter[str] = Counter()
        self._rules: dict[float, tuple[Rule, dict[str, Any]]] = {}
        keep_freed_memory()

    def prepare(self, dt: float) -> None:
        """Factorise the linear rule for steps of this length."""
        if dt not in self._rules:
            with self.team.clock("solves"):
                rule = self.team.each(lambda: make_rule(self.method.linear, self.sde, dt))
            self._rules[dt] = rule, {}

    def _step(self, index: int, t: float, dt: float) -> Step:
        self.prepare(dt)
        rule, cache = self._rules[dt]
        return Step(
            self.team, self.sde, rule, self.particles, self.seed, index, t, dt, cache, self.events
        )

    def start(self, dt: float) -> AnyState:
        if self.method.full_order:
            return full_start(self.team, self.sde, self.particles, self.seed)
        return low_rank_start(self._step(0, 0.0, dt), self.method, dt / self.duration)

    def advance(self, state: AnyState, index: int, t: float, dt: float) -> AnyState:
        """The next state. It may take over the particles' memory from this one."""
        step = self._step(index, t, dt)
        if isinstance(state, FullState):
            return full_step(step, state)
        take = _OWN_STEPS.get(self.method.formulation, family_step)
        return take(step, state, self.method, dt / self.duration)


def mean_and_variance(state: AnyState) -> tuple[Array, Array]:
    """Of every unknown, with divisor M. Local."""
    if isinstance(state, FullState):
        return state.mean, state.variance
    mean = state.rebuild(state.moments.mean[:, None])[:, 0]
    root = triangular_factor(state.moments.root.T).T
    return mean, squared_norms(state.U.T @ root)
