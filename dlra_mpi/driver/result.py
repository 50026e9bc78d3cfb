"""`Result`, the final state that `solve` returns, and the exception `Stopped`.

The ensemble X has d unknowns and M particles, of which this process holds n. In low rank,
X = offset + UᵀY with the rank k. The spread is the square root of the trace of the covariance. A
shadow is a particle that is also integrated in full order, to measure the error. A collective
function must be called by all MPI processes.

The k rows of U (k×d) are the basis, and Y (k×M) has a column of coordinates for each particle.
"""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..analysis.observed import Observed
from ..analysis.plotting import Plottable
from ..analysis.sample import own_block
from ..analysis.statistics import Statistics
from ..base import checks
from ..base.arrays import Array, Indices, length
from ..base.errors import InputError
from ..base.parallel.team import Team
from ..base.state.ensemble import Ensemble, State
from ..base.state.moments import Moments
from ..integrators.earlier_state import EarlierState
from ..integrators.observing import OVER_TIME
from ..integrators.run_state import RunState
from ..integrators.shadows import Shadows, halved
from ..models.calls import read_only
from ..models.coordinates import of_unknowns
from ..models.history import History
from ..models.model import Model
from ..models.starts import Continuable, EarlierRun, Source
from ..storage.index import Index, columns_of
from ..storage.transfer import checksum
from .summary import aligned, summary_lines

STOPPED = 75  # the exit status of a run that can be resumed: EX_TEMPFAIL of sysexits.h


