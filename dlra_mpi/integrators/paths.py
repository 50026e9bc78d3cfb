"""Choose the *path*, the way in which a step evaluates its increment Δ = L⁻¹ (f dt + b ΔW).

The ensemble is X = UᵀY, with d unknowns, M particles and rank k. L comes from the time-stepping
rule for the linear part. A *term* is one summand of f dt + b dW, and *thin factors* are F and Z
with few rows in Δ = Fᵀ Z. The three paths are:

    thin      all terms are affine in X, so Δ is a product of thin factors, and X is never formed
    sampled   thin factors are fitted to the nonlinear terms, from a few particles and points
    tiled     every particle is formed and evaluated in full, in blocks that fit the cache

A linear noise with many matrices would need too many rows in F. Beside a nonlinear term it is
fitted like one. Any other increment with too many rows takes the tiled path, if it can.

The thin and sampled paths cost O((d + M) k²), and the tiled path O(d k M). The choice depends on
sizes and on counts that are part of the run's state, never on timings, so a run is reproducible.

A function marked local sends no MPI message; a collective one must be called by all processes.

The k rows of U (k×d) are the basis, and Y (k×M) has a column of coordinates for each particle.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

from ..base import costs
from ..base.arrays import length
from ..base.errors import RunError
from ..base.state.ensemble import State
from ..evaluation.request import Request
from ..evaluation.sampled.factors import sampled_factors, untested_factors
from ..evaluation.sampled.recorded import with_recorded
from ..evaluation.sampled.sizing import Sizing
from ..evaluation.step import Step
from ..evaluation.sweep import Factor, Sweep
from ..evaluation.thin.sweep import solved, thin_sweep
from ..evaluation.tiled.projection import projected_factor
from ..evaluation.tiled.sweep import tiled_sweep
from ..models.model import Model
from ..models.terms.protocol import Block
from .mean_row import mean_as_offset
from .method import UNTESTED, Formulation, Method

# The most Brownian motions on the sampled path. Each adds a particle to the sample, or a factor.
_MAX_SAMPLED_NOISES = 512
# A failed fit wastes about the time of a step, since the tiled path must then be taken as well.
# So sampling is suspended while failed steps outnumber successful steps by more than this.
_MAX_EXCESS_FAILURES = 2
_SAMPLING_RETRY_STEPS = 16  # while sampling is suspended, one step in this many tries it again


def why_not_sampled(model: Model, formulation: Formulation, order: int) -> str | None:
    """Return why the sampled path cannot be used and what to change, or None if it can. Local."""
    if formulation.tiled:
        return (
            f"'{formulation.name}' needs every particle in full. Use the formulation do, gramian, "
            "mean-covariance or three-term"
        )
    correction = model.correction(1.0, formulation.full, formulation.outside)
    for term in model.at_order(order).terms:
        if why := term.why_not_sampled(correction):
            return why
    if model.noises > _MAX_SAMPLED_NOISES:
        return f"the model has {model.noises} noises; keep the {_MAX_SAMPLED_NOISES} strongest"
    return None


def can_sample(model: Model, method: Method) -> bool:
    """Return whether the model has nonlinear terms and the sampled path supports it. Local."""
    if not model.nonlinear:
        # At order 2 a linear noise with many matrices has no exact factors, and needs a fit too.
        noises = model.at_order(method.order).nonlinear
        if not noises or not all(b.for_fitting(model.linear).structure for b in noises):
            return False
    return not why_not_sampled(model, method.formulation, method.order)


def can_stay_thin(model: Model) -> bool:
    """Return whether a run can avoid the tiled path, which alone needs transposed solves. Local."""
    return not model.nonlinear and model.noises <= costs.THIN_FACTORS


@dataclass(frozen=True)
class FitSizes:
    """The sizes of a model's nonlinear terms, from which the time of a step is predicted."""

    dimension: int
    # For each term: its points, the nanoseconds of its operators, and its Brownian motions
    terms: list[tuple[int, float, int]]
    recording: float  # the nanoseconds that a step spends on the recordings of plain drifts

    @classmethod
    def of(cls, model: Model, t: float, order: int) -> "FitSizes | None":
        """Return the sizes at the time t, or None if a drift's terms cannot be found. Local."""
        recorded, terms = model.for_fitting(t, order), []
        for term in recorded.nonlinear:
            if (f := term.structure) is not None:
                terms.append((f.points, sum(L.cost for L in f.operators), length(term.noises)))
        operations = sum(drift.recorder.repeated_operations(t) for drift in model.plain)
        recording = operations * (costs.RECORDING + costs.RECORDING_ENTRY * model.dimension)
        recording += costs.COMPARISON * len(model.plain)
        return None if recorded.plain else cls(model.dimension, terms, recording)

    def sampling_pays(self, particles: int, rank: int) -> bool:
        """Return whether the sampled path is predicted to be faster than the tiled path. Local.

        The cost model, from `base/costs.py`, counts only the work in which the two paths differ.
        """
        d, terms = self.dimension, self.terms
        # The number of particles in the sample to which a term is fitted, averaged over the terms
        size = 2 * rank + 4 + sum(noises for _, _, noises in terms) / max(1, len(terms))
        sampled = self.recording
        tiled = d * particles * (costs.ENTRY + costs.ENTRY_PER_RANK * rank)
        tiled += costs.PROBE_POINT * d * rank**2
        for n, operators, _ in terms:
            squared = costs.FIT_PAIR + costs.FIT_POINT * n + costs.FIT_PARTICLE * particles
            sampled += costs.FIT + costs.GUARD_PARTICLE * particles + size**2 * squared
            sampled += 2 * size * operators
            tiled += particles * (operators + costs.ENTRY * max(0, n - d))
        return sampled < tiled


