"""Terms and solvers do not depend on the process count."""

import numpy as np
import pytest
import reference as ref
from cases import case, ensemble, final
from term_models import two_fields

import dlra_mpi as dlra
from dlra_mpi.models.examples import allen_cahn_2d

pytestmark = pytest.mark.mpi
RUN = {"end": 0.3, "step": 0.05, "particles": 151}


@pytest.mark.usefixtures("piece")
@pytest.mark.parametrize("form", ["sparse", "function"])
def test_a_term_gives_the_particles_of_its_plain_function(alone, form):
    sde, plain = two_fields(form, n=11, mass=np.linspace(1, 2, 22))
    full = final(plain, **RUN, formulation="full-order", comm=alone)
    assert ref.relative(final(sde, **RUN, formulation="full-order"), full) < 1e-13
    for evaluation in ("exact", "sampled"):
        method = {"evaluation": evaluation, "tolerance": 1e-3, "formulation": "three-term"}
        found = final(sde, **RUN, **method)
        assert ref.pathwise(found, full) < 1e-3
        assert ref.relative(found, final(sde, **RUN, **method, comm=alone)) < 1e-8


@pytest.mark.parametrize("particles", [1, 30])
def test_a_term_on_one_point_leaves_slabs_empty(alone, particles):
    reads = [lambda X: X[:1], np.ones((1, 6))]
    term = dlra.Term(lambda t, a, b: np.cos(a * b), reads, then=lambda G: np.tile(G, (6, 1)))
    sde = case("additive").sde(1.0, drift=term)
    settings = RUN | {"particles": particles, "evaluation": "sampled"}
    assert ref.relative(final(sde, **settings), final(sde, **settings, comm=alone)) < 1e-8


@pytest.mark.parametrize("method", [{"rank": 5}, {"evaluation": "sampled"}], ids=str)
def test_an_iteration_gives_the_particles_of_a_factorisation(alone, method):
    sde = case("scaled", d=9).sde(ensemble(9, 151, 5))
    found = final(sde, **RUN, **method, linear_solver="iterative")
    assert ref.relative(found, final(sde, **RUN, **method, comm=alone)) < 1e-8


def test_all_processes_iterate_if_one_cannot_factorise(world, monkeypatch):
    def fails(*arguments, **options):
        raise MemoryError

    if world.rank == world.size - 1:
        monkeypatch.setattr("dlra_mpi.models.linear.direct.splu", fails)
    result = dlra.solve(allen_cahn_2d(101, modes=1), end=0.01, step=0.01, particles=3, seed=1)
    assert "iterations" in str(result)
    assert result.error < 1e-10
