"""Put the recorded terms of plain drifts into a step, after comparing them with the drifts.

A recording (`models/recording/`) may be wrong or out of date, so it is compared with the user's own
function in every step, on a few of the particles. All MPI processes must call `with_recorded`.
"""

from typing import Any

import numpy as np

from ...base.arrays import Array
from ...base.state.ensemble import State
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
    slab, p = state.entries(team, chosen.Y).T, step.parameters_of(chosen)

    def merge(first: Any, second: Any) -> Any:
        return first[0] + second[0], first[1] | second[1]

    def faults(report: tuple[list[Array], set[Any]]) -> list[str | None]:
        X, outlines = np.vstack(report[0]), zip(*report[1], strict=True)
        return [
            _UNLIKE if len(set(outline)) > 1 else drift.why_not_recorded(t, X, p)
            for drift, outline in zip(plain, outlines, strict=True)
        ]

    while True:
        found: dict[ModelTerm, Any] = {drift: drift.recorded(t) for drift in plain}
        whys = team.ask(([slab], {tuple(_outline(drift, t) for drift in plain)}), merge, faults)()
        failed = {drift: why for drift, why in zip(plain, whys, strict=True) if why}
        if not failed:
            return step.only([new for old in step.terms for new in found.get(old, [old])])
        # A recording that was taken to hold for all times may only be out of date.
        if not any(team.collect(sum(drift.recorder.forget() for drift in failed))):
            for drift, why in failed.items():
                drift.recorder.obstacle = drift.recorder.obstacle or f"at t = {t:.6g}, {why}"
            return None


def _outline(drift: PlainDrift, t: float) -> Any:
    """Return all that the processes must agree on, as only one compares its recording."""
    if isinstance(terms := drift.recorded(t), str):
        return None
    return drift.recorder.is_timeless, *(term.outline for term in terms)
