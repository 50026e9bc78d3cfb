"""The sample of one fit: particles that are evaluated at all points, and the basis of their values.

All MPI processes must create a `Sample`, and call its methods.
"""

import numpy as np

from ...base.arrays import Array
from ..budget import StepBudget
from ..chosen import Chosen
from ..selection import PROBE_BATCH
from .directions import leading_directions
from .pool import Pool
from .prober import Prober
from .sizing import Bounds, Sizing, is_too_small, largest_sample

_LEAST_SPANNED_TESTED = 3  # particles of the sample itself that test the fit
# A precise fit keeps a direction with more than this share of the sample's sum of squares.
_LARGEST_PRECISE_CUT = 1e-8


class Sample:
    """A sample from `pool` for a piece with so many `noises`, in an ensemble of this `rank`."""

    def __init__(
        self, probes: Prober, pool: Pool, rank: int, noises: int, sizing: Sizing, budget: StepBudget
    ) -> None:
        self._probes, self._pool, self._noises = probes, pool, noises
        self._team = probes.team
        self._size, self._most = sizing.sample_size(rank, noises), largest_sample(rank, noises)
        self.particles = pool.sample(self._size, noises)
        self._values = probes.values(self.particles)
        self._scale = probes.ask_scale(self._values[:PROBE_BATCH], budget)
        self._is_precise = budget.precise_fits

    @property
    def bounds(self) -> Bounds:
        """What the fit is held to."""
        _, _, round_off, limits = self._scale()
        return Bounds(limits.fit_mean, limits.fit_particle, round_off)

    def add(self, particles: Chosen) -> None:
        """Add those of the particles that the sample does not have yet. Local."""
        if len(new := particles.without(self.particles)):
            self.particles += new
            self._values = np.vstack([self._values, self._probes.values(new)])

    def basis(self, sizing: Sizing) -> tuple[Array, Chosen]:
        """Return the slab of the basis, and the particles of the sample that it suits least.

        The sample is doubled until it has clearly more particles than the basis has rows.
        """

        def least(total: float) -> float:
            cut = sizing.cut * self.bounds.aim * self._scale().units * len(self.particles)
            return min(cut, _LARGEST_PRECISE_CUT * total) if self._is_precise else cut

        while True:
            found = leading_directions(self._team, self._values, least)
            is_last = self._size >= self._most or len(self.particles) >= self._pool.particles
            if is_last or not is_too_small(len(self.particles), len(found)):
                return found.slab(), self.particles[found.order[:_LEAST_SPANNED_TESTED]]
            del found
            self._size = min(2 * self._size, self._most)
            self.add(self._pool.sample(self._size, self._noises))
