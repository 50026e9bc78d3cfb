"""Take a step of a multistep formula (see `steppers.py`) in low rank.

The ensemble is X = UᵀY, with d unknowns and M particles. A step is X⁺ = S X + L⁻¹(f dt + b ΔW),
where S and L discretise the linear part. The drift and the noise are factorised separately, each as
Fᵀ Z with a few rows in F (p×d) and Z (p×M). So a drift can be kept for later steps, in the
stepper's `Memory`, at a cost of O((d + M) p). The *lag* of a kept drift is its age in steps, as
seen from the next step. A `Source` is a function that computes rows such as those of Z for any
particle, from that particle's state at the start of the step.

All MPI processes must call `low_rank_step`.

The k rows of U (k×d) are the basis, and Y (k×M) has a column of coordinates for each particle.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import count, takewhile

import numpy as np

from ..base.algebra.qr import parallel_qr
from ..base.algebra.wide import Stack
from ..base.arrays import Array
from ..base.state.ensemble import State
from ..base.state.moments import measure
from ..base.state.stepper_memory import PARTICLE, UNKNOWN, Memory
from ..evaluation.budget import StepBudget
from ..evaluation.particle_map import Source, chained, combined, rows_of_state
from ..evaluation.request import Request
from ..evaluation.step import Step
from ..evaluation.sweep import Factor, Sweep
from ..evaluation.thin.sweep import thin_sweep
from ..models.terms.protocol import ModelTerm, Stage
from .plan import Plan, Stepped
from .spectrum import round_off, truncate
from .steppers import STEPPERS, Increment, lagged

Drift = list[Factor]
# An ensemble at some stage of the step, and the source of a particle's coordinates in it
Intermediate = tuple[State, Source | None]


def low_rank_step(
    step: Step, state: State, request: Request, plan: Plan, finish: Callable[[Sweep], Stepped]
) -> Stepped:
    """Advance the particles by the run's formula, and let `finish` update the basis.

    An increment of additive noise alone needs no formula, but only its amplitude at mid-step.
    """
    formula, paths, growth = STEPPERS[step.order].formula, plan.paths, request.growth
    if formula is None:
        return finish(paths.sweep(step, state, request))
    if not (step.drifts or step.model.multiplicative):
        return finish(paths.sweep(step, state, replace(request, stage=request.stage.halfway())))
    start: Intermediate = state, rows_of_state(0, state.rank)
    # If the drift and the noise are both nonlinear, both are approximated, and share the budget.
    both_fitted = all(step.only(terms).nonlinear for terms in (step.drifts, step.model.noise_terms))
    # A factor may need all directions of the basis, and as many new directions again.
    limit = min(2 * growth.limit, state.dimension)
    of_factors = replace(growth, limit=limit, budget=growth.budget.split(1 + both_fitted))

    def factors(terms: Sequence[ModelTerm], at: Intermediate, stage: Stage) -> list[Factor]:
        """Return low-rank factors of these summands of the increment, for the ensemble `at`."""
        with step.team.clock("evaluation"):
            found = paths.factors(
                step.only(terms), at[0], Request(stage, request.wanted, of_factors)
            )
        return [replace(factor, source=chained(factor.source, at[1])) for factor in found]

    def sweep(increment: Increment[Drift], before: State) -> Sweep:
        """Advance the particles of `before` by these weighted drifts and the midpoint noise."""
        with step.team.clock("evaluation"):
            middle = _midpoint(step, start, increment.predictor, growth.budget)
            parts = factors(step.model.noise_terms, middle, request.stage.halfway())
            return thin_sweep(
                step, before, request, parts + _weighted(increment), paths.approximate
            )

    def completed(swept: Sweep) -> Stepped:
        return replace(finish(swept), memory=_memory_of(step.dt, swept[0].kept))

    def predict(increment: Increment[Drift]) -> Drift:
        """Take a trial step, and return the drift at its end."""
        trial = completed(sweep(increment, replace(state, Y=state.Y.copy())))  # it overwrites Y
        paths.forget()
        end, through = trial.ensemble, trial.particle_map
        assert isinstance(end, State)
        # The trial has applied L⁻¹ to the drifts that it kept, which saves doing so again.
        for drift, (kept,) in zip(
            increment.kept, _drifts_from(trial.memory, end.rank), strict=True
        ):
            drift[:] = [replace(kept, source=chained(kept.source, through))]
        at_end = end, chained(rows_of_state(0, end.rank), through)
        return factors(step.drifts, at_end, step.last_stage())

    earlier = _drifts_from(plan.memory, state.rank) if plan.memory.dt == step.dt else []
    trial_step = predict if step.predicts and step.drifts else None
    # No name holds the factors, so their memory is free again before the basis is updated.
    return completed(
        sweep(formula(factors(step.drifts, start, request.stage), earlier, trial_step), state)
    )


def _weighted(increment: Increment[Drift]) -> list[Factor]:
    """Return the factors of all drifts, each with its weight and its lag (0 if it is not kept)."""
    weights = {id(drift): weight for weight, drift in increment.weighted}
    lags = {id(drift): lag for lag, drift in enumerate(increment.kept, 1)}
    drifts = {id(drift): drift for drift in (*(d for _, d in increment.weighted), *increment.kept)}
    return [
        replace(factor, weight=weights.get(key, 0.0), lag=lags.get(key, 0))
        for key, drift in drifts.items()
        for factor in drift
    ]


def _memory_of(dt: float, kept: Sequence[Factor]) -> Memory:
    """Store each kept drift L⁻¹ f dt = Fᵀ Z as three named arrays: F, Z, and the mean of Z."""
    memory = Memory(dt if kept else None)
    for lag, factor in enumerate(kept, 1):
        F, Z, mean, rows = (lagged(name, lag) for name in ("F", "Z", "mean", "factor"))
        memory.arrays.update({F: factor.slab, Z: factor.Z, mean: factor.typical})
        memory.axes.update({F: (rows, UNKNOWN), Z: (rows, PARTICLE), mean: (rows,)})
    return memory


def _drifts_from(memory: Memory, rank: int) -> list[Drift]:
    """Return the drifts that `_memory_of` stored, the newest first.

    For the sources, a particle's state is its `rank` coordinates followed by its column of each Z.
    """
    drifts, row = [], rank
    for lag in takewhile(lambda lag: lagged("F", lag) in memory.arrays, count(1)):
        F, Z, mean = (memory.arrays[lagged(name, lag)] for name in ("F", "Z", "mean"))
        drifts.append([Factor(F, Z, mean, rows_of_state(row, row + len(Z)))])
        row += len(Z)
    return drifts


def _midpoint(
    step: Step, start: Intermediate, predictor: Drift | None, budget: StepBudget
) -> Intermediate:
    """Return the midpoint X½ = ½ (X + S X + L⁻¹ g dt), truncated within the budget.

    g is the drift `predictor`, or 0. Additive noise does not depend on the state, so in that case X
    itself is returned.
    """
    (state, source), drift = start, predictor or []
    if not step.model.multiplicative or not (drift or step.rule.propagates):
        return start
    team, k, rows = step.team, state.rank, state.with_offset(step.team)
    # Form (I + S) [U; offset], in this process's columns. The factor ½ is applied further down.
    slab = np.array(rows)
    step.propagate(slab, len(slab))
    slab += rows
    offset = team.join(slab[k:], state.dimension)[0] / 2 if state.has_offset else None
    stack, moments, slab = Stack([state.Y, *(f.Z for f in drift)]), state.moments, slab[:k]
    if drift:
        slab = np.vstack([slab, *(f.slab if f.solved else step.solve_slab(f.slab) for f in drift)])
        shift = np.concatenate([moments.mean, *(factor.typical for factor in drift)])
        moments = measure(team, stack, step.particles, shift)
    qr = parallel_qr(team, slab, overwrite=True)

    def leading_axes() -> Array:
        found = moments.mapped(qr.R / 2)
        floor = round_off(found, state.offset_size)
        return truncate(found, budget.truncation(found.variance), len(qr.R), floor)[0]

    axes = team.decide(leading_axes)
    mix = axes @ qr.R / 2
    middle = State(state.dimension, qr.rows(axes), stack.times(mix), moments.mapped(mix), offset)
    return middle, combined(mix, [source, *(factor.source for factor in drift)])
