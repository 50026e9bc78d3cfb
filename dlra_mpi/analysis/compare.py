"""Measure the errors of one run against a reference run.

A state holds the d×M ensemble X (a column is a particle) either in full order or as the factors
of X = offset + UᵀY, where U has k rows. The errors are computed from the factors where possible.
The spread is the square root of the trace of the covariance. `a` is the state under test, and `b`
is the reference. A run's `case` is its dictionary of settings.

A function marked collective must be called by all MPI processes.
"""

from typing import Any

import numpy as np

from ..base.algebra.qr import parallel_qr
from ..base.arrays import Array
from ..base.compiled.access import without_kernels
from ..base.keyed import time_key
from ..base.parallel.machine import capped_threads
from ..integrators.formulations import FORMULATIONS
from ..integrators.shadows import spread_or_size
from ..models.history import History, start_of
from .pairing import State, states_to_compare

# The (section, key) pairs of a case in which two runs must agree to share their Brownian paths.
_NOISE_KEYS = (
    ("ensemble", "seed"),
    ("ensemble", "particles"),
    ("time", "step"),
    ("model", "noises"),
)


def compare(
    run: Any, reference: Any, *, time: float | None = None, comm: Any = None
) -> dict[str, Any]:
    """Return the errors of a run against a reference run of the same model. Collective.

    Two runs with the same seed, step and number of particles share their Brownian paths, so their
    difference has almost no sampling error. The usual references are the same run in full order,
    or with more `substeps`.

    Parameters
    ----------
    run, reference : Result, Snapshot, Run or path
        The run under test and the reference. A path is an output folder.
    time : float, optional
        The time at which to compare. The default is that of a `Result` or a `Snapshot`, and for two
        stored runs the last time at which both have a snapshot.
    comm : mpi4py communicator, optional
        The processes that read a path together. By default they are those of the other argument,
        or this process alone.

    Returns
    -------
    dict
        The spread below is the square root of the trace of the reference's covariance, or the norm
        of its mean if it has no variance. The keys are:

        - ``pathwise_error``: the root mean square distance between a particle and its counterpart,
          over the spread. It is None if the runs do not share their Brownian paths, or if one has
          no particles left, and ``note`` then says why.
        - ``mean_error``: the distance of the means, over the spread.
        - ``covariance_error``: the relative error of the covariance, in the Frobenius norm.
        - ``best_pathwise_error``, ``best_covariance_error``: the least errors that any
          approximation of the run's ``rank`` could have.
        - ``unresolved``: the share of a large full-order reference's variance that lies beyond the
          modes from which the covariance error was computed.
        - ``scaled``: whether a model has a `scale`. All errors are then those of X / scale.
        - ``time`` and ``reference_spread``.

    Examples
    --------
    >>> import numpy as np, dlra_mpi as dlra
    >>> noise = dlra.AdditiveNoise(np.linspace(0, 1, 50))
    >>> sde = dlra.SDE(50, drift=lambda t, X: -np.sin(X), noise=noise)
    >>> settings = dict(end=1, step=0.1, particles=500, seed=1)
    >>> low = dlra.solve(sde, tolerance=1e-2, **settings)
    >>> full = dlra.solve(sde, formulation="full-order", **settings)
    >>> dlra.compare(low, full)["pathwise_error"] < 1e-2
    True
    """
    a, b = states_to_compare(run, reference, time, comm)
    with capped_threads(a._team), without_kernels():
        return _errors(a, b)


