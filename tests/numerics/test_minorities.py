"""A faint feature of a few particles of the first ensemble, which later grows to the spread."""

import numpy as np
import pytest
import reference as ref
import scipy.linalg as la
from cases import against_full_order

import dlra_mpi as dlra

RUN = {"end": 2.5, "step": 0.1}


def ignition(u):
    return 8 * u * (u - 5e-5) / (abs(u) + 5e-5) * (1 - u / 5)


def nucleated(others=1, every=100, turned=False, initial=None):
    """The last unknown is 1e-4 in a few particles, and ignites there. The others are Gaussian."""
    random, d = np.random.default_rng(0), others + 1
    X = 0.1 ** np.arange(d)[:, None] * 3 * random.standard_normal((d, 1000))
    X[-1] = 1e-4 * (np.arange(1000) % every == 7)
    Q = la.qr(random.standard_normal((d, d)))[0] if turned else np.eye(d)
    drift = dlra.Term(lambda t, u: ignition(u), [Q.T[-1:]], then=Q[:, -1:])
    return dlra.SDE(d, drift=drift, initial=Q @ X if initial is None else initial), Q[:, -1]


@pytest.mark.parametrize(
    ("model", "method"),
    [
        ({}, {}),
        ({}, {"shadows": 0}),
        ({"every": 1000}, {"order": 2}),
        ({"every": 10}, {"formulation": "three-term"}),
        ({"others": 12, "turned": True}, {"evaluation": "sampled"}),
    ],
    ids=str,
)
def test_a_nucleus_in_few_particles_is_kept(model, method):
    sde, direction = nucleated(**model)
    result, error = against_full_order(sde, **RUN, **method)
    assert np.mean(direction @ result.particles() > 0.5) == 1 / model.get("every", 100)
    assert (error < 1e-2, result.warnings) == (True, [])


@pytest.mark.parametrize("method", [{"rank": 1}, {"max_rank": 1}], ids=str)
def test_a_nucleus_that_the_rank_cannot_hold_is_measured(method):
    result, error = against_full_order(nucleated()[0], **RUN, **method)
    assert error > 0.1
    assert result.error == pytest.approx(error, rel=0.1)
    assert "the measured error is" in result.warnings[0]


@pytest.mark.parametrize("method", [{}, {"rank": 1}], ids=str)
def test_the_nucleus_outlasts_a_resume_and_a_new_run(here, method):
    settings = {"step": 0.1, "seed": 1, **method}
    whole = dlra.solve(nucleated()[0], end=2.5, **settings)
    first = dlra.solve(nucleated()[0], end=0.1, output="out", **settings)
    starts = (first, dlra.open_run("out")[-1])
    later = [dlra.solve(nucleated(initial=start)[0], end=2.5, **settings) for start in starts]
    later.append(dlra.solve(nucleated()[0], end=2.5, output="out", resume=True, **settings))
    for result in later:
        assert ref.pathwise(result.particles(), whole.particles()) < 1e-6
        assert result.error == pytest.approx(whole.error, abs=1e-6)


def test_the_nucleus_outlasts_a_run_without_shadows():
    first = dlra.solve(nucleated()[0], end=0.1, step=0.1, seed=1, shadows=0)
    later = dlra.solve(nucleated(initial=first)[0], **RUN, seed=1)
    assert np.mean(later.particles()[-1] > 0.5) == 0.01


@pytest.mark.parametrize("parameters", [1, 3])
def test_the_tails_of_a_smooth_law_cost_no_rank(parameters):
    x = np.linspace(-6, 6, 200)[:, None]

    def bumps(rng, n):
        centre, *others = rng.standard_normal((parameters, n))
        width, height = np.exp(0.2 * np.array(others or [0, 0]))
        return height * np.exp(-((x - centre) ** 2) / width)

    result = dlra.solve(dlra.SDE(200, initial=bumps), end=1, step=1, particles=2000, seed=1)
    assert 1e-3 < result.error < 1e-2
