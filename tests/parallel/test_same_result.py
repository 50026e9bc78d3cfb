"""The particles do not depend on the process count."""

import numpy as np
import pytest
import reference as ref
from cases import LOW_RANK, NOISES, RULES, case, commuting, ensemble, final
from hard_models import bumps, string
from linear_noises import reaction

import dlra_mpi as dlra
from dlra_mpi.evaluation.sampled.fit import Fitter
from dlra_mpi.models.examples import EXAMPLES

pytestmark = pytest.mark.mpi
SMALL = {
    "allen-cahn": {"dimension": 61},
    "allen-cahn-2d": {"points": 7, "noise": "scaled"},
    "allen-cahn-3d": {"points": 4, "sine_transform": True},
    "fitzhugh-nagumo": {"cells": 31},
    "navier-stokes": {"points": 10},
    "burgers": {"dimension": 61},
    "advection-diffusion": {"points": 7},
    "random-diffusion": {"points": 6, "diffusion": 0.03},
    "gbm": {"dimension": 23},
}


@pytest.fixture
def same(world, alone):
    def check(sde, steps=4, **settings):
        result = dlra.solve(sde, end=0.02 * steps, step=0.02, seed=1, **settings)
        X = result.particles()
        one = dlra.solve(sde, end=0.02 * steps, step=0.02, seed=1, comm=alone, **settings)
        assert ref.relative(X, one.particles()) < 1e-8
        for name in ("error", "step_error", "component_errors"):
            assert getattr(result, name) == pytest.approx(getattr(one, name), abs=1e-8)
        assert result.mean == pytest.approx(X.mean(axis=1), abs=1e-12 * np.abs(X).max())
        assert result.variance == pytest.approx(X.var(axis=1), abs=1e-12 * np.abs(X).max() ** 2)
        assert np.array_equal(result.U, world.bcast(result.U))
        return X

    return check


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("formulation", [*LOW_RANK, "full-order"])
def test_every_formulation_and_noise(same, formulation, noise):
    sde = case(noise, d=7, nonlinear=noise != "linear").sde(ensemble(7, 43, 3))
    same(sde, formulation=formulation, rank=3, linear=RULES[NOISES.index(noise) % 4])


@pytest.mark.parametrize("scheme", ["forward", "splitting", "augmented"])
@pytest.mark.parametrize("formulation", ["gramian", "three-term"])
def test_every_scheme(same, formulation, scheme):
    same(case("scaled").sde(ensemble(6, 43, 3)), formulation=formulation, scheme=scheme, rank=3)


@pytest.mark.parametrize(("kind", "order"), [("pointwise", 1), ("then", 2), ("noise", 1)])
def test_particles_with_rows_of_their_own(same, monkeypatch, kind, order):
    own_rows, counts = Fitter._own_rows, []
    monkeypatch.setattr(Fitter, "_own_rows", lambda *all: counts.append(1) or own_rows(*all))
    same(bumps(kind), 20, particles=3000, order=order, evaluation="sampled")
    assert counts


def test_a_start_from_the_directions_of_a_few_particles(same):
    waves = np.cos(np.outer(np.linspace(0, 3, 90), range(70))) * 0.7 ** np.arange(70)
    same(dlra.SDE(90, initial=lambda rng, n: waves @ rng.normal(size=(70, n))), 1, particles=1601)


@pytest.mark.parametrize(
    ("kind", "method"), [("transport", {"rank": 18}), ("rotation", {"order": 2, "tolerance": 1e-4})]
)
def test_a_fitted_linear_noise(same, kind, method):
    sde = reaction(kind, 50, calculus="stratonovich", initial=0.3 * ensemble(50, 101, 18))
    same(sde, evaluation="sampled", **method)


@pytest.mark.parametrize("formulation", ["gramian", "three-term"])
def test_the_sampled_diffusion_matrix_is_a_mean_over_all_particles(same, formulation):
    """At a fixed rank, E[b bᵀ] of a noise that depends on the state turns the basis."""
    sde = case("scaled", d=9).sde(ensemble(9, 43, 3))
    same(sde, formulation=formulation, rank=3, evaluation="sampled")


