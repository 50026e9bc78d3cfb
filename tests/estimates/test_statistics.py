"""The weights, the numbers of particles and the bias, against their closed forms."""

import numpy as np
import pytest

from dlra_mpi.estimation.allocation import Bound, allocate
from dlra_mpi.estimation.bias import step_bias
from dlra_mpi.estimation.blend import Blend, Table, design, weights
from dlra_mpi.estimation.levels import Level
from dlra_mpi.estimation.quantities import Quantity
from dlra_mpi.estimation.sums import GroupSums, Sums

REPLAY, FULL = Level(0, 10), Level(0)
GROUPS = [(REPLAY,), (REPLAY, FULL)]


def table(difference, cross=0.0, floor=0.0):
    covariances = np.array([[[1.0, 0], [0, 0]], [[1, cross], [cross, difference]]])
    return Table(covariances, np.array([[0, 0], [0, floor]]))


@pytest.mark.parametrize(("difference", "cross"), [(1e-4, 0.0), (2.0, -1.0), (0.3, -0.5)])
def test_the_weights_are_those_of_the_best_control_variate(difference, cross):
    levels, matrix = design(GROUPS)
    wanted, (many, few) = np.array([level == FULL for level in levels], float), (1e5, 100)
    found = weights(matrix, table(difference, cross), np.array([many, few]), wanted)
    # mean(b) + β (mean of a over the many − mean of a over the few), with β = Cov(a, b) / Var(a)
    beta = (1 + cross) * many / (many + few)
    assert found == pytest.approx(np.array([[beta, 0], [1 - beta, 1]]), abs=1e-6)
    assert np.einsum("gai,ga->i", matrix, found) == pytest.approx(wanted, abs=1e-14)


def test_the_particles_are_those_of_multilevel_monte_carlo():
    w, rho, error = 1e-3, 1e-3, 1e-3
    bound, costs = Bound(table(rho), {FULL: 1.0}, error), np.array([w, 1.0])
    counts = allocate(GROUPS, [bound], np.array([16.0, 16.0]), costs)
    total = (w**0.5 + rho**0.5) / error**2
    assert counts == pytest.approx(total * np.array([w**-0.5, rho**0.5]), rel=0.03)


def test_each_of_two_quantities_gets_what_it_needs_and_a_useless_replay_nothing():
    groups, have = [*GROUPS, (FULL,)], np.full(3, 16.0)

    def with_plain(found):
        return Table(found.covariances[[0, 1, 0]], found.floors[[0, 1, 0]])

    useless = Bound(with_plain(table(2.0, -1.0)), {FULL: 1.0}, 1e-2)
    costs = np.array([0.01, 1.5, 1.0])
    assert allocate(groups, [useless], have, costs) @ costs < 1.03 * 1e4
    easy = Bound(with_plain(table(1e-6)), {FULL: 1.0}, 1e-3)
    counts = allocate(groups, [useless, easy], have, costs)
    assert counts[1:].sum() == pytest.approx(1e4, rel=0.03)
    assert counts[0] == pytest.approx(1e6, rel=0.05)


def test_pairs_that_agree_are_still_tied_to_the_accuracy():
    bound = Bound(table(0.0, floor=1.0), {FULL: 1.0}, 1e-3)
    counts = allocate(GROUPS, [bound], np.array([16.0, 16.0]), np.array([1e-6, 1.0]))
    assert 1000 < counts[1] < 1100


@pytest.mark.parametrize(("rate", "order"), [(0.3, 2), (0.5, 2), (1, 2), (1, 1), (2, 2)])
@pytest.mark.parametrize("is_path", [False, True])
def test_the_bias_of_a_power_law(rate, order, is_path):
    answers = [np.array([3.0, -1.0]) * 2.0 ** (-rate * level) for level in range(5)]
    changes = [(change, np.full(2, 1e-9)) for change in np.diff(answers, axis=0)]
    assert step_bias(changes, order, is_path).size == pytest.approx(np.abs(answers[-1]), rel=1e-4)


def test_a_change_that_cancels_by_chance_does_not_hide_the_bias():
    changes = [(np.array([change]), np.array([1e-6])) for change in (0.4, 0.2, 1e-5)]
    assert step_bias(changes, 1, False).norm == pytest.approx(0.1, rel=1e-3)


def test_a_small_loose_pair_does_not_raise_the_error_of_a_larger_group():
    random, sums = np.random.default_rng(0), {}
    for group, count, spread in (((REPLAY,), 9000, 1), (GROUPS[1], 50, 9), ((FULL,), 4000, 1)):
        variables = [random.normal(0, s, (count, 1)) for s in (1, spread)[: len(group)]]
        found = Sums.empty(len(group), 1)
        found.sample(variables, np.ones(count))
        found.total += np.sum(variables, axis=1)
        sums[group] = GroupSums(np.ones(1), np.ones(1), count, {"q": found})
    blend = Blend(Quantity("q", "final", 0.01, 0.0, shape=()), np.zeros(1), sums, FULL, True)
    assert blend.error == pytest.approx(4000**-0.5, rel=5 / 8000**0.5)
