"""Look at the model on the run's own particles, for faults that show only late. Collective."""

import time
from contextlib import suppress

import numpy as np

from ..base.arrays import Array, length, tile_width, tiles
from ..base.errors import RunError
from ..base.state.ensemble import Ensemble, State
from ..base.state.units import times_scale
from ..evaluation.step import Step
from ..models.inspection import late_fault

_OFTEN, _THEN_EVERY = 16, 8  # steps that are all checked, and the stride after them
_PATIENCE = 3.0  # seconds to look for the particle that a model failed on


def check_independence(
    step: Step, state: Ensemble, sampled: bool, start: float, end: float
) -> None:
    """End a run whose functions have begun to mix the particles. `step` is a first substep."""
    index = step.index // step.substeps
    last = step.t + 1.5 * step.dt * step.substeps > end
    if not step.model.nonlinear or not (last or index < _OFTEN or index % _THEN_EVERY == 0):
        return

    def look(pair: Array) -> str | None:
        with np.errstate(all="ignore"):
            return late_fault(step.model, step.t, end - start, np.ascontiguousarray(pair), sampled)

    team, chosen = step.team, index + np.arange(2)
    with team.clock("evaluation"):
        fault = team.decide(look, state.pick(team, step.particles, chosen % step.particles))
    if fault:
        raise RunError(f"{fault}. It showed at t = {step.t:.15g}; the last steps may be wrong")


def lost_sign(step: Step, state: State, scale: Array | None) -> str | None:
    """After a non-finite value: its cause, if that is an entry at or below 0."""
    basis = state.whole(step.team)

    def search() -> str | None:
        deadline = time.monotonic() + _PATIENCE
        with suppress(Exception), np.errstate(all="ignore"):
            for span in tiles(length(step.mine), tile_width(step.model.dimension)):
                if found := _below_zero(step, basis.rebuild(state.Y[:, span])):
                    name, entry, value = found
                    value = times_scale(np.array([value]), scale, slice(entry, entry + 1))[0]
                    return (
                        f"the {name} is not finite at t = {step.t:.15g}, as unknown {entry} of a "
                        f"particle is {value:.2g}. The truncation to low rank keeps no sign: it "
                        "can take a positive field just below 0, as a step of the noise can. Guard "
                        "the function, as in np.log(np.maximum(u, 1e-12)), or solve for log u. A "
                        "tighter tolerance makes such an entry smaller, but does not rule it out"
                    )
                if time.monotonic() > deadline:
                    break
        return None

    return step.team.first_reason(search())


def _below_zero(step: Step, X: Array) -> tuple[str, int, float] | None:
    """A function that fails on a particle of X, and not once that is made positive. Local."""
    for term in step.model.nonlinear:
        values = term.values(step.t, X).reshape(len(X), -1, X.shape[1])
        finite = np.asarray(np.isfinite(values).all(axis=1))
        for place in np.flatnonzero(~finite.all(axis=0) & (X.min(axis=0) <= 0))[:1]:
            x = X[:, place]
            entry = int(np.lexsort((x, finite[:, place] | (x > 0)))[0])
            raised = np.where(x > 0, x, 1e-9 * (np.abs(x).max() or 1.0))
            # A state that has blown up overflows for its size, whatever its sign.
            if (
                np.abs(x).max() < 1e30
                and np.isfinite(term.values(step.t, np.c_[raised, raised])).all()
            ):
                return term.name, entry, float(x[entry])
    return None
