"""Pick the cheapest path that the model's structure allows."""

from collections.abc import Callable

from ..base.state.ensemble import State
from ..models.model import Model
from .request import Request, Sampling
from .sampled.factors import sampled_factors
from .step import Step
from .sweep import Sweep
from .thin.sweep import Factor, solved, thin_sweep
from .tiled.sweep import tiled_sweep

_THIN = 128  # factors beside the basis, and four for each of its rows, cost less than tiles


def sweep(
    step: Step,
    state: State,
    request: Request,
    sampling: Sampling,
    for_tiles: Callable[[], State] | None = None,
) -> Sweep:
    """Advance the particles and assemble the expectations of one step. Collective.

    `for_tiles` gives the same particles in other factors, for the tiled path to start from.
    """
    with step.team.clock("evaluation"):
        factors = thin_factors(step, state, request, sampling)
        count_path(step, sampling, factors is not None)
        if factors is None:
            return tiled_sweep(step, for_tiles() if for_tiles else state, request)
        return thin_sweep(step, state, request, factors, fitted=bool(step.nonlinear))


def thin_factors(
    step: Step, state: State, request: Request, sampling: Sampling
) -> list[Factor] | None:
    """Of the step's terms, if they can be had without the tiled path. Collective."""
    blocks = step.blocks(request.stage, state)
    factors: list[Factor] | None = None
    vectors = sum(block.size for block in blocks)
    thin = vectors <= _THIN + 4 * state.rank
    if not step.nonlinear:
        factors = [] if thin or not step.rule.transposes else None
    elif (
        sampling is not Sampling.OFF
        and all(term.structure for term in step.nonlinear)
        and (thin or vectors <= step.model.dimension // 8)  # more would rival X in size
    ):
        factors = sampled_factors(step, state, request, sampling is Sampling.CHOSEN)
    return None if factors is None else [*(solved(step, state, b) for b in blocks), *factors]


def count_path(step: Step, sampling: Sampling, sampled: bool) -> None:
    """Local."""
    if step.nonlinear and sampling is not Sampling.OFF:
        step.events["sampled" if sampled else "exact"] += 1


def can_stay_thin(model: Model) -> bool:
    """Whether `sweep` can do without the tiled path, which is the one that needs L⁻ᵀ."""
    return not model.nonlinear and model.noises <= _THIN