@pytest.mark.parametrize(
    "method",
    [{}, {"evaluation": "sampled", "formulation": "three-term"}, {"formulation": "full-order"}],
    ids=str,
)
@pytest.mark.parametrize("kind", ["additive", "scaled", "linear", "apart"])
@pytest.mark.parametrize(("d", "particles"), [(7, 43), (2, 2)])
def test_order_two(same, d, particles, kind, method):
    same(commuting(kind, d, calculus="stratonovich"), particles=particles, order=2, **method)


@pytest.mark.parametrize(
    "method", [{}, {"order": 2}, {"rank": 8}, {"evaluation": "exact"}], ids=str
)
def test_sizes_that_take_the_compiled_kernels(same, method):
    """A shard may be just too small for them, while the lone process has them."""
    same(EXAMPLES["allen-cahn"](dimension=2101), steps=6, particles=2503, **method)


@pytest.mark.parametrize("method", [{}, {"rank": 6}, {"evaluation": "sampled"}], ids=str)
@pytest.mark.parametrize("name", EXAMPLES)
@pytest.mark.long
def test_the_examples_from_a_point_and_twice_bit_for_bit(same, name, method):
    sde = EXAMPLES[name](**SMALL[name])
    X = same(sde, steps=10, particles=101, **method)
    assert np.array_equal(X, final(sde, 0.2, 0.02, particles=101, **method))


@pytest.mark.parametrize(
    "method", [{}, {"rank": 1}, {"formulation": "full-order"}, {"evaluation": "sampled"}], ids=str
)
@pytest.mark.parametrize(("d", "particles"), [(6, 1), (6, 2), (1, 9), (2, 2)])
def test_empty_shards_and_slabs(same, d, particles, method):
    for model in (case("scaled", d), case("linear", d, nonlinear=False)):
        same(model.sde(1.0), particles=particles, **method)


@pytest.mark.usefixtures("piece")
@pytest.mark.parametrize(
    "initial",
    [dlra.Gaussian(1.0, 0.1), lambda rng, n: rng.random((6, n)), ensemble(6, 301, 4)],
    ids=["gaussian", "sampler", "ensemble"],
)
def test_every_start(same, initial):
    same(case("additive").sde(initial), steps=1, particles=301)


@pytest.mark.parametrize("shadows", [1, 2, 5])
@pytest.mark.parametrize(
    "method", [{}, {"formulation": "three-term", "evaluation": "sampled"}], ids=str
)
def test_few_shadows_with_substeps_and_a_scale(same, shadows, method):
    labels = {"components": {"a": 4, "b": 5}, "scale": {"a": 3, "b": 0.1}}
    same(
        case("scaled", 9).sde(1.0, **labels), 2, particles=31, shadows=shadows, substeps=3, **method
    )


@pytest.mark.parametrize("raises", [True, False])
def test_a_sample_that_fails_on_one_process_is_given_up_by_all(world, raises):
    def drift(t, x):
        if t and x.shape[1] > 1 and len(x) < 1000 and world.rank == world.size - 1:
            return x[len(x)] if raises else np.nan * x
        return x - x * x * x

    sde, settings = EXAMPLES["allen-cahn"](1000), {"end": 0.04, "step": 0.02, "particles": 2000}
    sde.drift = dlra.Pointwise(drift)
    result = dlra.solve(sde, seed=1, **settings)
    assert "sampled in 1 of 2 steps; in 1 a sample did not suffice" in str(result)
    assert result.error < 1e-2


def test_half_steps_that_fail_on_one_process_are_given_up_by_all(world):
    def drift(t, X):
        return X[9] if t == 0.25 and world.rank == 0 else -X

    result = dlra.solve(dlra.SDE(2, drift=drift, initial=1.0), end=1, step=0.5, particles=9, seed=1)
    assert (result.step_error, result.error < 1e-14) == (None, True)


