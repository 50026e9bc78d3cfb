"""What a step sends, and what a process has to hold."""

import numpy as np
import pytest
import reference as ref
from cases import case, final

from dlra_mpi.base.errors import NotFiniteError
from dlra_mpi.base.parallel.team import Team
from dlra_mpi.integrators.integrator import Integrator
from dlra_mpi.integrators.resolving import resolve_method
from dlra_mpi.models.examples import EXAMPLES
from dlra_mpi.models.linear import part
from dlra_mpi.models.model import Model

pytestmark = pytest.mark.mpi


def messages(world, sde, **method):
    """Of the 18th step, after the early checks of the model."""
    team, model = Team(world), Model.of(sde)
    integrator = Integrator(team, model, resolve_method(model, 3000, **method), 3000, 1, 2.0)
    state = integrator.start(0.05)
    for step in range(18):
        team.log = []
        state = integrator.advance(state, step, 0.05 * step, 0.05, 0.05 * (step + 1))
    return team.log


@pytest.mark.parametrize(
    ("method", "most"),
    [
        ({"shadows": 0}, 17),
        ({"shadows": 0, "order": 2}, 17),
        ({"shadows": 0, "rank": 12}, 32),
        ({}, 23),
    ],
    ids=str,
)
def test_a_sampled_step_has_few_messages_and_gathers_no_basis(world, method, most):
    d = 20_000
    log = messages(world, EXAMPLES["allen-cahn"](d), **method)
    assert len(log) <= most
    assert max(size for kind, size in log if kind != "alltoall") < 2 * 8 * d


@pytest.mark.parametrize("name", ["advection-diffusion", "gbm"])
def test_nor_does_a_thin_step(world, name):
    sde = EXAMPLES[name](100 if name == "advection-diffusion" else 10_000)
    log = messages(world, sde, rank=8)
    assert max(size for kind, size in log if kind != "alltoall") < 8 * sde.dimension


def test_a_process_factorises_only_once_it_has_to_solve(world, alone, monkeypatch):
    made, factorise = [], part.factorise
    monkeypatch.setattr(part, "factorise", lambda matrix: made.append(1) or factorise(matrix))
    monkeypatch.setattr("dlra_mpi.integrators.rule_book._SURE_TO_SOLVE", 1)
    model = case("additive", nonlinear=False)
    # A single vector to solve. An adaptive rank would share out eight more, for its gains.
    final(model.sde(1.0, noise=None), 0.1, 0.02, particles=9, rank=1)
    assert bool(made) == (world.rank == 0)
    for sde in (model.sde(1.0), case("scaled").sde(1.0, calculus="stratonovich")):
        X, alike = (final(sde, 0.1, 0.02, particles=9, shadows=1, comm=c) for c in (world, alone))
        assert ref.relative(X, alike) < 1e-8


def test_open_questions_share_one_round_and_keep_their_errors_apart(world):
    team = Team(world)
    team.log = []
    order = team.ask([world.rank], list.__add__, tuple)
    failed = team.ask_sum(lambda total: 1 // int(total), 0.0)
    spoilt = team.ask_sum(float, np.inf if world.rank == world.size - 1 else 1.0)
    total = team.ask_sum(lambda a, b: a @ b, [1.0, 2.0], np.eye(2))
    assert team.log == []
    assert np.array_equal(total(), world.size**2 * np.array([1, 2]))
    assert order() == tuple(range(world.size))
    with pytest.raises(ZeroDivisionError):
        failed()
    with pytest.raises(NotFiniteError, match=f"on process {world.size - 1}$"):
        spoilt()
    assert [kind for kind, _ in team.log] == ["reduce", "broadcast"]


def test_a_question_names_the_process_from_which_a_nan_spread(world):
    team, last = Team(world), world.size - 1
    vectors = np.full((1, 8), np.nan if world.rank == last else 1.0)
    with pytest.raises(NotFiniteError, match=f"on process {last}$"):
        team.ask_sum(float, team.to_slab(vectors, world.size).sum())()
