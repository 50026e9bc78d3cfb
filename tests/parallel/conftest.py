"""These tests run on every process of `mpiexec -n N pytest --with-mpi tests/parallel`."""

import pytest


@pytest.fixture
def world():
    from mpi4py import MPI

    return MPI.COMM_WORLD


@pytest.fixture
def alone():
    from mpi4py import MPI

    return MPI.COMM_SELF


@pytest.fixture
def shared(world, tmp_path):
    """One folder for all processes. None leaves the test while another still reads it."""
    yield world.bcast(tmp_path)
    world.Barrier()


@pytest.fixture(params=[None, 7], ids=["whole", "pieces"])
def piece(request, monkeypatch):
    """Also with transfers of 7 numbers, which takes the path of arrays above 2 GiB."""
    if request.param:
        monkeypatch.setattr("dlra_mpi.base.parallel.team.PIECE", request.param)