@dataclass(frozen=True, eq=False, repr=False)
class Result(Statistics, Plottable, Continuable):
    """The final state of a run, as `solve` returns it. ``print(result)`` gives a summary.

    Under MPI each process holds only its own particles, so all processes must call a method
    together, and all get the whole answer. Reading an attribute sends no message. Every attribute
    but `Y` and `shard` is the same on all processes.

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
    observed : Observed or None
        The history of the outputs of `observe`.
    component_errors : dict
        The error of the rank in each component, over that component's own spread.
    discarded : float
        The share of the variance that was dropped to keep the rank low.
    speed_up : float or None
        The estimated time of the same run in full order, over the time that this run took.
        Both include the set-up. None without shadows.
    warnings : list of str
        The warnings that the run gave.
    series : dict
        An array over the steps for each of "step", "time", "rank", "discarded", "total_variance",
        "error" and "step_error". An error that was not measured is NaN.
    steps, seed : int
        The same as `step`; and the seed that repeats the run.
    directory : pathlib.Path or None
        Where the run is stored.
    U, Y, offset : numpy.ndarray or None
        The factors, with ``X[:, shard] = offset[:, None] + U.T @ Y``. The rows of U / scale are
        orthonormal. They are None in full order.
    shard : slice
        The indices of this process's particles.
    has_particles : bool
        Always true. A `Snapshot` may have lost its particles.

    Notes
    -----
    A pickled Result holds the particles of one process only. All its attributes can be read, and in
    low rank `modes` works too. The other statistics raise `InputError` unless every process has
    loaded its own pickle. To keep a whole run, give `solve` an `output`.

    Examples
    --------
    >>> import dlra_mpi as dlra
    >>> sde = dlra.SDE(2, noise=dlra.AdditiveNoise([1.0, 2.0]))
    >>> result = dlra.solve(sde, end=1, step=0.5, particles=1000, seed=1)
    >>> result.variance.round()
    array([1., 4.])
    """

    time: float
    steps: int
    seed: int
    mean: Array  # length d
    variance: Array  # length d, with divisor M
    standard_error: Array  # length d; the Monte Carlo error of the mean
    rank: int  # d in full order
    # The root mean square distance of the shadows from their low-rank paths, divided by the spread;
    # None if it was not measured
    error: float | None
    step_error: float | None  # the pathwise error of the time step, also divided by the spread
    component_errors: dict[str, float]  # each component's `error`, relative to its own spread
    speed_up: float | None  # the estimated time in full order, divided by this run's time
    discarded: float  # the share of the variance that the truncations dropped
    # U, Y and offset are None in full order.
    U: Array | None  # k×d; the rows are orthonormal unless the model has a scale
    Y: Array | None  # k×n, the particles of this process: X[:, shard] = offset + Uᵀ Y
    offset: Array | None  # length d; added to every particle
    shard: slice  # the global indices of this process's particles
    series: dict[str, Any]  # step, time, rank, discarded, total_variance, error and step_error
    warnings: list[str]
    directory: Path | None
    dimension: int = field(kw_only=True)
    size: int = field(kw_only=True)  # M
    components: dict[str, int] = field(kw_only=True)  # the size of each named group of unknowns
    observed: Observed | None = field(kw_only=True)
    parameters: Array | None = field(default=None, kw_only=True)  # p×M, read-only
    # Copies of `mean` and `variance` that the caller does not modify
    _mean: Array = field(kw_only=True)
    _variance: Array = field(kw_only=True)
    _folder: Path | None = field(default=None, kw_only=True)  # `directory`, as an absolute path
    _points: Array | None = field(kw_only=True)
    _scale: Array | None = field(kw_only=True)
    _state: Ensemble = field(kw_only=True)
    _shadows: Shadows = field(kw_only=True)  # kept for a run that continues this one
    _team: Team = field(kw_only=True)
    _index: Index = field(kw_only=True)
    _cells: Indices | None = field(default=None, kw_only=True)  # of a mesh, as in a Snapshot
    _time_shift: float = field(default=0.0, kw_only=True)  # that of the run's Schedule

    @property
    def _case(self) -> dict[str, Any]:
        return self._index.case

    @property
    def _parameter_checksum(self) -> int | None:
        return None if self.parameters is None else checksum(self.parameters)

    @property
    def step(self) -> int:
        return self.steps

    @property
    def coordinates(self) -> Array | None:
        """The position of every unknown, with shape d, d×2 or d×3; None if the model has none."""
        places = of_unknowns(self._points, self.components, self.dimension)
        return places[:, 0] if places is not None and places.shape[1] == 1 else places

    @property
    def _full(self) -> bool:
        return self.U is None

    @property
    def _U(self) -> Array:
        assert self.U is not None
        return self.U

    @property
    def _offset(self) -> Array:
        assert self.offset is not None
        return self.offset

    @property
    def _Y_root(self) -> Array:
        assert isinstance(self._state, State)
        return self._state.moments.root

    def _check(self) -> None:
        """Raise InputError if this is a pickled copy that cannot reach the other particles."""
        if self._team.copied_from and not self._team.rejoin((self._index.origin, self.steps)):
            index, size = self._team.place
            raise InputError(
                f"this Result is a pickled copy from process {index} of {size}, and has only that "
                f"process's {length(self.shard):,} of the {self.size:,} particles. This call needs "
                f"them all: make it on {size} processes together, each with its own pickle of this "
                "run, or before you pickle. To read a run on any processes, store it with "
                "`output=` and use open_run(folder)[-1]"
            )

    def _block(self, rows: Any, particles: Any) -> Array:
        return own_block(self._state.columns, self.shard, rows, particles)

    def _as_start(self) -> EarlierRun:
        return _HeldEarlierState(self)

    def particles(self, indices: Any = None, entries: Any = None) -> Array:
        if entries is not None:
            return super().particles(indices, entries)
        self._check()
        chosen = checks.indices("indices", indices, self.size)
        return self._state.pick(self._team, self.size, chosen)

    particles.__doc__ = Statistics.particles.__doc__

    def __str__(self) -> str:
        return aligned(summary_lines(self._index.case, self._index.status, self._index.summary))

    def __repr__(self) -> str:
        return f"<Result at t = {self.time:g}: {self._outline()}>"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        """Show the summary when a notebook displays this Result."""
        printer.text(str(self))


