"""The records that describe a numerical method: its formulation, scheme and other settings.

`formulations.py` lists the formulations, and `resolving.py` checks their combination.

The SDE is dX = a dt + b dW in d unknowns, and the ensemble is X = UᵀY. Ỹ is Y after the step's
increment. E[·] is the mean over the particles, C = E[Y Yᵀ] the Gramian, and Q = I − UᵀU. Db_q[v] is
the derivative along v of column q of b.

The k rows of U (k×d) are the basis, and Y (k×M) has a column of coordinates for each particle.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..models.model import Model

DEFAULT_MAX_RANK = 512  # keeps U from growing to d×d if the solution is not of low rank
DEFAULT_SHADOWS = 16  # particles that are also integrated in full order, to measure the error
# The `evaluation` of the pilot run of `estimate`: as "sampled", but with small fits and no test
UNTESTED = "untested"


@dataclass(frozen=True)
class Scheme:
    """A discretisation in time of the equations for U and Y."""

    name: str
    advanced: bool  # the U equation uses Ỹ and its Gramian, in place of Y and C
    samples_noise: bool  # E[Ỹ (b ΔW)ᵀ] stands in for U E[b bᵀ] dt
    adapts: bool = False  # the basis grows first, and is truncated after
    inverts: bool = False  # C is inverted, so it must be regular; empty directions are not dropped
    as_full_order: bool = True  # at full rank, a step equals the full-order step


FORWARD = Scheme("forward", advanced=False, samples_noise=False, inverts=True)
STAGGERED = Scheme("staggered", advanced=True, samples_noise=False)
SPLITTING = Scheme("splitting", advanced=True, samples_noise=True)
AUGMENTED = Scheme("augmented", advanced=True, samples_noise=True, adapts=True)
HEUN = Scheme("heun", advanced=False, samples_noise=True, as_full_order=False)

SCHEMES = {scheme.name: scheme for scheme in (STAGGERED, FORWARD, SPLITTING, AUGMENTED, HEUN)}
# The error message for a scheme that inverts the Gramian E[Y Yᵀ] and finds it singular
SINGULAR = (
    "it needs a regular Gramian, and this one has rank {found} of {rank}. Use 'staggered', which "
    "takes a pseudo-inverse, or a rank that the ensemble fills"
)


@dataclass(frozen=True)
class Formulation:
    """The equations for U and Y. Unless `step` implements others, they are

    dY = U â dt + U b dW,    C dU = (E[Y âᵀ] + θ U E[b bᵀ]) Q dt.
    """

    name: str
    step: Callable[..., Any]  # takes a `Step`, the ensemble and a `Plan`, and returns `Stepped`
    schemes: tuple[Scheme, ...]  # empty in full order; the first is the default for a fixed rank
    theta: float = 1.0
    centred: bool = False  # the U equation uses Y and â minus their means
    offset: bool = False  # X = offset + UᵀY with E[Y] = 0
    full: float = 0.0  # â = a + full · Σ Db_q[b_q] + outside · Σ Db_q[Q b_q]
    outside: float = 0.0  # the weight of the correction for the noise orthogonal to the basis
    tiled: bool = False  # the step must form all d entries of every particle, for any model
    warning: str = ""  # shown to a user who chooses this formulation

    @property
    def full_order(self) -> bool:
        return not self.schemes


@dataclass(frozen=True)
class Method:
    """The settings of the `[method]` table of a case, checked and with the defaults filled in."""

    formulation: Formulation
    linear: str  # the name of the time-stepping rule for the linear part
    scheme: Scheme | None = None  # None in full order, where the next four fields are unused too
    evaluation: str = "exact"  # or "sampled" (nonlinear terms are fitted to a sample), or "auto"
    rank: int | None = None  # a fixed rank; if None, `tolerance` and `max_rank` are set
    tolerance: float | None = None
    max_rank: int | None = None
    shadows: int = 0
    linear_solver: str = "auto"
    order: int = 1  # the weak order in time
    damps: bool = False  # damp trapezoidal steps in which stiff modes would oscillate

    def as_case(self) -> dict[str, Any]:
        """Return the settings as a dictionary, with the formulation and scheme given by name."""
        names = {"formulation": self.formulation.name, "scheme": self.scheme and self.scheme.name}
        return vars(self) | names

    @property
    def full_order(self) -> bool:
        return self.formulation.full_order

    @property
    def inverts(self) -> bool:
        return self.scheme is not None and self.scheme.inverts

    @property
    def has_mean_row(self) -> bool:
        """Whether the mean is kept exact by a row of U; see `mean_row.py`."""
        return self.tolerance is not None and not self.formulation.offset

    @property
    def rank_limit(self) -> int:
        return self.rank or self.max_rank or 0

    def projects_drift(self, model: Model) -> bool:
        """Return whether the model has a drift beyond the linear part that is applied exactly.

        Such a drift is projected on the basis, so a step may lose some of it.
        """
        explicit = self.linear == "explicit" and model.linear.A is not None
        corrected = model.calculus == "stratonovich" and model.multiplicative
        return bool(model.drifts) or explicit or corrected