def test_many_noises_whose_blocks_straddle_the_shards(same):
    sde = dlra.SDE(900, noise=dlra.DiagonalNoise(lambda t, x: 0.1 * x), initial=1.0)
    same(sde, steps=2, particles=101, rank=5)


def test_sub_communicators_run_side_by_side(world, alone, shared):
    half, sde = world.Split(world.rank % 2), case("scaled").sde(1.0)
    seed, folder = world.rank % 2, shared / f"half-{world.rank % 2}"
    X = final(sde, 0.1, 0.02, seed, particles=31, comm=half, output=folder)
    assert ref.relative(X, final(sde, 0.1, 0.02, seed, particles=31, comm=alone)) < 1e-8
    assert ref.relative(dlra.open_run(folder, half)[-1].particles(), X) < 1e-14
    half.Free()


@pytest.mark.mpi(min_size=2)
def test_a_model_that_differs_between_processes_is_refused(world):
    with pytest.raises(dlra.InputError, match="differ in: initial state"):
        final(dlra.SDE(3, initial=float(world.rank)), 1, 1, particles=5)


def test_each_process_reads_only_its_share_of_an_ensemble(world):
    X, touched = ensemble(6, 600, 3), np.zeros(600, bool)

    class Watched:
        shape, dtype = X.shape, X.dtype

        def __getitem__(self, key):
            touched[key[1]] = True
            return X[key]

    result = dlra.solve(dlra.SDE(6, initial=Watched()), end=1, step=1, seed=1)
    assert ref.relative(result.particles(), X) < 1e-12
    touched[result.shard] = False
    assert touched.sum() <= 8  # that the fingerprint reads


@pytest.mark.filterwarnings("ignore:.*(time step is unstable|stiff modes ring)")
@pytest.mark.parametrize(
    "method", [{}, {"order": 2}, {"linear": "trapezoidal"}, {"formulation": "full-order"}], ids=str
)
@pytest.mark.parametrize(("d", "particles"), [(41, 203), (2, 2)])
def test_stiff_modes_and_a_forcing_that_jumps(same, d, particles, method):
    x = np.linspace(0, 1, d)
    source = dlra.Pointwise(
        lambda t, u, x: 1e3 * (t >= 0.06) * (x < 0.05) * (u > -1) - np.sin(u), fields=[x]
    )
    noise = dlra.AdditiveNoise(np.cos(np.outer(x, [0, 2])))
    sde = dlra.SDE(d, linear=-(1e5 ** (1 - x)), drift=source, noise=noise, initial=1.0)
    same(sde, steps=6, particles=particles, evaluation="sampled", **method)


@pytest.mark.parametrize("method", [{}, {"order": 2, "formulation": "three-term"}], ids=str)
def test_losses_that_the_linear_part_magnifies(same, method):
    same(string(30, 12), particles=60, tolerance=0.1, **method)


@pytest.mark.parametrize("initial", [[1, 0], dlra.Gaussian(factor=[[0], [1]])], ids=["u", "v"])
def test_magnified_losses_where_some_slabs_are_empty_or_zero(same, initial):
    noise = dlra.AdditiveNoise([[0], [1]])
    same(dlra.SDE(2, linear=[[0, 1], [-1e3, 0]], noise=noise, initial=initial), particles=30)


@pytest.mark.filterwarnings("ignore:the time step is unstable")
@pytest.mark.parametrize("method", [{}, {"rank": 1}, {"formulation": "full-order"}], ids=str)
def test_a_minority_that_is_unstable_on_the_last_process(same, method):
    X = np.vstack([np.random.default_rng(0).standard_normal(201), 1e-4 * (np.arange(201) > 198)])
    sde = dlra.SDE(2, drift=lambda t, X: [[0], [-400]] * X, initial=X)
    same(sde, steps=5, **method)
