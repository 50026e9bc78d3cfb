"""Pick the cheapest path that the model's structure allows."""

from ..base.state.ensemble import State
from ..models.model import Model
from .request import Request, Sampling
from .sampled.factors import sampled_factors
from .step import Step
from .sweep import Sweep
from .thin.sweep import Factor, solved, thin_sweep
from .tiled.sweep import tiled_sweep

_THIN = 128  # factors beside the basis, and four for each of its rows, cost less than tiles


def sweep(step: Step, state: State, request: Request, sampling: Sampling) -> Sweep:
    """Advance the particles and assemble the expectations of one step. Collective."""
    with step.team.clock("evaluation"):
        blocks = step.blocks(request.stage, state)
        factors: list[Factor] | None = None
        vectors = sum(block.size for block in blocks)
        thin = vectors <= _THIN + 4 * state.rank
        if not step.model.nonlinear:
            factors = [] if thin or not step.rule.transposes else None
        elif sampling is not Sampling.OFF:
            if thin or vectors <= step.model.dimension // 8:  # more would rival X in size
                factors = sampled_factors(step, state, request, sampling is Sampling.CHOSEN)
            step.events["exact" if factors is None else "sampled"] += 1
        if factors is None:
            return tiled_sweep(step, state, request)
        factors = [*(solved(step, state, block) for block in blocks), *factors]
        return thin_sweep(step, state, request, factors, fitted=sampling is not Sampling.OFF)


def can_stay_thin(model: Model) -> bool:
    """Whether `sweep` can do without the tiled path, which is the one that needs L⁻ᵀ."""
    return not model.nonlinear and model.noises <= _THIN
