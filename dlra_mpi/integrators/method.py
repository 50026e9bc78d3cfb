"""The settings of `[method]`, checked against each other and with the defaults filled in."""

from dataclasses import dataclass
from typing import Any

from ..base import checks
from ..base.arrays import Indices
from ..base.errors import bad, choice
from ..evaluation.local_terms import require_structure
from ..models.noise import ScaledNoise
from ..models.rules import RULES
from ..models.sde import SDE
from .formulations import FORMULATIONS, SCHEMES, Formulation

DEFAULT_TOLERANCE = 1e-2
DEFAULT_MAX_RANK = 512  # so that a solution of no low rank cannot grow into a d×d array
DEFAULT_SHADOWS = 16


@dataclass(frozen=True)
class Method:
    formulation: str
    linear: str
    scheme: str | None = None  # None for full order, like the rest
    evaluation: str = "exact"
    rank: int | None = None  # fixed; else `tolerance` and `max_rank` are set
    tolerance: float | None = None
    max_rank: int | None = None
    shadows: int = 0

    @property
    def dynamics(self) -> Formulation:
        return FORMULATIONS[self.formulation]

    @property
    def full_order(self) -> bool:
        return self.formulation == "full-order"

    @property
    def rank_limit(self) -> int:
        return self.rank or self.max_rank or 0

    def share(self, sde: SDE, fraction: float) -> float:
        """The share of tolerance² that this fraction of a run may lose, if nothing amplifies it.

        Lost noise is independent from step to step, so its squares add up. A lost drift is the
        same in every step, so its amplitudes do.
        """
        return fraction ** (2 if self.projects_drift(sde) else 1)

    def projects_drift(self, sde: SDE) -> bool:
        """Whether there is a drift that the linear rule does not carry exactly."""
        explicit = self.linear == "explicit" and sde.linear is not None
        corrected = sde.calculus == "stratonovich" and sde._multiplicative
        return sde.drift is not None or explicit or corrected


@dataclass(frozen=True)
class Plan:
    """What is decided anew for every step."""

    fraction: float  # dt / T, the part of the run's tolerance that the step may use
    sampled: bool
    slack: float  # what it may lose, over the rule that holds without a measurement
    shadows: Indices  # the particles whose error has earned that slack


def resolve_method(
    sde: SDE,
    particles: int,
    *,
    formulation: Any = "gramian",
    scheme: Any = None,
    linear: Any = "trapezoidal",
    evaluation: Any = "auto",
    rank: Any = None,
    tolerance: Any = None,
    max_rank: Any = None,
    shadows: Any = DEFAULT_SHADOWS,
) -> Method:
    formulation = choice("formulation", formulation, FORMULATIONS)
    linear = choice("linear", linear, RULES)
    evaluation = choice("evaluation", evaluation, ("auto", "exact", "sampled"))
    shadows = min(checks.whole("shadows", shadows, least=0), particles)
    if scheme is not None:
        scheme = choice("scheme", scheme, SCHEMES)
    rank = None if rank is None else checks.whole("rank", rank)
    max_rank = None if max_rank is None else checks.whole("max_rank", max_rank)
    if tolerance is not None and checks.positive("tolerance", tolerance) >= 1:
        raise bad("tolerance", tolerance, "it is a relative error; give a number below 1")
    if formulation == "full-order":
        # The low-rank settings are left aside, so that one switch turns a case into its reference.
        return Method(formulation, linear, shadows=shadows)

    if rank is None:
        tolerance = float(tolerance or DEFAULT_TOLERANCE)
        max_rank = min(max_rank or DEFAULT_MAX_RANK, sde.dimension, particles)
    else:
        for setting, value in (("tolerance", tolerance), ("max_rank", max_rank)):
            if value is not None:
                raise bad(setting, value, f"it is for an adaptive rank; remove it or rank = {rank}")
        for what, most in (("dimension", sde.dimension), ("number of particles", particles)):
            if rank > most:
                raise bad("rank", rank, f"it exceeds the {what}; give at most {most}")
    scheme = _scheme(formulation, scheme, rank)
    if evaluation == "sampled":
        require_sampling(sde, formulation)
    return Method(formulation, linear, scheme, evaluation, rank, tolerance, max_rank, shadows)


def _scheme(formulation: str, scheme: str | None, rank: int | None) -> str:
    schemes = FORMULATIONS[formulation].schemes
    if scheme is not None and scheme not in schemes:
        raise bad(
            "scheme",
            scheme,
            f"it has no meaning for the formulation '{formulation}', which works with "
            f"{' or '.join(schemes)}; '{scheme}' works with {_formulations_for(scheme)}",
        )
    if rank is not None:
        return scheme or schemes[0]
    if "augmented" not in schemes:
        raise bad(
            "formulation",
            formulation,
            f"it keeps a fixed rank, with the scheme {' or '.join(schemes)}. Give a rank; a "
            f"tolerance works with {_formulations_for('augmented')}",
        )
    if scheme not in (None, "augmented"):
        raise bad("scheme", scheme, "it keeps a fixed rank. Give a rank, or use 'augmented'")
    return "augmented"


def _formulations_for(scheme: str) -> str:
    return ", ".join(name for name, found in FORMULATIONS.items() if scheme in found.schemes)


def require_sampling(sde: SDE, formulation: str) -> None:
    """Refuse sampled evaluation where the formulation or the model does not allow it."""
    dynamics = FORMULATIONS[formulation]
    if not dynamics.samples or (dynamics.normal and isinstance(sde.noise, ScaledNoise)):
        raise bad(
            "evaluation",
            "sampled",
            f"'{formulation}' needs every particle in full for this model. Use 'exact', or the "
            "formulation do, gramian, mean-covariance or three-term",
        )
    require_structure(sde)
