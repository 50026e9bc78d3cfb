"""The blocks of a round are dealt so that the processes finish together."""

import itertools

import numpy as np
import pytest

from dlra_mpi.driver.estimating.dealing import Dealer, Stack
from dlra_mpi.estimation.lots import Lot, shared_out


def loads(stacks, dealt, paces=1.0):
    return paces * sum(stack.seconds * counts for stack, counts in zip(stacks, dealt, strict=True))


def test_short_blocks_fill_the_gaps_that_long_ones_leave():
    stacks = [Stack(96, 32, 0.01), Stack(100_000, 1000, 1e-5)]
    dealt, seconds = Dealer(2).deal(stacks, 10.0)
    assert sorted(dealt[0]) == [32, 64]
    assert loads(stacks, dealt) == pytest.approx([0.98, 0.98])
    assert seconds == pytest.approx(0.98)


def test_spare_blocks_are_short_ones_and_do_not_lengthen_the_round():
    stacks = [Stack(10**6, 30, 0.01), Stack(10**6, 10, 1e-3)]
    dealt, seconds = Dealer(2).deal(stacks, 1.0)
    assert seconds == pytest.approx(1.0)
    assert np.array_equal(dealt, [[90, 90], [600, 600]])


def test_a_process_that_proves_slow_gets_less():
    dealer, paces, stacks = Dealer(3), np.array([1.0, 2.0, 1.0]), [Stack(10**9, 100, 1e-4)]
    for _ in range(4):
        dealt, _ = dealer.deal(stacks, 10.0)
        dealer.note(loads(stacks, dealt, paces), loads(stacks, dealt))
    taken = loads(stacks, dealt, paces)
    assert taken.max() < 1.03 * taken.min()


@pytest.mark.parametrize(("processes", "seed"), list(itertools.product((1, 2, 7), range(8))))
def test_only_a_groups_last_block_is_short_and_a_round_keeps_its_length(processes, seed):
    rng, dealer = np.random.default_rng(seed), Dealer(processes)
    dealer.note(rng.uniform(1, 3, processes), np.ones(processes))
    stacks = [
        Stack(int(rng.integers(1, 3000)), int(rng.integers(1, 60)), 10 ** rng.uniform(-5, -1))
        for _ in range(3)
    ]
    dealt, seconds = dealer.deal(stacks, 1.0)
    assert dealt[0].sum() >= min(stacks[0].count, processes * stacks[0].width)
    assert seconds <= max(1.0, 3 * stacks[0].block) + 1e-6
    for stack, counts in zip(stacks, dealt, strict=True):
        ends = np.cumsum(counts)
        assert counts.min() >= 0
        assert ((ends % stack.width == 0) | (ends == stack.count)).all()
        assert ends[-1] <= stack.count


@pytest.mark.parametrize("seed", range(8))
def test_every_block_is_run_once_wherever_the_rounds_are_cut(seed):
    rng, run = np.random.default_rng(seed), []
    first, goal, width, processes = 13, 900, int(rng.integers(1, 30)), int(rng.integers(1, 6))
    needed = [(first, goal)]
    while needed:
        stack = Stack(sum(stop - start for start, stop in needed), width, 1.0)
        (dealt,), _ = Dealer(processes).deal([stack], 3.0 * width)
        lot = Lot((), *shared_out(needed, dealt.tolist()), width, 1.0, 1.0)
        done = [list(lot.blocks(p))[: rng.integers(1, 6)] for p in range(processes)]
        needed = lot.left([sum(count for _, count in blocks) for blocks in done])
        run += itertools.chain(*done)
        assert len(needed) <= 2 * processes
    assert sorted(run) == [(j, min(width, goal - j)) for j in range(first, goal, width)]
