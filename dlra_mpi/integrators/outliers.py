"""Test the time step on the particles that lie farthest from the mean.

A step can be stable for nearly all particles and not for a few, as where a random coefficient is
large. The shadows (particles that are also integrated in full order, to measure the error) are a
fair sample, and so miss those few. But a particle that has become unstable lies far out, and its
gap is about as large as its move. The gap is the distance between the results of one step and of
two half steps, and the move is the distance that the particle travels in the step.

The spread is the square root of the trace of the covariance. A rule holds the linear operators of a
step of one length.

A function marked local sends no MPI message; a collective one must be called by all processes.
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
from ..models.calls import Parameters
from ..models.linear.rules import Rule
from ..models.terms.protocol import Batch
from .full_order import move
from .shadows import STEP_FACTOR, choose, spread_or_size

_OUTLIER_COUNT = 4  # particles tested, for each of the two measures of distance in `farthest`
_PEERS = 5  # ordinary particles to compare the outliers with; their median gap is the typical gap
# Entries of X that are tested at once, to limit the memory. For a very large d this also lowers the
# two counts above.
_TEST_ENTRIES = 1 << 21
_UNUSUAL_GAP = 10.0  # × the typical gap; smaller gaps are ignored, as the shadows represent them
# The ratio gap / move above which the step does not resolve a particle's motion. Euler's step has
# this ratio for a decay at the rate 1 / dt.
_UNRESOLVED_RATIO = 0.25


@dataclass(frozen=True)
class SpotChecks:
    """Time-step errors that the shadows may miss, relative to the spread. Summaries store them."""

    ringing: float = 0.0  # the spurious oscillation of stiff modes that were not damped
    outlier_error: float = 0.0  # the ensemble's error from one step of its outliers alone
    unstable_particle: int | None = None  # the worst outlier, if the step does not resolve it
    stiff_spread: float = 0.0  # the noise-driven spread in modes too stiff for the step to follow

    @property
    def least_step_error(self) -> float:
        """The lower bound on the error of the time step that these checks give."""
        return max(self.ringing, self.outlier_error, self.stiff_spread)


def try_outliers(step: Step, half_rule: Rule, state: Ensemble) -> SpotChecks:
    """Compare one step of the outliers with two half steps, which use `half_rule`. Collective."""
    team, model, most = step.team, step.model, max(1, _TEST_ENTRIES // step.model.dimension)
    far = farthest(step, state, min(_OUTLIER_COUNT, most))
    typical = choose(model, step.particles, min(_PEERS, 2 * most + 1, step.particles), step.seed)
    chosen, read = np.concatenate([far, typical]), partial(state.pick, team, step.particles)
    found = [
        team.decide(_gaps_and_moves, step, half_rule, read(some), some, step.pick_parameters(some))
        for some in (chosen[span] for span in tiles(len(chosen), most))
    ]

    def judge() -> SpotChecks:
        gaps, moves = np.hstack(found)[:, : len(far)]
        gaps = gaps * (gaps > _UNUSUAL_GAP * np.median(np.hstack(found)[0, len(far) :]))
        spread = spread_or_size(*state.variance_and_size(model.scale))
        # STEP_FACTOR converts a gap into the error of the whole step.
        error = STEP_FACTOR * np.linalg.norm(gaps) / step.particles**0.5 / spread
        worst = int(gaps.argmax())
        is_unstable = gaps[worst] > _UNRESOLVED_RATIO * moves[worst]
        return SpotChecks(0.0, float(error), int(far[worst]) if is_unstable else None)

    return team.decide(judge)


def _gaps_and_moves(
    step: Step, half_rule: Rule, X: Array, indices: Indices, p: Parameters
) -> Array:
    """Return the gaps and the moves of the columns of X, as a 2×n array. Local.

    Noise that is only additive is left out: it is never unstable, and would hide an unstable drift.
    Any other noise gets Brownian increments of the typical size, once with each sign. Random
    increments could cancel each other or the drift, and a short move would then make a sound step
    look unstable. A particle with a non-finite result gets zeros.
    """
    signs = generator(step.seed, Purpose.OUTLIERS).choice([-1.0, 1.0], (step.model.noises, 1))
    half = np.tile(signs * (step.dt / 2) ** 0.5, X.shape[1])
    factors = (1, -1) if step.model.multiplicative else (0,)
    batches = (Batch(X, factor * half, indices, p) for factor in factors)
    squares = [_squared_gaps_and_moves(step, half_rule, batch) for batch in batches]
    found = np.sqrt(np.mean(squares, axis=0))
    return np.where(np.isfinite(found).all(axis=0), found, 0.0)


def _squared_gaps_and_moves(step: Step, half_rule: Rule, batch: Batch[Array]) -> Array:
    """Return the squared gaps and moves for one choice of the Brownian increments. Local.

    Each half step uses the increments of `batch`, and the whole step uses twice those. The result
    is zero if the model raises an error.
    """
    whole, X = replace(step, predicts=False), batch.states
    coarse, fine = np.array(X.T, order="C"), np.array(X.T, order="C")
    try:
        move(whole, coarse, Memory(), replace(batch, states=coarse.T, dW=2 * batch.dW).part)
        for t in (step.t, model_time(step.t, step.dt, 1, 2)):
            half = replace(whole, rule=half_rule, t=t, dt=step.dt / 2)
            move(half, fine, Memory(), batch.at(fine.T).part)
    except Exception:  # the model may fail in half steps, which the run itself never takes
        return np.zeros((2, X.shape[1]))
    scale = step.model.scale
    return np.array([squared_norms(over_scale(coarse - other, scale)) for other in (fine, X.T)])
