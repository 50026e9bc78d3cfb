"""A linear noise with many sparse matrices: merged in full order, and fitted in low rank."""

import numpy as np
import pytest
import reference as ref
import scipy.sparse as sp
from cases import against_full_order, ensemble, final
from linear_noises import COMMUTING, COUNT, matrices, reaction
from support import snapshots

import dlra_mpi as dlra
from dlra_mpi.estimation.levels import Level
from dlra_mpi.estimation.work import Work
from dlra_mpi.integrators import paths
from dlra_mpi.models.model import Model
from dlra_mpi.models.terms.noise_stencil import NoiseStencil
from dlra_mpi.models.terms.protocol import Batch

CALCULI = ("ito", "stratonovich")
RUN = {"end": 0.2, "step": 0.05, "particles": 400}


def mass(kind, d):
    lumped = np.diag(1 + np.arange(d) % (d // 2) / d)  # commutes with a rotation
    return {"none": np.eye(d), "lumped": lumped, "full": lumped + 0.2 * np.eye(d, k=1)}[kind]


@pytest.mark.parametrize("additive", [False, True])
@pytest.mark.parametrize("calculus", CALCULI)
@pytest.mark.parametrize("E", ["none", "lumped", "full"])
@pytest.mark.parametrize("kind", ["diagonal", "rotation", "transport", "local", "arrow"])
def test_full_order_follows_the_dense_transcription(kind, E, calculus, additive):
    d = 200 if kind == "arrow" else 24
    given, E, X = matrices(kind, d), mass(E, d), ensemble(d, 5, 3)
    N, B = np.array([each.toarray() for each in given]), additive * 0.1 * ensemble(d, COUNT, 4)

    def b(t, X):
        return np.einsum("qij,jn->iqn", N, X) + B[:, :, None]

    def f(t, X):
        moved = np.tensordot(np.linalg.inv(E), b(t, X), 1)
        return (calculus == "stratonovich") * np.einsum("qij,jqn->in", N, moved) / 2

    noise = dlra.LinearNoise(given, B if additive else None)
    sde = dlra.SDE(d, mass=sp.csr_array(E), noise=noise, calculus=calculus, initial=X)
    truth = ref.full_order(X, 0 * E, E, f, b, "explicit", 0.1, 2, 1)
    assert ref.relative(final(sde, 0.2, 0.1, formulation="full-order"), truth) < 1e-13


@pytest.mark.parametrize("calculus", CALCULI)
@pytest.mark.parametrize("kind", COMMUTING)
def test_a_step_of_order_2_is_milsteins(kind, calculus):
    d, dt = 24, 0.1
    E, X = mass("none" if "transport" in kind else "lumped", d), ensemble(d, 5, 3)
    N = np.array([np.linalg.solve(E, each.toarray()) for each in matrices(kind, d)])
    c, dW = dt / 2 * sum(N @ N), ref.increments(1, 0, COUNT, 5, dt)

    def phi(X):
        xi = np.einsum("qij,qn,jn->in", N, dW, X)
        return xi + np.einsum("qij,qn,jn->in", N, dW, xi) / 2 - c @ X

    truth = X + (phi(X) if calculus == "ito" else phi(X + c @ X) + c @ (X + c @ X / 2))
    sde = dlra.SDE(
        d, mass=E, noise=dlra.LinearNoise(matrices(kind, d)), calculus=calculus, initial=X
    )
    assert ref.relative(final(sde, dt, dt, order=2, formulation="full-order"), truth) < 1e-13
    fitted = dlra.solve(sde, end=dt, step=dt, seed=1, order=2, evaluation="sampled", tolerance=1e-9)
    assert sampled_steps(fitted) == 1
    assert ref.relative(fitted.particles(), truth) < 1e-9


def sampled_steps(result):
    return result._index.summary["events"].get("sampled", 0)


@pytest.mark.parametrize("calculus", CALCULI)
@pytest.mark.parametrize(
    ("kind", "order", "changes"),
    [
        ("diagonal", 1, {"mass": mass("full", 96)}),
        ("rotation", 1, {"scale": np.linspace(1, 2, 96)}),
        ("transport", 1, {}),
        ("local", 1, {}),
        ("diagonal", 2, {"drift": None, "mass": mass("lumped", 96)}),
        ("rotation", 2, {"scale": np.linspace(1, 2, 96)}),
        ("uniform transport", 2, {}),
    ],
)
def test_every_step_is_sampled_and_meets_the_tolerance(kind, order, changes, calculus):
    start = 0.5 + 0.2 * np.cos(np.outer(np.arange(96) / 96 * 2 * np.pi, range(24)))
    start = dlra.Gaussian(start[:, 1], factor=(start - 0.5) / np.arange(1, 25))
    other = dlra.AdditiveNoise(0 * start.mean)  # so that the linear noise has later rows of ΔW
    noise = [other, dlra.LinearNoise(matrices(kind, 96))]
    sde = reaction(kind, calculus=calculus, initial=start, noise=noise, **changes)
    result, error = against_full_order(
        sde, order=order, evaluation="sampled", tolerance=1e-3, **RUN
    )
    assert sampled_steps(result) == 4
    assert error < 1e-3


@pytest.mark.parametrize(
    ("formulation", "scheme"),
    [("do", "staggered"), ("gramian", "forward"), ("gramian", "splitting"), ("three-term", None)],
)
def test_a_fixed_rank_gets_what_exact_evaluation_gives(formulation, scheme):
    sde = reaction("diagonal", calculus="stratonovich", initial=0.5 + 0.3 * ensemble(96, 400, 18))
    run = RUN | {"rank": 18, "formulation": formulation, "scheme": scheme, "seed": 1, "shadows": 0}
    exact, fitted = (dlra.solve(sde, evaluation=way, **run) for way in ("exact", "sampled"))
    full = final(sde, formulation="full-order", **RUN)
    assert sampled_steps(fitted) == 4
    gap = ref.pathwise(fitted.particles(), exact.particles())
    assert gap < 0.1 * ref.pathwise(exact.particles(), full)


def test_the_stencil_gives_the_diffusion_matrix_at_any_points():
    """The diagonals are independent: with proportional ones, a wrong transpose would not show."""
    d, dt, points = 24, 0.1, np.array([0, 3, 4, 11, 23])
    diagonals = np.random.default_rng(0).standard_normal((COUNT, 3, d))
    N = [sp.dia_array((own, [-1, 0, 2]), shape=(d, d)) for own in diagonals]
    X, model = ensemble(d, 5, 3), Model.of(dlra.SDE(d, noise=dlra.LinearNoise(N)))
    pattern = model.noise_terms[0].matrices.pattern
    piece = NoiseStencil.of("noise", pattern, model.linear, 1).piece(slice(0, COUNT), dt)
    batch = Batch([read(X)[points] for read in piece.structure.reads], None, range(5))
    b = np.hstack([each.toarray()[points] @ X for each in N])
    assert ref.relative(piece.covariance(points)(batch), dt * b @ b.T) < 1e-13


@pytest.mark.parametrize(("order", "steps"), [(1, 0), (2, 4)])
def test_a_linear_model_is_fitted_only_where_exact_factors_need_every_pair_of_noises(order, steps):
    sde = reaction("diagonal", 2000, drift=None)
    result, error = against_full_order(sde, order=order, **RUN | {"particles": 3000})
    assert sampled_steps(result) == steps
    assert error < 1e-2


def test_exact_factors_take_over_from_a_fit_that_fails(monkeypatch):
    fit, failures = paths.sampled_factors, []

    def failing(step, *rest):
        failures.append(any(term.multiplicative for term in step.nonlinear))
        return None if failures[-1] else fit(step, *rest)

    monkeypatch.setattr(paths, "sampled_factors", failing)
    monkeypatch.setattr(paths.costs, "LARGEST_FACTOR_SHARE", 99)
    monkeypatch.setattr(paths.costs, "THIN_FACTORS", 0)
    result, error = against_full_order(reaction("diagonal"), evaluation="sampled", **RUN)
    assert failures == [True, False] * 4
    assert sampled_steps(result) == 4
    assert error < 1e-2


@pytest.mark.parametrize("order", [1, 2])
def test_a_resume_repeats_a_fitted_run(tmp_path, order):
    sde = reaction("rotation", calculus="stratonovich")
    run = RUN | {"evaluation": "sampled", "order": order, "output": tmp_path, "tolerance": 1e-4}
    whole = final(sde, every=2, **run)
    snapshots(tmp_path)[-1].unlink()
    assert np.array_equal(final(sde, resume=True, **run), whole)


def test_an_estimate_counts_a_fitted_noise_once_in_its_guess_of_full_order(monkeypatch):
    guesses, made = [], Work.__init__

    def noted(self, *arguments):
        made(self, *arguments)
        guesses.append(self.particle(Level(0)))
        raise KeyboardInterrupt

    monkeypatch.setattr(Work, "__init__", noted)
    for few in (COUNT - 1, COUNT):
        monkeypatch.setattr("dlra_mpi.models.terms.linear_noise.FEW_MATRICES", few)
        with pytest.raises(KeyboardInterrupt):
            dlra.estimate(reaction("diagonal"), {"m": "mean"}, end=0.1, step=0.05, order=1, seed=1)
    assert guesses[0] == guesses[1]
