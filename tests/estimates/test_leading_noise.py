"""A replay is driven by the leading combinations of a wide noise, and stays unbiased."""

import numpy as np
import pytest
import reference as ref
import scipy.sparse as sp
from levels_of import outcomes, particles_of, states, worker_for
from scipy.sparse.linalg import LinearOperator

import dlra_mpi as dlra
from dlra_mpi.estimation.levels import Level

D = 600
A = 0.1 * (D + 1) ** 2 * sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(D, D))
RUN = {"end": 0.4, "step": 0.1, "linear": "implicit-euler"}
WHITE = {
    "sparse": lambda: dlra.AdditiveNoise(sp.eye_array(D)),
    "symmetric function": lambda: dlra.AdditiveNoise(lambda W: W[::-1], count=D),
    "function without a transpose": lambda: dlra.AdditiveNoise(lambda W: W[1:], count=D + 1),
    "LinearOperator": lambda: dlra.AdditiveNoise(
        LinearOperator((D, D + 1), lambda w: w[1:], lambda x: np.r_[0, x.ravel()], dtype=float)
    ),
    "amplitude": lambda: dlra.AdditiveNoise(sp.eye_array(D), amplitude=lambda t: -1 - 5 * t),
}


def heat(noise, **more):
    return dlra.SDE(D, linear=A, noise=noise, **more)


@pytest.mark.parametrize("name", WHITE)
def test_white_noise_replays_through_its_smooth_modes_beside_other_noises(name):
    others = (
        dlra.AdditiveNoise(np.full(D, 0.03)),
        dlra.ScaledNoise(lambda t, u: 1 + u, np.linspace(0, 0.05, D)),
    )
    sde = heat([others[0], WHITE[name](), others[1]], scale=np.linspace(1, 1.2, D))
    worker, level = worker_for(sde, **RUN), Level(0, 20)
    _, (replayed, full) = outcomes(worker, (level, Level(0)), 20)
    assert not len(replayed.whole)
    assert ref.pathwise(states(replayed), states(full)) < 0.05
    assert outcomes(worker, (level,), 20)[0].noises == 2 + 40


def test_a_rerun_gets_brownian_increments_that_agree_with_those_of_its_replay():
    sde = dlra.SDE(130, noise=[dlra.AdditiveNoise(B) for B in (np.eye(130), np.ones(130))])
    worker, level, n = worker_for(sde, end=0.1, step=0.1), Level(1, 3), 3000
    block, _ = outcomes(worker, (level,), n)
    noise = worker.replays[level].noise
    whole = list(noise.for_rerun(block, 1, np.arange(n)))
    for dW, own in zip(whole, noise.for_replay(block, 1), strict=True):
        assert np.vstack([dW[130:], noise.V.T @ dW[:130]]) == pytest.approx(own)
    scaled = np.vstack(whole) / 0.05**0.5
    assert np.abs(scaled @ scaled.T / n - np.eye(262)).max() < 5 * (2 / n) ** 0.5
    assert next(noise.for_rerun(block, 1, np.array([7]))) == pytest.approx(whole[0][:, [7]])


def test_the_variance_under_white_noise_is_that_of_the_closed_form():
    modes = np.arange(1, D + 1)
    gains = 1 / (1 + 0.1 * 0.4 * (D + 1) ** 2 * np.sin(np.pi * modes / (2 * D + 2)) ** 2)
    shapes = np.sin(np.pi * np.outer(modes, modes) / (D + 1)) ** 2 * 2 / (D + 1)
    truth = shapes @ sum(0.1 * gains ** (2 * n) for n in range(1, 5))
    quantities, sde = {"v": "variance"}, heat(WHITE["sparse"]())
    answers = dlra.estimate(sde, quantities, accuracy=3e-3, refine=False, seed=1, **RUN)
    assert np.linalg.norm(answers["v"].value - truth) < 3 * np.linalg.norm(answers["v"].error)
    assert particles_of(answers, "rank") > 20 * particles_of(answers, "full order")
