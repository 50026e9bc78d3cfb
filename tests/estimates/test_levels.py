"""Full order and the replay integrate the same particles as `solve`, on every kind of model."""

import numpy as np
import pytest
import reference as ref
import term_models
from cases import NOISES, RULES, case, commuting, ensemble
from levels_of import outcomes, states, worker_for
from linear_noises import reaction

import dlra_mpi as dlra
from dlra_mpi.base.keyed import Increments
from dlra_mpi.estimation.levels import Level
from dlra_mpi.estimation.tally import Tally
from dlra_mpi.models.examples import allen_cahn

FULL, HALVED, REPLAY = Level(0), Level(1), Level(0, 20)
TIMES = {"end": 0.5, "step": 0.1}


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("rule", RULES)
def test_a_pair_of_steps_follows_the_dense_transcription_on_one_brownian_path(noise, rule):
    model, scale = case(noise), np.arange(1.0, 7)
    worker = worker_for(model.sde(1.0, scale=scale), linear=rule, order=1, **TIMES)
    block, (coarse, fine) = outcomes(worker, (FULL, HALVED), 5)
    path = np.array(list(block.increments(1)))
    parts = np.ones((6, 5)), model.A, model.E, model.f, model.b, rule
    assert ref.relative(states(fine), ref.march(*parts, 0.05, path)) < 1e-12
    assert ref.relative(states(coarse), ref.march(*parts, 0.1, path[::2] + path[1::2])) < 1e-12


def test_increments_have_the_variance_of_their_step_and_differ_between_blocks():
    worker = worker_for(case("additive").sde(1.0), end=0.25, step=0.1)
    blocks = [worker._block(group, first, 20_000) for group, first in
              (((FULL, HALVED), 0), ((FULL, HALVED), 20_000), ((HALVED,), 0))]  # fmt: skip
    dW = np.array([list(block.increments(1)) for block in blocks]).reshape(3 * 6 * 2, -1)
    lengths = np.tile(np.repeat([0.05, 0.05, 0.025], 4), 3)
    scaled = dW / np.sqrt(lengths)[:, None]
    assert np.abs(scaled @ scaled.T / 20_000 - np.eye(36)).max() < 5 * (2 / 20_000) ** 0.5


def rough():
    """Its start rings under the trapezoidal rule, so the first steps are damped."""
    sde = allen_cahn(64, diffusion=0.5)
    sde.initial = 1.0 * (np.arange(64) < 20)
    return sde


@pytest.mark.parametrize(
    ("build", "keywords"),
    [
        (rough, {}),
        (lambda: commuting("scaled", calculus="stratonovich"), {}),
        (lambda: commuting("linear"), {"start": 0.15}),  # Heun's step first, and a short last one
    ],
)
def test_full_order_takes_the_steps_of_solve_at_order_2(monkeypatch, build, keywords):
    block, (found,) = outcomes(worker_for(build(), **TIMES, **keywords), (FULL,), 9)
    path = list(block.increments(0))

    class Given(Increments):
        def __init__(self, seed, index, *rest):
            self.span = lambda particles: path[index][:, particles].copy()

    monkeypatch.setattr("dlra_mpi.evaluation.step.Increments", Given)
    run = {"formulation": "full-order", "shadows": 0, "order": 2, "particles": 9, "seed": 1}
    result = dlra.solve(build(), **TIMES, **keywords, **run)
    assert bool(result._index.summary["events"].get("damped")) == (build is rough)
    assert ref.relative(states(found), result.particles()) < 1e-12


def earlier(**keywords):
    sde = allen_cahn(48)
    sde.initial = dlra.solve(sde, end=0.2, step=0.1, particles=50, seed=1, **keywords)
    return sde


def started(initial, **changes):
    return case("scaled", 48, strength=0.1).sde(initial, linear=-np.ones(48), mass=None, **changes)


def sampler(rng, n):
    return 1 + np.outer(np.linspace(0, 1, 200), rng.random(n))


def sampled():
    sde = allen_cahn(200)
    sde.initial, sde.scale = sampler, np.linspace(1, 2, 200)
    return sde


