"""Measure the errors of one stored run against a reference run.

A snapshot holds the d×M ensemble X (a column is a particle) either in full order or as the factors
of X = offset + UᵀY, where U has k rows. The errors are computed from the factors where possible.
The spread is the square root of the trace of the covariance. `first` and its snapshot `a` are the
run under test; `second` and `b` are the reference. A run's `case` is its dictionary of settings.

A function marked collective must be called by all MPI processes.
"""

import copy
import os
from typing import Any

import numpy as np

from ..base.algebra.qr import parallel_qr
from ..base.arrays import Array
from ..base.compiled.access import without_kernels
from ..base.errors import InputError
from ..base.keyed import time_key
from ..base.parallel.machine import capped_threads
from ..base.parallel.team import Team
from ..integrators.formulations import FORMULATIONS
from ..integrators.shadows import spread_or_size
from ..models.history import History, start_of
from .run import Run, open_run
from .snapshot import Snapshot

# The (section, key) pairs of a case in which two runs must agree to share their Brownian paths.
_NOISE_KEYS = (
    ("ensemble", "seed"),
    ("ensemble", "particles"),
    ("time", "step"),
    ("model", "noises"),
)


def compare(
    run: Run | str | os.PathLike[str],
    reference: Run | str | os.PathLike[str],
    *,
    time: float | None = None,
    comm: Any = None,
) -> dict[str, Any]:
    """Return the errors of `run` against `reference`, as a dictionary. Collective.

    Each run is a `Run` or the path of an output folder, which is opened with the communicator
    `comm`. They are compared at `time`, by default the last time at which both have a snapshot.

    pathwise_error and mean_error are relative to the reference's spread, the square root of the
    trace of its covariance, or to the norm of its mean if it has no spread; covariance_error is
    relative in the Frobenius norm.
    best_pathwise_error and best_covariance_error are the smallest errors that any approximation
    of the run's rank could have. pathwise_error is None unless the runs share their noise and
    still have their particles, and `note` then says why. If a run has a `scale` (typical sizes of
    the unknowns), all errors are measured on X / scale, as the run's tolerance is.
    """
    first, second = (r if isinstance(r, Run) else open_run(r, comm) for r in (run, reference))
    # An unpickled Run has lost its communicator, so this process reads both runs by itself.
    if first._team.copied_from or second._team.copied_from:
        first, second = copy.copy(first), copy.copy(second)
        first._team = second._team = Team()
    if first._team.size != second._team.size:
        raise InputError("the two runs were opened with different communicators: use one for both")
    with capped_threads(first._team), without_kernels():
        return _errors(first, second, _last_common_time(first, second) if time is None else time)


def _errors(first: Run, second: Run, time: float) -> dict[str, Any]:
    a, b = first.at(time), second.at(time)
    if a.dimension != b.dimension:
        raise InputError(
            f"{first.directory} has {a.dimension} unknowns and {second.directory} has "
            f"{b.dimension}: compare runs of one model"
        )
    scale = next((s._scale for s in (a, b) if s._scale is not None), np.ones(a.dimension))
    mean = b.mean / scale
    spread = float(np.sqrt(np.sum(b.variance / scale**2)))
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
    has_offset = FORMULATIONS[first.case["method"]["formulation"]].offset
    # The best approximation of rank k loses the singular values after the k-th (Eckart–Young).
    # Unless the formulation stores the mean as an offset, the k rows must represent the mean too.
    moments = Gb if has_offset else np.column_stack([R[:, -1], Gb])
    tail = np.sum(np.linalg.svd(moments, compute_uv=False)[a.rank :] ** 2)

    note = _why_not_pathwise(first, second, a, b)
    errors = {
        "time": a.time,
        "rank": a.rank,
        "pathwise_error": None if note else _distance(a, b, scale) / unit,
        "mean_error": float(np.linalg.norm((a.mean - b.mean) / scale)) / unit,
        "covariance_error": float(np.linalg.norm(Ga @ Ga.T - Gb @ Gb.T)) / norm,
        "best_pathwise_error": float(np.sqrt(tail + unresolved * (not a._full))) / unit,
        "best_covariance_error": float(np.linalg.norm(eigenvalues[a.rank :])) / norm,
        "reference_spread": spread,
        "unresolved": float(unresolved) / unit**2,
        "scaled": a._scale is not None or b._scale is not None,
        "note": note,
    }
    return team.decide(lambda: errors)  # every process gets the numbers of process 0


def _last_common_time(first: Run, second: Run) -> float:
    """Return the last time at which both runs have a snapshot.

    That time must lie after both starts, unless each run has only one snapshot.
    """
    tolerance = 1e-6 * min(first.case["time"]["step"], second.case["time"]["step"])
    common = [t for t in first.times if (np.abs(second.times - t) <= tolerance).any()]
    latest_start = max(start_of(first.case), start_of(second.case))
    if not common or (common[-1] <= latest_start + tolerance and max(len(first), len(second)) > 1):
        raise InputError(
            f"{first.directory} and {second.directory} share no snapshot time after the start: "
            "run both to the same time.end"
        )
    return float(common[-1])


def _why_not_pathwise(first: Run, second: Run, a: Snapshot, b: Snapshot) -> str | None:
    """Return the reason why the runs cannot be compared particle by particle, or None."""
    differing = [
        key for part, key in _NOISE_KEYS if first.case[part][key] != second.case[part][key]
    ]
    # A continued run's noise also depends on the earlier runs that it continues. `History.legs`
    # lists the seed and the start time of each of those runs.
    (start_a, history_a), (start_b, history_b) = (
        (start_of(r.case), History.before(r.case)) for r in (first, second)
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
    if a.step != b.step or len({time_key(s._stored.record["time_shift"]) for s in (a, b)}) > 1:
        return "the runs do not share their noise: one was extended after a short last step"
    if not (a.has_particles and b.has_particles):
        return "a snapshot no longer has its particles"
    sums = [snapshot._stored.parameter_checksum for snapshot in (a, b)]
    if None not in sums and sums[0] != sums[1]:
        return "the particles of the two runs have different parameters"
    return None


def _distance(a: Snapshot, b: Snapshot, scale: Array) -> float:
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
