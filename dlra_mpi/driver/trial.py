"""Measure a run's step on one process, with few particles, to estimate the run. Local."""

import copy
from dataclasses import dataclass, replace

import numpy as np

from ..base.compiled.access import working_time
from ..base.parallel.team import Team
from ..integrators.integrator import Integrator
from ..integrators.run_state import RunState
from ..models.model import Model
from .estimate import StepCost
from .schedule import Schedule
from .settings import Settings

_PATIENCE = 4.0  # seconds for the rank to settle
_TIMED_STEPS = 3


@dataclass(frozen=True)
class Trial:
    cost: StepCost
    rank: int
    steps: int  # that it took to reach this rank
    settled: bool  # whether the rank is fixed, or the trial reached the end of the run
    full_order: float | None  # seconds for a step of one particle
    solver: str  # its description


def measure_step(
    integrator: Integrator, state: RunState, index: int, t: float, dt: float
) -> StepCost:
    """The cost of the quickest of a few such steps, on the integrator's one process."""
    team, costs = integrator.team, []
    for turn in range(_TIMED_STEPS):
        team.log, team.seconds_alone, before = [], 0.0, team.clock.read()
        state = integrator.advance(state, index + turn, t, dt, t)
        spent = {part: after - before[part] for part, after in team.clock.read().items()}
        ensemble = state.ensemble
        solves = spent["solves"] + spent["shadows"] if ensemble.low_rank else 0.0
        repeated = team.seconds_alone + spent["communication"]
        divided = sum(spent.values()) - solves - repeated
        vectors = ensemble.rank if ensemble.low_rank else 1
        costs.append(StepCost(divided, solves, vectors, repeated, team.log))
    team.log = None
    return min(costs, key=lambda cost: cost.seconds(1))


def try_run(model: Model, settings: Settings, room: float) -> Trial:
    """Run a small ensemble until its rank settles, then time a step at two sizes."""
    method, M, d = settings.method, settings.particles, model.dimension
    schedule, seed = Schedule.fresh(settings.start, settings.end, settings.step), settings.seed or 0
    few = max(16, min(256, 2**22 // d)) if method.full_order else max(256, 4 * (method.rank or 0))
    few = min(M, max(few, method.shadows))
    if not method.full_order:
        method = replace(method, max_rank=method.max_rank and min(method.max_rank, few))
    team, dt = Team(), schedule.length(0)
    # Shadows would be much of a small full-order trial, and little of its run.
    stepped = replace(method, shadows=0) if method.full_order else method
    model = replace(model, initial=model.initial.as_ensemble())
    small = Integrator(
        team, model, stepped, few, seed, settings.end, settings.substeps, room, settings.start
    )
    small.stands_for = M
    state, step = small.start(dt), 0
    deadline = working_time() + _PATIENCE
    while state.ensemble.low_rank and step < schedule.steps - 1:
        if (step and state.ensemble.rank == method.rank) or working_time() > deadline:
            break
        state = small.advance(state, step, schedule.time(step), dt)
        step += 1

    t, ensemble = schedule.time(step), state.ensemble
    cost = measure_step(small, copy.deepcopy(state), step, t, dt)
    cheap = not method.full_order and (state.counts["sampled"] or not model.nonlinear)
    many = min(M, max(4 * few, 2**15 if cheap else 2**24 // d))
    if many > few:
        # The same particles over again have the same moments, and cost what new ones would.
        copies = max(2, many // few)
        small.particles, columns = copies * few, np.tile(ensemble.columns, copies)
        ensemble = ensemble.with_columns(team, columns, small.particles)
        repeated = replace(state, ensemble=ensemble, memory=state.memory.repeated(copies))
        large = measure_step(small, repeated, step, t, dt)
        each = max(large.seconds(1) - cost.seconds(1), 0.0) / (small.particles - few)
        cost = replace(large, divided=max(0.0, large.divided + each * (M - small.particles)))
    full_order = small.full_order_seconds(state, step, t, dt)
    rank = method.rank or ensemble.rank
    settled = method.tolerance is None or step >= schedule.steps - 1
    return Trial(cost, rank, step, settled, full_order, small.rules.description)
