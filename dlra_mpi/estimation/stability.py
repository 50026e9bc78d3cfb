"""Tell from a few paths whether the time step is unstable. No MPI message is sent.

An explicit step that is too long for a decaying mode makes that mode change its sign and grow in
every step. The state may stay finite to the end, and would then give a precise and absurd answer.
"""

import numpy as np

from ..base.arrays import Array

_OPPOSED = -0.5  # two moves are opposed if the cosine of their angle is below this
_LEAST_GROWTH = 1.02  # of a move over the one before
_UNSTABLE_GROWTH, _UNSTABLE_STEPS = 20.0, 4  # over a series of opposed, growing moves


class StabilityWatch:
    def __init__(self) -> None:
        self._state: Array | None = None
        self._move: Array | None = None
        self._ratios: list[float] = []  # the growth of each move in the latest unbroken series

    @property
    def _is_unstable(self) -> bool:
        growth = np.log(self._ratios).sum()
        return len(self._ratios) >= _UNSTABLE_STEPS and growth >= np.log(_UNSTABLE_GROWTH)

    def see(self, rows: Array) -> None:
        """Take in the particles at the start, or after a step."""
        move = None if self._state is None else rows - self._state
        if move is not None and self._move is not None:
            new, old = float(np.linalg.norm(move)), float(np.linalg.norm(self._move))
            if new > _LEAST_GROWTH * old > 0 and np.vdot(move, self._move) < _OPPOSED * new * old:
                self._ratios.append(new / old)
            elif not self._is_unstable:
                self._ratios = []
        self._state, self._move = rows.copy(), move

    def warning(self, order: int) -> str:
        """Return a warning if the step is unstable, and otherwise ""."""
        if not self._is_unstable:
            return ""
        return (
            "the step looks unstable: the state swings back and forth, "
            f"{np.median(self._ratios):.2g} times more with each step. Shorten the step, or put "
            "stiff linear terms in `linear`"
            + "; order = 1 is stable up to twice the step"
            * (order > 1)
        )
