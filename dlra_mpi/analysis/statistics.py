"""Statistics of an ensemble at one time.

The ensemble is the d×M matrix X. A column is a particle, and a row is an unknown, also called an
entry. X is stored either in full order or in low rank, as X = offset + UᵀY with U k×d and Y k×M.
Each MPI process reads only its own particles, in blocks of limited size. C is an r×d matrix, which
selects entries or defines linear outputs C X. An `Estimate` is a value with its standard error.

A function marked local sends no MPI message; a collective one must be called by all processes.
"""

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
from .estimates import Estimate, proportion_of, quantiles_of

BLOCK = 1 << 23  # the number of floats in one work array (64 MB), which bounds the memory in use
# The leading subspace of a full-order ensemble is large enough once it misses no more than this
# fraction of the variance, which is close to round-off.
_MAX_LOST_VARIANCE = 1e-14


class Statistics(ABC):
    """The statistics of a run's final state in memory (`Result`) or a stored state (`Snapshot`).

    An argument `entries` chooses unknowns. It is an index, a slice, a component's name, a part of a
    component as in "v[3:9]", or a list of indices and names. None means all unknowns. A component
    is a named range of unknowns.
    """

    dimension: int
    size: int  # M, the number of particles
    rank: int  # the number of values that are stored for each particle: d in full order, else k
    components: dict[str, int]  # each component's number of unknowns, in order
    has_particles: bool = True
    _team: Team  # the MPI processes that share the particles
    # Subclasses provide the following as attributes or as properties, so they are declared for the
    # type checker only. `_mean` is a private copy, because the user may change `mean` in place.
    # `_full` says that X is stored in full order. `_scale` holds typical sizes of the unknowns,
    # and `_Y_root` is a matrix G such that Y has the covariance G Gᵀ.
    if TYPE_CHECKING:

        @property
        def _mean(self) -> Array: ...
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
        """Return these rows of Y, or of X in full order, for particles of this process. Local."""

    def _check(self) -> None:  # noqa: B027
        """Raise if the particles are missing or damaged. Collective."""

    def _outline(self) -> str:
        """Describe the sizes and the rank, for a `repr`."""
        form = "full order" if self._full else f"rank {self.rank}"
        error = getattr(self, "error", None)
        measured = "" if error is None else f", error {error:.1e}"
        return f"{self.dimension:,} unknowns, {self.size:,} particles, {form}{measured}"

    def _tile(self, particles: Any) -> Array:
        """Form the columns of X for a slice, or an increasing array, of particle indices. Local."""
        block = self._block(slice(None), particles)
        return block if self._full else self._U.T @ block + self._offset[:, None]

    def _my_spans(self, height: int) -> Iterator[slice]:
        """Cut this process's particles into slices for which `height` rows fill half a BLOCK."""
        mine = self._team.share(self.size)
        for span in tiles(length(mine), max(1, BLOCK // 2 // height)):
            yield slice(mine.start + span.start, mine.start + span.stop)

    def _reader(self, C: Matrix) -> Callable[[Any], Array]:
        """Return the function particles ↦ C X[:, particles], which reads few stored rows. Local.

        In low rank it reads Y and never forms X. In full order it reads only the rows of X that C
        uses, if there are few of them.
        """
        if not self._full:
            weights, shift = apply(C, self._U).T, (C @ self._offset)[:, None]
            return lambda particles: weights @ self._block(slice(None), particles) + shift
        used = np.unique(C.nonzero()[1])
        if 0 < len(used) <= min(1024, self.dimension // 2):
            return lambda particles: C[:, used] @ self._block(used, particles)
        return lambda particles: C @ self._block(slice(None), particles)

    def entries(self, entries: Any) -> Indices:
        """Return the indices of some unknowns, for use as in ``mean[entries("v")]``. Local.

        Parameters
        ----------
        entries : int, slice, str or list
            An index from 0, a slice, the name of a component, a part of one such as "v[3]" or
            "v[10:20:2]", or a list of indices and such texts. None means all.

        Returns
        -------
        numpy.ndarray
            The indices in the whole state.

        Examples
        --------
        >>> result.entries(["u[0]", "v"])
        array([0, 1])
        """
        return entries_of("entries", entries, self.dimension, self.components)

    def _selector(self, entries: Any) -> Matrix:
        """Return the matrix C for which C X holds the chosen entries of X."""
        return selector(self.entries(entries), self.dimension)

    def particles(self, indices: Any = None, entries: Any = None) -> Array:
        """Return a part of the d×M matrix X of particles, on every process. Collective.

        Parameters
        ----------
        indices : int, slice or list of int, optional
            The numbers of the particles. The default is all, which may be too many for the memory.
        entries : int, slice, str or list, optional
            The unknowns, as for `entries`. The default is all.

        Returns
        -------
        numpy.ndarray
            ``X[entries, indices]``, with a row for each unknown and a column for each particle.

        Examples
        --------
        >>> result.particles(slice(5), entries="v").shape
        (1, 5)
        """
        self._check()
        chosen, C = checks.indices("particles", indices, self.size), self._selector(entries)
        mine = self._team.share(self.size)

        def own() -> Array:
            here = np.flatnonzero((chosen >= mine.start) & (chosen < mine.stop))
            read, found = self._reader(C), np.zeros((C.shape[0], len(chosen)))
            here = here[np.argsort(chosen[here], kind="stable")]
            for span in tiles(len(here), tile_width(max(self.rank, len(found)), BLOCK // 2)):
                part, places = np.unique(chosen[here[span]], return_inverse=True)
                adjacent = part[-1] - part[0] == len(part) - 1
                found[:, here[span]] = read(slice(part[0], part[-1] + 1) if adjacent else part)[
                    :, places
                ]
            return found

        found = self._team.each(own)
        # Each process has left the other processes' columns 0, so a sum assembles the result.
        return found if self._team.size == 1 else self._team.sum(found)[0]

    def _by_rows(self, entries: Any, count: int, statistic: Callable[[Array], Any]) -> Array:
        """Compute `count` statistics of each of r chosen rows of X, as count×r numbers. Collective.

        This is for statistics, such as quantiles, that need all M values of a row on one process.
        A few rows at a time, the processes exchange their columns so that each holds whole rows.
        `statistic` maps n whole rows to count×n numbers, and may overwrite its argument.
        """
        C = self._selector(entries)
        self._check()
        team, mine = self._team, self._team.share(self.size)

        def own(rows: Matrix) -> Array:
            read, values = self._reader(rows), np.empty((rows.shape[0], length(mine)))
            for span in self._my_spans(max(self.rank, len(values))):
                values[:, span.start - mine.start : span.stop - mine.start] = read(span)
            return values

        found = np.empty((count, C.shape[0]))
        for rows in tiles(C.shape[0], team.size * max(1, BLOCK // self.size)):
            values = team.to_vectors(team.each(own, C[rows]), self.size)
            found[:, rows] = team.join(
                np.reshape(statistic(values), (count, len(values))), length(rows)
            )
            del values  # free this block before the next one is allocated
        return found

    def quantiles(self, levels: Any, entries: Any = None) -> Estimate:
        """Estimate quantiles of the unknowns, over the particles. Collective.

        Parameters
        ----------
        levels : float or list of float
            Probabilities from 0 to 1.
        entries : int, slice, str or list, optional
            The unknowns, as for `entries`. The default is all.

        Returns
        -------
        Estimate
            The values of `numpy.quantile`, as levels × entries. The error at the level q is half
            the gap between the quantiles at q ± √(q (1 − q) / M), or more far out in a tail. It is
            infinite for a level within 1 / M of 0 or 1, beyond which no particle is expected.

        Examples
        --------
        >>> low, high = result.quantiles([0.05, 0.95]).value
        """
        q = np.atleast_1d(checks.floats("levels", levels))
        if q.ndim != 1 or not q.size or q.min() < 0 or q.max() > 1:
            raise bad("levels", levels, "give probabilities from 0 to 1")
        found = self._by_rows(entries, 2 * len(q), partial(quantiles_of, q=q))
        return Estimate(*found.reshape(2, *np.shape(levels), found.shape[1]))

    def exceedance(self, thresholds: Any, entries: Any = None) -> Estimate:
        """Estimate the probability that each unknown exceeds a threshold. Collective.

        Parameters
        ----------
        thresholds : float or list of float
            The levels c in P(X > c).
        entries : int, slice, str or list, optional
            The unknowns, as for `entries`. The default is all.

        Returns
        -------
        Estimate
            The probabilities, as thresholds × entries. If no particle exceeds a threshold, or all
            do, the error is not 0 but about 1 / M, as if one particle were on the other side.

        Examples
        --------
        >>> result.exceedance(0.0, entries="u").value.round(1)
        array([0.5])
        """
        limits = np.atleast_1d(checks.floats("thresholds", thresholds))
        if limits.ndim != 1 or not limits.size:
            raise bad("thresholds", thresholds, "give a number or a list of them")

        def count(values: Array) -> Any:
            return [np.count_nonzero(values > limit, axis=1) for limit in limits]

        counts = self._by_rows(entries, len(limits), count)
        return proportion_of(counts.reshape(*np.shape(thresholds), counts.shape[1]), self.size)

    def _covariance(self, C: Matrix, pairs: bool) -> Estimate:
        """Estimate the covariance matrix of C X if `pairs` is true, else only its diagonal."""
        self._check()
        size = C.shape[0]
        if pairs and size**2 > BLOCK:
            raise InputError(
                f"the covariance of {size} entries is too large to hold: choose at most "
                f"{int(BLOCK**0.5)}, or use modes()"
            )

        def sums() -> Array:
            """Sum zᵢ zⱼ and zᵢ² zⱼ² over this process's particles, where z is C X centred."""
            read, centre = self._reader(C), (C @ self._mean)[:, None]
            total = np.zeros((2, size, size) if pairs else (2, size))
            for span in self._my_spans(max(self.rank, size)):
                z = read(span) - centre
                for power in total:
                    power += z @ z.T if pairs else np.einsum("ij,ij->i", z, z)
                    z *= z
            return total

        second, fourth = self._team.sum(self._team.each(sums))[0] / self.size
        return Estimate(second, np.sqrt(np.maximum(fourth - second**2, 0) / self.size))

    def covariance(self, entries: Any) -> Estimate:
        """Estimate the covariance matrix of some unknowns, with the divisor M. Collective.

        Parameters
        ----------
        entries : int, slice, str or list
            Up to 2,896 unknowns, as for `entries`. For the whole covariance, use `modes`.

        Returns
        -------
        Estimate
            The matrix, and the standard error of each of its elements.

        Examples
        --------
        >>> result.covariance([0, 1]).value.round()
        array([[1., 2.],
               [2., 4.]])
        """
        return self._covariance(self._selector(entries), pairs=True)

    def variances(self, entries: Any = None) -> Estimate:
        """Estimate the variances of some unknowns, with their standard errors. Collective.

        Parameters
        ----------
        entries : int, slice, str or list, optional
            The unknowns, as for `entries`. The default is all.

        Returns
        -------
        Estimate
            A value and an error for each unknown.

        Examples
        --------
        >>> value, error = result.variances("v")
        """
        return self._covariance(self._selector(entries), pairs=False)

    def outputs(self, C: Any) -> tuple[Estimate, Estimate]:
        """Estimate the mean and the covariance of linear outputs C X. Collective.

        Parameters
        ----------
        C : array_like or sparse matrix
            An r×d matrix, or a d-vector for a single output.

        Returns
        -------
        mean, covariance : Estimate
            Of the shapes r and r×r.

        Examples
        --------
        >>> mean, covariance = result.outputs([0.5, 0.5])
        """
        C = checks.floats("C", C)
        C = dense(C)[None] if C.ndim == 1 else C
        if C.ndim != 2 or C.shape[1] != self.dimension:
            raise checks.wrong_shape("C", C.shape, f"a matrix of {self.dimension} columns")
        covariance = self._covariance(C, pairs=True)
        return Estimate(C @ self._mean, np.sqrt(np.diag(covariance.value) / self.size)), covariance

    def expectation(self, function: Callable[[Array], Any]) -> Estimate:
        """Estimate the mean of a function of the state, over the particles. Collective.

        This forms all of X, a block at a time, which takes d·k·M operations at the rank k.

        Parameters
        ----------
        function : callable
            It maps a d×n block of n particles to an array of the shape (..., n), and must treat
            each column by itself.

        Returns
        -------
        Estimate
            Of the shape (...). If the function returns booleans, this is a probability, and its
            error is at least about 1 / M, even if no particle shows the event.

        Examples
        --------
        >>> chance = result.expectation(lambda X: X.max(axis=0) > 1)
        """
        self._check()
        kinds: set[str] = set()  # of the data types that the function has returned

        def values(X: Array) -> Array:
            found = np.asanyarray(function(read_only(X)))
            kinds.add(found.dtype.kind)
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
            """Return the first particle's value, and check that columns are treated separately."""
            together = np.array(values(X))
            if X.shape[1] > 1 and checks.differ(together[..., 1:], values(X[:, 1:].copy())):
                raise InputError(
                    "the function's value for a particle depends on the other columns of X, or is "
                    "random. It gets a few particles at a time; sum over the unknowns with axis=0"
                )
            return together[..., 0]

        # The sums are taken of the values minus the first particle's, to avoid cancellation in the
        # variance. `first_value` gets 3 particles, or 4 if d = 3, so that a function which
        # wrongly returns one value for each unknown fails the check of its shape.
        # A second team runs the user's function. On one process that function may then call this
        # object's collective methods, which the team that runs it would refuse.
        team = Team(self._team.comm)
        shift = team.decide(first_value, self.particles(slice(4 if self.dimension == 3 else 3)))
        first, second = team.sum(team.each(sums))[0] / self.size
        if team.decide(lambda: kinds == {"b"}):
            return proportion_of(np.round((shift + first) * self.size), self.size)
        return Estimate(shift + first, np.sqrt(np.maximum(second - first**2, 0) / self.size))

    def modes(self, count: int | None = None) -> tuple[Array, Array]:
        """Return the leading eigenvalues of the covariance, and their eigenvectors. Collective.

        Parameters
        ----------
        count : int, optional
            How many. The default is all that the state has. In full order this holds about
            ``4 * count + 32`` vectors of length d, or the covariance of up to 1,024 unknowns.

        Returns
        -------
        values : numpy.ndarray
            The eigenvalues, largest first.
        modes : numpy.ndarray
            The eigenvectors as columns, each with its largest element positive.

        Examples
        --------
        >>> values, modes = result.modes(1)
        >>> modes.round(2)
        array([[0.45],
               [0.89]])
        """
        count = None if count is None else checks.integer("count", count)
        # Allow a subspace well above `count`, so that its leading `count` modes are accurate.
        V, root = self._covariance_root(None if count is None else 4 * count + 32)
        if not len(V):
            return np.zeros(0), np.zeros((self.dimension, 0))
        # The rest needs no particles, so an unpickled copy, which has lost its communicator, can
        # do it on this process alone.
        team = Team() if self._team.copied_from else self._team
        if self._scale is None or self._full:
            axes, values = team.decide(principal_axes, root)
            modes = V.T @ axes[:count].T
        else:  # the rows of U / scale are orthonormal, but those of V = U are not, so take a QR
            with without_kernels():
                qr = parallel_qr(team, V[:, team.share(self.dimension)])
            axes, values = team.decide(principal_axes, qr.R @ root)
            modes = team.join(qr.rows(axes[:count]), self.dimension).T
        largest = modes[np.abs(modes).argmax(axis=0), np.arange(modes.shape[1])]
        return values[:count] ** 2, modes * np.sign(largest)

    def _leading_modes(self, count: int) -> tuple[Array, Array]:
        """Return the covariance's eigenvalues and eigenvectors (modes, as columns). Collective.

        A low-rank state gives all its modes, whatever `count` is. A full-order state gives the
        leading `count`, or none if its particles have been removed.
        """
        if self._full and not self.has_particles:
            return np.zeros(0), np.zeros((self.dimension, 0))
        return self.modes(count if self._full else None)

    def _covariance_root(self, most: int | None = None, scale: Any = 1.0) -> tuple[Array, Array]:
        """Return rows V and a small G such that X / scale has the covariance Vᵀ G Gᵀ V. Collective.

        In low rank V is U / scale. In full order V is orthonormal: the identity if d ≤ 1024, and
        else a basis of the leading subspace, which may miss some variance. That basis has at most
        `most` rows, or as many as fit a BLOCK (up to 1024) if that is more.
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
            limit = max(most or 0, min(1024, BLOCK // d))
            V = cloud.subspace(0, 128, limit, _MAX_LOST_VARIANCE).V
        # G comes from the triangular QR factor of (V X)ᵀ, with X centred. The factor is updated
        # block by block on each process, and then merged across the processes.
        triangle = np.zeros((0, len(V)))

        def add(span: slice, X: Array) -> None:
            nonlocal triangle
            triangle = triangular_factor(np.vstack([triangle, (V @ X).T]))

        cloud.visit(add)
        R = team.ask(triangle, lambda a, b: triangular_factor(np.vstack([a, b])), np.asarray)()
        return V, R.T / np.sqrt(self.size)
