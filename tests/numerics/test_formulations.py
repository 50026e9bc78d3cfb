"""What each formulation solves, and the properties that tell them apart."""

import itertools
from functools import cache

import numpy as np
import pytest
import reference as ref
from cases import FAMILY, LOW_RANK, NOISES, RULES, case, ensemble, final

import dlra_mpi as dlra
from dlra_mpi.base.keyed import Normals

PRINTED, PARTICLES = "stratonovich-printed", "stratonovich-particles"
END, M = 0.5, 60_000


@cache
def affine():
    random = np.random.default_rng(5)
    A, N, B = (random.standard_normal(shape) for shape in ((4, 4), (2, 4, 4), (4, 2)))
    X = ensemble(4, M, 2, seed=2)
    X += 2 * X.mean(axis=1, keepdims=True)
    return ref.Affine(0.5 * A - 0.5 * np.eye(4), 0.25 * N, 0.7 * B), X


def flat(mean, covariance):
    return np.concatenate([mean, covariance.ravel()])


@pytest.mark.parametrize("formulation", LOW_RANK)
def test_moments_follow_the_formulations_own_equations(formulation):
    model, X = affine()
    own = {name: flat(*model.moments(name, X, 2, END)) for name in (*FAMILY, PRINTED)}
    expected = own.pop("stratonovich" if formulation == PARTICLES else formulation)
    sde = dlra.SDE(4, linear=model.A, noise=dlra.LinearNoise(model.N, model.B), initial=X)
    X = final(sde, END, END / 200, formulation=formulation, rank=2)

    centred = X - X.mean(axis=1, keepdims=True)
    error = flat(X.std(axis=1), (centred[:, None] * centred).std(axis=2)) / np.sqrt(M)
    found = flat(X.mean(axis=1), ref.covariance(X))
    assert np.abs((found - expected) / error).max() < 4
    for name, other in own.items():
        assert np.abs((other - expected) / error).max() > 10, name


def gbm_error(formulation, steps):
    """Against the closed form of a basket with k = d."""
    volatility = np.array([[0.5, 0.2], [0.1, -0.6], [0.4, 0.4]])
    X = 1 + np.random.default_rng(0).random((3, 500))
    sde = dlra.SDE(3, noise=dlra.LinearNoise([np.diag(v) for v in volatility.T]), initial=X)
    W = sum(ref.increments(1, step, 2, 500, 1 / steps) for step in range(steps))
    exact = X * np.exp(volatility @ W - 0.5 * np.sum(volatility**2, axis=1, keepdims=True))
    return ref.relative(final(sde, 1.0, 1 / steps, formulation=formulation, rank=3), exact)


@pytest.mark.parametrize("formulation", LOW_RANK)
def test_full_rank_gives_the_ito_solution_but_for_the_printed_system(formulation):
    coarse, fine = gbm_error(formulation, 25), gbm_error(formulation, 400)
    if formulation == PRINTED:
        assert fine > 0.1
        assert fine > 0.8 * coarse
    else:
        assert fine < 0.02
        assert fine < coarse / 3  # order ½ gives a quarter


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("formulation", FAMILY)
def test_at_full_rank_the_family_is_full_order_path_by_path(formulation, noise):
    model, X = case(noise), ensemble(6, 30, 1)
    expected = ref.full_order(X, model.A, model.E, model.f, model.b, "trapezoidal", 0.02, 10, 1)
    assert (
        ref.relative(final(model.sde(X), 0.2, 0.02, formulation=formulation, rank=6), expected)
        < 1e-12
    )


@pytest.mark.parametrize("rank", [1, 2, 3, 4, 5, 6])
@pytest.mark.parametrize("formulation", LOW_RANK)
def test_rescaling_commutes_but_for_the_printed_system(formulation, rank):
    model, X = case("general"), ensemble(6, 200, rank)

    def run(scale):
        sde = model.sde(
            scale * X,
            drift=lambda t, X: scale * model.f(t, X / scale),
            noise=dlra.GeneralNoise(lambda t, X: scale * model.b(t, X / scale), 2),
        )
        return final(sde, 0.1, 0.01, formulation=formulation, rank=rank) / scale

    if formulation == PRINTED:  # at full rank Q removes the faulty terms
        assert (ref.relative(run(3.0), run(1.0)) > 1e-3) == (rank < 6)
    else:
        assert max(ref.relative(run(scale), run(1.0)) for scale in (1e-9, 1e7)) < 1e-9


