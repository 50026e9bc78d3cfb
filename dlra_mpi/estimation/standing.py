"""How far one quantity is from its accuracy, and what it therefore demands of further particles.

The *tolerance* is the total error √(error² + bias²) that the user allows, in the norm over the
quantity's entries. Nothing here communicates between MPI processes.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.linalg import norm

from .allocation import Bound
from .bias import Bias, step_bias
from .blend import Blend
from .levels import Level
from .progress import Progress
from .quantities import Quantity

# × the tolerance: the largest bias. It leaves the sampling error half of the squared tolerance.
MOST_BIAS = 0.7
_BIAS_NOISE = 0.35  # × the tolerance: the standard error to which the bias is measured
# × the allowed error: the aim of a plan. Without a margin, half of all plans would just fall short.
_AIM = 0.985
_LEAST_TOLERANCE = 1e-145  # keeps its square from being 0
_FEWEST_PARTICLES = 8  # a group with fewer, as after a stop, has no usable covariance


class Standing:
    """`order` is the weak order of the steps, and `is_random` is as for `Blend`."""

    def __init__(
        self, quantity: Quantity, progress: Progress, order: int, is_random: bool, refines: bool
    ) -> None:
        sums = {g: found for g, found in progress.sums.items() if found.count >= _FEWEST_PARTICLES}
        # A stop may have come before the newest halving had its particles.
        self.halvings = max(group[-1].halvings for group in sums if not group[-1].rank)
        self.quantity, centre = quantity, progress.centres[quantity.name]
        self.blend = blend = Blend(quantity, centre, sums, Level(self.halvings), is_random)
        self.bias = Bias(np.full(quantity.size, np.inf if refines else 0.0))
        if self.halvings >= 2:
            changes = [blend.difference(count + 1) for count in range(self.halvings)]
            bias = step_bias(changes, order, quantity.kind == "path")
            # A time that is read off the grid may stay at one point through several halvings.
            size = np.maximum(bias.size, quantity.per_step / 2**self.halvings)
            self.bias = replace(bias, size=size * (size > blend.round_off))
        self.size = float(norm(blend.value))
        # More particles cannot reduce round-off, so it does not count against the tolerance.
        self.error = float(norm(blend.error * (blend.error > blend.round_off)))
        self.total_error = math.hypot(self.error, self.bias.norm)

    @staticmethod
    def exists(progress: Progress) -> bool:
        """Whether there are enough particles for an answer."""
        return progress.count((Level(0),)) >= _FEWEST_PARTICLES

    def _tolerance(self, size: float) -> float:
        return max(self.quantity.tolerance(size), _LEAST_TOLERANCE)

    @property
    def is_reached(self) -> bool:
        return self.total_error <= self._tolerance(self.size)

    @property
    def may_be_zero(self) -> bool:
        """Whether the value cannot be told from 0, so that no relative accuracy may be possible."""
        is_positive = self.quantity.kind == "variance" and self.blend.has_varied
        return self.size < 3 * self.error and not (self.quantity.absolute or is_positive)

    @property
    def tolerance(self) -> float:
        """The tolerance to plan for. While the value is uncertain, it is not taken to be tiny."""
        return self._tolerance(max(self.size, self.error))

    @property
    def loosest_tolerance(self) -> float:
        """The tolerance if the value is as large as it may well be."""
        return self._tolerance(self.size + 2 * self.error)

    @property
    def needs_halving(self) -> bool:
        """Whether the bias is too large, and is measured well enough to say so."""
        bias, most = self.bias, MOST_BIAS * self.loosest_tolerance
        is_measured = bias.noise <= _BIAS_NOISE * self.tolerance
        return not self.is_reached and bias.norm - 2 * bias.noise * (not is_measured) > most

    def bounds(self, tolerance: float) -> list[Bound]:
        """Return the bounds on standard errors with which this tolerance would be met."""
        table, finest, bias = self.blend.table, Level(self.halvings), self.bias
        # A bias that is mostly noise will shrink with more particles.
        share = min(
            MOST_BIAS, max(bias.norm - bias.noise, min(bias.norm, 0.3 * tolerance)) / tolerance
        )
        if bias.noise <= _BIAS_NOISE * tolerance:
            share = min(bias.norm / tolerance, 0.9)
        found = [Bound(table, {finest: 1.0}, _AIM * tolerance * math.sqrt(1 - share**2))]
        if bias.noise > _BIAS_NOISE * tolerance:
            now = float(norm(self.blend.difference(self.halvings)[1]))
            wanted = {finest: 1.0, Level(self.halvings - 1): -1.0}
            found.append(Bound(table, wanted, 0.9 * now * _BIAS_NOISE * tolerance / bias.noise))
        return found
