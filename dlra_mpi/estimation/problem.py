"""What all levels share: the model, its initial law, the user's time grid and the linear solvers.

The state has d unknowns. If the model has a scale, every level integrates X / scale.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ..base.arrays import Array, Matrix
from ..base.compiled.access import working_time
from ..base.keyed import keyed_seed
from ..base.parallel.team import Team
from ..evaluation.particle_map import ParticleMap
from ..evaluation.step import Step
from ..integrators.integrator import Integrator
from ..integrators.method import Method
from ..integrators.rule_book import RuleBook
from ..integrators.run_state import RunState
from ..models.initial import Initial, Sampler
from ..models.model import Model
from ..models.terms.linear_noise import AffineNoise
from ..models.terms.noise import NoiseTerm
from .laws import law_of, parameter_sampler
from .quantities import Quantity


@dataclass(frozen=True)
class Grid:
    """The user's steps."""

    times: Array  # the start, and the end of each step
    model_times: Sequence[float]  # the time that the model gets in each step; see `base/times.py`
    lengths: Array

    def steps(self) -> Iterator[tuple[int, float, float]]:
        """Yield the index, the time and the length of each step."""
        return zip(range(len(self.lengths)), self.model_times, self.lengths.tolist(), strict=True)

    def halved(self, halvings: int) -> Array:
        """Return `times` for steps that are halved so often."""
        places = np.arange((len(self.lengths) << halvings) + 1) / 2**halvings
        return np.interp(places, np.arange(len(self.times)), self.times)


def _is_felt(noise: NoiseTerm) -> bool:
    """Whether the noise may move a particle. A user may switch it off by an amplitude of 0."""
    if not isinstance(noise, AffineNoise):
        return True
    return any(matrix is not None and abs(matrix).max() > 0 for matrix in (*noise.N, noise.B))


class Problem:
    """`method` is that of full order, and `room` the bytes that this process has for solvers.

    All MPI processes must call the constructor and the methods, unless one is marked local.
    """

    def __init__(
        self, team: Team, model: Model, method: Method, grid: Grid, seed: int, room: float
    ) -> None:
        self.team, self.method, self.grid, self.scale = team, method, grid, model.scale
        self.made_at = working_time()  # by a clock that leaves out the compiling of kernels
        self.start, self.end = float(grid.times[0]), float(grid.times[-1])
        self.seed = keyed_seed(seed, self.start, model.initial.history(False).repeats(self.start))
        # As in `solve`, such a run takes Heun's step first at order 2.
        self._continues = self.start != 0 or model.initial.particles is not None
        scaled = team.each(model.scaled)
        self.law = law_of(team, scaled.initial)
        self.parameters, initial = parameter_sampler(team, scaled.initial), scaled.initial
        if initial.particles is not None:  # the small runs need another number of them
            initial = Initial(Sampler(lambda rng, n: self.law.particles(rng, n)), model.dimension)
        scaled = replace(scaled, initial=replace(initial, parameters=self.parameters))
        self.model = scaled  # before the noise takes the form that the order needs
        self.rules = RuleBook(team, scaled.at_order(method.order), method, room)
        has_noise = any(_is_felt(term) for term in model.noise_terms)
        self.is_random = has_noise or not self.law.is_point or self.parameters is not None

    def integrator(
        self, method: Method, particles: int, halvings: int, model: Model | None = None
    ) -> Integrator:
        """Return the integrator of a small run. `model` may have other terms than the problem."""
        model, parts = model or self.model, 2**halvings
        for dt in sorted(set(self.grid.lengths.tolist()), reverse=True):
            self.rules.of(dt / parts)
        stepped = model.at_order(method.order)
        run = (self.team, model, method, particles, self.seed, self.end, parts)
        found = Integrator(*run, begins=self.start, rules=self.rules.for_terms(stepped))
        found.continues = self._continues
        return found

    def march(
        self, integrator: Integrator, state: RunState
    ) -> Iterator[tuple[Step, RunState, ParticleMap | None]]:
        """Run from `state` to the end, and yield what `Integrator.substeps_of` yields."""
        following = [*self.grid.model_times[1:], None]
        for index, t, dt in self.grid.steps():
            for taken in integrator.substeps_of(state, index, t, dt, following[index]):
                yield taken
            state = taken[1]

    def output_matrices(self, quantities: Sequence[Quantity]) -> dict[str, Matrix]:
        """Return, for each path quantity, the matrix from X / scale to its outputs. Local."""
        found = {q.name: q.outputs.C for q in quantities if q.outputs is not None}
        if self.scale is None:
            return found
        return {name: C @ sp.diags_array(self.scale) for name, C in found.items()}