@pytest.mark.parametrize("scheme", ["forward", "staggered"])
@pytest.mark.parametrize("inside", [True, False])
def test_do_and_gramian_agree_if_the_noise_is_inside_the_span(scheme, inside):
    model, X = case("additive"), ensemble(6, 300, 3)
    # A multiple of the state lies in the span of U, however U turns.
    noise = dlra.LinearNoise([0.5 * np.eye(6)]) if inside else model.noise
    sde = model.sde(X, noise=noise, mass=None)
    do, gramian = (
        final(sde, 0.5, 0.01, formulation=name, rank=3, scheme=scheme, linear="explicit")
        for name in ("do", "gramian")
    )
    assert ref.relative(do, gramian) < 1e-12 if inside else ref.relative(do, gramian) > 1e-2


def test_the_particle_system_approaches_its_limit():
    def gap(particles):
        sde = case("general", strength=0.6).sde(ensemble(6, particles, 2))
        runs = (final(sde, 0.1, 0.002, formulation=f, rank=2) for f in (PARTICLES, "stratonovich"))
        return ref.relative(*runs)

    gaps = [gap(particles) for particles in (16, 256, 4096)]
    assert gaps[1] < gaps[0] / 2  # M^(-1/2) gives a quarter
    assert gaps[2] < gaps[1] / 2


def fields():
    model = case("general", d=5, mass=False, strength=0.8)
    return model, lambda X: model.A @ X + np.sin(X), lambda X: model.b(0, X)


def test_the_closed_form_drift_equals_differences_of_the_projected_fields():
    (_, a, b), X = fields(), ensemble(5, 12, 2)
    gap = ref.particle_drift(X, a, b, 2) - ref.particle_drift_by_differences(X, a, b, 2)
    assert np.abs(gap).max() < 1e-8


def test_heuns_step_has_the_closed_form_drift(monkeypatch):
    (_, a, b), X, dt = fields(), ensemble(5, 8, 2), 1e-7
    sde = dlra.SDE(
        5, drift=lambda t, X: a(X), noise=dlra.GeneralNoise(lambda t, X: b(X), 2), initial=X
    )
    # These increments have the first three moments of ΔW, so their mean is the expectation.
    points = np.sqrt(16) * np.vstack([np.eye(16), -np.eye(16)]).reshape(32, 8, 2)
    rows, ends = Normals._rows, []
    for point in points:
        monkeypatch.setattr(
            Normals, "_rows", lambda self, n, p=point: p if self._key[1] == 0 else rows(self, n)
        )
        ends.append(final(sde, dt, dt, formulation=PARTICLES, rank=2))
    drift = (np.mean(ends, axis=0) - X) / dt
    assert ref.relative(drift, ref.particle_drift(X, a, b, 2)) < 1e-4


@pytest.mark.parametrize(("noise", "rule"), list(itertools.product(NOISES, RULES)))
def test_the_particle_system_takes_every_noise_and_rule(noise, rule):
    """Its gap from the limit is sampling error, far below the distance that the particles move."""
    X = ensemble(6, 2000, 3)
    sde = case(noise).sde(X)
    particles, limit, printed = (
        final(sde, 0.02, 0.002, formulation=name, rank=3, linear=rule)
        for name in (PARTICLES, "stratonovich", PRINTED)
    )
    assert np.linalg.norm(particles - limit) < 0.05 * np.linalg.norm(limit - X)
    assert np.linalg.norm(printed - limit) < 0.2 * np.linalg.norm(limit - X)


def test_the_printed_system_warns():
    with pytest.warns(RuntimeWarning, match="misprint"):
        final(case("linear").sde(ensemble(6, 20, 6)), 0.01, 0.01, formulation=PRINTED, rank=6)
