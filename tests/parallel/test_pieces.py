"""No message outgrows a piece, whatever the arrays and however many the processes."""

import pickle

import numpy as np
import pytest
import reference as ref
from cases import case

import dlra_mpi as dlra
from dlra_mpi.base.algebra.qr import parallel_qr
from dlra_mpi.base.parallel.objects import Tree
from dlra_mpi.base.parallel.team import Team

pytestmark = [pytest.mark.mpi, pytest.mark.timeout(100)]
PIECE = 250  # numbers; as pickles, the fingerprints and messages of a small run are shorter
MOST = 8 * PIECE + 100  # bytes, with the frame of a pickle


@pytest.fixture
def watched(world, monkeypatch):
    """The world, and a list of the bytes in each call that it or a duplicate hands to MPI."""
    from mpi4py import MPI

    sizes = []

    def pickled(arguments, result):
        return max(len(pickle.dumps(part)) for part in (*arguments[:1], result))

    def buffers(arguments, result):
        parts = (part[0] if isinstance(part, tuple) else part for part in arguments)
        return max(part.nbytes for part in parts if hasattr(part, "nbytes"))

    def typed(arguments, result):
        return max(np.dot(n, [kind.size for kind in kinds]) for _, n, _, kinds in arguments)

    def watch(name, measure):
        def method(self, *arguments, **options):
            result = getattr(MPI.Intracomm, name)(self, *arguments, **options)
            sizes.append(measure(arguments, result))
            return result

        return method

    measures = dict.fromkeys(["bcast", "gather", "scatter", "allgather", "reduce", "send"], pickled)
    measures |= dict.fromkeys(["Bcast", "Send", "Allreduce", "Allgatherv"], buffers)
    methods = {name: watch(name, measure) for name, measure in measures.items()}
    methods["Alltoallw"] = watch("Alltoallw", typed)
    comm = type("Watched", (MPI.Intracomm,), methods)(world).Dup()
    monkeypatch.setattr("dlra_mpi.base.parallel.team.PIECE", PIECE)
    yield comm, sizes
    assert bool(sizes) or world.size == 1
    comm.Free()


@pytest.mark.parametrize("formulation", ["gramian", "full-order"])
@pytest.mark.parametrize("stored", [False, True])
def test_modes_with_a_scale(watched, shared, formulation, stored):
    (comm, sizes), d = watched, 70
    sde = case("additive", d, nonlinear=False).sde(1.0, scale=np.geomspace(1e-2, 1e2, d))
    settings = {"end": 0.1, "step": 0.02, "particles": 90, "seed": 1, "output": shared}
    rank = {"rank": 8} if formulation == "gramian" else {}
    result = dlra.solve(sde, formulation=formulation, comm=comm, **settings, **rank)
    values, modes = (dlra.open_run(shared, comm)[-1] if stored else result).modes(5)
    covariance = ref.covariance(result.particles())
    assert values == pytest.approx(np.linalg.eigvalsh(covariance)[::-1][:5], abs=1e-13)
    assert np.abs(covariance @ modes - modes * values).max() < 1e-13
    assert np.abs(modes.T @ modes - np.eye(5)).max() < 1e-13
    assert max(sizes, default=0) <= MOST


@pytest.mark.parametrize("rows", [12, 40])
def test_qr_of_dependent_vectors(watched, rows):
    """Two triangles of 12 rows would not fit in one piece, and nor does one of 40."""
    sizes, team = watched[1], Team(watched[0])
    A = np.random.default_rng(0).standard_normal((rows, 200))
    A[3] = 0.0  # which Cholesky QR leaves to TSQR
    qr = parallel_qr(team, A[:, team.share(200)])
    V = team.join(qr.rows(), 200)
    assert np.abs(V @ V.T - np.eye(rows)).max() < 1e-13
    assert np.abs(qr.R.T @ V - A).max() < 1e-13
    assert np.array_equal(qr.R, np.triu(qr.R))
    assert max(sizes, default=0) <= MOST


def test_a_decision_and_a_question(watched):
    (comm, sizes), team = watched, Team(watched[0])
    whole = np.arange(3001.0)
    assert np.array_equal(team.decide(whole.copy), whole)
    parts = team.ask([whole[team.share(3001)]], list.__add__, np.concatenate)
    total = team.ask_sum(np.negative, whole)
    assert np.array_equal(parts(), whole)
    assert np.array_equal(total(), -comm.size * whole)
    assert max(sizes, default=0) <= MOST


@pytest.mark.parametrize("rows", [1, 4])
def test_rows_that_are_longer_than_a_piece(watched, rows):
    sizes, team = watched[1], Team(watched[0])
    whole = np.arange(1201.0 * rows).reshape(rows, -1)
    slab, vectors = whole[:, team.share(1201)], whole[team.share(rows)]
    assert np.array_equal(team.join(slab, 1201), whole)
    assert np.array_equal(team.to_slab(vectors, rows), slab)
    assert np.array_equal(team.to_vectors(slab, 1201), vectors)
    assert max(sizes, default=0) <= MOST


def test_a_message_of_the_user_is_left_alone(world):
    requests = [world.isend("mine", 0, tag=0)] if world.rank else []
    assert Team(world).ask([world.rank], list.__add__, sum)() == sum(range(world.size))
    if world.rank == 0:
        assert [world.recv() for _ in range(1, world.size)] == ["mine"] * (world.size - 1)
    for request in requests:
        request.wait()
    world.Barrier()


@pytest.mark.parametrize("size", [1, 2, 5, 8, 13, 1024])
def test_the_tree_takes_every_process_once_and_in_order(monkeypatch, size):
    monkeypatch.setattr("dlra_mpi.base.parallel.objects._private", lambda comm: comm)
    trees = [Tree(type("Comm", (), {"rank": i, "size": size}), 1) for i in range(size)]

    def below(index):
        assert all(trees[child].parent == index for child in trees[index].children)
        return [index, *(other for child in trees[index].children for other in below(child))]

    assert below(0) == list(range(size))
    assert len(trees[0].children) == (size - 1).bit_length()


def test_an_error_that_carries_an_array(watched):
    def fail():
        if team.index == team.size - 1:
            raise ValueError(np.arange(3001.0))

    sizes, team = watched[1], Team(watched[0])
    with pytest.raises(ValueError, match=r"3\.000e") as caught:
        team.each(fail)
    assert np.array_equal(caught.value.args[0], np.arange(3001.0))
    assert max(sizes, default=0) <= MOST
