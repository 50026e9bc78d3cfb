"""The settings of `[method]`, checked against each other and with the defaults filled in. Local."""

from typing import Any

from ..base import checks
from ..base.errors import bad, choice
from ..models.linear.part import SOLVERS
from ..models.linear.rules import RULES
from ..models.model import Model
from .formulations import FORMULATIONS
from .method import (
    DEFAULT_MAX_RANK,
    DEFAULT_SHADOWS,
    DEFAULT_TOLERANCE,
    Formulation,
    Method,
    Scheme,
)
from .schemes import AUGMENTED, SCHEMES

MOST_NOISES = 512  # when sampled, every noise needs a probe, or a factor, of its own


def resolve_method(
    model: Model,
    particles: int,
    *,
    formulation: Any = "gramian",
    scheme: Any = None,
    linear: Any = "trapezoidal",
    linear_solver: Any = "auto",
    evaluation: Any = "auto",
    rank: Any = None,
    tolerance: Any = None,
    max_rank: Any = None,
    shadows: Any = DEFAULT_SHADOWS,
) -> Method:
    row = FORMULATIONS[choice("formulation", formulation, FORMULATIONS)]
    linear = choice("linear", linear, RULES)
    linear_solver = choice("linear_solver", linear_solver, SOLVERS)
    evaluation = choice("evaluation", evaluation, ("auto", "exact", "sampled"))
    shadows = min(checks.integer("shadows", shadows, least=0), particles)
    if scheme is not None:
        scheme = SCHEMES[choice("scheme", scheme, SCHEMES)]
    rank = None if rank is None else checks.integer("rank", rank)
    max_rank = None if max_rank is None else checks.integer("max_rank", max_rank)
    if tolerance is not None and checks.positive("tolerance", tolerance) >= 1:
        raise bad("tolerance", tolerance, "it is a relative error; give a number below 1")
    if row.full_order:
        # The low-rank settings are left aside, so that one switch turns a case into its reference.
        return Method(row, linear, shadows=shadows, linear_solver=linear_solver)

    if rank is None:
        tolerance = float(tolerance or DEFAULT_TOLERANCE)
        max_rank = min(max_rank or DEFAULT_MAX_RANK, model.dimension, particles)
    else:
        for setting, value in (("tolerance", tolerance), ("max_rank", max_rank)):
            if value is not None:
                raise bad(setting, value, f"it is for an adaptive rank; remove it or rank = {rank}")
        for what, most in (("dimension", model.dimension), ("number of particles", particles)):
            if rank > most:
                raise bad("rank", rank, f"it exceeds the {what}; give at most {most}")
    scheme = _scheme(row, scheme, rank)
    if evaluation == "sampled" and (why := why_not_sampled(model, row)):
        raise bad("evaluation", "sampled", f"{why}; or use evaluation = 'exact'")
    ranks = (rank, tolerance, max_rank)
    return Method(row, linear, scheme, evaluation, *ranks, shadows, linear_solver)


def _scheme(row: Formulation, scheme: Scheme | None, rank: int | None) -> Scheme:
    own = " or ".join(found.name for found in row.schemes)
    if scheme is not None and scheme not in row.schemes:
        raise bad(
            "scheme",
            scheme.name,
            f"it has no meaning for the formulation '{row.name}', which works with {own}; "
            f"'{scheme.name}' works with {_formulations_for(scheme)}",
        )
    if rank is not None:
        return scheme or row.schemes[0]
    if AUGMENTED not in row.schemes:
        raise bad(
            "formulation",
            row.name,
            f"it keeps a fixed rank, with the scheme {own}. Give a rank; a tolerance works with "
            f"{_formulations_for(AUGMENTED)}",
        )
    if scheme is not None and not scheme.adapts:
        raise bad("scheme", scheme.name, "it keeps a fixed rank. Give a rank, or use 'augmented'")
    return AUGMENTED


def _formulations_for(scheme: Scheme) -> str:
    return ", ".join(name for name, row in FORMULATIONS.items() if scheme in row.schemes)


def why_not_sampled(model: Model, row: Formulation) -> str | None:
    """With the fix, where the formulation or the model does not allow sampled evaluation."""
    if row.tiled:
        return (
            f"'{row.name}' needs every particle in full. Use the formulation do, gramian, "
            "mean-covariance or three-term"
        )
    correction = model.correction(1.0, row.full, row.outside)
    for term in model.terms:
        if why := term.why_not_sampled(correction):
            return why
    if model.noises > MOST_NOISES:
        return f"the model has {model.noises} noises; keep the {MOST_NOISES} strongest"
    return None
