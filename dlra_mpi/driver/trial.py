"""Estimate the cost of a run from a trial with few particles on one process.

The full run has d unknowns and M particles. A shadow is a particle that is also integrated in full
order, to measure the error. Nothing here communicates between MPI processes.
"""

import copy
from dataclasses import dataclass, replace

import numpy as np

from ..base.compiled.access import working_time
from ..base.parallel.team import Team
from ..integrators.integrator import Integrator
from ..integrators.run_state import RunState
from ..models.model import Model
from .resources import StepCost
from .schedule import Schedule
from .settings import Settings

# The most seconds for which the trial steps to let the rank settle. A longer trial would predict
# the rank better, but keep the user waiting.
_SETTLING_SECONDS = 4.0
_TIMED_STEPS = 3  # the fastest of these counts, as any one step may be delayed


@dataclass(frozen=True)
class Trial:
    """What a trial has found out about the full run."""

    cost: StepCost  # of one step, extrapolated to all M particles
    rank: int
    steps: int  # the number of steps that the trial took to reach `rank`
    settled: bool  # whether the rank is fixed, or the trial reached the end of the run
    full_order: float | None  # the seconds for one step of one particle in full order
    solver: str  # a description of the linear solver


def measure_step(
    integrator: Integrator, state: RunState, index: int, t: float, dt: float
) -> StepCost:
    """Take a few steps from `state` on one process, and return the cost of the fastest."""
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


def try_run(model: Model, settings: Settings, spare: float) -> Trial:
    """Run a small ensemble to find its rank, and estimate the cost of the full run's step.

    In low rank it steps until it reaches a fixed rank, the last step or `_SETTLING_SECONDS`. A step
    is then timed. If M is larger, so is a step with more particles, to extrapolate linearly to M.
    `spare` is the free memory in bytes that the linear solvers may use.
    """
    method, M, d = settings.method, settings.particles, model.dimension
    schedule, seed = Schedule.fresh(settings.start, settings.end, settings.step), settings.seed or 0
    # In full order the small ensemble has 16 to 256 particles, and within those bounds about 2²²
    # numbers (32 MiB). In low rank it must have several times as many particles as the rank.
    few = max(16, min(256, 2**22 // d)) if method.full_order else max(256, 4 * (method.rank or 0))
    few = min(M, max(few, method.shadows))
    if not method.full_order:
        method = replace(method, max_rank=method.max_rank and min(method.max_rank, few))
    team, dt = Team(), schedule.length(0)
    # In full order, shadows would take much of the small trial's time but little of the real run's.
    stepped = replace(method, shadows=0) if method.full_order else method
    model = replace(model, initial=model.initial.as_ensemble())
    small = Integrator(
        team, model, stepped, few, seed, settings.end, settings.substeps, spare, settings.start
    )
    small.stands_for = M  # choose between sampled and exact evaluation as the full run would
    state, step = small.start(dt), 0
    deadline = working_time() + _SETTLING_SECONDS
    while state.ensemble.low_rank and step < schedule.steps - 1:
        if (step and state.ensemble.rank == method.rank) or working_time() > deadline:
            break
        state = small.advance(state, step, schedule.time(step), dt)
        step += 1

    t, ensemble = schedule.time(step), state.ensemble
    cost = measure_step(small, copy.deepcopy(state), step, t, dt)
    # The larger ensemble has 2¹⁵ particles if the cost of a particle does not grow with d, and else
    # 2²⁴ / d particles, which bounds the time of the trial.
    cheap = not method.full_order and (state.counts["sampled"] or not model.nonlinear)
    many = min(M, max(4 * few, 2**15 if cheap else 2**24 // d))
    if many > few:
        # Copies of the particles keep the moments unchanged, and cost as much as new particles.
        copies = max(2, many // few)
        small.particles, columns = copies * few, np.hstack([ensemble.columns] * copies)
        ensemble = ensemble.with_columns(team, columns, small.particles)
        if small.parameters is not None:
            small.parameters = np.tile(small.parameters, copies)
        repeated = replace(state, ensemble=ensemble, memory=state.memory.repeated(copies))
        large = measure_step(small, repeated, step, t, dt)
        each = max(large.seconds(1) - cost.seconds(1), 0.0) / (small.particles - few)
        cost = replace(large, divided=max(0.0, large.divided + each * (M - small.particles)))
    full_order = small.full_order_seconds(state, step, t, dt)
    rank = method.rank or ensemble.rank
    settled = method.tolerance is None or step >= schedule.steps - 1
    return Trial(cost, rank, step, settled, full_order, small.rules.description)
