"""The table of the formulations, that is, the equations that a user can choose.

The ensemble is the d×M matrix X = UᵀY. The k rows of U are an orthonormal basis, and Y has a column
of coordinates for each particle. With C = E[Y Yᵀ] and Q = I − UᵀU, five formulations share

    dY = U â dt + U b dW,    C dU = (E[Y âᵀ] + θ U E[b bᵀ]) Q dt,

for the noise b and the drift â = a + full · Σ Db_q[b_q] + outside · Σ Db_q[Q b_q], where a is the
Itô drift, and `theta` is θ. With `centred`, the equation for U uses Y and â minus their means. With
`offset`, the mean of X is kept apart from UᵀY. `tiled` marks a step that forms every particle.
Each row also lists the schemes (discretisations in time) that it supports.
"""

from ..base.state.ensemble import FullState
from ..evaluation.step import Step
from . import printed
from .family import family_step
from .full_order import full_step
from .heun import heun_step
from .method import AUGMENTED, FORWARD, HEUN, SPLITTING, STAGGERED, Formulation
from .plan import Plan, Stepped

_FIXED_RANK = (STAGGERED, FORWARD)
_ALL = (*_FIXED_RANK, SPLITTING, AUGMENTED)


def _full_order_step(step: Step, state: FullState, plan: Plan) -> Stepped:
    return Stepped(*full_step(step, state, plan.memory))


_FORMULATION_TABLE = (
    Formulation("do", family_step, _FIXED_RANK, theta=0.0),
    Formulation("gramian", family_step, _ALL),
    Formulation("mean-covariance", family_step, _FIXED_RANK, centred=True),
    Formulation("three-term", family_step, _ALL, centred=True, offset=True),
    Formulation("stratonovich", family_step, _FIXED_RANK, theta=0.5, outside=-0.5),
    Formulation("stratonovich-particles", heun_step, (HEUN,), full=-0.5, tiled=True),
    Formulation(
        "stratonovich-printed",
        printed.printed_step,
        _FIXED_RANK,
        theta=0.5,
        full=-0.5,
        tiled=True,
        warning=printed.WARNING,
    ),
    Formulation("full-order", _full_order_step, ()),
)
FORMULATIONS = {row.name: row for row in _FORMULATION_TABLE}
