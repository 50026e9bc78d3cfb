"""The sweep of order 2, which reads the drift of two steps. Collective.

    Δ = L⁻¹ (3/2 f(X) dt − ½ f(X⁻) dt + Φ(X½, ΔW)),   X½ = ½ (X + S X + L⁻¹ f(X⁻) dt)

Φ is what the noise alone would do in the step. All is kept in thin factors, so that f's can wait.

Where there is no X⁻, the drift is Euler's f(X) dt. That costs order 2 if it happens often, as in a
chain of short runs. Those take Heun's ½ (f(X) + f(X̃)) dt, where X̃ is the result of Euler's step.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..base.algebra.qr import parallel_qr
from ..base.algebra.wide import Stack
from ..base.arrays import Array
from ..base.state.ensemble import Past, State
from ..base.state.moments import measure
from ..evaluation.budget import StepBudget
from ..evaluation.dispatch import count_path, sweep, thin_factors
from ..evaluation.request import Request, Sampling
from ..evaluation.step import Step
from ..evaluation.sweep import Sweep
from ..evaluation.thin.sweep import Factor, thin_sweep
from ..evaluation.tiled.projection import projected_factor
from ..models.terms.protocol import ModelTerm, Stage
from .spectrum import round_off, truncate


def two_step_sweep(
    step: Step,
    state: State,
    request: Request,
    sampling: Sampling,
    for_tiles: Callable[[], State] | None,
    predicted: State | None = None,
) -> Sweep:
    """`predicted` is X̃, for Heun's step."""
    if not step.drifts and not step.model.multiplicative:
        return sweep(step, state, request, sampling, for_tiles)
    past = predicted.past if predicted else usable_past(step, state)
    limit, budget = request.growth.limit, request.growth.budget
    growth = replace(request.growth, limit=min(2 * limit, state.dimension))
    if all(step.only(terms).nonlinear for terms in (step.drifts, step.model.noise_terms)):
        growth = replace(growth, budget=budget.split(2))
    tiled = []

    def factors(terms: Sequence[ModelTerm], at: State, stage: Stage) -> list[Factor]:
        part, asked = step.only(terms), replace(request, stage=stage, growth=growth)
        if (found := thin_factors(part, at, asked, sampling)) is not None:
            return found
        tiled.append(part)
        return [projected_factor(part, at, asked)]

    with step.team.clock("evaluation"):
        if predicted:
            new = factors(step.drifts, predicted, step.last_stage())
            drift = [replace(factor, weight=0.5) for factor in new]
        else:
            new = factors(step.drifts, state, request.stage)
            drift = [replace(factor, weight=1.5 if past else 1.0, lasting=True) for factor in new]
        if past:
            weight, lasting = (0.5, True) if predicted else (-0.5, False)
            drift.append(Factor(past.slab, past.Z, past.mean, weight=weight, lasting=lasting))
        middle = _halfway(step, state, past, budget) if step.model.multiplicative else state
        noise = factors(step.model.noise_terms, middle, request.stage.halfway())
        count_path(step, sampling, sampled=not any(part.nonlinear for part in tiled))
        return thin_sweep(step, state, request, noise + drift, bool(step.nonlinear or tiled))


def usable_past(step: Step, state: State) -> Past | None:
    """Local."""
    return state.past if state.past and state.past.dt == step.dt else None


def _halfway(step: Step, state: State, past: Past | None, budget: StepBudget) -> State:
    """X½, less this share of its variance at most."""
    if past is None and not step.rule.propagates:
        return state
    team, k, rows = step.team, state.rank, state.with_offset(step.team)
    slab = np.array(rows)
    step.propagate(slab, len(slab))
    slab += rows
    offset = None if state.offset is None else team.join(slab[k:], state.dimension)[0] / 2
    stack, moments, slab = Stack([state.Y]), state.moments, slab[:k]
    if past is not None:
        stack, slab = Stack([state.Y, past.Z]), np.vstack([slab, past.slab])
        moments = measure(team, stack, step.particles, np.append(moments.mean, past.mean))
    qr = parallel_qr(team, slab, overwrite=True)

    def leading() -> Array:
        found = moments.mapped(qr.R / 2)
        floor = round_off(found, state.offset_size)
        return truncate(found, budget.truncation(found.variance), len(qr.R), floor)[0]

    axes = team.decide(leading)
    mix = axes @ qr.R / 2
    return State(state.dimension, qr.rows(axes), stack.times(mix), moments.mapped(mix), offset)
