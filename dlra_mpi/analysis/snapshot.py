"""Statistics of one snapshot. X is never held whole."""

from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..base import checks
from ..base.algebra.qr import local_qr, principal_axes, triangular_factor
from ..base.algebra.subspace import Cloud
from ..base.arrays import Array, Indices, Matrix, apply, dense, length, tile_width, tiles
from ..base.errors import InputError, bad
from ..base.parallel.team import Team
from ..integrators.shadows import NO_SPREAD
from ..models.calls import read_only
from ..storage.snapshot import StoredSnapshot, no_particles

BLOCK = 1 << 23  # numbers held at a time: 64 MB
_UNRESOLVED = 1e-14  # of the variance of a full-order snapshot, that its modes may leave out
_FEW = 10  # particles beyond a quantile


def beyond_sample(levels: Any, size: int) -> Array:
    return np.minimum(levels, np.subtract(1, levels)) * size < 1 - 1e-6


class Estimate(NamedTuple):
    """A Monte Carlo estimate and its standard error, of one shape."""

    value: Array
    error: Array


class Snapshot:
    """The ensemble at one time. Methods are collective if the run was opened with a communicator.

    `entries` are indices of unknowns: one, a list or a slice. None means all.
    """

    def __init__(self, path: Path, team: Team) -> None:
        self._stored, self._team = team.decide(StoredSnapshot, path), team
        self._verified = False
        case = self._stored.record["case"]
        self.path = path
        self.time: float = self._stored.time
        self.step: int = self._stored.step
        self.dimension: int = case["model"]["dimension"]
        self.size: int = case["ensemble"]["particles"]  # M
        self.has_particles: bool = self._stored.has_particles
        self.rank: int = self.dimension if self._full else self._stored.shapes["U"][0]
        # As on a Result. Format 1 measured neither.
        self.error: float | None = self._stored.record["summary"].get("error")
        self.step_error: float | None = self._stored.record["summary"].get("step_error")

    def __repr__(self) -> str:
        return f"<Snapshot at t = {self.time:g}, step {self.step}, rank {self.rank}>"

    @property
    def _full(self) -> bool:
        return self._stored.full_order

    @cached_property
    def mean(self) -> Array:
        return self._stored.array("mean")

    @cached_property
    def variance(self) -> Array:
        """With divisor M."""
        return self._stored.array("variance")

    @property
    def standard_error(self) -> Array:
        """Of the mean."""
        return np.sqrt(self.variance / self.size)

    @cached_property
    def _U(self) -> Array:
        return self._stored.array("U")

    @cached_property
    def _offset(self) -> Array:
        return self._stored.array("offset")

    @cached_property
    def _scale(self) -> Array | None:
        return self._stored.array("scale") if self._stored.has_scale else None

    def _check(self) -> None:
        """See once that Y, or X, is there and whole. Collective."""
        if not self.has_particles:
            raise no_particles(self.path)
        if not self._verified:
            self._stored.verify(self._team)
            self._verified = True

    def _tile(self, particles: Any) -> Array:
        """X for a range, or for increasing indices, of the particles. Local."""
        block = self._stored.block(slice(None), particles)
        return block if self._full else self._U.T @ block + self._offset[:, None]

    def _my_spans(self, height: int) -> Iterator[slice]:
        mine = self._team.share(self.size)
        for span in tiles(length(mine), max(1, BLOCK // 2 // height)):
            yield slice(mine.start + span.start, mine.start + span.stop)

    def _reader(self, C: Matrix) -> Callable[[Any], Array]:
        """particles ↦ C X[:, particles], which reads as little as it can. Local."""
        if not self._full:
            weights, shift = apply(C, self._U).T, (C @ self._offset)[:, None]
            return lambda particles: weights @ self._stored.block(slice(None), particles) + shift
        used = np.unique(C.nonzero()[1])
        if 0 < len(used) <= min(1024, self.dimension // 2):
            return lambda particles: C[:, used] @ self._stored.block(used, particles)
        return lambda particles: C @ self._stored.block(slice(None), particles)

    @property
    def _height(self) -> int:
        return self.dimension if self._full else self.rank

    def _selector(self, entries: Any) -> Matrix:
        chosen = checks.indices("entries", entries, self.dimension)
        places = (np.arange(len(chosen)), chosen)
        return sp.csr_array((np.ones(len(chosen)), places), shape=(len(chosen), self.dimension))

    def _functionals(self, C: Any) -> Matrix:
        C = checks.floats("C", C)
        C = dense(C)[None] if C.ndim == 1 else C
        if C.ndim != 2 or C.shape[1] != self.dimension:
            raise checks.wrong_shape("C", C.shape, f"a matrix of {self.dimension} columns")
        return C

    def particles(self, indices: Any = None, entries: Any = None) -> Array:
        """X[entries, indices]. Mind the size: by default it is all of X."""
        self._check()
        chosen: Indices = checks.indices("particles", indices, self.size)
        selector = self._selector(entries)
        ordered, places = np.unique(chosen, return_inverse=True)
        read, result = self._reader(selector), np.empty((selector.shape[0], len(ordered)))
        for span in tiles(len(ordered), tile_width(self._height, BLOCK)):
            part = ordered[span]
            adjacent = part[-1] - part[0] == len(part) - 1
            result[:, span] = read(slice(part[0], part[-1] + 1) if adjacent else part)
        return result[:, places]

    def _by_rows(self, C: Matrix, count: int, statistic: Callable[[Array, slice], Array]) -> Array:
        """count×r statistics of the rows of C X. A process takes whole rows, a few at a time."""
        self._check()
        team = self._team
        mine = team.share(C.shape[0])

        def work() -> Array:
            result = np.empty((count, length(mine)))
            for span in tiles(length(mine), max(1, BLOCK // self.size)):
                rows = slice(mine.start + span.start, mine.start + span.stop)
                read, values = self._reader(C[rows]), np.empty((length(span), self.size))
                for part in tiles(self.size, max(1, BLOCK // 2 // max(self._height, len(values)))):
                    values[:, part] = read(part)
                result[:, span] = statistic(values, rows)
            return result

        return team.join(team.each(work), C.shape[0]) if C.shape[0] else np.zeros((count, 0))

    def quantiles(self, levels: Any, entries: Any = None) -> Estimate:
        """As `numpy.quantile` over the particles: levels × entries.

        The error is half the gap between the quantiles one binomial standard error to each side.
        It is infinite for a level beyond the sample, with no particle to be expected past it.
        """
        q = np.atleast_1d(checks.floats("levels", levels))
        if q.ndim != 1 or not q.size or q.min() < 0 or q.max() > 1:
            raise bad("levels", levels, "give probabilities from 0 to 1")
        spread = np.sqrt(q * (1 - q) / self.size)
        tail = np.clip(np.minimum(q, 1 - q), 0.1 / self.size, 0.5)
        inner = np.minimum(tail + _FEW / self.size, 0.5)
        inwards = np.where(q < 0.5, inner, 1 - inner)
        wanted = np.clip(np.concatenate([q, q - spread, q + spread, inwards, [0, 1]]), 0, 1)

        def find(values: Array, rows: slice) -> Array:
            values.sort(axis=1)  # faster than a partition at several places
            place = wanted * (self.size - 1)
            low, high = np.floor(place).astype(int), np.ceil(place).astype(int)
            return (values[:, low] + (values[:, high] - values[:, low]) * (place - low)).T

        found = self._by_rows(self._selector(entries), len(wanted), find)
        (value, below, above, within), (least, most) = np.split(found[:-2], 4), found[-2:]
        # Few particles make the gap erratic. An exponential tail through ten more is a floor.
        few = (tail * self.size < _FEW) & (inner > 2 * tail)
        factor = np.divide(spread / tail, np.log(inner / tail), out=np.zeros(len(q)), where=few)
        error = np.maximum((above - below) / 2, factor[:, None] * np.abs(value - within))
        varies = most - least > NO_SPREAD * np.maximum(np.abs(least), np.abs(most))
        unknown = beyond_sample(q, self.size)[:, None] & (varies | (self.size == 1))
        shape = (*np.shape(levels), len(most))
        return Estimate(value.reshape(shape), np.where(unknown, np.inf, error).reshape(shape))

    def exceedance(self, thresholds: Any, entries: Any = None) -> Estimate:
        """P(X > threshold): thresholds × entries.

        Where no particle exceeds it, or all do, the error is that of one particle, about 1 / M.
        """
        limits = np.atleast_1d(checks.floats("thresholds", thresholds))
        if limits.ndim != 1 or not limits.size:
            raise bad("thresholds", thresholds, "give a number or a list of them")

        def count(values: Array, rows: slice) -> Array:
            return np.array([np.count_nonzero(values > limit, axis=1) for limit in limits])

        p = self._by_rows(self._selector(entries), len(limits), count) / self.size
        p = p.reshape(*np.shape(thresholds), p.shape[1])
        one = min(0.5, 1 / self.size)
        near = np.clip(p, one, 1 - one)
        return Estimate(p, np.sqrt(near * (1 - near) / self.size))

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
            read, centre = self._reader(C), (C @ self.mean)[:, None]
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
        """Between the chosen entries, with divisor M."""
        return self._covariance(self._selector(entries), pairs=True)

    def variances(self, entries: Any = None) -> Estimate:
        """`variance` at the chosen entries, with its standard error."""
        return self._covariance(self._selector(entries), pairs=False)

    def outputs(self, C: Any) -> tuple[Estimate, Estimate]:
        """The mean and the covariance of the linear outputs C X, for an r×d matrix C."""
        C = self._functionals(C)
        covariance = self._covariance(C, pairs=True)
        return Estimate(C @ self.mean, np.sqrt(np.diag(covariance.value) / self.size)), covariance

    def expectation(self, function: Callable[[Array], Any]) -> Estimate:
        """E[function(X)]. It gets d×n blocks, and returns an array whose last axis has length n."""
        self._check()

        def values(span: slice) -> Array:
            found = np.asanyarray(function(read_only(self._tile(span))))
            if found.shape[-1:] != (length(span),):
                raise InputError(
                    f"the function returned shape {found.shape} for {length(span)} particles: it "
                    "must return a value for each column of X, along its last axis"
                )
            return checks.floats("the function's result", found, copy=False)

        def sums() -> Array:
            total = np.zeros((2, *shift.shape))
            for span in self._my_spans(max(self.dimension, shift.size)):
                z = values(span) - shift[..., None]
                total += z.sum(axis=-1), (z * z).sum(axis=-1)
            return total

        def first_value() -> Array:
            # Never d particles, so that a result with one value for each unknown is noticed.
            count = min(self.size, 4 if self.dimension == 3 else 3)
            together = np.array(values(slice(0, count)))
            if count > 1 and checks.differ(together[..., 1:], values(slice(1, count))):
                raise InputError(
                    "the function's value for a particle depends on the other columns of X, or is "
                    "random. It gets a few particles at a time; sum over the unknowns with axis=0"
                )
            return together[..., 0]

        shift = self._team.decide(first_value)
        first, second = self._team.sum(self._team.each(sums))[0] / self.size
        return Estimate(shift + first, np.sqrt(np.maximum(second - first**2, 0) / self.size))

    def modes(self, count: int | None = None) -> tuple[Array, Array]:
        """Eigenvalues of the covariance, largest first, and its eigenvectors as columns."""
        count = None if count is None else checks.integer("count", count)
        V, root = self._covariance_root(None if count is None else 4 * count + 32)
        if not len(V):
            return np.zeros(0), np.zeros((self.dimension, 0))
        if self._scale is not None and not self._full:
            qr = self._team.decide(local_qr, V)
            V, root = qr.rows(), qr.R @ root
        axes, values = self._team.decide(principal_axes, root)
        modes = V.T @ axes[:count].T
        largest = modes[np.abs(modes).argmax(axis=0), np.arange(modes.shape[1])]
        return values[:count] ** 2, modes * np.sign(largest)

    def _covariance_root(self, most: int | None = None, scale: Any = 1.0) -> tuple[Array, Array]:
        """Rows V and a small G such that X / scale has the covariance Vᵀ G Gᵀ V. Collective.

        For full order V is the leading subspace: at most `most` orthonormal rows, and what fits
        the memory.
        """
        if not self._full:
            return self._U / scale, self._stored.array("checkpoint/Y_root")
        self._check()
        team, d = self._team, self.dimension
        cloud = Cloud(
            team, lambda span: (self._tile(span).T / scale).T, self.size, self.mean / scale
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
        R = team.consult(triangle, lambda parts: [triangular_factor(np.vstack(parts))] * team.size)
        return V, R.T / np.sqrt(self.size)
