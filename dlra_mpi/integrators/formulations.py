"""The low-rank dynamics. Five are one family, and differ only in this table:

dY = U â dt + U b dW,        C dU = (E[Y âᵀ] + θ U E[b bᵀ]) Q dt
"""

from dataclasses import dataclass

_FIXED_RANK = ("staggered", "forward")
_ALL = (*_FIXED_RANK, "splitting", "augmented")


@dataclass(frozen=True)
class Formulation:
    schemes: tuple[str, ...]  # the first is the default for a fixed rank
    theta: float = 1.0
    centred: bool = False  # the U equation uses Y and â minus their means
    offset: bool = False  # X = offset + UᵀY with E[Y] = 0
    whole: float = 0.0  # â = a + whole · Σ Db_q[b_q] + normal · Σ Db_q[Q b_q]
    normal: float = 0.0
    samples: bool = True  # whether evaluation = "sampled" is possible


FORMULATIONS = {
    "do": Formulation(_FIXED_RANK, theta=0.0),
    "gramian": Formulation(_ALL),
    "mean-covariance": Formulation(_FIXED_RANK, centred=True),
    "three-term": Formulation(_ALL, centred=True, offset=True),
    "stratonovich": Formulation(_FIXED_RANK, theta=0.5, normal=-0.5),
    # These have a step of their own.
    "stratonovich-particles": Formulation(("heun",), whole=-0.5, samples=False),
    "stratonovich-printed": Formulation(_FIXED_RANK, theta=0.5, whole=-0.5, samples=False),
    "full-order": Formulation(()),
}
SCHEMES = (*_ALL, "heun")
