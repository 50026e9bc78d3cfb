"""Find the leading subspace of an ensemble of particles by randomised subspace iteration.

Each particle is a vector of length d. X is a d×n array whose columns are particles minus a fixed
centre, and the rows of V are an orthonormal basis of the subspace. The ensemble is never held in
full: each MPI process reads its particles one tile (a block of columns) at a time.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, add_product, length, squared_norms, tile_width, tiles
from ..compiled.access import without_kernels
from ..keyed import Normals, Purpose
from ..parallel.team import Team
from ..round_off import ROUND_OFF, SAFE_ROUND_OFF
from .qr import QR, parallel_qr, principal_axes

# Power iterations after the sketch. Each improves the subspace, and reads all particles again.
_POWER_STEPS = 2
_PARTICLES_PER_DIRECTION = 8  # so many give nearly the leading directions of the whole ensemble
_LEAST_GAIN_OF_FEW = 4  # the ensemble must be so many times larger than those few
_STANDS_OUT = 30.0  # × the mean squared distance from a subspace
_TILE = 1 << 21  # entries; the temporaries of a larger tile would need fresh pages each time
# Gets the particles' mean squared distance from a subspace, and their variances along its basis
Watch = Callable[[float, Array], None]


@dataclass(frozen=True)
class Projection:
    """The particles, less the centre, as Vᵀ Y. All but Y is replicated on every process."""

    V: Array
    Y: Array  # the coordinates of this process's particles
    lost: float  # the mean squared distance of the particles from the span of V
    variances: Array  # along each row of V
    square: float  # the mean square of the coordinates
    farthest: float  # the largest squared distance of a particle from the span

    def loses_at_most(self, share: float) -> bool:
        return bool(self.lost <= share * self.variances.sum())


@dataclass(frozen=True)
class Cloud:
    """An ensemble of particles, each taken relative to `centre`.

    Each process reads only its own share of the particles. Every method is collective: all MPI
    processes must call it.
    """

    team: Team  # the MPI processes that share the particles
    source: Callable[[slice], Array]  # returns the d×n particles in a range of global indices
    particles: int  # the number of particles on all processes together
    centre: Array
    first: int | None = None  # if given, only the particles before this index are visited

    def visit(self, visitor: Callable[[slice, Array], None]) -> None:
        """Call `visitor(global indices, X)` for each tile X of this process's particles."""
        mine = self.team.share(self.particles)
        count = max(0, min(mine.stop, self.first or mine.stop) - mine.start)

        def work() -> None:
            for local in tiles(count, tile_width(len(self.centre), _TILE, least=8)):
                span = slice(mine.start + local.start, mine.start + local.stop)
                visitor(span, self.source(span) - self.centre[:, None])

        self.team.each(work)

    @without_kernels()
    def subspace(
        self, seed: int, size: int, most: int, share: float, watch: Watch = lambda *_: None
    ) -> Projection:
        """Return the projection on the leading directions of all particles.

        Their number starts at `size` and doubles, up to `most`, until the mean squared distance
        from their span is at most `share` times the variance within it. There are fewer if the
        ensemble has a lower rank. `watch` is called on all processes before each doubling.
        """
        most = min(most, len(self.centre), self.particles)
        while True:
            size = min(size, most)
            found = self._projected(self._leading(seed, size))
            # Process 0 decides for all, as round-off could make the processes disagree and hang.
            if size == most or len(found.V) < size or self.team.decide(found.loses_at_most, share):
                return found
            watch(found.lost, found.variances)
            size *= 2

    @without_kernels()
    def subspace_of_few(self, seed: int, size: int, share: float) -> Projection | None:
        """Try the `size` leading directions of the first particles alone. Return None if they fail.

        This reads the ensemble once, where `subspace` reads it two to four times. The directions
        pass if they hold every particle to round-off. They also pass if they lose at most `share`
        of the variance, and no particle lies so far outside that it has a feature of its own.
        """
        few = _PARTICLES_PER_DIRECTION * size
        if size >= len(self.centre) or self.particles < _LEAST_GAIN_OF_FEW * few:
            return None
        found = self._projected(replace(self, first=few)._leading(seed, size))

        def passes() -> bool:
            of_centre = ROUND_OFF**2 * (self.centre @ self.centre)
            if found.farthest <= SAFE_ROUND_OFF**2 * found.square + of_centre:
                return True
            return found.loses_at_most(share) and found.farthest <= _STANDS_OUT * found.lost

        return found if self.team.decide(passes) else None

    def _leading(self, seed: int, size: int) -> Array:
        """Return up to `size` leading directions, from a Gaussian sketch and power iterations."""
        team, d = self.team, len(self.centre)
        sketch = Normals(seed, Purpose.SKETCH, 0, size, self.particles)
        qr = self._weighted_qr(size, lambda span, X: sketch.span(span))
        axes, values = team.decide(principal_axes, qr.R)
        V = team.join(qr.rows(axes[values > SAFE_ROUND_OFF * values[0]]), d)
        # A sketch that is rank-deficient, or has d rows, already spans the ensemble.
        for _ in range(_POWER_STEPS if len(V) == size < d else 0):
            V = self._power_step(V)
        return V

    def _power_step(self, V: Array) -> Array:
        return self.team.join(self._weighted_qr(len(V), lambda span, X: V @ X).rows(), V.shape[1])

    def _weighted_qr(self, size: int, weights: Callable[[slice, Array], Array]) -> QR:
        """Return the QR of the size×d sum of `weights(global indices, X) @ X.T` over all tiles."""
        total = np.zeros((size, len(self.centre)))

        def add(span: slice, X: Array) -> None:
            total[:] += weights(span, X) @ X.T

        self.visit(add)
        columns = self.team.share(len(self.centre))
        return parallel_qr(self.team, self.team.sum(total)[0][:, columns])

    def _projected(self, V: Array) -> Projection:
        """Return the coordinates of the particles in the basis V, and what they miss."""
        mine = self.team.share(self.particles)
        Y, distances = np.empty((len(V), length(mine))), np.empty(length(mine))

        def project(span: slice, X: Array) -> None:
            local = slice(span.start - mine.start, span.stop - mine.start)
            Y[:, local] = found = V @ X
            add_product(X, -V.T, found)
            distances[local] = np.einsum("ij,ij->j", X, X)

        self.visit(project)
        sums = self.team.sum(distances.sum(), squared_norms(Y), Y.sum(axis=1))
        lost, squares, mean = (total / self.particles for total in sums)
        farthest = max(self.team.collect(distances.max(initial=0.0)))
        return Projection(V, Y, float(lost), squares - mean**2, float(squares.sum()), farthest)
