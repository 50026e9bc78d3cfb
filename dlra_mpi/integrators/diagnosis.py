"""Diagnose faults of the user's model that show only on the particles of a running ensemble.

There are two: a term (a summand of f dt + b dW) that couples the particles, and a term that is not
finite because an entry of the state has dropped to 0 or below. All MPI processes must call the
public functions; the one marked local sends no message.
"""

import time
from contextlib import suppress

import numpy as np

from ..base.arrays import Array, length, tile_width, tiles
from ..base.errors import RunError
from ..base.state.ensemble import Ensemble, State
from ..base.state.units import times_scale
from ..evaluation.step import Step
from ..models.calls import Parameters
from ..models.inspection import late_fault

_EARLY_STEPS = 16  # this many steps at the start of a run are all checked for coupling
_CHECK_STRIDE = 8  # steps between later checks, each of which costs extra calls of the model
_SIGN_SEARCH_SECONDS = 3.0  # limits the search for a failed particle, which delays the error


def check_independence(
    step: Step, state: Ensemble, sampled: bool, start: float, end: float
) -> None:
    """Raise RunError if a term's value for one particle depends on another particle.

    Terms that are declared entrywise are also tested for coupling between unknowns where the run
    relies on that, as it does if the evaluation is `sampled`. Only some steps are checked, each on
    two particles. A step may be divided into substeps, of which `step` is the first, and the run
    lasts from `start` to `end`.
    """
    index = step.index // step.substeps
    # The last step is always checked. The extra half step allows for round-off in the times.
    last = step.t + 1.5 * step.dt * step.substeps > end
    if not step.model.nonlinear or not (last or index < _EARLY_STEPS or index % _CHECK_STRIDE == 0):
        return

    def find_fault(pair: Array) -> str | None:
        with np.errstate(all="ignore"):
            return late_fault(step.model, step.t, end - start, np.ascontiguousarray(pair), sampled)

    team, chosen = step.team, index + np.arange(2)
    with team.clock("evaluation"):
        fault = team.decide(find_fault, state.pick(team, step.particles, chosen % step.particles))
    if fault:
        raise RunError(f"{fault}. It showed at t = {step.t:.15g}; the last steps may be wrong")


def lost_sign(step: Step, state: State, scale: Array | None) -> str | None:
    """Explain a non-finite value, if an entry of a particle at or below 0 has caused it.

    Returns the error message, or None if no such entry is found in time. `state` holds X / `scale`.
    """
    basis = state.whole(step.team)

    def search() -> str | None:
        deadline = time.monotonic() + _SIGN_SEARCH_SECONDS
        with suppress(Exception), np.errstate(all="ignore"):
            for span in tiles(length(step.mine), tile_width(step.model.dimension)):
                batch = step.batch(state.Y, span)
                if found := _find_sign_failure(step, basis.rebuild(batch.states), batch.p):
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


def _find_sign_failure(step: Step, X: Array, p: Parameters) -> tuple[str, int, float] | None:
    """Find a term that fails on a column of X, but not once that column is made positive. Local.

    Returns the term's name, and the index and the value of the offending entry.
    """
    for term in step.model.nonlinear:
        values = term.values(step.t, X, p).reshape(len(X), -1, X.shape[1])
        finite = np.asarray(np.isfinite(values).all(axis=1))
        for place in np.flatnonzero(~finite.all(axis=0) & (X.min(axis=0) <= 0))[:1]:
            x, own = X[:, place], None if p is None else p[:, [place, place]]
            # Take the lowest entry, preferring those that are ≤ 0 and give a non-finite value.
            entry = int(np.lexsort((x, finite[:, place] | (x > 0)))[0])
            # Replace the entries ≤ 0 by a positive value that is tiny beside the largest entry.
            raised = np.where(x > 0, x, 1e-9 * (np.abs(x).max() or 1.0))
            # A state above 1e30 has blown up, and overflows because of its size, not its sign.
            if (
                np.abs(x).max() < 1e30
                and np.isfinite(term.values(step.t, np.c_[raised, raised], own)).all()
            ):
                return term.name, entry, float(x[entry])
    return None
