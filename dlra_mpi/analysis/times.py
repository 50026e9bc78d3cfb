"""Match a time that the user asks for with the time of a state. No MPI message is sent."""

from typing import Any

from ..base import checks
from ..base.errors import bad


def is_at(gap: float, case: dict[str, Any]) -> bool:
    """Return whether two times that lie `gap` apart are the same, within a thousandth of a step."""
    return bool(abs(gap) <= 1e-3 * case["time"]["step"])


def require_time(state: Any, time: float | None) -> None:
    """Refuse a `time` other than that of a Result or a Snapshot."""
    if time is not None and not is_at(checks.real("time", time) - state.time, state._case):
        fix = f"this {type(state).__name__} is the state at t = {state.time:.15g} alone"
        raise bad("time", time, f"{fix}; for other times, store the run and use open_run(folder)")
