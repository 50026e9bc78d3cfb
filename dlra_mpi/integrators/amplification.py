"""How much the linear part magnifies a direction, so that truncation can weigh what it drops.

In a wave equation an error in the displacement is one in the velocity a few steps later, larger by
the wave's frequency. The *gain* of a unit vector v is the mean of ‖Sⁿ v‖² over n = 1, 2, 4, ….
It is estimated as ‖W v‖², from a few random rows W that are made once, so a step needs no solve.
"""

import numpy as np
import scipy.sparse as sp

from ..base.arrays import Array, length
from ..base.errors import InputError, RunError
from ..base.keyed import Purpose, generator
from ..base.round_off import SAFE_ROUND_OFF
from ..evaluation.step import Step
from ..models.linear.part import LinearPart
from ..models.operators import MatrixOperator

_ROWS = 8  # of W; a gain is then estimated to about a half
# Steps that are looked ahead, at least and at most. The feedback can follow a slower growth.
_SHORTEST, _LONGEST = 8, 64
_LEAST_GAIN = 10.0  # of any one unknown; the scatter of the estimate alone stays below that


def gain_sketch(step: Step, steps: float) -> Array | None:
    """The slab of W for a run of so many steps, or None if nothing is magnified. Collective."""
    team, rule, d = step.team, step.rule, step.model.dimension
    if not (rule.propagates and rule.transposes) or team.decide(_cannot_magnify, step.model.linear):
        return None
    horizons = round(min(max(steps, _SHORTEST), _LONGEST)).bit_length()
    mine = team.share(_ROWS)

    def rows() -> Array | None:
        """Σ (Sᵀ)ⁿ gₙ for random gₙ, by Horner's rule."""
        W = np.zeros((length(mine), d))
        try:
            for power in reversed(range(horizons if len(W) else 0)):
                for row, place in zip(W, range(mine.start, mine.stop), strict=True):
                    row += generator(0, Purpose.GAINS, power, place).standard_normal(d)
                for _ in range(max(1, 2**power // 2)):
                    W = rule.propagate_transposed(W)
        except (InputError, RunError):  # an iteration may fail on the transpose alone
            return None
        return W / (horizons * _ROWS) ** 0.5 if np.vdot(W, W) < 1e200 else None

    with team.clock("solves"):
        W = team.each(rows)
    if any(team.collect(W is None)) or W is None:
        return None
    W = team.to_slab(W, _ROWS)
    largest = np.einsum("ij,ij->j", W, W).max(initial=0.0)
    return W if max(team.collect(largest)) > _LEAST_GAIN else None


def _cannot_magnify(linear: LinearPart) -> bool:
    """Whether A + Aᵀ is negative by Gershgorin's discs, or the modes are orthogonal. Local."""
    A, E = linear.A, linear.E
    assert A is not None
    if E is None and A.matrix is not None:
        both = sp.csr_array(A.matrix + A.matrix.T)
        sizes, diagonal = abs(both).sum(axis=1), both.diagonal()
        if (sizes - abs(diagonal) + diagonal <= SAFE_ROUND_OFF * sizes).all():
            return True
    operators = [A] if E is None else [A, MatrixOperator(E)]
    symmetric = all(operator.transposed() is operator for operator in operators)
    return symmetric and (E is None or bool((E.diagonal() > 0).all()))


def loss_weights(variances: Array, readings: Array) -> Array:
    """What the loss of each of some uncorrelated directions counts for. Local.

    `readings` has W v for each direction v, as a row. Only a gain above that of the whole ensemble
    counts, since errors are relative to its spread.
    """
    gains = np.einsum("ij,ij->i", readings, readings)
    return np.maximum(1.0, gains / max(1.0, gains @ variances / (variances.sum() or 1.0)))
