"""The particles from which the fits of a step take their samples.

A fit's basis comes from the values of a sample of particles, and must suit all the others. Random
particles alone leave errors with a heavy tail: a particle far from the mean has directions that no
ordinary one has. So half of a sample is the particles with the highest sum of scores
(`unusual.py`). That lowers the worst errors tenfold or more, and finding them reads Y only once.

The ensemble is X = UᵀY, with a column of Y for each particle. All MPI processes must create a
`Pool`, and call its methods.
"""

from ...base.state.ensemble import State
from ..chosen import Chosen
from ..selection import PROBE_BATCH, random_particles
from ..step import Step
from ..unusual import ask_largest, score_sums


class Pool:
    """Draws samples from the ensemble `state`. Those of up to `size` particles share a message."""

    def __init__(self, step: Step, state: State, size: int) -> None:
        self._step, self._Y, self._scores = step, state.Y, score_sums(step, state)
        self.particles = step.particles  # in the whole ensemble
        self._ask(size, 0)

    def _ask(self, size: int, attempt: int) -> None:
        step, self._size, self._attempt = self._step, size, attempt
        drawn = random_particles(step, size + PROBE_BATCH * (1 + attempt))
        self._random = step.ask_particles(self._Y, drawn)
        self._far = ask_largest(step, self._Y, self._scores, size // 2)

    def far(self) -> Chosen:
        """Return the far particles of the largest sample so far, the farthest first."""
        return self._far()[2]

    def sample(self, size: int, noises: int = 0) -> Chosen:
        """Return `size` particles at most, the random ones first.

        The values of a noise depend on ΔW, which the scores do not show. So one more random
        particle replaces a far one for every two of the `noises`.
        """
        if size > self._size:
            self._ask(size, self._attempt)
        far = self.far()[: (size - noises) // 2]
        random = self._random()[: size - len(far)]
        return random + far.without(random)

    def testers(self, attempt: int) -> Chosen:
        """Return random particles for the test of a fit, others for each attempt."""
        if attempt > self._attempt:
            self._ask(self._size, attempt)
        return self._random()[::-1][PROBE_BATCH * attempt :][:PROBE_BATCH]
