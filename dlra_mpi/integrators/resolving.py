"""Check the settings of `[method]` against each other and the model, and fill in the defaults.

A formulation is a set of equations for the low-rank ensemble. The variable `row` holds one, as a
row of the table `FORMULATIONS`. A scheme discretises those equations in time. Nothing here
communicates between MPI processes.
"""

from typing import Any

from ..base import checks
from ..base.errors import InputError, bad, choice
from ..evaluation.budget import DEFAULT_TOLERANCE
from ..models.linear.part import SOLVERS
from ..models.linear.rules import RULES
from ..models.model import Model
from ..models.terms.second_order import why_first_order
from .formulations import FORMULATIONS
from .method import (
    AUGMENTED,
    DEFAULT_MAX_RANK,
    DEFAULT_SHADOWS,
    SCHEMES,
    Formulation,
    Method,
    Scheme,
)
from .paths import why_not_sampled
from .steppers import STEPPERS


def resolve_method(
    model: Model,
    particles: int,
    *,
    formulation: Any = "gramian",
    scheme: Any = None,
    linear: Any = "auto",
    linear_solver: Any = "auto",
    evaluation: Any = "auto",
    rank: Any = None,
    tolerance: Any = None,
    max_rank: Any = None,
    shadows: Any = DEFAULT_SHADOWS,
    order: Any = 1,
) -> Method:
    """Return the `Method` for the user's settings, or raise an error that names the bad setting."""
    row = FORMULATIONS[choice("formulation", formulation, FORMULATIONS)]
    damps = choice("linear", linear, ("auto", *RULES)) == "auto"
    linear = "trapezoidal" if damps else linear
    linear_solver = choice("linear_solver", linear_solver, SOLVERS)
    evaluation = choice("evaluation", evaluation, ("auto", "exact", "sampled"))
    shadows = min(checks.integer("shadows", shadows, least=0), particles)
    if scheme is not None:
        scheme = SCHEMES[choice("scheme", scheme, SCHEMES)]
    rank = None if rank is None else checks.integer("rank", rank)
    max_rank = None if max_rank is None else checks.integer("max_rank", max_rank)
    if tolerance is not None and checks.positive("tolerance", tolerance) >= 1:
        raise bad("tolerance", tolerance, "it is a relative error; give a number below 1")
    order = _order(model, linear, order)
    if row.full_order:
        # Low-rank settings that are valid by themselves are ignored, so that changing only
        # `formulation` turns a case into its full-order reference.
        return Method(
            row, linear, shadows=shadows, linear_solver=linear_solver, order=order, damps=damps
        )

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
    scheme = _scheme(row, scheme, rank) if order == 1 else _multistep_scheme(row, scheme, order)
    if evaluation == "sampled" and (why := why_not_sampled(model, row, order)):
        raise bad("evaluation", "sampled", f"{why}; or use evaluation = 'exact'")
    ranks = (rank, tolerance, max_rank)
    return Method(row, linear, scheme, evaluation, *ranks, shadows, linear_solver, order, damps)


def highest_order(model: Model, linear: Any) -> int:
    """Return the highest weak order that the noise and the rule for the linear part allow."""
    try:
        return _order(model, str(linear), max(STEPPERS))
    except InputError:
        return 1


def _order(model: Model, linear: str, order: Any) -> int:
    """Return the weak order in time, after checking that the linear rule and the noise allow it."""
    if (order := checks.integer("order", order)) not in STEPPERS:
        raise bad("order", order, f"give {' or '.join(map(str, STEPPERS))}, the weak order in time")
    if order > 1 and linear == "implicit-euler" and model.linear.A is not None:
        fix = "Use 'auto' or 'trapezoidal', or order = 1"
        raise bad("order", order, f"linear = '{linear}' is of order 1. {fix}")
    if order > 1 and (why := why_first_order(model.noise_terms, model.linear)):
        raise bad("order", order, f"{why}, or use order = 1")
    return int(order)


def _multistep_scheme(row: Formulation, scheme: Scheme | None, order: int) -> Scheme:
    """Return the scheme for an order above 1, or raise an error if the settings rule it out.

    It must be `augmented`, which adds the directions of the particles' increments f dt + b ΔW to
    the basis before it projects them. The other schemes update the basis by a step of order 1.
    """
    if AUGMENTED not in row.schemes:
        why = f"the formulation '{row.name}' turns its basis at order 1"
        fix = f"Use {_formulations_for(AUGMENTED)} or full-order, or order = 1"
        raise bad("order", order, f"{why}. {fix}")
    if scheme not in (None, AUGMENTED):
        why = f"the scheme '{scheme.name}' turns its basis at order 1"
        raise bad("order", order, f"{why}. Use 'augmented', which also takes a rank, or order = 1")
    return AUGMENTED


def _scheme(row: Formulation, scheme: Scheme | None, rank: int | None) -> Scheme:
    """Return the scheme at order 1, checked or by default. `rank` is None for an adaptive rank."""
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
    """List the names of the formulations that support the scheme, for an error message."""
    return ", ".join(name for name, row in FORMULATIONS.items() if scheme in row.schemes)
