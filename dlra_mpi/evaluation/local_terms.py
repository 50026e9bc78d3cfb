"""The nonlinear terms as functions of a few rows, which is what sampled evaluation needs."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base.arrays import Array, Indices
from ..base.errors import bad
from ..models.calculus import Correction, to_ito
from ..models.drift import Pointwise, Stencil
from ..models.noise import LinearNoise, ScaledNoise, entrywise_slope
from ..models.sde import SDE
from ..models.solvers import bandwidth
from .step import Step

MOST_NOISES = 512  # every noise needs a sampled particle, or a factor, of its own
RowValues = Callable[[Array, Array], Array]  # (y, ΔW) → rows × particles


@dataclass(frozen=True)
class LocalTerm:
    """A part of the increment, for X = basisᵀ y. Each function takes the basis and the rows."""

    increment: Callable[[Array, Any], RowValues]
    scale: Callable[[Array, Any], RowValues] | None = None  # g, if the term is g ∘ (B ΔW)


def forgiving(term: LocalTerm) -> LocalTerm:
    """The term, with NaN where it would raise. The next sum then tells every process."""

    def guarded(on_rows: Callable[[Array, Any], RowValues]) -> Callable[[Array, Any], RowValues]:
        def bound(basis: Array, rows: Any) -> RowValues:
            values = on_rows(basis, rows)

            def attempt(y: Array, dW: Array) -> Array:
                try:
                    return values(y, dW)
                except Exception:
                    return np.full((basis[0, rows].size, y.shape[1]), np.nan)

            return attempt

        return bound

    return LocalTerm(guarded(term.increment), term.scale and guarded(term.scale))


def require_structure(sde: SDE) -> None:
    """Refuse sampled evaluation of a model that does not say which entries a row depends on."""

    def refuse(why: str) -> Exception:
        return bad("evaluation", "sampled", f"{why}; or use evaluation = 'exact'")

    if not isinstance(sde.drift, Stencil | None):
        raise refuse(
            "the drift declares no structure. Write Pointwise(f) if entry i depends on x[i] "
            "alone, or Stencil(f, reads=[-1, 0, 1]) with the offsets or sparse matrices it reads"
        )
    if not isinstance(sde.noise, LinearNoise | ScaledNoise | None):
        raise refuse(
            f"{type(sde.noise).__name__} cannot be sampled. Write it as ScaledNoise(g, B), "
            "LinearNoise or AdditiveNoise"
        )
    if sde._noises > MOST_NOISES:
        raise refuse(f"the model has {sde._noises} noises; keep the {MOST_NOISES} strongest")
    if isinstance(sde.noise, ScaledNoise) and to_ito(sde) and sde.mass is not None:  # noqa: SIM102
        if bandwidth(sde.mass) > 0:
            raise refuse(
                "with a full mass matrix the Stratonovich correction couples all rows. Lump the "
                "mass matrix"
            )


def marked_rows(sde: SDE) -> Indices:
    """A few rows at which each field is far from its median, as at a local source."""
    terms = (sde.drift, sde.noise._pointwise if isinstance(sde.noise, ScaledNoise) else None)
    rows = [np.zeros(0, np.int64)]
    for term in terms:
        for field in term._parts(sde.dimension)[1] if isinstance(term, Stencil) else ():
            gaps = np.abs(field - np.median(field)).ravel()
            far = np.flatnonzero(gaps > gaps.max() / 2)
            rows.append(far[:: max(1, len(far) // 8)])
    return np.concatenate(rows)


def local_terms(step: Step, correction: Correction) -> list[LocalTerm]:
    """The terms of a model that passed `require_structure`."""
    sde, t, dt = step.sde, step.t, step.dt
    terms = []
    if isinstance(sde.drift, Stencil):
        stencil = sde.drift

        def drift(basis: Array, rows: Any) -> RowValues:
            f = stencil._on_rows(basis, rows)
            return lambda y, dW: dt * f(t, y)

        terms.append(LocalTerm(drift))
    if isinstance(sde.noise, ScaledNoise):
        terms += _scaled_noise(sde.noise, t, dt, correction)
    return terms


def _scaled_noise(
    noise: ScaledNoise, t: float, dt: float, correction: Correction
) -> list[LocalTerm]:
    g = noise._pointwise

    def scale(basis: Array, rows: Any) -> RowValues:
        values = g._on_rows(basis, rows)
        return lambda y, dW: values(t, y)

    def kick(basis: Array, rows: Any) -> RowValues:
        values, B = scale(basis, rows), noise.B[rows]
        return lambda y, dW: values(y, dW) * (B @ dW)

    def to_ito_drift(basis: Array, rows: Any) -> RowValues:
        part, norms = basis[:, rows].T, noise._row_norms[rows]
        reach = correction.diagonal()[rows, None] * norms
        dimension = basis.shape[1]

        def at(function: Any, x: Array) -> Array:
            term = function if isinstance(function, Pointwise) else Pointwise(function)
            return term._evaluate(t, [x], [f[rows] for f in term._parts(dimension)[1]])

        def increment(y: Array, dW: Array) -> Array:
            x = part @ y
            moved = at(g, x) * reach
            if noise.derivative is None:
                slope = entrywise_slope(lambda x: at(g, x), x, np.abs(moved))
            else:
                slope = at(noise.derivative, x)
            return slope * moved * (math.sqrt(dt) * norms)

        return increment

    return [LocalTerm(kick, scale), *([LocalTerm(to_ito_drift)] if correction else [])]
