"""Choose the path by which a step evaluates its increment Δ = L⁻¹ (f dt + b ΔW).

    thin      all terms are affine in X, so Δ is a product of thin factors, and X is never formed
    sampled   thin factors are fitted to the nonlinear terms, from a few particles and points
    tiled     every particle is formed and evaluated in full, a cache-sized tile at a time

The thin and sampled paths cost O((d + M) k²), and the tiled one O(d k M). The choice rests on
sizes and on counts that are part of the run's state, never on a clock, so a run can be repeated.
"""

from collections import Counter
from dataclasses import dataclass, field

from ..base import costs
from ..base.arrays import length
from ..base.state.ensemble import State
from ..evaluation.request import Request
from ..evaluation.sampled.factors import sampled_factors
from ..evaluation.step import Step
from ..evaluation.sweep import Factor, Sweep
from ..evaluation.thin.sweep import solved, thin_sweep
from ..evaluation.tiled.projection import projected_factor
from ..evaluation.tiled.sweep import tiled_sweep
from ..models.model import Model
from .mean_row import mean_as_offset
from .method import Formulation, Method

_MOST_SAMPLED_NOISES = 512  # each needs a particle in the sample, or a factor, of its own
# A fit that fails has cost a step's time, and the step is then tiled all the same. So once failures
# outnumber successes by more than the first number, only one step in the second tries again.
_EXCESS_FAILURES, _RETRY_EVERY = 2, 16


def why_not_sampled(model: Model, formulation: Formulation, order: int) -> str | None:
    """The reason, and the fix, if the sampled path cannot take this model. Local."""
    if formulation.tiled:
        return (
            f"'{formulation.name}' needs every particle in full. Use the formulation do, gramian, "
            "mean-covariance or three-term"
        )
    correction = model.correction(1.0, formulation.full, formulation.outside)
    for term in model.at_order(order).terms:
        if why := term.why_not_sampled(correction):
            return why
    if model.noises > _MOST_SAMPLED_NOISES:
        return f"the model has {model.noises} noises; keep the {_MOST_SAMPLED_NOISES} strongest"
    return None


def can_sample(model: Model, method: Method) -> bool:
    """Whether the model has a nonlinear term, and the sampled path can take them all. Local."""
    return bool(model.nonlinear) and not why_not_sampled(model, method.formulation, method.order)


def can_stay_thin(model: Model) -> bool:
    """Whether a run can do without the tiled path, which alone needs transposed solves. Local."""
    return not model.nonlinear and model.noises <= costs.THIN_FACTORS


def sampling_pays(model: Model, particles: int, rank: int) -> bool:
    """Compare the times of the sampled and the tiled path, in the parts that differ. Local."""
    d, terms = model.dimension, model.nonlinear
    size = 2 * rank + 4 + sum(length(term.noises) for term in terms) / len(terms)  # of a sample
    sampled, tiled = 0.0, d * particles * (costs.ENTRY + costs.ENTRY_PER_RANK * rank)
    for structure in filter(None, (term.structure for term in terms)):
        n, operators = structure.points, sum(operator.cost for operator in structure.operators)
        squared = costs.FIT_PAIR + costs.FIT_POINT * n + costs.FIT_PARTICLE * particles
        sampled += costs.FIT + costs.GUARD_PARTICLE * particles + size**2 * squared
        sampled += 2 * size * operators
        tiled += particles * (operators + costs.ENTRY * max(0, n - d))
    return sampled < tiled


def tries_sampling(step: Step, rank: int, particles: int, counts: Counter[str]) -> bool:
    """The choice of `evaluation = "auto"` for a model that `can_sample`. Local."""
    mostly_fails = counts["exact"] > _EXCESS_FAILURES + counts["sampled"]
    if mostly_fails and step.index % _RETRY_EVERY:
        return False
    return sampling_pays(step.model, particles, rank)


@dataclass
class Paths:
    """The paths of one step. The methods are collective unless marked."""

    method: Method
    samples: bool  # the step tries the sampled path first
    approximate: bool = False  # some factors so far are fitted or projected, and not exact
    _tally: Counter[str] = field(default_factory=Counter)

    def sweep(self, step: Step, state: State, request: Request) -> Sweep:
        """Advance the particles by all terms, and assemble the expectations that were requested."""
        with step.team.clock("evaluation"):
            if (factors := self._thin_factors(step, state, request)) is not None:
                return thin_sweep(step, state, request, factors, self.approximate)
            # This path projects Δ on the basis, which keeps a linear invariant of the model only
            # if the mean is not a row of that basis.
            start = mean_as_offset(step, state) if self.method.has_mean_row else state
            return tiled_sweep(step, start, request)

    def factors(self, step: Step, state: State, request: Request) -> list[Factor]:
        """Thin factors of the step's terms, by any path."""
        if (factors := self._thin_factors(step, state, request)) is not None:
            return factors
        self.approximate = True
        return [projected_factor(step, state, request)]

    def _thin_factors(self, step: Step, state: State, request: Request) -> list[Factor] | None:
        """The factors from the thin or the sampled path, or None if the tiled path is needed."""
        fitted: list[Factor] = []
        blocks = step.blocks(request.stage, state)
        vectors = sum(block.size for block in blocks)
        is_thin = vectors <= costs.THIN_FACTORS + costs.THIN_FACTORS_PER_RANK * state.rank
        if step.nonlinear:
            is_small = is_thin or vectors <= costs.LARGEST_FACTOR_SHARE * step.model.dimension
            found = None
            if self.samples and is_small and all(term.structure for term in step.nonlinear):
                # Where sampling was our choice, a model that fails under it is no error.
                found = sampled_factors(step, state, request, self.method.evaluation == "auto")
            if found is None:
                self._tally["exact"] = 1
                return None
            fitted, grew = found
            self._tally["grew"] += grew
            self.approximate = True
        elif not is_thin and step.rule.transposes:
            return None
        return [*(solved(step, state, block) for block in blocks), *fitted]

    def counts(self, step: Step) -> dict[str, int]:
        """What the step adds to the run's counts, under their names in the summary. Local.

        "exact" counts the steps in which sampling failed, and "grew" the fits that were repeated.
        """
        if not (self.samples and step.nonlinear):
            return {}
        return self._tally if self._tally["exact"] else {**self._tally, "sampled": 1}

    def forget(self) -> None:
        """Leave the evaluations so far, which served only as a predictor, uncounted. Local."""
        self.approximate, self._tally = False, Counter()
