"""Try the time step on the particles that lie farthest out. Collective.

A step can be stable for nearly all particles and not for a few, as where a random coefficient is
large. The shadows are a fair sample, and so miss those few. But a particle that has become unstable
lies far out, and one step of it differs from two half steps by about as much as it moves.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..base.arrays import Array, Indices, squared_norms, tiles
from ..base.keyed import Purpose, generator
from ..base.state.ensemble import Ensemble
from ..base.state.stepper_memory import Memory
from ..base.state.units import over_scale
from ..base.times import model_time
from ..evaluation.step import Step
from ..evaluation.unusual import farthest
from ..models.linear.rules import Rule
from ..models.terms.protocol import Batch
from .full_order import move
from .shadows import STEP_FACTOR, choose, spread_or_size

_FARTHEST = 4  # particles by each of two measures of distance
_TYPICAL = 5  # particles to compare them with
_ENTRIES = 1 << 21  # that are tried at once; very long particles are also fewer
_UNUSUAL = 10.0  # times the typical distance from the half steps
_UNRESOLVED = 0.25  # that distance over the move, for Euler's step at a rate of 1 / dt


@dataclass(frozen=True)
class SpotChecks:
    """Errors of the time step that the shadows may miss, over the spread. Summaries store them."""

    ringing: float = 0.0  # in stiff modes that were not damped
    outlier_error: float = 0.0  # of the ensemble, from one step of its unusual particles alone
    unstable_particle: int | None = None  # the worst one whose motion the step does not resolve
    stiff_spread: float = 0.0  # that the noise sustains in stiff modes, which no step follows

    @property
    def least_step_error(self) -> float:
        return max(self.ringing, self.outlier_error, self.stiff_spread)


def try_outliers(step: Step, half_rule: Rule, state: Ensemble) -> SpotChecks:
    team, model, most = step.team, step.model, max(1, _ENTRIES // step.model.dimension)
    far = farthest(step, state, min(_FARTHEST, most))
    typical = choose(model, step.particles, min(_TYPICAL, 2 * most + 1, step.particles), step.seed)
    chosen, read = np.concatenate([far, typical]), partial(state.pick, team, step.particles)
    found = [
        team.decide(_gaps_and_moves, step, half_rule, read(chosen[span]), chosen[span])
        for span in tiles(len(chosen), most)
    ]

    def judge() -> SpotChecks:
        gaps, moves = np.hstack(found)[:, : len(far)]
        gaps = gaps * (gaps > _UNUSUAL * np.median(np.hstack(found)[0, len(far) :]))
        spread = spread_or_size(*state.variance_and_size(model.scale))
        error = STEP_FACTOR * np.linalg.norm(gaps) / step.particles**0.5 / spread
        worst = int(gaps.argmax())
        is_unstable = gaps[worst] > _UNRESOLVED * moves[worst]
        return SpotChecks(0.0, float(error), int(far[worst]) if is_unstable else None)

    return team.decide(judge)


def _gaps_and_moves(step: Step, half_rule: Rule, X: Array, indices: Indices) -> Array:
    """For each column of X, the distance of a step from two half steps, and its length. Local.

    A noise that is only additive is left out: it is never unstable, and would hide a drift that is.
    Any other has increments of the typical size, once with each sign. Random ones could cancel each
    other or the drift, and a short move would then make a sound step look unstable.
    """
    signs = generator(step.seed, Purpose.OUTLIERS).choice([-1.0, 1.0], (step.model.noises, 1))
    half = np.tile(signs * (step.dt / 2) ** 0.5, X.shape[1])
    factors = (1, -1) if step.model.multiplicative else (0,)
    batches = (Batch(X, factor * half, indices) for factor in factors)
    squares = [_squared_gaps_and_moves(step, half_rule, batch) for batch in batches]
    found = np.sqrt(np.mean(squares, axis=0))
    return np.where(np.isfinite(found).all(axis=0), found, 0.0)


def _squared_gaps_and_moves(step: Step, half_rule: Rule, batch: Batch[Array]) -> Array:
    """Each half step has the Brownian increments of the batch. Local."""
    whole, X = replace(step, predicts=False), batch.states
    coarse, fine = np.array(X.T, order="C"), np.array(X.T, order="C")
    try:
        move(whole, coarse, Memory(), Batch(coarse.T, 2 * batch.dW, batch.indices).part)
        for t in (step.t, model_time(step.t, step.dt, 1, 2)):
            half = replace(whole, rule=half_rule, t=t, dt=step.dt / 2)
            move(half, fine, Memory(), batch.at(fine.T).part)
    except Exception:  # these states are the run's own, but the half steps are not
        return np.zeros((2, X.shape[1]))
    scale = step.model.scale
    return np.array([squared_norms(over_scale(coarse - other, scale)) for other in (fine, X.T)])
