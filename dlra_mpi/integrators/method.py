"""What a method is made of. `formulations.py` lists the choices, and `resolving.py` checks them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..models.model import Model

DEFAULT_MAX_RANK = 512  # so that a solution of no low rank cannot grow into a d×d array
DEFAULT_SHADOWS = 16


@dataclass(frozen=True)
class Scheme:
    name: str
    advanced: bool  # the U equation uses Ỹ and its Gramian
    samples_noise: bool  # E[Ỹ (b ΔW)ᵀ] stands in for U E[b bᵀ] dt
    adapts: bool = False  # the basis grows first, and is truncated after
    inverts: bool = False  # it needs a regular Gramian, and so keeps empty directions
    as_full_order: bool = True  # at full rank it takes the steps of full order


@dataclass(frozen=True)
class Formulation:
    """dY = U â dt + U b dW,  C dU = (E[Y âᵀ] + θ U E[b bᵀ]) Q dt,  or what `step` makes of it."""

    name: str
    step: Callable[..., Any]  # takes a `Step`, the ensemble and a `Plan`, and returns `Stepped`
    schemes: tuple[Scheme, ...]  # the first is the default for a fixed rank; none in full order
    theta: float = 1.0
    centred: bool = False  # the U equation uses Y and â minus their means
    offset: bool = False  # X = offset + UᵀY with E[Y] = 0
    full: float = 0.0  # â = a + full · Σ Db_q[b_q] + outside · Σ Db_q[Q b_q]
    outside: float = 0.0
    tiled: bool = False  # its step needs every particle in full, whatever the model
    warning: str = ""

    @property
    def full_order(self) -> bool:
        return not self.schemes


@dataclass(frozen=True)
class Method:
    formulation: Formulation
    linear: str
    scheme: Scheme | None = None  # None for full order, like the next four
    evaluation: str = "exact"
    rank: int | None = None  # fixed; else `tolerance` and `max_rank` are set
    tolerance: float | None = None
    max_rank: int | None = None
    shadows: int = 0
    linear_solver: str = "auto"
    order: int = 1
    damps: bool = False  # the trapezoidal rule takes damped steps where stiff modes would ring

    def as_case(self) -> dict[str, Any]:
        """The keys of `[method]`."""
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
        """Whether there is a drift that the linear rule does not carry exactly."""
        explicit = self.linear == "explicit" and model.linear.A is not None
        corrected = model.calculus == "stratonovich" and model.multiplicative
        return bool(model.drifts) or explicit or corrected
