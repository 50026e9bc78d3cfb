"""Find the leading subspace of an ensemble of particles by randomised subspace iteration.

Each particle is a vector of length d. X is a d×n array whose columns are particles minus a fixed
centre, and the rows of V are an orthonormal basis of the subspace. The ensemble is never held in
full: each MPI process reads its particles one tile (a block of columns) at a time.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, length, tile_width, tiles
from ..compiled.access import without_kernels
from ..keyed import Normals, Purpose
from ..parallel.team import Team
from ..round_off import SAFE_ROUND_OFF
from .qr import QR, parallel_qr, principal_axes

# Power iterations after the sketch. Each improves the subspace, and reads all particles again.
_POWER_STEPS = 2
# Gets the particles' mean squared distance from a subspace, and their variances along its basis
Watch = Callable[[float, Array], None]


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

    def visit(self, visitor: Callable[[slice, Array], None]) -> None:
        """Call `visitor(global indices, X)` for each tile X of this process's particles."""
        mine = self.team.share(self.particles)

        def work() -> None:
            for local in tiles(length(mine), tile_width(len(self.centre), 1 << 23)):
                span = slice(mine.start + local.start, mine.start + local.stop)
                visitor(span, self.source(span) - self.centre[:, None])

        self.team.each(work)

    @without_kernels()
    def subspace(
        self, seed: int, size: int, most: int, share: float, watch: Watch = lambda *_: None
    ) -> tuple[Array, float]:
        """Return the basis V and the particles' mean squared distance from its span.

        V is replicated on every process. Its number of rows starts at `size` and doubles, up to
        `most`, until the mean squared distance is at most `share` times the variance within the
        span. V has fewer rows if the ensemble has a lower rank. `watch` is called on all
        processes before each doubling.
        """
        most = min(most, len(self.centre), self.particles)
        while True:
            size = min(size, most)
            V = self._leading(seed, size)
            lost, variances = self._lost_and_kept(V)
            variance = float(variances.sum())
            # Process 0 decides for all, as round-off could make the processes disagree and hang.
            if size == most or len(V) < size or self.team.decide(bool, lost <= share * variance):
                return V, lost
            watch(lost, variances)
            size *= 2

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

    def _lost_and_kept(self, V: Array) -> tuple[float, Array]:
        """Return the mean squared distance from the span of V, and the variance along each row."""
        outside, (squares, sums) = np.zeros(1), np.zeros((2, len(V)))

        def add(span: slice, X: Array) -> None:
            Y = V @ X
            X -= V.T @ Y
            outside[:] += np.vdot(X, X)
            squares[:] += np.einsum("ij,ij->i", Y, Y)
            sums[:] += Y.sum(axis=1)

        self.visit(add)
        lost, inside, mean = (a / self.particles for a in self.team.sum(outside, squares, sums))
        return float(lost[0]), inside - mean**2
