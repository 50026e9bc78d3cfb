"""How large a fit must be: the verdict of its test, and what the next fit learns from it.

A fit keeps those directions of its sample's values whose mean square exceeds a cut. The error that
results cannot be told from the sample. Particles outside the sample are fitted worse, interpolation
adds to the error, a derivative magnifies it, and the implicit solve damps it. But these factors
change slowly from step to step. So the cut is steered by the error that the tests measure, towards
an aim, and most steps need one fit of about the least size.

The fit is sized for the mean error. A few particles with a far larger error get rows of their own
in the increment, which make them exact. Nothing here communicates between MPI processes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, Indices
from ...base.round_off import UNDERFLOW
from ..selection import PROBE_BATCH

# The mean error of a few particles scatters widely, so a fit fails only at this multiple of the aim
_FAILING_LOAD = 5.0
_OWN_ROW = 50.0  # × the aim: a particle with a larger error gets a row of its own
_MOST_OWN_ROWS = 8
# × the mean error of the random particles. A larger error is no part of their tail. It shows an
# event that the basis lacks and that untested particles may share, so the fit fails.
_EVENT = 1e4

_SAMPLE_PER_ROW = 1.7  # particles in the sample, for each row that the last fit had
_FULL_SAMPLE = 0.8  # a basis with more rows than this share of the sample does not suit the others
# Bounds on the cut. It reaches the upper one only where the spectrum falls steeply, so that a
# higher cut would save a row at most.
_LEAST_CUT, _MOST_CUT = 1e-20, 0.1
_MOST_CHANGE = 3.0  # of the cut, from one step to the next
_CHANGE_IF_FAILED_AGAIN = 1e-3  # a further one, as the last attempts must not be wasted


class Bounds(NamedTuple):
    """The mean squares that a fit is held to, after the operators that lead into the state."""

    aim: float  # for the mean error of all particles
    harmless: float  # an error up to this passes in any particle
    round_off: float  # an error up to this is not counted as a loss

    @property
    def limit(self) -> float:
        """The error above which a particle gets a row of its own."""
        return max(self.harmless, _OWN_ROW * self.aim)


class Test(NamedTuple):
    """The squared errors of the particles that have tested a fit, and what is known of the rest."""

    errors: Array
    random: int  # the first so many were drawn at random
    # The particles with the largest residual at the fit's points, by their places in `errors`
    worst: Indices
    share: float  # the mean of that residual over all particles, over its sum over the `worst`
    particles: int  # in the whole ensemble


@dataclass(frozen=True)
class Verdict:
    """The outcome of a fit's test. Particles are given by their places among those tested."""

    passed: bool
    failed: Indices  # the particles whose error is too large, the worst first
    mean: float  # the estimate of the mean square error of all particles
    load: float  # that error over its aim
    limit: float  # the error above which a particle has failed

    @classmethod
    def of(cls, test: Test, bounds: Bounds) -> "Verdict":
        """Judge a fit.

        A few random particles miss a heavy tail. So the mean error is also estimated from the
        worst particles, on the assumption that errors are in proportion to the residuals at the
        points. It is at least what the tested particles alone add to it.
        """
        errors, limit = test.errors, bounds.limit
        usual = float(errors[: test.random].mean()) if test.random else 0.0
        from_tail = float(max(errors[test.worst].sum() * test.share, errors.sum() / test.particles))
        mean, event = max(usual, from_tail), max(bounds.harmless, _EVENT * usual)
        load = mean / (bounds.aim or UNDERFLOW)
        passed = load <= _FAILING_LOAD and bool(errors.max() <= event)
        if not passed:
            limit = bounds.aim if load > _FAILING_LOAD else min(limit, event)
        failed = np.argsort(-errors, kind="stable")[: np.count_nonzero(errors > limit)]
        return cls(passed, failed[:_MOST_OWN_ROWS] if passed else failed, mean, load, limit)


@dataclass(frozen=True)
class Sizing:
    """What one fit passes on to the next of the same piece. Snapshots store these names."""

    cut: float = 0.03  # × the aim: the mean square, over the sample, of a direction that is dropped
    rows: int | None = None  # of the last basis; None before the first

    def sample_size(self, rank: int, noises: int) -> int:
        """The number of particles that the sample starts with, for an ensemble of this rank."""
        if self.rows is None:
            return 2 * (rank + PROBE_BATCH) + noises
        wanted = max(int(_SAMPLE_PER_ROW * self.rows) + PROBE_BATCH, 2 * PROBE_BATCH + noises)
        return min(wanted, largest_sample(rank, noises))

    def after_failure(self, verdict: Verdict, bounds: Bounds, size: int, again: bool) -> "Sizing":
        """The sizing for the next attempt, whose sample of `size` has the particles that failed.

        `again` says that the fit has failed before in this step.
        """
        cut = self.cut / max(2.0, verdict.load)
        if verdict.load <= _FAILING_LOAD:  # keep a direction that one failing particle alone has
            cut = min(cut, verdict.limit / (10 * size * bounds.aim or 1.0))
        return Sizing(max(cut * (_CHANGE_IF_FAILED_AGAIN if again else 1.0), _LEAST_CUT), self.rows)

    def after_success(self, verdict: Verdict, rows: int) -> "Sizing":
        """The sizing for the next step."""
        change = verdict.load**-0.5 if verdict.load else _MOST_CHANGE
        cut = self.cut * min(max(change, 1 / _MOST_CHANGE), _MOST_CHANGE)
        return Sizing(min(max(cut, _LEAST_CUT), _MOST_CUT), rows)


def largest_sample(rank: int, noises: int) -> int:
    """The most particles in a sample. A term that needs more is not of low rank."""
    return 4 * (2 * rank + PROBE_BATCH + noises)


def is_too_small(size: int, rows: int) -> bool:
    """Whether a sample of this size is too small for the `rows` directions that it has."""
    return rows > _FULL_SAMPLE * size