def _errors(a: State, b: State) -> dict[str, Any]:
    scale = next((s._scale for s in (a, b) if s._scale is not None), np.ones(a.dimension))
    mean = b._mean / scale
    spread = float(np.sqrt(np.sum(b._variance / scale**2)))
    unit = spread_or_size(spread**2, float(mean @ mean))

    (Va, Ga), (Vb, Gb) = (s._covariance_root(scale=scale) for s in (a, b))
    # Each covariance is Vᵀ G Gᵀ V. One QR expresses both factors G, and the reference's mean (the
    # last column of R), in a common orthonormal basis, where the matrices are small.
    team = a._team
    R = parallel_qr(team, np.vstack([Va, Vb, mean])[:, team.share(a.dimension)]).R
    Ga, Gb = R[:, : len(Va)] @ Ga, R[:, len(Va) : -1] @ Gb
    # The rows Vb of a large full-order reference span only its leading subspace. This is the
    # variance that they miss.
    unresolved = spread**2 - float(np.vdot(Gb, Gb))
    if len(Vb) == b.rank or unresolved < 1e-13 * spread**2:  # round-off of the subtraction
        unresolved = 0.0
    eigenvalues = np.linalg.svd(Gb, compute_uv=False) ** 2
    norm = float(np.linalg.norm(eigenvalues)) or 1.0
    has_offset = FORMULATIONS[a._case["method"]["formulation"]].offset
    # The best approximation of rank k loses the singular values after the k-th (Eckart–Young).
    # Unless the formulation stores the mean as an offset, the k rows must represent the mean too.
    moments = Gb if has_offset else np.column_stack([R[:, -1], Gb])
    tail = np.sum(np.linalg.svd(moments, compute_uv=False)[a.rank :] ** 2)

    note = _why_not_pathwise(a, b)
    errors = {
        "time": a.time,
        "rank": a.rank,
        "pathwise_error": None if note else _distance(a, b, scale) / unit,
        "mean_error": float(np.linalg.norm((a._mean - b._mean) / scale)) / unit,
        "covariance_error": float(np.linalg.norm(Ga @ Ga.T - Gb @ Gb.T)) / norm,
        "best_pathwise_error": float(np.sqrt(tail + unresolved * (not a._full))) / unit,
        "best_covariance_error": float(np.linalg.norm(eigenvalues[a.rank :])) / norm,
        "reference_spread": spread,
        "unresolved": float(unresolved) / unit**2,
        "scaled": a._scale is not None or b._scale is not None,
        "note": note,
    }
    return team.decide(lambda: errors)  # every process gets the numbers of process 0


def _why_not_pathwise(a: State, b: State) -> str | None:
    """Return the reason why the runs cannot be compared particle by particle, or None."""
    differing = [key for part, key in _NOISE_KEYS if a._case[part][key] != b._case[part][key]]
    # A continued run's noise also depends on the earlier runs that it continues. `History.legs`
    # lists the seed and the start time of each of those runs.
    (start_a, history_a), (start_b, history_b) = (
        (start_of(s._case), History.before(s._case)) for s in (a, b)
    )
    if time_key(start_a) != time_key(start_b):
        differing.append("start")
    elif history_a.repeats(start_a) != history_b.repeats(start_a) or (
        history_a.legs and history_b.legs and history_a.legs != history_b.legs
    ):
        differing.append("the seeds or starts of their earlier legs")
    if differing:
        return (
            f"the runs do not share their noise: they differ in {', '.join(differing)}. Sampling "
            f"alone gives errors of about {(1 / a.size + 1 / b.size) ** 0.5:.1e}"
        )
    # Noise is drawn by step number. A run that was extended after a shortened last step takes its
    # later steps at other times, which `time_shift` records.
    if a.step != b.step or len({time_key(s._time_shift) for s in (a, b)}) > 1:
        return "the runs do not share their noise: one was extended after a short last step"
    if not (a.has_particles and b.has_particles):
        return "a snapshot no longer has its particles"
    sums = [s._parameter_checksum for s in (a, b)]
    if None not in sums and sums[0] != sums[1]:
        return "the particles of the two runs have different parameters"
    return None


def _distance(a: State, b: State, scale: Array) -> float:
    """Return the root mean square over the particles of ‖(X_a − X_b) / scale‖. Collective."""
    team = a._team
    a._check()
    b._check()
    if a._full or b._full:
        height = a.dimension

        def difference(span: slice) -> Array:
            return (a._tile(span) - b._tile(span)) / scale[:, None]

    else:
        # (X_a − X_b) / scale = rowsᵀ [Y_a; Y_b; 1]. With rowsᵀ = Q R, the short columns of
        # R [Y_a; Y_b; 1] have the same norms, so X is never formed.
        rows = np.vstack([a._U, -b._U, a._offset - b._offset]) / scale
        R = parallel_qr(team, rows[:, team.share(a.dimension)]).R
        height = len(rows)

        def difference(span: slice) -> Array:
            Y = np.vstack([s._block(slice(None), span) for s in (a, b)])
            return R[:, :-1] @ Y + R[:, -1:]

    def squares() -> float:
        return sum(float(np.sum(difference(span) ** 2)) for span in a._my_spans(height))

    return float(np.sqrt(team.sum(team.each(squares))[0] / a.size))
