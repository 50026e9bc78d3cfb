"""The levels of an estimate, without its planner."""

import numpy as np

from dlra_mpi.base.parallel.team import Team
from dlra_mpi.driver.estimating.settings import resolve_question
from dlra_mpi.estimation.problem import Problem
from dlra_mpi.estimation.worker import Worker
from dlra_mpi.models.model import Model


def worker_for(sde, quantities=None, **keywords):
    model = Model.of(sde)
    question = resolve_question(model, quantities or {"v": "variance"}, None, **keywords)
    problem = Problem(Team(), model, question.run.method, question.grid(), 1, np.inf)
    return Worker(problem, question.quantities)


def outcomes(worker, group, count, first=0):
    """A block of the group, and what each of its levels makes of it."""
    for level in group:
        if level.rank and level not in worker.replays:
            assert worker.record(level, lambda: False).rank
    worker._prepare(group)
    block = worker._block(group, first, count)
    return block, [worker._timed(block, level)[0] for level in group]


def states(outcome):
    """d×n"""
    count = len(outcome.rows) if outcome.y is None else outcome.y.shape[1]
    return outcome.states(np.arange(count)).T


def particles_of(answers, level):
    """The particles of all groups whose name starts with `level`."""
    rows = answers._summary["levels"]
    return sum(row["particles"] for row in rows if row["level"].startswith(level))
