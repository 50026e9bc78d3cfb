"""Measure what a low-rank run would cost in full order, on a few particles.

A tile is the block of particles that full order advances at a time. Nothing here communicates
between MPI processes.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ..base.arrays import Array, length
from ..base.compiled.access import working_time
from ..base.parallel.team import Team
from ..base.state.ensemble import PowerSums
from ..base.state.stepper_memory import Memory
from ..evaluation.step import Step
from ..models.starts import block_width
from .full_order import full_tile, move

_TIMED_STEPS = 3  # more would slow the run


def step_seconds(step: Step, particles: Array | None) -> float | None:
    """Return the seconds that this step takes for one particle in full order.

    Copies of the rows `particles` fill a tile. The quickest of a few steps counts, since a run
    pays for cold caches and for a step's own set-up only once for all its tiles. Returns None if
    there are no particles, or if the step fails.
    """
    if particles is None or not len(particles):
        return None
    count = min(full_tile(step), length(step.mine))
    rows, alone = (
        particles[np.arange(count) % len(particles)],
        replace(step, team=Team(), particles=count),
    )
    memory, sums, seconds = Memory(), PowerSums(rows.shape[1]), []
    try:
        for _ in range(_TIMED_STEPS):
            started = working_time()
            memory = move(alone, rows, memory, partial(alone.batch, rows.T), sums.add)
            seconds.append(working_time() - started)
    except Exception:  # if the failure matters, the run itself will report it
        return None
    return min(seconds) / count


def start_seconds(step: Step) -> float:
    """Return the seconds that it takes to draw or read one initial particle, or 0 if that fails."""
    first, count = step.mine.start, min(block_width(step.model.dimension), length(step.mine))
    try:
        source = step.model.initial.source(step.particles, step.seed)
        started = working_time()
        source(slice(first, first + count))
        return (working_time() - started) / count
    except Exception:
        return 0.0
