"""The summary of a run. It is stored as JSON, and users get it as the dictionary `Run.summary`."""

from typing import Any, TypedDict


class Summary(TypedDict, total=False):
    """Errors are root mean squares over the spread, the square root of the total variance.

    A run that has no state yet has no keys, and one that an earlier release stored lacks some.
    Shadows are the few particles that are also integrated in full order, to measure the errors.
    """

    # The last row of the time series. If the run failed, the stored `error` is the error message.
    step: int
    time: float
    discarded: float  # the share of the variance that truncations have removed
    total_variance: float
    error: float | None  # due to the low rank
    step_error: float | None  # due to the time step
    last_error: float  # of a failed run: the `error` that was last measured

    rank: int  # the fixed rank, if there is one; else as `rank_in_use`
    rank_in_use: int
    largest_rank: int
    start_rank: int
    start_discarded: float  # the share of the variance that factorising the start left out
    explodes: bool  # the variance more than doubled in each of the last ten steps
    standard_error: float  # of the mean, in the 2-norm
    sampling_error: float  # 1 / √M, for M particles
    largest_error: list[float]  # the largest `error`, and its time
    worst_snapshot: list[float]  # the same among the snapshots
    missed_since: float | None  # the time since which `error` has been above the tolerance
    unseen_loss: float  # the share of the variance that was dropped where no shadow noticed
    measured_since: float  # the time at which the shadows started
    measured_late: bool  # whether the run took steps before the shadows started
    not_measured: str  # why an error is missing
    relative_spread: float  # the spread over the norm of the mean, at most 1
    component_errors: dict[str, float]  # for each named group of unknowns, over its own spread
    component_spreads: dict[str, float]  # each such group's spread per unknown
    observed_errors: dict[str, float]  # of the outputs that are observed at every step
    minority: float | None  # the share of the variance in a feature that few particles have
    spot_checks: dict[str, Any]  # time-step errors that the shadows may miss; see `SpotChecks`
    scaled: bool  # the model gives units for its unknowns, and errors are measured in them
    solver: str  # a description of the linear solver, unless it is a factorisation
    events: dict[str, int]  # how many steps were damped, and how many used each evaluation method
    processes: int
    seconds: dict[str, float]  # by the part of the work
    # The seconds of the steps and of the set-up, and what full order would have taken for each
    stepping: dict[str, float]
    speed_up: float | None  # over full order
    warnings: list[str]
    unrecorded: list[str]  # for each plain drift whose terms a step could not find, why
    advice: list[str]
    stopped_by: str  # what stopped the run early
