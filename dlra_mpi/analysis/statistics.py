"""Statistics of an ensemble at one time. A process reads its own particles, a block at a time."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..base import checks
from ..base.algebra.qr import parallel_qr, principal_axes, triangular_factor
from ..base.algebra.subspace import Cloud
from ..base.arrays import Array, Indices, Matrix, apply, dense, length, tile_width, tiles
from ..base.compiled.access import without_kernels
from ..base.errors import InputError, bad
from ..base.parallel.team import Team
from ..models.calls import read_only
from ..models.entries import entries_of, selector
from .estimates import Estimate, quantiles_of, share_of

BLOCK = 1 << 23  # numbers in a block: 64 MB
_UNRESOLVED = 1e-14  # of the variance of a full-order ensemble, that its modes may leave out


class Statistics(ABC):
    """What a `Result` and a `Snapshot` both answer.

    `entries` are unknowns: a number, a slice, a component's name, a part of one as in "v[3:9]", or
    a list of numbers and names. None means all.
    """

    dimension: int
    size: int  # M
    rank: int
    components: dict[str, int]
    _team: Team
    if TYPE_CHECKING:  # each is a field of one class, and is read on demand by the other

        @property
        def _mean(self) -> Array: ...  # not the user's, who may change that in place
        @property
        def _full(self) -> bool: ...
        @property
        def _U(self) -> Array: ...
        @property
        def _offset(self) -> Array: ...
        @property
        def _scale(self) -> Array | None: ...
        @property
        def _Y_root(self) -> Array: ...

    @abstractmethod
    def _block(self, rows: Any, particles: Any) -> Array:
        """A part of Y, or of X, for some of this process's particles. Local."""

    def _check(self) -> None:  # noqa: B027
        """See that the particles are there and whole. Collective."""

    def _tile(self, particles: Any) -> Array:
        """X for a range, or for increasing indices, of the particles. Local."""
        block = self._block(slice(None), particles)
        return block if self._full else self._U.T @ block + self._offset[:, None]

    def _my_spans(self, height: int) -> Iterator[slice]:
        mine = self._team.share(self.size)
        for span in tiles(length(mine), max(1, BLOCK // 2 // height)):
            yield slice(mine.start + span.start, mine.start + span.stop)

    def _reader(self, C: Matrix) -> Callable[[Any], Array]:
        """particles ↦ C X[:, particles], which reads as little as it can. Local."""
        if not self._full:
            weights, shift = apply(C, self._U).T, (C @ self._offset)[:, None]
            return lambda particles: weights @ self._block(slice(None), particles) + shift
        used = np.unique(C.nonzero()[1])
        if 0 < len(used) <= min(1024, self.dimension // 2):
            return lambda particles: C[:, used] @ self._block(used, particles)
        return lambda particles: C @ self._block(slice(None), particles)

    @property
    def _height(self) -> int:
        return self.dimension if self._full else self.rank

    def entries(self, entries: Any) -> Indices:
        """The numbers of these unknowns, as for `mean[entries("v")]`. Local."""
        return entries_of("entries", entries, self.dimension, self.components)

    def _selector(self, entries: Any) -> Matrix:
        return selector(self.entries(entries), self.dimension)

    def _functionals(self, C: Any) -> Matrix:
        C = checks.floats("C", C)
        C = dense(C)[None] if C.ndim == 1 else C
        if C.ndim != 2 or C.shape[1] != self.dimension:
            raise checks.wrong_shape("C", C.shape, f"a matrix of {self.dimension} columns")
        return C

    def particles(self, indices: Any = None, entries: Any = None) -> Array:
        """X[entries, indices] on every process. By default it is all of X. Collective."""
        self._check()
        chosen, C = checks.indices("particles", indices, self.size), self._selector(entries)
        mine = self._team.share(self.size)

        def own() -> Array:
            here = np.flatnonzero((chosen >= mine.start) & (chosen < mine.stop))
            read, found = self._reader(C), np.zeros((C.shape[0], len(chosen)))
            here = here[np.argsort(chosen[here], kind="stable")]
            for span in tiles(len(here), tile_width(max(self._height, len(found)), BLOCK // 2)):
                part, places = np.unique(chosen[here[span]], return_inverse=True)
                adjacent = part[-1] - part[0] == len(part) - 1
                found[:, here[span]] = read(slice(part[0], part[-1] + 1) if adjacent else part)[
                    :, places
                ]
            return found

        found = self._team.each(own)
        return found if self._team.size == 1 else self._team.sum(found)[0]

    def _by_rows(self, C: Matrix, count: int, statistic: Callable[[Array], Any]) -> Array:
        """count×r statistics of the rows of C X, which they may change. Collective.

        A few rows at a time, the processes trade their particles for whole rows.
        """
        self._check()
        team, mine = self._team, self._team.share(self.size)

        def own(rows: Matrix) -> Array:
            read, values = self._reader(rows), np.empty((rows.shape[0], length(mine)))
            for span in self._my_spans(max(self._height, len(values))):
                values[:, span.start - mine.start : span.stop - mine.start] = read(span)
            return values

        found = np.empty((count, C.shape[0]))
        for rows in tiles(C.shape[0], team.size * max(1, BLOCK // self.size)):
            values = team.to_vectors(team.each(own, C[rows]), self.size)
            found[:, rows] = team.join(
                np.reshape(statistic(values), (count, len(values))), length(rows)
            )
            del values  # before the next block is made
        return found

    def quantiles(self, levels: Any, entries: Any = None) -> Estimate:
        """As `numpy.quantile` over the particles: levels × entries. Collective.

        The error is half the gap between the quantiles one binomial standard error to each side.
        It is infinite for a level beyond the sample, with no particle to be expected past it.
        """
        q = np.atleast_1d(checks.floats("levels", levels))
        if q.ndim != 1 or not q.size or q.min() < 0 or q.max() > 1:
            raise bad("levels", levels, "give probabilities from 0 to 1")
        found = self._by_rows(self._selector(entries), 2 * len(q), partial(quantiles_of, q=q))
        return Estimate(*found.reshape(2, *np.shape(levels), found.shape[1]))

    def exceedance(self, thresholds: Any, entries: Any = None) -> Estimate:
        """P(X > threshold): thresholds × entries. Collective.

        Where no particle exceeds it, or all do, the error is that of one particle, about 1 / M.
        """
        limits = np.atleast_1d(checks.floats("thresholds", thresholds))
        if limits.ndim != 1 or not limits.size:
            raise bad("thresholds", thresholds, "give a number or a list of them")

        def count(values: Array) -> Any:
            return [np.count_nonzero(values > limit, axis=1) for limit in limits]

        counts = self._by_rows(self._selector(entries), len(limits), count)
        return share_of(counts.reshape(*np.shape(thresholds), counts.shape[1]), self.size)

    def _covariance(self, C: Matrix, pairs: bool) -> Estimate:
        """Of C X: the whole matrix if `pairs`, else its diagonal."""
        self._check()
        size = C.shape[0]
        if pairs and size**2 > BLOCK:
            raise InputError(
                f"the covariance of {size} entries is too large to hold: choose at most "
                f"{int(BLOCK**0.5)}, or use modes()"
            )

        def sums() -> Array:
            read, centre = self._reader(C), (C @ self._mean)[:, None]
            total = np.zeros((2, size, size) if pairs else (2, size))
            for span in self._my_spans(max(self._height, size)):
                z = read(span) - centre
                for power in total:
                    power += z @ z.T if pairs else np.einsum("ij,ij->i", z, z)
                    z *= z
            return total

        second, fourth = self._team.sum(self._team.each(sums))[0] / self.size
        return Estimate(second, np.sqrt(np.maximum(fourth - second**2, 0) / self.size))

    def covariance(self, entries: Any) -> Estimate:
        """Between the chosen entries, with divisor M. Collective."""
        return self._covariance(self._selector(entries), pairs=True)

    def variances(self, entries: Any = None) -> Estimate:
        """`variance` at the chosen entries, with its standard error. Collective."""
        return self._covariance(self._selector(entries), pairs=False)

    def outputs(self, C: Any) -> tuple[Estimate, Estimate]:
        """The mean and the covariance of the outputs C X, for an r×d matrix C. Collective."""
        C = self._functionals(C)
        covariance = self._covariance(C, pairs=True)
        return Estimate(C @ self._mean, np.sqrt(np.diag(covariance.value) / self.size)), covariance

    def expectation(self, function: Callable[[Array], Any]) -> Estimate:
        """E[function(X)]. It maps d×n blocks to arrays of shape (..., n). Collective."""
        self._check()

        def values(X: Array) -> Array:
            found = np.asanyarray(function(read_only(X)))
            if found.shape[-1:] != X.shape[1:]:
                raise InputError(
                    f"the function returned shape {found.shape} for {X.shape[1]} particles: it "
                    "must return a value for each column of X, along its last axis"
                )
            return checks.floats("the function's result", found, copy=False)

        def sums() -> Array:
            total = np.zeros((2, *shift.shape))
            for span in self._my_spans(max(self.dimension, shift.size)):
                z = values(self._tile(span)) - shift[..., None]
                total += z.sum(axis=-1), (z * z).sum(axis=-1)
            return total

        def first_value(X: Array) -> Array:
            together = np.array(values(X))
            if X.shape[1] > 1 and checks.differ(together[..., 1:], values(X[:, 1:].copy())):
                raise InputError(
                    "the function's value for a particle depends on the other columns of X, or is "
                    "random. It gets a few particles at a time; sum over the unknowns with axis=0"
                )
            return together[..., 0]

        # Never d particles, so that a result with one value for each unknown is noticed.
        shift = self._team.decide(
            first_value, self.particles(slice(4 if self.dimension == 3 else 3))
        )
        first, second = self._team.sum(self._team.each(sums))[0] / self.size
        return Estimate(shift + first, np.sqrt(np.maximum(second - first**2, 0) / self.size))

    def modes(self, count: int | None = None) -> tuple[Array, Array]:
        """The covariance's largest eigenvalues, and its eigenvectors as columns. Collective."""
        count = None if count is None else checks.integer("count", count)
        V, root = self._covariance_root(None if count is None else 4 * count + 32)
        if not len(V):
            return np.zeros(0), np.zeros((self.dimension, 0))
        # No particles are needed from here on, so a pickled copy needs no other process.
        team = Team() if self._team.copied_from else self._team
        if self._scale is None or self._full:
            axes, values = team.decide(principal_axes, root)
            modes = V.T @ axes[:count].T
        else:  # the rows of U are orthonormal only once they are divided by the scale
            with without_kernels():
                qr = parallel_qr(team, V[:, team.share(self.dimension)])
            axes, values = team.decide(principal_axes, qr.R @ root)
            modes = team.join(qr.rows(axes[:count]), self.dimension).T
        largest = modes[np.abs(modes).argmax(axis=0), np.arange(modes.shape[1])]
        return values[:count] ** 2, modes * np.sign(largest)

    def _covariance_root(self, most: int | None = None, scale: Any = 1.0) -> tuple[Array, Array]:
        """Rows V and a small G such that X / scale has the covariance Vᵀ G Gᵀ V. Collective.

        For full order V is the leading subspace: at most `most` orthonormal rows, and what fits
        the memory.
        """
        if not self._full:
            return self._U / scale, self._Y_root
        self._check()
        team, d = self._team, self.dimension
        cloud = Cloud(
            team, lambda span: (self._tile(span).T / scale).T, self.size, self._mean / scale
        )
        if d <= 1024:
            V = np.eye(d)
        else:
            V, _ = cloud.subspace(0, 128, max(most or 0, min(1024, BLOCK // d)), _UNRESOLVED)
        triangle = np.zeros((0, len(V)))

        def add(span: slice, X: Array) -> None:
            nonlocal triangle
            triangle = triangular_factor(np.vstack([triangle, (V @ X).T]))

        cloud.visit(add)
        R = team.ask(triangle, lambda a, b: triangular_factor(np.vstack([a, b])), np.asarray)()
        return V, R.T / np.sqrt(self.size)
