"""What a step does to a particle, applied to blocks of particles outside the run."""

import gc
from types import FunctionType, ModuleType

import numpy as np
import pytest
import reference as ref
import term_models
from cases import case, commuting, ensemble

import dlra_mpi as dlra
from dlra_mpi.base.parallel.team import Team
from dlra_mpi.integrators.integrator import Integrator
from dlra_mpi.integrators.resolving import resolve_method
from dlra_mpi.models.model import Model
from dlra_mpi.models.terms.drift import Drift
from dlra_mpi.models.terms.protocol import Batch

M, STEPS, DT = 300, 12, 0.05
SAMPLED = {"evaluation": "sampled"}


def given(sde):
    """With initial particles, so that a run of order 2 starts with Heun's step."""
    sde.initial = 1 + 0.1 * ensemble(sde.dimension, M, 3)
    return sde


CASES = {
    "thin": (lambda: case("linear", 30, nonlinear=False).sde(1.0), {}),
    "fixed rank": (lambda: case("scaled", 30).sde(1.0), SAMPLED | {"rank": 4}),
    "offset": (lambda: case("scaled", 30).sde(1.0), SAMPLED | {"formulation": "three-term"}),
    "terms": (lambda: term_models.two_fields("sparse")[0], SAMPLED),
    "relaxed": (lambda: case("scaled", 30).sde(1.0), SAMPLED | {"tolerance": 0.1}),
    "order 2": (lambda: commuting("scaled", 30), SAMPLED | {"order": 2}),
    "Heun's start": (lambda: given(commuting("linear", 30)), SAMPLED | {"order": 2}),
}


def recorded(sde, **method):
    """The first coordinates, the last state, and the map of each step."""
    model, maps = Model.of(sde), []
    integrator = Integrator(Team(), model, resolve_method(model, M, **method), M, 1, STEPS * DT)
    state = integrator.start(DT)
    first = state.ensemble.Y.copy()
    for step in range(STEPS):
        ((_, state, update),) = integrator.substeps_of(state, step, step * DT, DT)
        maps.append(update)
    return first, state.ensemble, maps


def replayed(maps, y, noises, indices, seed=1):
    for step, update in enumerate(maps):
        y = update(Batch(y, ref.increments(seed, step, noises, M, DT)[:, indices], indices))
    return y


@pytest.mark.parametrize("name", CASES)
def test_the_maps_take_any_block_of_particles_where_the_run_took_it(name):
    sde, method = CASES[name][0](), CASES[name][1]
    first, last, maps = recorded(sde, **method)
    block = np.array([250, 3, 77])
    found = replayed(maps, first[:, block], Model.of(sde).noises, block)
    assert ref.relative(found[: last.rank], last.Y[:, block]) < 1e-10


@pytest.mark.parametrize("order", [1, 2])
def test_fresh_particles_follow_full_order_to_the_tolerance(order):
    sde = commuting("scaled", 30)
    first, last, maps = recorded(sde, tolerance=1e-3, order=order, **SAMPLED)
    y = replayed(maps, first, 2, np.arange(M), seed=2)[: last.rank]
    settings = {"end": STEPS * DT, "step": DT, "particles": M, "order": order}
    full = dlra.solve(sde, seed=2, formulation="full-order", **settings).particles()
    assert ref.pathwise(last.U.T @ y, full) < 1e-3


@pytest.mark.parametrize("name", CASES)
def test_a_map_keeps_no_array_of_all_particles_alive(name):
    unvisited, seen, shapes = [recorded(CASES[name][0](), **CASES[name][1])[2]], set(), set()
    while unvisited:
        item = unvisited.pop()
        if isinstance(item, np.ndarray):
            shapes.update(item.shape)
            unvisited.append(item.base)
        elif id(item) not in seen and not isinstance(item, type | ModuleType):
            seen.add(id(item))
            is_function = isinstance(item, FunctionType)  # its globals lead everywhere
            unvisited += (item.__closure__ or ()) if is_function else gc.get_referents(item)
    assert shapes
    assert M not in shapes


def test_the_tiled_path_has_no_map():
    assert recorded(case("scaled", 30).sde(1.0), evaluation="exact")[2] == [None] * STEPS


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("method", [{"formulation": "full-order"}, {"evaluation": "exact"}])
def test_a_term_is_told_which_particles_it_has(monkeypatch, method, order):
    """The first unknown of each particle is its number, and does not move."""
    evaluate, seen = Drift.evaluate, []

    def spy(self, stage, batch, W):
        seen.append(np.abs(batch.states[0] - batch.indices).max())
        return evaluate(self, stage, batch, W)

    monkeypatch.setattr(Drift, "evaluate", spy)
    # This only times copies of the shadows, under any numbers, and throws the result away.
    monkeypatch.setattr(Integrator, "full_order_seconds", lambda *_: None)
    start = np.array([np.arange(5000.0), np.cos(np.arange(5000))])
    sde = dlra.SDE(2, linear=[0, -1], drift=lambda t, X: -X * [[0], [1]], initial=start)
    dlra.solve(sde, end=0.2, step=0.1, order=order, tolerance=1e-9, **method)
    assert len(seen) > 10
    assert max(seen) < 1e-3