def tries_sampling(
    step: Step, sizes: FitSizes, rank: int, particles: int, counts: Counter[str]
) -> bool:
    """Return whether `evaluation = "auto"` tries the sampled path in this step. Local.

    The model must satisfy `can_sample`. `counts` sums `Paths.counts` over the earlier steps.
    """
    mostly_fails = counts["exact"] > _MAX_EXCESS_FAILURES + counts["sampled"]
    if mostly_fails and step.index % _SAMPLING_RETRY_STEPS:
        return False
    return sizes.sampling_pays(particles, rank)


def _is_thin(blocks: list[Block], state: State) -> bool:
    most = costs.THIN_FACTORS + costs.THIN_FACTORS_PER_RANK * state.rank
    return sum(block.size for block in blocks) <= most


@dataclass
class Paths:
    """Chooses the path of each evaluation in one step. Methods are collective unless marked."""

    method: Method
    samples: bool  # the step tries the sampled path first
    # What the last fits have learnt, by the names of their pieces. Each fit renews its own.
    sizings: dict[str, Sizing] = field(default_factory=dict)
    approximate: bool = False  # some factors so far are fitted or projected, and not exact
    _tally: Counter[str] = field(default_factory=Counter)

    def sweep(self, step: Step, state: State, request: Request) -> Sweep:
        """Advance the particles by all terms, and assemble the expectations that were requested."""
        with step.team.clock("evaluation"):
            if (factors := self._thin_factors(step, state, request)) is not None:
                return thin_sweep(step, state, request, factors, self.approximate)
            # The tiled path projects Δ on the basis. That preserves a linear invariant of the model
            # only if the mean is held apart from the basis, as an offset, and not as a row of it.
            start = mean_as_offset(step, state) if self.method.has_mean_row else state
            return tiled_sweep(step, start, request)

    def factors(self, step: Step, state: State, request: Request) -> list[Factor]:
        """Return thin factors of the step's terms. The tiled path finds them by projection."""
        if (factors := self._thin_factors(step, state, request)) is not None:
            return factors
        self.approximate = True
        return [projected_factor(step, state, request)]

    def _thin_factors(self, step: Step, state: State, request: Request) -> list[Factor] | None:
        """Return the factors from the thin or sampled path, or None if the tiled path is needed."""
        for form in self._forms(step, state, request):
            if (factors := self._factors_of(form, state, request)) is not None:
                return factors
        self._tally["exact"] = 1
        return None

    def _forms(self, step: Step, state: State, request: Request) -> Iterator[Step]:
        """Yield the step with each form of its terms that may give thin factors, quickest first."""
        is_untested = self.method.evaluation == UNTESTED
        if is_untested or self.samples:
            if (recorded := with_recorded(step, state, request.stage.t)) is None:
                if is_untested:
                    raise RunError("the terms of a drift could not be found")
                return
            step, terms = recorded, [b.for_fitting(step.model.linear) for b in recorded.terms]
            # If all terms are affine, the tiled path does not form X, and is as quick as a fit.
            if terms != step.terms and (step.nonlinear or is_untested):
                blocks = step.blocks(request.stage, state)
                if not (_is_thin(blocks, state) and all(b.structure for b in step.nonlinear)):
                    yield step.only(terms)
        yield step

    def _factors_of(self, step: Step, state: State, request: Request) -> list[Factor] | None:
        """Return exact factors of the affine terms and fitted ones of the others, or None."""
        fitted: list[Factor] = []
        # The blocks are the exact thin factors of the affine terms, before L⁻¹.
        blocks = step.blocks(request.stage, state)
        vectors, is_thin = sum(block.size for block in blocks), _is_thin(blocks, state)
        if self.method.evaluation == UNTESTED:  # never the tiled path, which has no particle map
            if step.nonlinear:
                fitted = untested_factors(step, state, request, self.method.rank_limit)
                self.approximate = True
        elif step.nonlinear:
            is_small = is_thin or vectors <= costs.LARGEST_FACTOR_SHARE * step.model.dimension
            found = None
            if self.samples and is_small and all(term.structure for term in step.nonlinear):
                # Under "auto" the user did not ask for sampling. So a term that raises an error
                # when it is sampled only sends the step to the tiled path.
                forgiving = self.method.evaluation == "auto"
                found = sampled_factors(step, state, request, forgiving, self.sizings)
            if found is None:
                return None
            fitted = [factor for fit in found.values() for factor in fit.factors]
            self.sizings = self.sizings | {name: fit.sizing for name, fit in found.items()}
            self._tally["grew"] += any(fit.repeated for fit in found.values())
            self.approximate = True
        elif not is_thin and step.rule.transposes:
            return None
        return [*(solved(step, state, block) for block in blocks), *fitted]

    def counts(self, step: Step) -> dict[str, int]:
        """Return what the step adds to the run's counts, by their names in the summary. Local.

        "sampled" counts the steps in which sampling succeeded, and "exact" those in which it gave
        way to the tiled path. "grew" counts the evaluations in which a fit had to be repeated with
        a larger sample, because it failed its test.
        """
        if not (self.samples and step.nonlinear):
            return {}
        return self._tally if self._tally["exact"] else {**self._tally, "sampled": 1}

    def forget(self) -> None:
        """Discard the record of the evaluations so far, which only served a predictor. Local."""
        self.approximate, self._tally = False, Counter()
