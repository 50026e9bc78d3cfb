"""Pick the cheapest sweep that the model's structure allows."""

from .affine import affine_blocks
from .sampled import sampled_factors
from .step import State, Step
from .sweep import Request, Sweep
from .thin import Factor, solved, thin_sweep
from .tiled import tiled_sweep


def is_thin(vectors: int, rank: int) -> bool:
    """Whether so many factors beside the basis cost less than a pass over tiles."""
    return vectors <= 128 + 4 * rank


def sweep(step: Step, state: State, request: Request) -> Sweep:
    """Advance the particles and assemble the expectations of one step. Collective."""
    with step.team.clock("evaluation"):
        blocks = affine_blocks(step, state, request.correction(step, state))
        factors: list[Factor] | None = None
        vectors = sum(block.size for block in blocks)
        thin = is_thin(vectors, state.rank)
        if not step.sde._nonlinear:
            factors = [] if thin else None
        elif request.sampled:
            if thin or vectors <= step.sde.dimension // 8:  # more would rival X in size
                factors = sampled_factors(step, state, request)
            step.events["exact" if factors is None else "sampled"] += 1
        if factors is None:
            return tiled_sweep(step, state, request)
        affine = [solved(step, state, block) for block in blocks]
        return thin_sweep(step, state, request, affine + factors)
