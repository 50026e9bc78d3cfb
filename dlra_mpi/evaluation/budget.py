"""The error budget: how the user's tolerance becomes the threshold of every test in a step.

The tolerance τ bounds the error of the low rank at the end of a run: the root mean square distance
of the particles from their full-order paths, over the spread (the square root of the total
variance). Every loss below is a mean square, given as a share of the total variance.

1. `RunBudget` divides τ² among the N steps of the run. Noise that is lost is independent from step
   to step, so its squares add up, and a step gets τ² / N. A drift that is lost is much the same in
   every step, so its amplitudes add up, and a step gets τ² / N². The sum is τ² either way.
2. The dynamics may damp or amplify a loss. So `RunBudget.adjusted` multiplies the step's share by a
   relaxation factor, which steers the error that the shadows measure towards 0.35 τ. Shadows are a
   few particles that are also integrated in full order.
3. `StepBudget` spends the step's share B. The evaluation of the increment misses about 0.5 B on the
   sampled path, and up to B on the tiled path (see `Limits`). The truncation then drops B less the
   loss that the tiled path has measured. The error of a fit is subtracted too if the run has no
   shadows. Otherwise the relaxation factor accounts for it.
4. A factor below 1 lowers B. A factor above 1 only lets the truncation drop further directions, and
   only those whose loss the shadows would detect (`unusual.escapes_sample`).

A path is a way to evaluate the increment: the sampled path fits it from a few particles, and the
tiled path evaluates all of them. Only `RunBudget.for_fixed_rank` communicates: it is collective, so
all MPI processes must call it.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..base.algebra.qr import principal_axes
from ..base.parallel.team import Team
from ..base.state.moments import Moments

DEFAULT_TOLERANCE = 1e-2

# The controller of the relaxation factor
# × τ: the error aimed at for the end of the run. The margin allows for the sampling error of a
# measurement on a few shadows.
_FINAL_AIM = 0.35
# The error aimed at when the run starts, as a share of the final aim. An early loss has time to
# grow: in a linear model it seldom outgrows the spread, and in a chaotic model it does.
_EARLY_AIM_IF_LINEAR = 0.4
_LEAST_EARLY_AIM, _MOST_EARLY_AIM = 0.05, 0.2
# Between those bounds, the early aim allows for a loss to outgrow the spread at this rate per step.
# A step that resolves the fastest motion of a chaotic model is far shorter than its Lyapunov time,
# so a run of few steps sees little growth.
_GROWTH_PER_STEP = 0.02
_LOOK_AHEAD = 0.2  # × the length of the run: how far a rising error is extrapolated
_CONTROLLER_GAIN = 0.7  # the exponent of aim / error; below 1, so that the factor does not swing
# Bounds on the ratio of the new factor to the old one. The factor may fall faster than it rises.
_LEAST_CHANGE = 0.1
_MOST_CHANGE = 2.0
_SIGNIFICANT_ERROR = 0.5  # × the aim; a smaller error may be round-off, and shows no amplification
# Safety factor: error² / discarded underestimates the amplification, as old losses have decayed.
_AMPLIFICATION_MARGIN = 10.0
# × τ² / N²: the smallest budget of a step. If the error still grows, a higher rank will not help.
_TIGHTEST_STEP = 0.01

# A feature that only a few initial particles have may be faint beside the spread and still matter.
# The tolerance then refers to at most this many times the variance of that feature.
_MINORITY_REFERENCE = 100.0
_PRECISE_FIT = 0.01  # replaces `Limits.fit_mean` under `StepBudget.precise_fits`
_LOSSLESS = 1e-16  # the τ² of a step that should lose nothing; less cannot be told from round-off

# When the measured error draws a warning
FIXED_RANK_LIMIT = 0.03  # stands in for the tolerance, which a fixed rank does not have
# × τ, midway from τ / 2 to τ. A few shadows cannot tell such an error from one that exceeds τ.
DOUBTFUL_ERROR = 0.7
# × τ, for one component or output, whose error is relative to the spread of that quantity alone
COMPONENT_LIMIT = 5.0


class Limits(NamedTuple):
    """The mean squares at which the tests of a step pass. The defaults are their shares of B."""

    # The sampled path fits a basis to the values of a sample of particles, and tests it on others.
    fit_mean: float = 0.5  # the mean residual of all particles, at which the fit aims
    fit_particle: float = 1.0  # a residual that passes in any test particle
    untested_cut: float = 0.05  # a direction of the sample that a fit without a test leaves out
    # The tiled path grows the basis from a few particles, and then checks it on all.
    pass_mean: float = 1.0  # the mean residual of all particles
    pass_cut: float = 1e-2  # a direction of the worst particles left out, if `pass_mean` fails
    probe_mean: float = 0.25  # the mean residual of a few random particles, an uncertain estimate
    probe_cut: float = 1e-6  # a direction of those random particles that is left out
    extreme_cut: float = 1.0  # a direction of the extreme particles that is left out
    # The residual of the subspace that is found for given initial particles, before its truncation
    start_mean: float = 0.25


@dataclass(frozen=True)
class StepBudget:
    """What one step, or the factorisation of the initial ensemble, may lose."""

    share: float = 0.0  # B
    relaxation: float = 1.0
    # Set at a fixed rank. That is the paper's method, whose result should not depend on the path,
    # so its fits are far more accurate than the budget asks.
    precise_fits: bool = False

    def split(self, parts: int) -> "StepBudget":
        """The budget of each of several parts of the increment, which are approximated apart."""
        return replace(self, share=self.share / parts)

    def resolving(self, minority: float | None, variance: float) -> "StepBudget":
        """Tighten the budget to resolve a feature of few particles with variance `minority`."""
        factor = _MINORITY_REFERENCE * minority / variance if minority and variance else 1.0
        return replace(self, share=self.share * min(1.0, factor))

    def limits(self, variance: float, round_off: float = 0.0) -> Limits:
        """The thresholds for an ensemble of this total variance, with B at least `round_off`."""
        budget = max(self.share * variance, round_off)
        limits = Limits(*(share * budget for share in Limits()))
        return limits._replace(fit_mean=_PRECISE_FIT * budget) if self.precise_fits else limits

    def truncation(self, variance: float, spent: float = 0.0) -> float:
        """The variance that the truncation may drop, when `spent` has been lost already."""
        return max(0.0, self.share * variance - spent)

    def relaxed_truncation(self, variance: float, spent: float) -> float:
        """The variance that may be dropped with the relaxation, in directions that shadows see."""
        return self.relaxation * self.share * variance - spent


@dataclass(frozen=True)
class Feedback:
    """The state of the controller. Snapshots store it under these names."""

    slack: float = 1.0  # the relaxation factor
    error: float = 0.0  # as measured after the last step
    growth: float = 1.0  # the amplification: the largest error² / discarded so far


@dataclass(frozen=True)
class RunBudget:
    """The tolerance of a run, and the time from `origin` to `end` over which it is spent.

    The methods take the step from t to t + dt. At a fixed rank a step's budget comes from
    `for_fixed_rank` or `lossless`, which ignore the tolerance.
    """

    tolerance: float
    origin: float
    end: float
    loses_drift: bool  # whether the projection acts on a drift, and not on noise alone
    linear: bool  # whether the model is linear

    def _fraction(self, dt: float) -> float:
        return dt / (self.end - self.origin)

    def _share(self, dt: float) -> float:
        """The share of τ² that a step may lose if nothing amplifies or damps the loss."""
        return self._fraction(dt) ** (2 if self.loses_drift else 1)

    def _remaining(self, t: float, dt: float) -> float:
        """The share of the run that follows the step."""
        return max(0.0, 1 - self._fraction(t + dt - self.origin))

    def _aim(self, t: float, dt: float) -> float:
        """The error that the controller aims at after the step. It rises geometrically in time."""
        early = math.exp(-_GROWTH_PER_STEP / self._fraction(dt))
        early = min(max(early, _LEAST_EARLY_AIM), _MOST_EARLY_AIM)
        early = _EARLY_AIM_IF_LINEAR if self.linear else early
        return _FINAL_AIM * self.tolerance * early ** self._remaining(t, dt)

    def _most_relaxation(self, t: float, dt: float) -> float:
        """The relaxation factor at which this step alone could cause the error that is aimed at."""
        return (self._aim(t, dt) / self.tolerance) ** 2 / self._share(dt)

    def for_start(self, t: float, dt: float, measured: bool) -> tuple[StepBudget, Feedback]:
        """The budget for the initial ensemble, and the first state of the controller.

        Shadows count the initial loss as an error, so if it is `measured` it must meet the aim.
        Otherwise it gets τ² / N.
        """
        if not measured:
            return StepBudget(self._fraction(dt) * self.tolerance**2), Feedback()
        factor = min(1.0, self._most_relaxation(t, dt))
        return StepBudget(factor * self._share(dt) * self.tolerance**2), Feedback(factor)

    def for_step(self, dt: float, feedback: Feedback) -> StepBudget:
        share = self.tolerance**2 * self._share(dt)
        return StepBudget(share * min(1.0, feedback.slack), feedback.slack)

    def lossless(self, dt: float) -> StepBudget:
        """The budget of a step at a fixed rank that is high enough to hold every direction."""
        return StepBudget(self._fraction(dt) * _LOSSLESS)

    def for_fixed_rank(self, team: Team, dt: float, order: int, moments: Moments) -> StepBudget:
        """The budget at a fixed rank: τ² is the weakest direction's share of variance. Collective.

        That share is clipped to at most the square of the default tolerance.
        A step of order 2 projects the drift separately, and so loses much the same in every step.
        """

        def weakest() -> float:
            least = principal_axes(moments.gramian_root)[1][-1] ** 2
            share = least / moments.variance if moments.variance else 0.0
            return float(np.clip(share, _LOSSLESS, DEFAULT_TOLERANCE**2))

        return StepBudget(self._fraction(dt) ** order * team.decide(weakest), precise_fits=True)

    def adjusted(
        self, before: Feedback, t: float, dt: float, error: float, discarded: float, relaxes: bool
    ) -> Feedback:
        """The controller's state for the next step, now that the shadows have measured `error`.

        `discarded` is the share of the variance that was dropped so far, or 0 if no amplification
        is to be inferred from it. The factor exceeds 1 only if `relaxes` allows it.
        """
        aim, fraction, growth = self._aim(t, dt), self._fraction(dt), before.growth
        rate = max(0.0, error - before.error) / fraction
        ahead = error + rate * min(self._remaining(t, dt), _LOOK_AHEAD)
        change = (aim / ahead) ** _CONTROLLER_GAIN if ahead else _MOST_CHANGE
        factor = before.slack * min(max(change, _LEAST_CHANGE), _MOST_CHANGE)
        if discarded and error > _SIGNIFICANT_ERROR * aim:
            growth = max(growth, error**2 / discarded)
        # Without a cap the factor would build up while nothing is dropped, and be spent at once.
        most = self._most_relaxation(t, dt) / (growth * min(growth, _AMPLIFICATION_MARGIN))
        least = _TIGHTEST_STEP * fraction**2 / self._share(dt)
        return Feedback(max(min(factor, most, most if relaxes else 1.0), least), error, growth)
