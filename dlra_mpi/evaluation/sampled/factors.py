"""Approximate the nonlinear terms of a step by low-rank factors.

A term is one summand of f dt + b dW. A piece is a part of a term that is an entrywise function
between linear operators, and so can be evaluated at a subset of its points. Each piece gets its own
fit, and an equal share of the step's error budget. A collective function must be called by all MPI
processes; a local one sends no message.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...base.arrays import Array
from ...base.errors import NotFiniteError
from ...base.state.ensemble import State
from ...models.inspection import needs_all_rows
from ...models.terms.protocol import Batch, OnRows, Piece
from ..request import Request
from ..selection import PROBE_BATCH, random_particles, varying
from ..step import Step
from ..sweep import Factor
from ..unusual import extremes
from .fit import Fitted, Fitter
from .guard import Guard, guards
from .pool import Pool
from .readings import Readings
from .sizing import Sizing

# If `forgiving`, each step tries a term on about this many points, to check that it is entrywise.
_TRIAL_POINTS = 64
# With this many rows of an untested fit for each row of U, the fit and the truncation err alike.
_ROWS_PER_RANK = 1.3


def sampled_factors(
    step: Step, state: State, request: Request, forgiving: bool, sizings: Mapping[str, Sizing]
) -> dict[str, Fitted] | None:
    """Fit low-rank factors to each piece of the nonlinear terms. Collective.

    `sizings` and the result are keyed by the names of the pieces, such as "drift 0". Returns None
    if a fit fails its test. If `forgiving`, None is also returned if a term raises an error, is not
    finite, or does not work on a subset of its points.
    """
    terms = [term.pieces(request.stage) for term in step.nonlinear]
    budget = request.growth.budget.split(sum(map(len, terms)))
    pieces = [(piece, place) for place, found in enumerate(terms) for piece in found]
    names = [f"{'noise' if piece.noises else 'drift'} {n}" for n, (piece, _) in enumerate(pieces)]
    known = [sizings.get(name, Sizing()) for name in names]
    sizes = (s.sample_size(state.rank, p.noises) for s, (p, _) in zip(known, pieces, strict=True))
    fits: dict[str, Fitted] = {}
    try:
        pool = Pool(step, state, max(sizes))
        readings = [Readings(step, state, found[0].structure) for found in terms]
        guarded = guards(step, state, readings, pool)
        # A function that is wrongly declared entrywise is right on all points but wrong on a
        # subset. That may show only in later states, so the check is repeated in every step.
        trial = partial(needs_all_rows, step.model, t=request.stage.t, count=_TRIAL_POINTS)
        unfit = (
            step.ask_about(state, pool.testers(0).Y[:, :1], trial) if forgiving else lambda: None
        )
        for name, sizing, (piece, place) in zip(names, known, pieces, strict=True):
            safe = _with_nan_on_error(piece) if forgiving else piece
            fitter = Fitter(step, state, safe, readings[place], guarded[place])
            found = fitter.tested(pool, sizing, budget, request.wanted.diffusion)
            if found is None or unfit():
                return None
            fits[name] = found
    except NotFiniteError:
        if not forgiving:
            raise
        return None  # if the model is at fault, the exact evaluation will report the error
    return fits


def untested_factors(step: Step, state: State, request: Request, rank: int) -> list[Factor]:
    """Fit a factor to each piece, of a size that suits a basis of `rank` rows. Collective.

    The fits are neither guarded nor tested, and so are several times cheaper. They serve a run
    whose error is measured and corrected afterwards. A term that fails raises `NotFiniteError`.
    """
    terms = [term.pieces(request.stage) for term in step.nonlinear]
    budget = request.growth.budget.split(sum(map(len, terms)))
    # The nonlinear terms of an ensemble of low rank have few directions too.
    size = min(rank, 4 * state.rank) + PROBE_BATCH
    most = int(_ROWS_PER_RANK * rank) + 2
    noises = max(piece.noises for pieces in terms for piece in pieces)
    random = step.ask_particles(state.Y, random_particles(step, size + noises))
    directions = varying(state, np.zeros((0, state.rank)))[: max(1, rank // 2)]
    unusual, factors = extremes(step, state.Y, directions), []
    for pieces in terms:
        readings = Readings(step, state, pieces[0].structure)
        guard = Guard(readings.structure.marked, directions, unusual)
        for piece in pieces:
            used = random()[: size + piece.noises]
            fitter = Fitter(step, state, _with_nan_on_error(piece), readings, guard)
            sample = used + unusual().without(used)
            factors.append(fitter.untested(sample, budget, most, piece))
    return factors


def _with_nan_on_error(piece: Piece) -> Piece:
    """Wrap a piece so that it returns NaN instead of raising an exception. Local.

    The next sum over the MPI processes then reports the failure to all of them.
    """

    # `axis` gives the shape of the NaN: points×particles if it is 1, and points×points if it is 0.
    def guarded(on_rows: Callable[[Any], OnRows], axis: int) -> Callable[[Any], OnRows]:
        def bound(rows: Any) -> OnRows:
            values = on_rows(rows)

            def attempt(batch: Batch[list[Array]]) -> Array:
                try:
                    return values(batch)
                except Exception:
                    return np.full((len(batch.states[0]), batch.states[0].shape[axis]), np.nan)

            return attempt

        return bound

    covariance = piece.covariance and guarded(piece.covariance, 0)
    return replace(piece, on_rows=guarded(piece.on_rows, 1), covariance=covariance)
