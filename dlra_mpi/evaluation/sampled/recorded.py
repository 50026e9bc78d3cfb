"""Put the recorded terms of plain drifts into a step, after comparing them with the drifts.

A recording (`models/recording/`) may be wrong or out of date, so it is compared with the user's own
function in every step, on a few of the particles. All MPI processes must call `with_recorded`.
"""

from typing import Any

from ...base.arrays import Array
from ...base.parallel.team import Team
from ...base.state.ensemble import State
from ...models.calls import Parameters
from ...models.terms.plain_drift import PlainDrift
from ...models.terms.protocol import ModelTerm
from ..selection import random_particles
from ..step import Step

_COMPARED_PARTICLES = 2
_UNLIKE = "its recordings differ between the processes. Seed any random numbers in it"


def with_recorded(step: Step, state: State, t: float) -> Step | None:
    """Return the step with recorded terms for the time t, or None if a drift has no valid ones."""
    plain = [term for term in step.terms if isinstance(term, PlainDrift)]
    if not plain:
        return step
    team, chosen = step.team, step.pick(state.Y, random_particles(step, _COMPARED_PARTICLES))
    X, p = team.join(state.entries(team, chosen.Y), state.dimension).T, step.parameters_of(chosen)
    found: dict[ModelTerm, Any] = {}
    for drift in plain:
        while why := _fault(team, drift, t, X, p):
            # A recording that was taken to hold for all times may only be out of date.
            if not any(team.collect(drift.recorder.forget())):
                drift.recorder.obstacle = drift.recorder.obstacle or f"at t = {t:.6g}, {why}"
                return None
        found[drift] = drift.recorded(t)
    return step.only([new for old in step.terms for new in found.get(old, [old])])


def _fault(team: Team, drift: PlainDrift, t: float, X: Array, p: Parameters) -> str | None:
    """Return why some process's recording cannot be used, or None. Each compares its own."""
    why, terms = drift.why_not_recorded(t, X, p), drift.recorded(t)
    outline = None if isinstance(terms, str) else tuple(term.outline for term in terms)
    whys, outlines = zip(*team.collect((why, outline)), strict=True)
    return next(filter(None, whys), _UNLIKE if len(set(outlines)) > 1 else None)
