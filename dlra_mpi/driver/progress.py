"""The progress bar, on standard error."""

import os
import sys
import threading

from tqdm import tqdm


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
    return tqdm(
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
