"""The leading subspace of an ensemble that is read a tile at a time, by subspace iteration."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, length, tile_width, tiles
from ..compiled.access import without_kernels
from ..keyed import Normals, Purpose
from ..parallel.team import Team
from .qr import QR, parallel_qr, principal_axes

_WEAKEST = 1e-12  # of the strongest direction: anything weaker is mostly round-off
_POWER_STEPS = 2


@dataclass(frozen=True)
class Cloud:
    """The particles X − centre. Each process reads its share only. Every method is collective."""

    team: Team
    source: Callable[[slice], Array]  # global indices → d×n
    particles: int
    centre: Array

    def visit(self, visitor: Callable[[slice, Array], None]) -> None:
        """Show the visitor each tile of this process, with its global indices."""
        mine = self.team.share(self.particles)

        def work() -> None:
            for local in tiles(length(mine), tile_width(len(self.centre), 1 << 23)):
                span = slice(mine.start + local.start, mine.start + local.stop)
                visitor(span, self.source(span) - self.centre[:, None])

        self.team.each(work)

    @without_kernels()
    def subspace(self, seed: int, size: int, most: int, share: float) -> tuple[Array, float]:
        """Orthonormal rows V, whole, and the mean square of the particles outside them.

        The size doubles, up to `most`, until that is within this share of the variance.
        """
        most = min(most, len(self.centre), self.particles)
        while True:
            size = min(size, most)
            V = self._leading(seed, size)
            lost, variance = self._outside(V)
            if size == most or len(V) < size or self.team.decide(bool, lost <= share * variance):
                return V, lost
            size *= 2

    def _leading(self, seed: int, size: int) -> Array:
        team, d = self.team, len(self.centre)
        sketch = Normals(seed, Purpose.SKETCH, 0, size, self.particles)
        qr = self._image(size, lambda span, X: sketch.span(span))
        axes, values = team.decide(principal_axes, qr.R)
        V = team.join(qr.rows(axes[values > _WEAKEST * values[0]]), d)
        # A sketch that is not full already spans the ensemble.
        for _ in range(_POWER_STEPS if len(V) == size < d else 0):
            V = self._power_step(V)
        return V

    def _power_step(self, V: Array) -> Array:
        return self.team.join(self._image(len(V), lambda span, X: V @ X).rows(), V.shape[1])

    def _image(self, size: int, weights: Callable[[slice, Array], Array]) -> QR:
        total = np.zeros((size, len(self.centre)))

        def add(span: slice, X: Array) -> None:
            total[:] += weights(span, X) @ X.T

        self.visit(add)
        columns = self.team.share(len(self.centre))
        return parallel_qr(self.team, self.team.sum(total)[0][:, columns])

    def _outside(self, V: Array) -> tuple[float, float]:
        squares, sums = np.zeros(2), np.zeros(len(V))

        def add(span: slice, X: Array) -> None:
            Y = V @ X
            X -= V.T @ Y
            squares[:] += np.vdot(X, X), np.vdot(Y, Y)
            sums[:] += Y.sum(axis=1)

        self.visit(add)
        (lost, inside), mean = (total / self.particles for total in self.team.sum(squares, sums))
        return float(lost), float(inside - mean @ mean)
