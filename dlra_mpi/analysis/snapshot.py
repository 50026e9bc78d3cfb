"""Read one stored state of a run.

The state is the d×M ensemble X, whose columns are particles. The file holds either the factors of
X = offset + UᵀY, or X itself for a full-order run. The particles (Y or X) may have been removed to
save space; the mean and the variance remain. An unknown is a row of X.

A function marked collective must be called by all MPI processes.
"""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..base.arrays import Array, Indices
from ..base.parallel.team import Team
from ..models.starts import Continuable, EarlierRun
from ..storage.earlier_state import StoredEarlierState
from ..storage.snapshot import PARAMETERS, StoredSnapshot, no_particles
from .plotting import Plottable
from .statistics import Statistics


class Snapshot(Statistics, Plottable, Continuable):
    """The stored ensemble at one time, as ``open_run(folder)[-1]`` returns it.

    It has the same methods as a `Result`, and reads its file on demand, a block of particles at a
    time. If the run was opened with a communicator, all its processes must call a method together.
    Reading an attribute sends no message.

    Attributes
    ----------
    time : float
        The time of this state.
    step : int
        The number of steps up to this state.
    dimension, size : int
        The number d of unknowns, and the number M of particles.
    rank : int
        The number k of rows in the factors of X = UᵀY. It is d in full order.
    mean, variance : numpy.ndarray
        Those of each unknown, over the particles. The variance has the divisor M.
    standard_error : numpy.ndarray
        The Monte Carlo standard error of `mean`.
    error, step_error : float or None
        The measured root mean square errors of a particle that are due to the rank and to the
        time step, over the spread (the square root of the total variance). None if not measured.
    components : dict
        The name and the size of each part of the state.
    coordinates : numpy.ndarray or None
        The position of every unknown, with the shape d, d×2 or d×3.
    parameters : numpy.ndarray or None
        The fixed parameters of all particles, p×M.
    has_particles : bool
        False if `keep_particles` has removed the particles. The other attributes remain, except
        for `parameters`, and in low rank so does `modes`.
    path : pathlib.Path
        The HDF5 file.

    Examples
    --------
    >>> import dlra_mpi as dlra
    >>> sde = dlra.SDE(2, noise=dlra.AdditiveNoise([1.0, 2.0]))
    >>> result = dlra.solve(sde, end=1, step=0.5, particles=100, seed=1, output="run", every=1)
    >>> dlra.open_run("run").at(0.5).quantiles([0.05, 0.95]).value.shape
    (2, 2)
    """

    def __init__(self, path: Path, team: Team) -> None:
        self._stored, self._team = team.decide(StoredSnapshot, path), team
        self._verified = False
        case = self._stored.record["case"]
        self.path = path
        self.time: float = self._stored.time
        self.step: int = self._stored.step
        self.dimension: int = case["model"]["dimension"]
        self.size: int = case["ensemble"]["particles"]  # M, the number of particles
        self.has_particles: bool = self._stored.has_particles
        self.components: dict[str, int] = dict(case["model"].get("components", {}))
        self.rank: int = self.dimension if self._full else self._stored.shapes["U"][0]
        # The errors due to the low rank and to the time step, relative to the square root of the
        # total variance. They are None if the run did not measure them, or in file format 1.
        self.error: float | None = self._stored.record["summary"].get("error")
        self.step_error: float | None = self._stored.record["summary"].get("step_error")

    def __repr__(self) -> str:
        return f"<Snapshot at t = {self.time:g}, step {self.step}: {self._outline()}>"

    @property
    def _case(self) -> dict[str, Any]:
        return self._stored.record["case"]

    @property
    def _time_shift(self) -> float:
        return self._stored.record["time_shift"]

    @property
    def _parameter_checksum(self) -> int | None:
        return self._stored.parameter_checksum

    @property
    def _full(self) -> bool:
        return self._stored.full_order

    @cached_property
    def mean(self) -> Array:
        return self._stored.array("mean")

    @cached_property
    def variance(self) -> Array:
        """The variance of each unknown over the M particles, with divisor M."""
        return self._stored.array("variance")

    @cached_property
    def standard_error(self) -> Array:
        """The Monte Carlo standard error of `mean`."""
        return np.sqrt(self._stored.array("variance") / self.size)

    @cached_property
    def parameters(self) -> Array | None:
        """The parameters of all particles, p×M, or None if the model has none."""
        return self._stored.array(PARAMETERS) if self._stored.parameter_count else None

    @cached_property
    def coordinates(self) -> Array | None:
        """The position of every unknown in space, with shape d, d×2 or d×3, or None."""
        axes = [self._stored.array(name) for name in self._stored.space_axes]
        return None if not axes else axes[0] if len(axes) == 1 else np.column_stack(axes)

    @cached_property
    def _cells(self) -> Indices | None:
        """The unknowns at the corners of each triangle or tetrahedron, or None without a mesh.

        If several components (named ranges of unknowns) live on the mesh, the indices refer to the
        first of them.
        """
        return self._stored.array("cells") if self._stored.has_cells else None

    @cached_property
    def _mean(self) -> Array:
        """A private copy of the mean, because the user may change `mean` in place."""
        return self._stored.array("mean")

    @cached_property
    def _variance(self) -> Array:
        return self._stored.array("variance")

    @cached_property
    def _U(self) -> Array:
        return self._stored.array("U")

    @cached_property
    def _offset(self) -> Array:
        return self._stored.array("offset")

    @cached_property
    def _scale(self) -> Array | None:
        """The typical size of each unknown, if the run was given such sizes."""
        return self._stored.scale()

    @property
    def _Y_root(self) -> Array:
        """A small matrix G such that Y has the covariance G Gᵀ."""
        return self._stored.array("checkpoint/Y_root")

    def _check(self) -> None:
        """Raise unless the particles (Y or X) are stored and pass their checksum. Collective."""
        if not self.has_particles:
            raise no_particles(self.path)
        if not self._verified:
            self._stored.verify(self._team)
            self._verified = True

    def _block(self, rows: Any, particles: Any) -> Array:
        return self._stored.block(rows, particles)

    def _as_start(self) -> EarlierRun:
        """Return this snapshot as the initial state of a run that continues from it."""
        return StoredEarlierState(self._stored)
