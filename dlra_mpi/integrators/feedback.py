"""Let what an adaptive step may lose follow the measured error. All local."""

from dataclasses import dataclass

_AIM = 0.35  # of the tolerance, at the end; the rest is for the scatter of a few shadows
# The share of that aim at the start, since what is lost early has time to grow. In a linear model
# it seldom outgrows the spread; in a chaotic one it does.
_EARLY_IF_LINEAR, _EARLY = 0.4, 0.05
_HORIZON = 0.2  # of the run: how far a rising error is followed ahead
_GAIN = 0.7
_SLOWEST, _FASTEST = 0.1, 2.0  # change of the slack in one step
_TIGHTEST = 0.01  # of the rule for a drift; an error that still grows is past mending


@dataclass(frozen=True)
class Outlook:
    """Where a step stands in its run."""

    tolerance: float
    allowance: float  # by the rule that holds without a measurement
    fraction: float  # dt / T
    left: float  # the share of the run that remains after the step
    linear: bool

    @property
    def aim(self) -> float:
        return _AIM * self.tolerance * (_EARLY_IF_LINEAR if self.linear else _EARLY) ** self.left

    @property
    def most_slack(self) -> float:
        """At which this step alone could use up the aim."""
        return self.aim**2 / self.allowance


@dataclass(frozen=True)
class Feedback:
    slack: float = 1.0  # as in Plan
    error: float = 0.0  # after the last step

    def after(self, error: float, outlook: Outlook, loosens: bool) -> "Feedback":
        """For the next step, now that this error has been measured."""
        rise = max(0.0, error - self.error) / outlook.fraction
        ahead = error + rise * min(outlook.left, _HORIZON)
        change = (outlook.aim / ahead) ** _GAIN if ahead else _FASTEST
        slack = self.slack * min(max(change, _SLOWEST), _FASTEST)
        least = _TIGHTEST * (outlook.tolerance * outlook.fraction) ** 2 / outlook.allowance
        return Feedback(max(min(slack, outlook.most_slack if loosens else 1.0), least), error)
