"""Parameters and recorded drifts on several processes."""

import numpy as np
import pytest
import reference as ref
from parameter_models import dense_diffusion
from support import snapshots

import dlra_mpi as dlra
from dlra_mpi.models.examples import random_diffusion

pytestmark = pytest.mark.mpi
RUN = {"step": 0.005, "particles": 61, "seed": 1, "linear": "implicit-euler", "tolerance": 1e-4}


@pytest.mark.parametrize("evaluation", ["exact", "sampled"])
def test_random_diffusion_across_a_resume_on_other_processes(world, alone, shared, evaluation):
    sde, run = random_diffusion(9, modes=4), RUN | {"evaluation": evaluation}
    if not world.rank:
        dlra.solve(sde, end=0.05, output=shared, every=4, comm=alone, **run)
        for late in snapshots(shared)[2:]:
            late.unlink()
    world.Barrier()
    result = dlra.solve(sde, end=0.05, output=shared, resume=True, **run)
    one = dlra.solve(sde, end=0.05, comm=alone, **run)
    assert np.array_equal(result.parameters, one.parameters)
    assert np.array_equal(dlra.open_run(shared)[-1].parameters, one.parameters)
    assert ref.relative(result.particles(), one.particles()) < 1e-7
    truth = np.transpose([dense_diffusion(9, p, 10, 0.005)[0] for p in result.parameters.T])
    assert ref.pathwise(result.particles(), truth) < 1e-4


def test_more_processes_than_particles(alone):
    sde = dlra.SDE(3, drift=lambda t, X, p: p - X**2, parameters=lambda rng, n: rng.random((3, n)))
    run = {"end": 0.2, "step": 0.1, "particles": 1, "seed": 1, "evaluation": "sampled"}
    assert dlra.solve(sde, **run).mean == pytest.approx(dlra.solve(sde, comm=alone, **run).mean)


def test_a_drift_that_only_one_process_can_record_hangs_none(world):
    def drift(t, X):
        if t > 0.15 and world.rank == world.size - 1 and X.max() > 9:
            return X
        return (
            -(X**3) if t < 0.05 or world.rank else -(np.roll(X, 1, 0)[np.r_[1:20, 0]] ** 3) + 0 * X
        )

    sde = dlra.SDE(20, drift=drift, noise=dlra.AdditiveNoise(np.linspace(0, 0.2, 20)), initial=1.0)
    run = {"end": 0.4, "step": 0.1, "particles": 30, "seed": 1}
    result = dlra.solve(sde, evaluation="sampled", **run)
    full = dlra.solve(sde, formulation="full-order", **run)
    assert ref.pathwise(result.particles(), full.particles()) < 1e-2
    assert "at t = 0.2, " in str(result)


def test_every_process_compares_its_own_recording(world):
    def drift(t, X):
        is_misled = t > 0.15 and world.rank == world.size - 1 and type(X) is not np.ndarray
        return -(2 + is_misled) * X**3

    sde = dlra.SDE(20, drift=drift, noise=dlra.AdditiveNoise(np.linspace(0, 0.2, 20)), initial=1.0)
    result = dlra.solve(sde, end=0.4, step=0.1, particles=30, seed=1, evaluation="sampled")
    assert result.error < 1e-2
    assert "at t = 0.2, its recording gives other values" in str(result)
