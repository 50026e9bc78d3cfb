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
from ...models.terms.protocol import OnRows, Piece
from ..request import Request
from ..selection import random_particles
from ..step import Step
from ..thin.sweep import Factor
from .fit import Fitter, random_count
from .guard import guards
from .readings import Readings

_ROWS = 64  # on which a term is tried in each step


def sampled_factors(
    step: Step, state: State, request: Request, forgiving: bool
) -> list[Factor] | None:
    """The nonlinear terms in thin factors, or None if the step has to be exact. Collective.

    If `forgiving`, that is also so where a term raises an error or is not finite, or does not work
    on some of the rows alone.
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
    step.events["grew"] += grew
    return factors


def _forgiving(piece: Piece) -> Piece:
    """With NaN where it would raise. The next sum then tells every process. Local."""

    def guarded(on_rows: Callable[[Any], OnRows], axis: int) -> Callable[[Any], OnRows]:
        def bound(rows: Any) -> OnRows:
            values = on_rows(rows)

            def attempt(readings: list[Array], dW: Array) -> Array:
                try:
                    return values(readings, dW)
                except Exception:
                    return np.full((len(readings[0]), readings[0].shape[axis]), np.nan)

            return attempt

        return bound

    spread = piece.spread and guarded(piece.spread, 0)
    return replace(piece, on_rows=guarded(piece.on_rows, 1), spread=spread)