class _HeldEarlierState(EarlierState):
    """A Result in memory, as the start of a new run.

    Each process holds only its own particles, so the new run needs the same processes, unless the
    Result was computed on a single process.
    """

    def __init__(self, result: Result) -> None:
        self._result, index = result, result._index
        self.dimension, self.particles = result.dimension, result.size
        self.components = result.components
        self.shadow_count = 0 if result._shadows.rows is None else result._shadows.count
        self.history = History.after(index.case, index.summary, result._full)
        self.parameter_count = 0 if result.parameters is None else len(result.parameters)
        self.sampler_mark = index.case["model"].get("sampler_mark")

    def parameters(self, span: slice) -> Array:
        assert self._result.parameters is not None
        return self._result.parameters[:, span]

    def moments(self) -> tuple[Array, Array]:
        return self._result._mean, self._result.variance

    def _source(self, dimension: int, particles: int, seed: int) -> Source:
        return self._result._tile

    def require(self, team: Team) -> None:
        index, size = self._result._team.place
        if not all(team.collect(size == 1 or (index, size) == (team.index, team.size))):
            raise InputError(
                "the Result to continue is shared out among other processes than this run has: "
                "use the same communicator, on which each process has its own Result or its own "
                "pickle of it, or store that run and go on from open_run(folder)[-1]"
            )

    def factors(self, team: Team) -> State | None:
        result, state = self._result, self._result._state
        if not isinstance(state, State):
            return None
        # Leave out the rows that only pad U and Y to a fixed rank.
        k = result._index.summary["rank_in_use"]
        U = result._U[:k, team.share(self.dimension)]
        Y = result._block(slice(k), team.share(self.particles))
        return replace(
            state, U=U, Y=Y, moments=Moments(state.moments.mean[:k], state.moments.root[:k])
        )

    def shadows(self, team: Team) -> tuple[Shadows, Array | None]:
        result, found = self._result, self._result._shadows
        # A Result from a single process holds all shadows, so each process takes its share.
        if result._team.place[1] < team.size:
            mine, halves = team.share(found.count), found.halves
            assert found.rows is not None
            found = replace(
                found,
                rows=found.rows[mine],
                halves=None if halves is None else halves[halved(mine)],
            )
        return found, None if result._full else result._scale


class Stopped(SystemExit):
    """A stored run or estimate stopped early, by a signal or its wall time, and can be resumed.

    If nothing catches it, the script exits with the status 75.

    Attributes
    ----------
    result : Result or Answers
        The state that `solve` had reached, or the answers of `estimate` so far.

    Examples
    --------
    >>> import dlra_mpi as dlra
    >>> sde = dlra.SDE(1, noise=dlra.AdditiveNoise([1.0]))
    >>> try:
    ...     result = dlra.solve(sde, end=1, step=0.5, particles=9, output="run", wall_time="1h")
    ... except dlra.Stopped as stop:
    ...     result = stop.result
    """

    def __init__(self, result: Any) -> None:
        super().__init__(STOPPED)
        self.result = result

    def __str__(self) -> str:
        return "stopped early by a signal or the wall time; continue with resume=True"


def result_of(
    team: Team,
    run: RunState,
    model: Model,
    index: Index,
    directory: Path | None,
    over_time: Array | None,
    parameters: Array | None,
    time_shift: float,
) -> Result:
    """Build the Result from the last state of a run. Collective.

    `over_time` holds the minimum, maximum and time average of each observed output for this
    process's particles, or is None if the Result is to have no observed outputs. Likewise
    `parameters` has those of this process's particles.
    """
    summary, ensemble, observed = index.summary, index.case["ensemble"], None
    if over_time is not None:
        whole = (team.join(part, ensemble["particles"]) for part in over_time)
        observed = Observed(
            index.case, index.series, dict(zip(OVER_TIME, whole, strict=True)).__getitem__
        )
    if parameters is not None:  # read-only, since a run that continues this one takes them
        parameters = read_only(team.join(parameters, ensemble["particles"]))
    U = Y = offset = None
    state = run.ensemble.padded(team, summary["rank"], ensemble["seed"])
    state = state.in_model_units(team, model.scale)
    mean, variance = state.mean_and_variance(team)
    if isinstance(state, State):
        U, Y = state.whole(team).U, state.Y
        state = replace(state, U=U[:, team.share(len(mean))])  # a view, to save memory
        offset = np.zeros(len(mean)) if state.offset is None else state.offset
    return Result(
        time=summary["time"],
        steps=summary["step"],
        seed=ensemble["seed"],
        mean=mean.copy(),
        variance=variance.copy(),
        standard_error=np.sqrt(variance / ensemble["particles"]),
        rank=summary["rank"],
        error=summary["error"],
        step_error=summary["step_error"],
        component_errors=summary["component_errors"],
        speed_up=summary["speed_up"],
        discarded=summary["discarded"],
        U=U,
        Y=Y,
        offset=offset,
        shard=team.share(ensemble["particles"]),
        series=columns_of(index.series),
        warnings=summary["warnings"],
        directory=directory,
        dimension=model.dimension,
        size=ensemble["particles"],
        components=dict(model.components),
        observed=observed,
        parameters=parameters,
        _mean=mean,
        _variance=variance,
        _folder=directory and directory.absolute(),
        _points=model.coordinates,
        _scale=model.scale,
        _state=state,
        _shadows=run.shadows.without_memory(),
        _team=team,
        _index=index,
        _cells=model.cells,
        _time_shift=time_shift,
    )
