"""A collective call in code that only some processes run is an error on one process too."""

import operator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import pytest

import dlra_mpi as dlra
from dlra_mpi.base.parallel.team import CollectiveInside, Team

LOCAL_CODE = {
    "decide": lambda team, task: team.decide(task),
    "each": lambda team, task: team.each(task),
    "ask": lambda team, task: team.ask(0, max, lambda _: task())(),
    "ask_sum": lambda team, task: team.ask_sum(lambda _: task(), 1.0)(),
}
COLLECTIVE = {
    "sum": lambda team: team.sum(1.0),
    "collect": lambda team: team.collect(1),
    "first_reason": lambda team: team.first_reason(None),
    "join": lambda team: team.join(np.ones((1, 2)), 2),
    "to_slab": lambda team: team.to_slab(np.ones((1, 2)), 1),
    "to_vectors": lambda team: team.to_vectors(np.ones((1, 2)), 2),
    "decide": lambda team: team.decide(int),
    "each": lambda team: team.each(int),
    "ask": lambda team: team.ask(1, operator.add, int),
}


@pytest.mark.parametrize("outer", LOCAL_CODE)
@pytest.mark.parametrize("inner", COLLECTIVE)
def test_a_collective_call_inside_a_decision_raises(outer, inner):
    team = Team()

    def tolerant():
        with suppress(Exception):
            COLLECTIVE[inner](team)

    with pytest.raises(CollectiveInside, match="would hang"):
        LOCAL_CODE[outer](team, tolerant)
    assert team.sum(2.0) == [2.0]


def test_a_decision_may_read_an_earlier_answer_but_not_wait_for_one():
    team = Team()
    first = team.ask_sum(float, 2.0)
    with pytest.raises(CollectiveInside):
        team.decide(first)
    assert team.ask_sum(lambda total: first() * total, 3.0)() == 6.0


def test_a_users_function_may_read_the_result_whose_expectation_it_defines():
    """On one process that cannot hang, so it is allowed."""
    start = np.arange(6.0).reshape(2, 3)
    result = dlra.solve(dlra.SDE(2, initial=start), end=1, step=1)
    found = result.expectation(lambda X: (X - result.particles([0])).sum(axis=0))
    assert found.value == pytest.approx(2.0)


def test_a_decision_in_one_thread_does_not_bar_another_thread():
    team = Team()
    with ThreadPoolExecutor(1) as pool:
        assert team.each(lambda: pool.submit(team.sum, 2.0).result()) == [2.0]
