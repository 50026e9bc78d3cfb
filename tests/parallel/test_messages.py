import numpy as np
import pytest

from dlra_mpi.base.algebra.qr import parallel_qr
from dlra_mpi.base.parallel.team import Team

pytestmark = pytest.mark.mpi


@pytest.mark.usefixtures("piece")
@pytest.mark.parametrize("shape", [(5, 23), (1, 9), (4, 1), (0, 3)])
def test_the_three_layouts_hold_the_same_array(world, shape):
    team, (p, d) = Team(world), shape
    whole = np.arange(float(p * d)).reshape(shape)
    slab, vectors = whole[:, team.share(d)], whole[team.share(p)]
    assert np.array_equal(team.join(slab, d), whole)
    assert np.array_equal(team.to_slab(vectors, p), slab)
    assert np.array_equal(team.to_vectors(slab, d), vectors)
    assert np.array_equal(team.sum(whole, 1.0)[0], team.size * whole)


def test_long_rows_are_joined_in_place(world):
    team, whole = Team(world), np.arange(60_003.0).reshape(3, -1)
    assert np.array_equal(team.join(whole[:, team.share(20_001)], 20_001), whole)


@pytest.mark.parametrize("shape", [(6, 50), (6, 7), (6, 2)])
@pytest.mark.parametrize("condition", [1, 1e5, 1e12, 1e20, np.inf])
def test_qr_of_slabs(world, shape, condition):
    team, random = Team(world), np.random.default_rng(0)
    spreads = condition ** -np.linspace(0, 1, 6)
    A = random.standard_normal((6, 6)) @ (spreads[:, None] * random.standard_normal(shape))
    qr = parallel_qr(team, A[:, team.share(shape[1])])
    V = team.join(qr.rows(), shape[1])
    assert np.abs(V @ V.T - np.eye(len(V))).max() < 1e-13
    assert np.abs(qr.R.T @ V - A).max() < 1e-13


def test_an_error_on_one_process_reaches_all(world):
    with pytest.raises(ZeroDivisionError):
        Team(world).each(lambda: 1 / (world.size - 1 - world.rank))
