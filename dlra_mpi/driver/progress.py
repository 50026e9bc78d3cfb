"""The progress bar, on standard error."""

import os
import sys
import threading

from tqdm import tqdm


def progress_bar(shown: bool, done: int, total: int) -> tqdm:
    # Under mpiexec a terminal looks like a file too, so only a batch job counts as a log.
    in_log = "SLURM_JOB_ID" in os.environ and not sys.stderr.isatty()
    interval = 60 if in_log else 0.5
    tqdm.monitor_interval = 0  # no thread beside MPI
    tqdm.set_lock(threading.RLock())  # the default makes a semaphore, which a killed job leaks
    return tqdm(
        initial=done,
        total=total,
        unit="step",
        disable=not shown,
        mininterval=interval,
        maxinterval=2 * interval,
        miniters=1,
        ncols=None if sys.stderr.isatty() else 88,
    )
