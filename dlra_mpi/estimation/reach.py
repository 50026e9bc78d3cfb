"""Say early if an accuracy will take long, and give it up if it is out of reach.

These are the only decisions that depend on the speed of the machine. Nothing here communicates
between MPI processes.
"""

import math
from collections.abc import Callable

from ..base.clock import DAY, duration
from .standing import Standing

_NOTICE_SECONDS = 600.0  # a longer wait is announced, and again whenever it has grown tenfold
# For a value that cannot be told from 0, the wait may be endless, so it is announced sooner. It is
# given up too, once the value is known to be within about 0.3% of its standard deviation.
_ZERO_NOTICE_SECONDS, _ZERO_LIMIT_SECONDS, _ZERO_PARTICLES = 60.0, 300.0, 1e6
_LIMIT_UNSTORED, _LIMIT_STORED = DAY, 30 * DAY
_ROUGH_FACTOR = 20.0  # by which a projection from a group's first few particles may be too long


class Reach:
    """`warn` gets the message for a quantity that is given up, and `tell` any other."""

    def __init__(
        self, is_stored: bool, warn: Callable[[str], None], tell: Callable[[str], None]
    ) -> None:
        self._is_stored, self._warn, self._tell = is_stored, warn, tell
        self.limit = _LIMIT_STORED if is_stored else _LIMIT_UNSTORED
        self.given_up: set[str] = set()
        self._told: dict[str, float] = {}

    @staticmethod
    def is_short(seconds: float) -> bool:
        """Whether a wait is too short for any message."""
        return seconds < _ZERO_NOTICE_SECONDS

    def judge(self, standing: Standing, seconds: float, is_rough: bool) -> None:
        """Take note that the quantity needs at least this much more wall time.

        If that projection `is_rough`, a better one follows soon, so only a hopeless one counts.
        """
        name, blend, is_zero = standing.quantity.name, standing.blend, standing.may_be_zero
        # The number of plain particles that would give this standard error
        worth = blend.variance / standing.error**2 if blend.variance else blend.counts.sum()
        limit = _ZERO_LIMIT_SECONDS if is_zero and worth >= _ZERO_PARTICLES else self.limit
        if is_rough and seconds <= _ROUGH_FACTOR * limit:
            return
        notice = _ZERO_NOTICE_SECONDS if is_zero or _seems_unstable(standing) else _NOTICE_SECONDS
        wait = f"would take at least {duration(seconds)} more"
        if seconds > limit:
            self._give_up(standing, wait, self._fix(standing, seconds))
        elif self._is_news(standing, seconds, notice):
            fix = self._fix(standing, seconds)
            self._tell(
                f"'{name}' is {_now(standing)}, and its accuracy {wait}. To be quicker, {fix}"
            )

    def judge_halvings(self, standing: Standing, halvings: int, seconds: float) -> None:
        """Take note that the bias needs this many more halvings, and at least so much wall time."""
        bias, wait = standing.bias, f"would take at least {halvings} more halvings of the step"
        wait += f" and {duration(seconds)}" * math.isfinite(seconds)
        fix = f"its bias is {bias.norm:.2g}, and falls {bias.ratio:.2g} times with each. "
        if bias.norm > standing.size / 3:
            fix += (
                "Check that the step is stable, and that the quantity has a limit as the step "
                "shrinks. If that limit may be 0, give an `absolute` accuracy"
            )
        else:
            fix += "Ask for less accuracy, or switch `refine` off for the answer of one step"
        if seconds > self.limit:
            self._give_up(standing, wait, fix)
        elif self._is_news(standing, seconds, _NOTICE_SECONDS):
            self._tell(f"the accuracy of '{standing.quantity.name}' {wait}: {fix}")

    def _is_news(self, standing: Standing, seconds: float, least: float) -> bool:
        """Whether a wait is to be announced. If so, it is taken to have been."""
        if seconds <= max(least, 10 * self._told.get(standing.quantity.name, 0.0)):
            return False
        self._told[standing.quantity.name] = seconds
        return True

    def _give_up(self, standing: Standing, wait: str, fix: str) -> None:
        self.given_up.add(standing.quantity.name)
        self._warn(
            f"the accuracy of '{standing.quantity.name}' is out of reach, and is given up: it is "
            f"{_now(standing)}, and {wait}; {fix}"
        )

    def _fix(self, standing: Standing, seconds: float) -> str:
        if _seems_unstable(standing):
            return (
                "shorten the step if it is unstable for a few particles, as it may be: a single "
                "one makes most of the variance. If the model has such a heavy tail, cap the "
                "quantity or give it an `absolute` accuracy"
            )
        if standing.may_be_zero:
            return (
                f"give it an `absolute` accuracy, such as {standing.error:.1g}, because a relative "
                "one needs a value that is not 0"
            )
        looser = standing.loosest_tolerance * math.sqrt(seconds / _NOTICE_SECONDS)
        fix = f"ask for less (an error of {min(looser, standing.error):.1g} takes minutes)"
        fix += ", or use more processes"
        return fix + ", and store the estimate with output=, which may take longer" * (
            not self._is_stored and seconds > self.limit
        )


def _seems_unstable(standing: Standing) -> bool:
    return standing.blend.has_outlier and standing.error > standing.size / 10


def _now(standing: Standing) -> str:
    if standing.quantity.shape:
        return f"of norm {standing.size:.3g} ± {standing.error:.2g}"
    return f"{standing.blend.value[0]:.3g} ± {standing.error:.2g}"
