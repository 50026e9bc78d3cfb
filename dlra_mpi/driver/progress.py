"""The progress bar, and the notice of a wait for the compiler. Both go to standard error."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from tqdm import tqdm

from ..base.compiled import caching
from ..base.compiled.access import working_time

_COMPILING = (
    "dlra: compiling the inner loops for this processor. That takes 10 to 30 s in all, and later "
    "runs load them from a cache."
)


class _Bar(tqdm):
    """A bar whose time left comes from the steps alone, without the time spent on compiling."""

    def __init__(self, **options: Any) -> None:
        self._started = working_time()
        super().__init__(**options)

    @property
    def format_dict(self) -> dict[str, Any]:
        found, worked = super().format_dict, working_time() - self._started
        done = found["n"] - found.get("initial", 0)
        return found | {"rate": done / worked if done > 0 and worked > 0 else None}


@contextmanager
def announcing_compilation(shown: bool) -> Iterator[None]:
    """Explain the wait when the first kernel is compiled, if `shown`."""

    @cache
    def announce() -> None:
        if shown:
            tqdm.write(_COMPILING, file=sys.stderr)

    token = caching.before_compiling.set(announce)
    try:
        yield
    finally:
        caching.before_compiling.reset(token)


def progress_bar(shown: bool, done: int, total: int, layout: str | None = None) -> tqdm:
    """Return a bar that starts at `done` of `total` steps, and prints only if `shown`.

    `layout` replaces tqdm's `bar_format`.
    """
    # Update rarely when writing to a log file. Under mpiexec `isatty` is false even on a terminal,
    # so the output counts as a log only inside a SLURM job.
    in_log = "SLURM_JOB_ID" in os.environ and not sys.stderr.isatty()
    interval = 60 if in_log else 0.5
    tqdm.monitor_interval = 0  # do not start tqdm's monitor thread in an MPI process
    # tqdm's default lock creates a system semaphore, which a killed job would leak.
    tqdm.set_lock(threading.RLock())
    return _Bar(
        initial=done,
        total=total,
        unit="step",
        bar_format=layout,
        disable=not shown,
        mininterval=interval,
        maxinterval=2 * interval,
        miniters=1,
        ncols=None if sys.stderr.isatty() else 88,
    )
