"""Let what an adaptive step may lose follow the measured error."""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array, Indices, squared_norms
from ..base.state.moments import Moments
from ..evaluation.step import Step
from .amplification import loss_weights

_AIM = 0.35  # of the tolerance, at the end; the rest is for the scatter of a few shadows
# The share of that aim at the start, since what is lost early has time to grow. In a linear model
# it seldom outgrows the spread; in a chaotic one it does.
_EARLY_IF_LINEAR, _EARLY = 0.4, 0.05
_HORIZON = 0.2  # of the run: how far a rising error is followed ahead
_GAIN = 0.7
_SLOWEST, _FASTEST = 0.1, 2.0  # change of the slack in one step
_TELLING = 0.5  # of the aim: a smaller error may be round-off, or that of sampling
# On a growth that was seen: it is too low, as most of what was discarded has decayed.
_MARGIN = 10.0
_TIGHTEST = 0.01  # of the rule for a drift; an error that still grows is past mending
# Of a row of Y. A Gaussian has 3, its square 15, and an event in a share p of the particles 1/p.
_MOST_KURTOSIS = 20.0
_LEAST_SEEN = 0.15  # a row's mean square in the shadows, over that in all particles


@dataclass(frozen=True)
class Outlook:
    """Where a step stands in its run."""

    tolerance: float
    share: float  # of tolerance², that the step may lose without a measurement
    fraction: float  # dt / T
    left: float  # the share of the run that remains after the step
    linear: bool

    @property
    def aim(self) -> float:
        return _AIM * self.tolerance * (_EARLY_IF_LINEAR if self.linear else _EARLY) ** self.left

    @property
    def most_slack(self) -> float:
        """At which this step alone could use up the aim."""
        return (self.aim / self.tolerance) ** 2 / self.share


@dataclass(frozen=True)
class Feedback:
    slack: float = 1.0  # as in Plan
    error: float = 0.0  # after the last step
    growth: float = 1.0  # the most that the squared error has been, over all that was discarded

    def after(self, error: float, discarded: float, outlook: Outlook, loosens: bool) -> "Feedback":
        """For the next step, now that this error has been measured. Local.

        The error's growth is judged against the `discarded` share of the variance, if any.
        """
        rise = max(0.0, error - self.error) / outlook.fraction
        ahead = error + rise * min(outlook.left, _HORIZON)
        change = (outlook.aim / ahead) ** _GAIN if ahead else _FASTEST
        slack = self.slack * min(max(change, _SLOWEST), _FASTEST)
        least = _TIGHTEST * outlook.fraction**2 / outlook.share
        growth = self.growth
        if discarded and error > _TELLING * outlook.aim:
            growth = max(growth, error**2 / discarded)
        # Else the slack would build up while nothing is dropped, and then go on one direction.
        most = outlook.most_slack / (growth * min(growth, _MARGIN))
        return Feedback(max(min(slack, most, most if loosens else 1.0), least), error, growth)


def firm_rows(moments: Moments, budget: float, readings: Array | None) -> int:
    """How many of these principal rows stay, if the last go within the budget. Local.

    `readings` are as in `truncate`.
    """
    costs = squared_norms(moments.gramian_root)
    if readings is not None:
        costs = costs * loss_weights(costs, readings)
    return max(1, int(np.sum(np.cumsum(costs[::-1]) > budget)))


def loosened(
    step: Step, Y: Array, moments: Moments, loose: range, shadows: Indices
) -> tuple[Array, float]:
    """Which principal rows of Y stay, up to the last `loose` one, and the others' mean square.

    The loose ones go, but not one that sits in few particles, or in others than the
    shadows: they would not notice its loss. Collective.
    """
    mine, squares = step.mine, squared_norms(moments.gramian_root)[: loose.stop]
    here = shadows[(shadows >= mine.start) & (shadows < mine.stop)] - mine.start
    shares = (np.square(Y[j]) / squares[j] for j in loose)

    def hidden(sums: Array) -> Array:
        fourth, seen = sums.T
        return (fourth > _MOST_KURTOSIS * step.particles) | (seen < _LEAST_SEEN * len(shadows))

    sums = [(share @ share, share[here].sum()) for share in shares]
    kept = np.append(np.ones(loose.start, bool), step.team.ask_sum(hidden, sums)())
    return kept, float(squares[~kept].sum())
