"""The particles do not depend on the process count."""

import numpy as np
import pytest
import reference as ref
from cases import LOW_RANK, NOISES, RULES, case, ensemble, final

import dlra_mpi as dlra
from dlra_mpi.models.examples import EXAMPLES

pytestmark = pytest.mark.mpi
SMALL = {
    "allen-cahn": {"dimension": 61},
    "allen-cahn-2d": {"points": 7, "noise": "scaled"},
    "burgers": {"dimension": 61},
    "advection-diffusion": {"points": 7},
    "gbm": {"dimension": 23},
}


@pytest.fixture
def same(world, alone):
    def check(sde, steps=4, **settings):
        result = dlra.solve(sde, end=0.02 * steps, step=0.02, seed=1, **settings)
        X = result.particles()
        assert ref.relative(X, final(sde, 0.02 * steps, 0.02, comm=alone, **settings)) < 1e-8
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


@pytest.mark.parametrize("method", [{}, {"rank": 6}, {"evaluation": "sampled"}], ids=str)
@pytest.mark.parametrize("name", EXAMPLES)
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
