"""The common interface of all methods: make the first state of a run, and advance it.

The integrator also steps the shadows, a few particles that are integrated in full order as well,
and adjusts the truncation budget by the error that they measure. A rule is the pair of operators S
and L in X⁺ = S X + L⁻¹(f dt + b ΔW) for one step length. Under the trapezoidal rule stiff modes may
ring (oscillate spuriously), and a few steps are then damped. The spread is the square root of the
trace of the covariance. The scale has a positive number for each unknown, and a component is a
named range of unknowns.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..base.arrays import Array, Indices
from ..base.errors import NotFiniteError, RunError
from ..base.heap import keep_freed_memory
from ..base.keyed import keyed_seed
from ..base.parallel.team import Team
from ..base.state.ensemble import State
from ..base.times import model_time
from ..evaluation.budget import Feedback, RunBudget, StepBudget
from ..evaluation.particle_map import ParticleMap
from ..evaluation.step import Reused, Step
from ..models.calls import Parameters
from ..models.linear.damped import Damped
from ..models.model import Model
from . import shadows, timing
from .amplification import gain_sketch
from .diagnosis import check_independence, lost_sign
from .earlier_state import EarlierState, carried_shadows
from .full_order import full_start
from .method import Method
from .outliers import SpotChecks, try_outliers
from .paths import FitSizes, Paths, can_sample, tries_sampling
from .plan import Plan
from .ringing import JumpWatch, Reader, examined, stiff_errors
from .rule_book import RuleBook
from .run_state import RunState
from .start import Alarm, low_rank_start


class Integrator:
    """Takes the steps of a run from t = `begins` to `ends`.

    A step of length dt is divided into `substeps` equal parts. `room` is the free memory, in bytes,
    that this process has for solvers. All MPI processes must call every method, unless it is marked
    as local (it sends no message). `team` is the group of those processes. Several integrators of
    one model can share their `rules`, and so their factorisations.
    """

    def __init__(
        self,
        team: Team,
        model: Model,
        method: Method,
        particles: int,
        seed: int,
        ends: float,
        substeps: int = 1,
        room: float = np.inf,
        begins: float = 0.0,
        rules: RuleBook | None = None,
    ) -> None:
        self.team, self.method = team, method
        self.scale = None if method.full_order else model.scale
        stepped = model if method.full_order else team.each(model.scaled)
        self._fit_sizes = None  # set if the run may choose to sample
        if method.evaluation == "auto" and can_sample(stepped, method):
            self._fit_sizes = team.decide(FitSizes.of, stepped, begins, method.order)
        self.rules = rules or RuleBook(team, stepped.at_order(method.order), method, room)
        history = model.initial.history(measures=method.shadows > 0)
        # The seed is keyed by the start, so that a continued run draws new noise.
        self.particles, self.seed = particles, keyed_seed(seed, begins, history.repeats(begins))
        self.begins, self.ends = begins, ends
        # A continued run shares its tolerance with the earlier runs, as if all were one long run.
        times = (begins - history.elapsed, ends)
        kind = (method.projects_drift(model), not self.model.nonlinear)
        self._budget = RunBudget(method.tolerance or 0.0, *times, *kind)
        self.substeps = substeps
        # The parameters of this process's particles. `start` sets them, or else a resume does.
        self.parameters: Parameters = None
        # A run that starts from given particles or at t ≠ 0 may be one of a chain of very short
        # runs. At order 2 it starts with Heun's step, as many Euler steps would lose the order.
        self.continues = begins != 0 or model.initial.particles is not None
        # The ensemble size that decides whether to sample (fit the increment from a few particles).
        # A small trial run sets it to the size of the real run, so that both decide alike.
        self.stands_for = particles
        self._sketches: dict[float, Array | None] = {}  # the results of `_gains`, by step length
        self._may_ring = method.linear == "trapezoidal" and model.linear.A is not None
        self._watch = JumpWatch(method.damps)
        keep_freed_memory()

    @property
    def model(self) -> Model:
        """The model that is stepped, which in low rank is the model for X / scale. Local."""
        return self.rules.model

    def prepare(self, lengths: Sequence[float]) -> None:
        """Make the rules for these step lengths, and the shadows' half-step rule for the first.

        Some shadows have a copy that takes half steps, to measure the error of the time step.
        """
        for dt in lengths:
            self.rules.of(dt / self.substeps)
        if lengths and self.method.shadows:
            with self.team.clock("shadows"):
                self.rules.half(lengths[0] / self.substeps)

    def substep(self, index: int, t: float, dt: float, part: int = 0) -> Step:
        """Return substep number `part` of step number `index`, which goes from t to t + dt.

        Local, once the rule for dt has been made.
        """
        parts = self.substeps
        rule, reused = self.rules.of(dt / parts)
        where = (index * parts + part, model_time(t, dt, part, parts) if part else t, dt / parts)
        run, order = (self.team, self.model, rule, self.particles, self.seed), self.method.order
        return Step(*run, *where, reused, parts, order, self.continues, self.parameters)

    def start(self, dt: float, alarm: Alarm | None = None) -> RunState:
        """Return the first state of the run, with its shadows. dt is the first step's length."""
        team, initial = self.team, self.model.initial
        earlier = initial.start if isinstance(initial.start, EarlierState) else None
        if earlier:
            earlier.require(team)
        if law := initial.parameters:
            mine = team.share(self.particles)
            self.parameters = team.each(lambda: np.array(law.source(self.seed)(mine), order="C"))
        state, unusual = self._first_state(dt, alarm)
        if self._may_ring:
            # Examine the particles before any truncation, so that all formulations decide alike.
            first = self.substep(0, self.begins, dt)
            ringing = examined(first, state.ensemble, state.ringing, self._first_particles)
            state = replace(state, ringing=ringing)
        if not self.method.shadows:
            return state
        if earlier is None or not earlier.shadow_count:
            return self._with_shadows(
                state, self._first_particles, self.begins, bool(earlier), unusual
            )
        with team.clock("shadows"):
            found = carried_shadows(team, earlier, self.scale)
            if earlier.history.error is None:
                # The shadows have seen no low-rank step, so they differ from their particles only
                # by round-off, which chaos may have amplified. Reset them to the particles.
                anew = shadows.set_out(
                    team, found.members, earlier.dimension, self._first_particles
                )
                found = replace(found, rows=anew.rows)
            state = self._measured(replace(state, shadows=found))
        return replace(state, feedback=replace(state.feedback, error=state.shadows.error or 0.0))

    def _first_state(self, dt: float, alarm: Alarm | None) -> tuple[RunState, dict[int, float]]:
        """Return the first state without shadows, and the unusual particles that need a shadow.

        Each such particle's index is mapped to the share of the ensemble that it stands for.
        """
        if self.method.full_order:
            return RunState(full_start(self.team, self.model, self.particles, self.seed)), {}
        step, budget, feedback = self.substep(0, self.begins, dt), StepBudget(), Feedback()
        if self.method.tolerance is not None:
            budget, feedback = self._budget.for_start(step.t, step.dt, self.method.shadows > 0)
        first = low_rank_start(step, self.method, budget, self._gains(step), alarm)
        return RunState(first.state, feedback=feedback, minority=first.minority), first.witnesses

    def _first_particles(self, chosen: Indices) -> Array:
        """Return the initial particles `chosen`, d×n and not truncated, on every process."""
        mine = self.team.share(self.particles)

        def read() -> Array:
            source = self.model.initial.source(self.particles, self.seed)
            block = np.zeros((self.model.dimension, len(chosen)))
            for place, index in enumerate(chosen.tolist()):
                if mine.start <= index < mine.stop:  # no process reads beyond its own particles
                    block[:, place] = source(slice(index, index + 1))[:, 0]
            return block

        return self.team.sum(self.team.each(read))[0]

    def resume(self, state: RunState, t: float) -> RunState:
        """Measure the errors of a stored state, first giving it shadows if it never had any."""
        if state.shadows.count or not self.method.shadows:
            return self._measured(state)
        # New shadows have no previous drift. Drop the ensemble's too, so that both restart alike.
        state = state.without_memory()
        late = t != self.begins or bool(self.model.initial.earlier)
        read = partial(state.ensemble.pick, self.team, self.particles)
        return self._with_shadows(state, read, t, late, {})

    def _with_shadows(
        self, state: RunState, read: Reader, t: float, late: bool, unusual: dict[int, float]
    ) -> RunState:
        """Start new shadows at the time t, from the particles that `read` returns.

        `late` says that steps were taken before t, whose error the shadows cannot measure.
        `unusual` is as `_first_state` returns it.
        """
        with self.team.clock("shadows"):
            members = shadows.choose(self.model, self.particles, self.method.shadows, self.seed)
            members, weights = shadows.with_unusual(members, unusual)
            found = shadows.set_out(self.team, members, self.model.dimension, read)
            found = replace(found, weights=weights, since=t, late=late)
            return self._measured(replace(state, shadows=found))

    def _measured(self, state: RunState) -> RunState:
        if state.shadows.rows is None:
            return state
        where = (self.team, self.model, state.ensemble, self.particles)
        return replace(state, shadows=shadows.remeasured(*where, state.shadows))

    def advance(
        self, state: RunState, index: int, t: float, dt: float, following: float | None = None
    ) -> RunState:
        """Take step number `index`, from t to t + dt, and return the new state.

        The arrays of `state` may be overwritten. `following` is the time at which the next step
        starts, if there is one; knowing it saves an MPI message.
        """
        for _, after, _ in self.substeps_of(state, index, t, dt, following):
            state = after
        return state

    def substeps_of(
        self, state: RunState, index: int, t: float, dt: float, following: float | None = None
    ) -> Iterator[tuple[Step, RunState, ParticleMap | None]]:
        """Do as `advance`, and yield each substep as it was taken, its result and its map."""
        sampled = self.method.evaluation == "sampled"
        for part in range(self.substeps):
            is_last = part + 1 == self.substeps
            then = following if is_last else model_time(t, dt, part + 1, self.substeps)
            step = self.substep(index, t, dt, part)
            if part == 0:
                check_independence(step, state.ensemble, sampled, self.begins, self.ends)
            if self._may_ring:
                step, state = self._damped(step, then, state)
            state, particle_map = self._move(step, state)
            if state.shadows.rows is not None:
                with self.team.clock("shadows"):
                    state = self._follow(step, state)
            if state.ringing.steps:
                ringing = replace(state.ringing, steps=state.ringing.steps - 1)
                state = replace(state, ringing=ringing)
            yield step, state, particle_map

    def _damped(
        self, step: Step, following: float | None, state: RunState
    ) -> tuple[Step, RunState]:
        """Return the step and its state, damped if modes would ring and damping is allowed."""
        ringing = self._watch.updated(step, following, state.ensemble, state.ringing)
        if ringing.damped:
            state = replace(state, counts=state.counted({"damped": 1}))
            step = replace(step, rule=Damped(step.rule, self.model.linear.E), reused=Reused())
        if ringing.damped != state.ringing.damped:
            # Restart the stepper: in low rank it keeps earlier drifts with L⁻¹ applied, and L has
            # just changed.
            step, state = replace(step, predicts=True), state.without_memory()
        return step, replace(state, ringing=ringing)

    def spot_checks(
        self, state: RunState, now: float, index: int, t: float, dt: float
    ) -> SpotChecks:
        """Look for time-step errors that the shadows miss, in outliers and in stiff modes.

        `state` belongs to the time `now`. It is tested with the last substep of an earlier step,
        which `index`, t and dt describe.
        """
        step, checks = self.substep(index, t, dt, self.substeps - 1), SpotChecks()
        known = 0.0 if state.ringing.ignored else state.shadows.step_error
        with self.team.clock("shadows"):
            if self.model.nonlinear and state.shadows.halves is not None:
                half = self.rules.half(step.dt)
                assert not isinstance(half, str)
                checks = try_outliers(step, half, state.ensemble)
            if self._may_ring and known is not None:
                ringing, stiff_spread = stiff_errors(step, now, state.ensemble, known)
                checks = replace(checks, ringing=ringing, stiff_spread=stiff_spread)
        return checks

    def _move(self, step: Step, state: RunState) -> tuple[RunState, ParticleMap | None]:
        """Advance the ensemble, but not yet its shadows. Also return the map of the particles."""
        ensemble, method = state.ensemble, self.method
        samples = method.evaluation == "sampled" or (
            self._fit_sizes is not None
            and tries_sampling(step, self._fit_sizes, ensemble.rank, self.stands_for, state.counts)
        )
        paths = Paths(method, samples, state.sizings)
        budget = self._step_budget(step, state, samples)
        plan = Plan(method, state.memory, budget, paths, state.shadows.members, self._gains(step))
        try:
            moved = method.formulation.step(step, ensemble, plan)
        except NotFiniteError:
            if isinstance(ensemble, State) and (cause := lost_sign(step, ensemble, self.scale)):
                raise RunError(cause) from None
            raise
        counts = state.counted(paths.counts(step))
        state = replace(state, ensemble=moved.ensemble, memory=moved.memory, counts=counts)
        return replace(state, sizings=paths.sizings), moved.particle_map

    def _step_budget(self, step: Step, state: RunState, is_sampled: bool) -> StepBudget:
        """Return the truncation budget of the step, for a tolerance or for a fixed rank."""
        ensemble, method = state.ensemble, self.method
        if not isinstance(ensemble, State) or method.scheme is None:
            return StepBudget()
        if method.tolerance is not None:
            budget = self._budget.for_step(step.dt, state.feedback)
            return budget.resolving(state.minority, ensemble.moments.variance)
        is_complete = method.order > 1 and ensemble.rank == ensemble.dimension
        if ensemble.rank < method.rank_limit or is_complete:
            return self._budget.lossless(step.dt)
        if not (method.scheme.adapts or is_sampled):
            return StepBudget()  # this step never reads its budget, so save the MPI message
        return self._budget.for_fixed_rank(self.team, step.dt, method.order, ensemble.moments)

    def _gains(self, step: Step) -> Array | None:
        """Return the cached `gain_sketch`, which estimates how much S amplifies each direction.

        It is None without a tolerance, if S amplifies nothing notably, or if it cannot be computed.
        """
        if self.method.tolerance is not None and step.dt not in self._sketches:
            # The sketch serves all later steps, so it takes their rule even if this step is damped.
            usual = replace(step, rule=self.rules.of(step.dt)[0])
            steps = (self.ends - self._budget.origin) / step.dt
            self._sketches[step.dt] = gain_sketch(usual, steps)
        return self._sketches.get(step.dt)

    def _follow(self, step: Step, state: RunState) -> RunState:
        """Advance the shadows, and adjust the truncation budget by the error that they measure."""
        found = state.shadows
        rule = None if found.halves is None else self.rules.half(step.dt)
        if isinstance(rule, str):
            found, rule = shadows.without_halves(found, rule), None
        if rule is not None and state.ringing.steps:
            # Undamped half steps would ring too, and would agree with the whole steps after every
            # second step, which would hide the error.
            rule = Damped(rule, self.model.linear.E)
        state = replace(state, shadows=shadows.follow(step, rule, state.ensemble, found))
        error = state.shadows.error
        if self.method.tolerance is None or error is None:
            return replace(state, feedback=Feedback())
        # Do not relax the budget if this run took steps before it had shadows: their unmeasured
        # error may have used up the tolerance.
        relaxes = not (found.late and found.since > self.begins)
        # In a linear model the truncation has already weighted each loss by its amplification
        # (`_gains`), so the controller must not infer that amplification a second time.
        is_foreseen = self._budget.linear and self._gains(step) is not None
        measured = (error, 0.0 if is_foreseen else state.ensemble.discarded)
        feedback = self._budget.adjusted(state.feedback, step.t, step.dt, *measured, relaxes)
        return replace(state, feedback=feedback)

    def minority_share(self, state: RunState) -> float | None:
        """Return `state.minority` as a share of the total variance, for a continued run. Local.

        `state.minority` is the variance of the faintest feature that only a few particles have.
        """
        if state.minority is None or not state.ensemble.low_rank:
            return None
        return state.minority / max(state.minority, state.ensemble.variance_and_size(None)[0])

    def component_errors(self, state: RunState) -> dict[str, tuple[float, float]]:
        """Return each component's error relative to its own spread, and its spread per unknown."""
        if state.shadows.error is None or not self.model.components:
            return {}
        with self.team.clock("shadows"):
            moments = state.ensemble.mean_and_variance(self.team)
            return shadows.by_component(self.team, self.model, state.shadows, *moments, self.scale)

    def full_order_seconds(self, state: RunState, index: int, t: float, dt: float) -> float | None:
        """Measure the seconds per particle of this step in full order, on one core. Local."""
        found = timing.step_seconds(self.substep(index, t, dt), state.shadows.rows)
        return found and self.substeps * found
