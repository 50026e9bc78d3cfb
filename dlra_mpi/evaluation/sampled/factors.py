"""The nonlinear terms of a step as thin factors, one fit for each of their pieces."""

from collections.abc import Callable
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
from ..selection import random_particles
from ..step import Step
from ..sweep import Factor
from .fit import Fitter, random_count
from .guard import guards
from .readings import Readings

_ROWS = 64  # on which a term is tried in each step


def sampled_factors(
    step: Step, state: State, request: Request, forgiving: bool
) -> tuple[list[Factor], bool] | None:
    """Fit thin factors to the nonlinear terms, and say if a sample had to grow. Collective.

    Returns None if a fit fails its test. If `forgiving`, None also stands for a term that raises an
    error, is not finite, or does not work on a subset of its points.
    """
    terms = [term.pieces(request.stage) for term in step.nonlinear]
    budget = request.growth.budget.split(sum(map(len, terms)))
    most = max(random_count(state, piece) for pieces in terms for piece in pieces)
    factors, grew = [], False
    try:
        random = step.ask_particles(state.Y, random_particles(step, most))
        readings = [Readings(step, state, pieces[0].structure) for pieces in terms]
        guarded = guards(step, state, readings)
        # A term that reads more than it declares is right on all rows, and may show it only later.
        trial = partial(needs_all_rows, step.model, t=request.stage.t, count=_ROWS)
        unfit = step.ask_about(state, random().Y[:, :1], trial) if forgiving else lambda: None
        for pieces, read, guard in zip(terms, readings, guarded, strict=True):
            for piece in map(_forgiving, pieces) if forgiving else pieces:
                fitter = Fitter(step, state, piece, read, guard)
                found = fitter.factor(random(), budget, request.wanted.diffusion)
                if found is None or unfit():
                    return None
                factors.append(found)
                grew |= fitter.grew
    except NotFiniteError:
        if not forgiving:
            raise
        return None  # the exact step says so, if the model is at fault
    return factors, grew


def _forgiving(piece: Piece) -> Piece:
    """With NaN where it would raise. The next sum then tells every process. Local."""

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

    spread = piece.spread and guarded(piece.spread, 0)
    return replace(piece, on_rows=guarded(piece.on_rows, 1), spread=spread)
