"""One face for every method: make the first state, and take steps with their shadows."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ..base.arrays import Array, Indices, length, squared_norms
from ..base.errors import InputError, NotFiniteError, RunError
from ..base.machine import keep_freed_memory
from ..base.qr import triangular_factor
from ..base.team import Team
from ..evaluation.step import State, Step
from ..models.rules import Rule, make_rule
from ..models.scaling import scaled
from ..models.sde import SDE
from . import choice, shadows
from .diagnosis import check_independence, lost_sign
from .feedback import Feedback, Outlook
from .full_order import FullState, full_start, full_step
from .heun import heun_step
from .method import Method, Plan
from .printed import printed_step
from .schemes import family_step
from .shadows import Shadows
from .start import low_rank_start

AnyState = State | FullState
_OWN_STEPS = {"stratonovich-particles": heun_step, "stratonovich-printed": printed_step}
_NO_ROOM = "a second factorisation, for the half steps, does not fit in memory"


@dataclass(frozen=True)
class RunState:
    """All that the next step depends on. In low rank it is that of X / scale."""

    ensemble: AnyState
    shadows: Shadows = field(default_factory=Shadows)
    feedback: Feedback = field(default_factory=Feedback)


class Integrator:
    """Steps of a run of length `duration`. Every method is collective unless marked.

    A step of length dt is taken as `substeps` parts. `room` is the memory, in bytes, that this
    process has for factorisations.
    """

    def __init__(
        self,
        team: Team,
        sde: SDE,
        method: Method,
        particles: int,
        seed: int,
        duration: float,
        substeps: int = 1,
        room: float = np.inf,
    ) -> None:
        self.team, self.method = team, method
        self.scale = None if method.full_order else sde.scale
        self.sde = sde if method.full_order else team.each(scaled, sde)
        self.particles, self.seed, self.duration = particles, seed, duration
        self.substeps, self._room = substeps, room
        self.stands_for = particles  # a trial with few particles takes the path of the many
        self.events: Counter[str] = Counter()
        self._rules: dict[float, tuple[Rule, dict[str, Any]]] = {}
        self._half_rules: dict[float, Rule | str] = {}  # or why there is none
        self._samples = choice.can_sample(self.sde, method.formulation)
        keep_freed_memory()

    def prepare(self, dt: float) -> None:
        """Factorise the linear rule for steps of this length."""
        dt /= self.substeps
        if dt not in self._rules:
            with self.team.clock("solves"):
                rule = self.team.each(lambda: make_rule(self.method.linear, self.sde, dt))
            self._rules[dt] = rule, {}

    def _half_rule(self, step: Step) -> Rule | str:
        """Only one is kept, as a short last step must not double their memory again."""

        def make() -> Rule | str:
            if step.rule.nbytes * (len(self._rules) + 2) > self._room:  # one more to work in
                return _NO_ROOM
            if not length(shadows.halved(self.team.share(self.method.shadows))):
                return step.rule  # this process has no use for it
            try:
                return make_rule(self.method.linear, self.sde, step.dt / 2)
            except MemoryError:
                return _NO_ROOM
            except InputError:
                return "the linear rule could not be factorised for half steps"

        if step.dt not in self._half_rules:
            self._half_rules.clear()
            rule = self.team.each(make)
            why_not = self.team.first(rule if isinstance(rule, str) else None)
            self._half_rules[step.dt] = why_not or rule
        return self._half_rules[step.dt]

    def _step(self, index: int, t: float, dt: float, part: int = 0) -> Step:
        self.prepare(dt)
        parts = self.substeps
        rule, cache = self._rules[dt / parts]
        where = (index * parts + part, t + part * dt / parts, dt / parts)
        return Step(
            self.team, self.sde, rule, self.particles, self.seed, *where, cache, self.events, parts
        )

    def start(self, dt: float) -> RunState:
        team, d, M = self.team, self.sde.dimension, self.particles
        feedback = Feedback()
        ensemble: AnyState
        if self.method.full_order:
            ensemble = full_start(team, self.sde, M, self.seed)
        else:
            step = self._step(0, 0.0, dt)
            outlook, allowance = self._outlook(step), 0.0
            if outlook is not None:
                share = outlook.fraction
                if self.method.shadows:
                    feedback = Feedback(min(1.0, outlook.most_slack))
                    share = feedback.slack * outlook.share
                allowance = share * outlook.tolerance**2
            ensemble = low_rank_start(step, self.method, allowance)
        source, mine = self.sde.initial._source(d, M, self.seed), team.share(M)

        def read(chosen: Indices) -> Array:
            block = np.zeros((d, len(chosen)))  # no process reads beyond its own particles
            for place, index in enumerate(chosen.tolist()):
                if mine.start <= index < mine.stop:
                    block[:, place] = source(slice(index, index + 1))[:, 0]
            return block

        state = RunState(ensemble, feedback=feedback)
        return self._with_shadows(state, lambda chosen: team.sum(team.each(read, chosen))[0], 0.0)

    def resume(self, state: RunState, t: float) -> RunState:
        """Measure a stored state. One that has never had shadows gets them from its particles."""
        if state.shadows.count:
            return self._measured(state)
        return self._with_shadows(
            state, partial(pick, self.team, state.ensemble, self.particles), t
        )

    def _with_shadows(
        self, state: RunState, read: Callable[[Indices], Array], t: float
    ) -> RunState:
        if not self.method.shadows:
            return state
        with self.team.clock("shadows"):
            members = shadows.choose(self.sde, self.particles, self.method.shadows, self.seed)
            found = shadows.set_out(self.team, members, self.sde.dimension, read, t)
            return self._measured(replace(state, shadows=found))

    def _measured(self, state: RunState) -> RunState:
        found = shadows.measured(self.team, self.sde, self.particles, state.ensemble, state.shadows)
        return replace(state, shadows=found)

    def advance(self, state: RunState, index: int, t: float, dt: float) -> RunState:
        """The next state. It may take over the particles' memory from this one."""
        sampled = self.method.evaluation == "sampled"
        check_independence(self._step(index, t, dt), state.ensemble, sampled, self.duration)
        for part in range(self.substeps):
            step = self._step(index, t, dt, part)
            try:
                state = replace(state, ensemble=self._move(step, state))
            except NotFiniteError:
                before = state.ensemble
                if isinstance(before, State) and (cause := lost_sign(step, before, self.scale)):
                    raise RunError(cause) from None
                raise
            if state.shadows.rows is not None:
                with self.team.clock("shadows"):
                    state = self._follow(step, state)
        return state

    def _move(self, step: Step, state: RunState) -> AnyState:
        ensemble, method = state.ensemble, self.method
        if isinstance(ensemble, FullState):
            return full_step(step, ensemble)
        sampled = method.evaluation == "sampled" or (
            method.evaluation == "auto"
            and self._samples
            and choice.is_sampled(step, ensemble, self.stands_for)
        )
        plan = Plan(step.dt / self.duration, sampled, state.feedback.slack, state.shadows.members)
        return _OWN_STEPS.get(method.formulation, family_step)(step, ensemble, method, plan)

    def _follow(self, step: Step, state: RunState) -> RunState:
        """Bring the shadows level with the ensemble, and steer by what they show."""
        found = state.shadows
        rule = None if found.halves is None else self._half_rule(step)
        if isinstance(rule, str):
            found, rule = replace(found, halves=None, note=rule), None
        state = self._measured(replace(state, shadows=shadows.follow(step, rule, found)))
        outlook, error = self._outlook(step), state.shadows.error
        if outlook is None or error is None:
            return replace(state, feedback=Feedback())
        loosens = found.since == 0  # what came before the shadows may have used the tolerance up
        assert isinstance(state.ensemble, State)
        feedback = state.feedback.after(error, state.ensemble.discarded, outlook, loosens)
        return replace(state, feedback=self.team.agree(feedback))

    def _outlook(self, step: Step) -> Outlook | None:
        """None unless the rank adapts. Local."""
        tolerance, fraction = self.method.tolerance, step.dt / self.duration
        if tolerance is None:
            return None
        left = max(0.0, 1 - (step.t + step.dt) / self.duration)
        share, linear = self.method.share(self.sde, fraction), not self.sde._nonlinear
        return Outlook(tolerance, share, fraction, left, linear)

    def total_variance(self, state: RunState) -> float:
        """The trace of the covariance, in the model's units."""
        ensemble = state.ensemble
        if isinstance(ensemble, FullState):
            return float(ensemble.variance.sum())
        if self.scale is None:
            return ensemble.moments.variance
        mine = self.team.share(self.sde.dimension)
        slab = ensemble.U[:, mine] * self.scale[mine]
        spread = triangular_factor(ensemble.moments.root.T) @ slab
        return float(self.team.sum(np.vdot(spread, spread))[0])

    def component_errors(self, state: RunState) -> dict[str, tuple[float, float]]:
        """For each component its error over its own spread, and the spread of one unknown."""
        if state.shadows.error is None or not self.sde.components:
            return {}
        with self.team.clock("shadows"):
            moments = mean_and_variance(state.ensemble)
            return shadows.by_component(self.team, self.sde, state.shadows, *moments, self.scale)

    def full_order_seconds(self, state: RunState, index: int, t: float, dt: float) -> float | None:
        """What this step would take in full order for each particle, on one core. Local."""
        found = shadows.full_order_seconds(self._step(index, t, dt), state.shadows)
        return found and self.substeps * found


def pick(team: Team, state: AnyState, particles: int, indices: Any) -> Array:
    """These of all the particles, d×n, on every process. Collective."""
    if isinstance(state, FullState):
        return team.pick(state.rows.T, particles, indices)
    return state.rebuild(team.pick(state.Y, particles, indices))


def in_units(state: AnyState, scale: Array | None) -> AnyState:
    """The state of X, from that of X / scale. Its U is no longer orthonormal. Local."""
    if scale is None or isinstance(state, FullState):
        return state
    offset = None if state.offset is None else state.offset * scale
    return replace(state, U=state.U * scale, offset=offset)


def mean_and_variance(state: AnyState) -> tuple[Array, Array]:
    """Of every unknown, with divisor M. Local."""
    if isinstance(state, FullState):
        return state.mean, state.variance
    mean = state.rebuild(state.moments.mean[:, None])[:, 0]
    root = triangular_factor(state.moments.root.T).T
    return mean, squared_norms(state.U.T @ root)