MODELS = {
    "rough": rough,
    "terms": lambda: term_models.two_fields("sparse", scale={"v": 2.0, "w": 0.5})[0],
    "plain entrywise drift": lambda: started(1.0, drift=lambda t, X: -(X**3)),
    "Stratonovich": lambda: started(1.0, calculus="stratonovich"),
    "mass and linear noise": lambda: commuting("linear", 12),
    "many linear noises": lambda: reaction("rotation", calculus="stratonovich"),
    "many linear noises alone": lambda: reaction("diagonal", drift=None),
    "Gaussian": lambda: started(dlra.Gaussian(1.0, factor=0.1 * ensemble(48, 2, 2))),
    "particles": lambda: started(1 + ensemble(48, 30, 2), scale=np.linspace(1, 3, 48)),
    "sampler": sampled,
    "earlier run": earlier,
    "earlier run with an offset": lambda: earlier(formulation="three-term"),
    "earlier run in full order": lambda: earlier(formulation="full-order"),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("order", [1, 2])
def test_fresh_particles_replay_close_to_full_order(name, order):
    sde = MODELS[name]()
    outputs = dlra.Path([1, 5], lambda times, values: np.trapezoid(values, times, axis=0))
    quantities = {"path": outputs, "final": lambda X: X[[2, 7]]}
    worker = worker_for(sde, quantities, order=order, **TIMES)
    level = Level(1, min(20, sde.dimension))
    _, (replayed, full) = outcomes(worker, (level, HALVED), 40)
    assert not len(replayed.whole)
    assert ref.pathwise(states(replayed), states(full)) < 0.03
    assert np.array_equal(full.values["final"], states(full)[[2, 7]])
    for quantity in quantities:
        assert ref.pathwise(replayed.values[quantity], full.values[quantity]) < 0.05


def test_a_path_gets_the_outputs_at_the_start_and_after_every_step():
    decay = dlra.SDE(2, linear=[-1.0, -2.0], initial=3.0, scale=[1.0, 5.0])
    seen = []
    path = dlra.Path([[0.0, 2.0]], lambda t, values: seen.append((t, values)) or values[-1, 0])
    outcomes(worker_for(decay, {"q": path}, end=0.25, step=0.1, linear="exponential"), (HALVED,), 3)
    times, values = seen[-1]
    assert times == pytest.approx([0, 0.05, 0.1, 0.15, 0.2, 0.225, 0.25])
    assert values == pytest.approx(np.tile(6 * np.exp(-2 * times)[:, None, None], (1, 1, 3)))


@pytest.mark.parametrize("fault", ["diverges", "raises", "quantity"])
def test_a_particle_whose_replay_fails_is_rerun_in_full_order(fault):
    is_broken = [False]

    def drift(t, u):
        is_hit = (u > 0.85) & (is_broken[0] and len(u) < 48)  # full order has all 48 rows
        if fault == "raises" and is_hit.any():
            raise ValueError("out of the table")
        return np.where(is_hit & (fault == "diverges"), 1e3 * u**9, u - u**3)

    def quantity(X):
        is_hit = is_broken[0] and fault == "quantity" and X.base.shape[0] == 200 != len(rerun)
        return np.where(is_hit & (X[10] > 0.85), np.nan, X[10])

    sde, rerun = allen_cahn(48), []
    sde.drift = dlra.Pointwise(drift)
    worker, level = worker_for(sde, {"q": quantity}, **TIMES), Level(0, 6)
    block, (_, full) = outcomes(worker, (level, FULL), 200)
    is_broken[0] = True
    found = worker._timed(block, level)[0]
    assert 0 < len(found.whole) < 200
    assert np.abs(states(found) - states(full))[:, found.whole].max() < 1e-12
    assert np.abs(found.values["q"] - full.values["q"]).max() < 0.1


def test_the_sums_from_coordinates_equal_those_of_the_particles():
    worker = worker_for(allen_cahn(48), {"m": "mean", "v": "variance"}, **TIMES)
    group = Level(0, 3), Level(0, 6)
    outcomes(worker, group, 2)
    object.__setattr__(worker.replays[group[0]], "reach", 1.0)  # so that some are rerun
    tally, found = Tally(2, worker.quantities, worker.centres), []
    for first in (0, 4000):
        block, both = outcomes(worker, group, 4000, first)
        tally.add(block, [(outcome, 0.0) for outcome in both], rate=0.1)
        found.append([states(outcome) for outcome in both])
    (a, b), sums = np.concatenate(found, axis=2), tally.sums()
    assert 0 < sums.reruns[0] < 4000
    means, variances = sums.of["m"].means(8000), sums.of["v"].variances(8000)
    assert means.mean == pytest.approx(np.mean([a - worker.centres["m"][:, None], b - a], axis=2))
    own = np.var([a, b], axis=2, ddof=1)
    assert variances.mean == pytest.approx(np.array([own[0], own[1] - own[0]]))
    # The covariances come from about 1,000 particles, each with a weight of order 1 in them.
    squares = np.square([X - X.mean(axis=1, keepdims=True) for X in (a, b)])
    truth = np.var([squares[0], squares[1] - squares[0]], axis=2).sum(axis=1)
    assert np.diag(variances.covariance.sum(axis=2)) == pytest.approx(truth, rel=5 / 1000**0.5)


def test_given_particles_are_drawn_alike_from_memory_and_from_a_file(monkeypatch):
    X = ensemble(48, 4, 4)
    drawn = []
    for most in (1 << 24, 0):
        monkeypatch.setattr("dlra_mpi.estimation.laws._MAX_HELD_ENTRIES", most)
        worker = worker_for(dlra.SDE(48, initial=X), **TIMES)
        drawn.append(states(outcomes(worker, (FULL,), 2000)[1][0]))
    assert np.array_equal(*drawn)
    counts = (drawn[0][0] == X[0][:, None]).sum(axis=1)
    assert counts.sum() == 2000
    assert np.abs(counts - 500).max() < 4 * (2000 * 3 / 16) ** 0.5
