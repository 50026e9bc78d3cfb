"""Estimate how much the linear part amplifies a direction, so that truncation can weigh its loss.

In a wave equation, for example, an error in the displacement becomes an error in the velocity a few
steps later, larger by the wave's frequency. Let S be the d×d matrix by which the linear part
E dX = A X dt, with the mass matrix E, advances the state in one step. The *gain* of a unit vector v
is the mean of ‖Sⁿ v‖² over n = 1, 2, 4, …. It is estimated as ‖W v‖², where the *sketch* W has a
few random rows. W is computed once for each step length, so the estimate needs no linear solve
during a step.

A function marked local sends no MPI message; a collective one must be called by all processes.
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

_GAIN_SKETCH_ROWS = 8  # rows of W; the relative error of an estimated gain is then about 50%
# The largest power n is about the run's number of steps, kept within these bounds. Growth that
# takes longer is slow enough for the feedback from the measured error to correct the budget.
_MIN_GAIN_STEPS = 8
_MAX_GAIN_STEPS = 64
# W is used only if some coordinate direction has a larger estimated gain than this. The random
# scatter of the estimate alone stays below it.
_MIN_NOTABLE_GAIN = 10.0


def gain_sketch(step: Step, steps: float) -> Array | None:
    """Return this process's columns of W, for a run of `steps` steps. Collective.

    Return None if S amplifies nothing notably, or if W cannot be computed.
    """
    team, rule, d = step.team, step.rule, step.model.dimension
    if not (rule.propagates and rule.transposes) or team.decide(_cannot_magnify, step.model.linear):
        return None
    horizons = round(min(max(steps, _MIN_GAIN_STEPS), _MAX_GAIN_STEPS)).bit_length()
    mine = team.share(_GAIN_SKETCH_ROWS)

    def rows() -> Array | None:
        """Return this process's rows of W, or None if that fails.

        A row is a multiple of Σ (Sᵀ)ⁿ gₙ over n = 1, 2, 4, …, with Gaussian vectors gₙ. The sum is
        evaluated by Horner's rule.
        """
        W = np.zeros((length(mine), d))
        try:
            for power in reversed(range(horizons if len(W) else 0)):
                for row, place in zip(W, range(mine.start, mine.stop), strict=True):
                    row += generator(0, Purpose.GAINS, power, place).standard_normal(d)
                for _ in range(max(1, 2**power // 2)):
                    W = rule.propagate_transposed(W)
        except (InputError, RunError):  # an iterative solver may fail only for the transpose
            return None
        # Give up if the powers of S have overflowed, or nearly so.
        return W / (horizons * _GAIN_SKETCH_ROWS) ** 0.5 if np.vdot(W, W) < 1e200 else None

    with team.clock("solves"):
        W = team.each(rows)
    if any(team.collect(W is None)) or W is None:
        return None
    W = team.to_slab(W, _GAIN_SKETCH_ROWS)
    largest = np.einsum("ij,ij->j", W, W).max(initial=0.0)
    return W if max(team.collect(largest)) > _MIN_NOTABLE_GAIN else None


def _cannot_magnify(linear: LinearPart) -> bool:
    """Return whether a cheap test shows that no sketch is needed. Local.

    That is so if E is the identity and Gershgorin's discs show A + Aᵀ to be negative semidefinite.
    It is also so if A and E are symmetric and E has a positive diagonal, as the eigenmodes are then
    taken to be orthogonal.
    """
    A, E = linear.A, linear.E
    assert A is not None
    if E is None and A.matrix is not None:
        both = sp.csr_array(A.matrix + A.matrix.T)
        # A disc may reach above 0 by round-off, as it does for a row that sums to 0.
        sizes, diagonal = abs(both).sum(axis=1), both.diagonal()
        if (sizes - abs(diagonal) + diagonal <= SAFE_ROUND_OFF * sizes).all():
            return True
    operators = [A] if E is None else [A, MatrixOperator(E)]
    symmetric = all(operator.transposed() is operator for operator in operators)
    return symmetric and (E is None or bool((E.diagonal() > 0).all()))


def loss_weights(variances: Array, sketched: Array) -> Array:
    """Return the factor, at least 1, by which the loss of each direction is weighted. Local.

    The directions v are uncorrelated and have the given `variances`; `sketched` has a row W v for
    each. Errors are relative to the ensemble's standard deviation, which is amplified too. So each
    gain is divided by the ensemble's mean gain, if that exceeds 1.
    """
    gains = np.einsum("ij,ij->i", sketched, sketched)
    return np.maximum(1.0, gains / max(1.0, gains @ variances / (variances.sum() or 1.0)))
