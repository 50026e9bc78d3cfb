"""Sampled evaluation against exact evaluation and full order."""

import numpy as np
import pytest
import reference as ref
import scipy.sparse as sp
from cases import against_full_order, ensemble, final

import dlra_mpi as dlra
from dlra_mpi.models.examples import allen_cahn, allen_cahn_2d, burgers


def coupled_fields():
    """FitzHugh-Nagumo: each field reads the other through a sparse matrix."""
    line, n = allen_cahn(100), 100
    other = sp.eye_array(2 * n, k=n) + sp.eye_array(2 * n, k=-n)
    return dlra.SDE(
        2 * n,
        linear=sp.block_diag([line.linear, line.linear]),
        drift=dlra.Stencil(
            lambda t, x, y, fast: fast * (x - x * x * x - y) + (1 - fast) * 0.3 * (y - x),
            reads=[0, other],
            fields=[np.repeat([1.0, 0.0], n)],
        ),
        noise=dlra.AdditiveNoise(np.vstack([line.noise.additive, np.zeros((n, 8))])),
        initial=np.tile(line.initial.mean, 2),
    )


def stratonovich():
    sde = allen_cahn(200, noise="scaled")
    parts = {"linear": sde.linear, "drift": sde.drift, "initial": sde.initial}
    noise = dlra.ScaledNoise(lambda t, x: np.sin(2 * x), sde.noise.B)
    mass = sp.diags_array(np.linspace(1, 2, 200))
    return dlra.SDE(200, **parts, mass=mass, noise=noise, calculus="stratonovich")


MODELS = {
    "allen-cahn": lambda: allen_cahn(200),
    "scaled": lambda: allen_cahn(200, noise="scaled"),
    "burgers": lambda: burgers(200),
    "2-d": lambda: allen_cahn_2d(14),
    "coupled": coupled_fields,
    "stratonovich": stratonovich,
}


@pytest.mark.parametrize("method", [{"rank": 10}, {"tolerance": 1e-3}], ids=["fixed", "adaptive"])
@pytest.mark.parametrize("model", MODELS)
def test_the_error_is_that_of_exact_evaluation(model, method):
    def run(**settings):
        return final(MODELS[model](), 0.6, 0.02, particles=400, **settings)

    full = run(formulation="full-order")
    sampled, exact = (run(evaluation=way, **method) for way in ("sampled", "exact"))
    assert ref.pathwise(sampled, full) < 1.5 * ref.pathwise(exact, full)


def test_the_work_grows_with_d_plus_M():
    def entries(d, particles):
        seen, sde = [], allen_cahn(d)
        sde.drift = dlra.Pointwise(lambda t, x: seen.append(x.size) or x - x * x * x)
        dlra.solve(
            sde, end=0.1, step=0.01, particles=particles, seed=1, rank=8, evaluation="sampled"
        )
        return sum(seen)

    assert entries(8000, 8000) < 12 * entries(800, 800)
    assert entries(8000, 8000) < 0.03 * 10 * 8000**2


def ignition(event, rate, **method):
    """In the last step a reaction sets in above a threshold, which few particles or cells reach."""
    base = allen_cahn(300)
    threshold = np.full(300, 0.95) if event == "rare" else np.where(np.arange(300) == 97, 0.9, 9.0)

    def reaction(t, x, threshold):
        return rate * (t > 0.185) * np.maximum(x - threshold, 0)

    drift = dlra.Pointwise(reaction, fields=[threshold])
    parts = {"linear": 0.1 * base.linear, "noise": base.noise, "initial": base.initial}
    return dlra.solve(
        dlra.SDE(300, drift=drift, **parts), end=0.2, step=0.01, particles=3000, seed=1, **method
    )


@pytest.mark.filterwarnings("ignore:the time step is unstable")
@pytest.mark.parametrize("evaluation", ["sampled", "exact"])
@pytest.mark.parametrize("event", ["rare", "local"])
def test_a_rare_or_local_event_is_not_missed(event, evaluation):
    full, calm = (ignition(event, rate, formulation="full-order").particles() for rate in (3e3, 0))
    assert 0 < np.mean(np.abs(full - calm).max(axis=0) > 0) < 0.05
    assert ref.pathwise(calm, full) > 0.1
    result = ignition(event, 3e3, tolerance=1e-3, evaluation=evaluation)
    assert ref.pathwise(result.particles(), full) < 1e-3
    if (event, evaluation) == ("rare", "sampled"):  # a local source is sampled from the start
        assert "grew in 1 of 20 steps" in str(result) or "1 more were" in str(result)


@pytest.mark.parametrize("evaluation", ["sampled", "exact"])
def test_a_fixed_rank_that_cannot_hold_a_rare_event_says_so(evaluation):
    full = ignition("rare", 3e3, formulation="full-order").particles()
    with pytest.warns(RuntimeWarning, match="Raise rank"):
        result = ignition("rare", 3e3, rank=10, evaluation=evaluation)
    assert 0.5 < result.discarded**0.5 / ref.pathwise(result.particles(), full) < 2


@pytest.mark.parametrize("periodic", [False, True])
def test_a_stencil_reads_its_neighbours(periodic):
    X = ensemble(7, 30, 3)
    left, right = np.roll(X, 1, axis=0), np.roll(X, -2, axis=0)
    if not periodic:
        left[0] = right[-2:] = 0
    drift = dlra.Stencil(lambda t, a, b: a * a + 2 * b, reads=[-1, 2], periodic=periodic)
    found = final(
        dlra.SDE(7, drift=drift, initial=X), 0.1, 0.1, tolerance=1e-9, evaluation="sampled"
    )
    assert np.abs(found - X - 0.1 * (left**2 + 2 * right)).max() < 1e-9


def test_a_model_without_structure_is_told_how_to_declare_one():
    with pytest.raises(dlra.InputError, match=r"Pointwise\(f\).*Stencil"):
        final(
            dlra.SDE(5, drift=lambda t, X: np.sort(X, 0)), 1, 1, particles=9, evaluation="sampled"
        )


def test_a_coefficient_in_a_closure_is_refused():
    c = np.linspace(0, 1, 50)[:, None]
    sde = dlra.SDE(50, drift=dlra.Pointwise(lambda t, x: c * x), initial=1.0)
    with pytest.raises(dlra.InputError, match="fields"):
        final(sde, 1, 1, particles=9, evaluation="sampled")


@pytest.mark.parametrize("width", [0.05, 0.002])
def test_an_event_in_few_cells_of_few_ordinary_particles_is_not_missed(width):
    """A source in three cells, which acts while the state there lies in a narrow band."""
    modes = np.cos(np.pi * np.outer(np.linspace(0, 1, 200), range(3)))
    source = np.isin(np.arange(200), [77, 78, 79])
    drift = dlra.Pointwise(lambda t, x, c: 200 * c * (np.abs(x - 0.3) < width) - x, fields=[source])
    start = dlra.Gaussian(factor=modes)
    sde = dlra.SDE(200, drift=drift, noise=dlra.AdditiveNoise(0.1 * modes), initial=start)
    full = final(sde, 0.2, 0.01, particles=2000, formulation="full-order")
    found = final(sde, 0.2, 0.01, particles=2000, tolerance=1e-3, evaluation="sampled")
    assert ref.pathwise(found, full) < 1e-3


def test_a_singular_covariance_is_not_inverted():
    x = np.arange(1, 61) / 61
    modes = np.sin(np.pi * np.outer(x, [1, 2, 3]))
    start = dlra.Gaussian(modes[:, 2], factor=0.1 * modes[:, :2])
    drift = dlra.Pointwise(lambda t, x, c: c * x, fields=[x])
    sde = dlra.SDE(60, linear=allen_cahn(60).linear, drift=drift, initial=start)
    method = {"formulation": "mean-covariance", "rank": 3, "particles": 501}
    full = final(sde, 0.3, 0.01, formulation="full-order", particles=501)
    sampled, exact = (
        final(sde, 0.3, 0.01, evaluation=way, **method) for way in ("sampled", "exact")
    )
    assert ref.pathwise(sampled, full) < 1.5 * ref.pathwise(exact, full)


def test_more_factors_than_unknowns_go_through_tiles():
    noise = dlra.LinearNoise([np.full((50, 50), 2e-4 * q) for q in range(40)])
    sde = dlra.SDE(50, drift=allen_cahn(50).drift, noise=noise, initial=ensemble(50, 99, 5))
    result = dlra.solve(sde, end=0.02, step=0.01, seed=1, rank=5, evaluation="sampled")
    assert "2 more were evaluated exactly" in str(result)


@pytest.mark.parametrize("order", [1, 2])
def test_a_mean_that_jumps_in_one_step_leaves_a_faint_spread_alone(order):
    x = np.linspace(0, 1, 200)
    B = 1e-9 * np.sin(np.pi * np.outer(x, range(1, 9))) / np.arange(1, 9)
    source = np.exp(-200 * (x - 0.3) ** 2)
    f = dlra.Pointwise(lambda t, u, s: 10 * s * (t > 0.09) + u - u * u * u, fields=[source])
    sde, settings = dlra.SDE(200, drift=f, noise=dlra.AdditiveNoise(B)), {"particles": 300}
    settings |= {"end": 0.2, "step": 0.02, "order": order, "evaluation": "sampled"}
    assert against_full_order(sde, **settings)[1] < 1e-2


@pytest.mark.parametrize("order", [1, 2])
def test_a_basis_from_one_gramian_ends_orthonormal_and_costs_no_accuracy(monkeypatch, order):
    sde = allen_cahn(200)
    settings = {"end": 0.5, "step": 0.05, "particles": 500, "evaluation": "sampled", "seed": 1}
    settings |= {"order": order, "tolerance": 1e-3, "shadows": 0}
    rough = dlra.solve(sde, **settings)
    monkeypatch.setattr("dlra_mpi.evaluation.thin.sweep.SHIFT_RESOLUTION", np.inf)
    careful = dlra.solve(sde, **settings)
    assert np.abs(rough.U @ rough.U.T - np.eye(rough.rank)).max() < 1e-14
    assert rough.variance == pytest.approx(rough.particles().var(axis=1), rel=1e-10)
    assert 0 < ref.pathwise(rough.particles(), careful.particles()) < 1e-9


@pytest.mark.filterwarnings("ignore:the time step is unstable")
@pytest.mark.parametrize("kind", ["one", "two", "band", "stencil", "noise"])
def test_a_threshold_at_a_few_points_that_only_a_coordinate_marks(kind):
    x = np.linspace(0, 1, 2000)
    B = 0.5 * np.cos(np.pi * np.outer(x, range(3)))

    def source(u, x):
        places = (abs(x - 0.37) < 0.001) | (abs(x - 0.63) < 0.0003) * (kind == "two")
        return np.where(places & (u > 1.2) & (u < 1.35 if kind == "band" else True), 300.0, 0.0)

    parts = {"drift": dlra.Pointwise(lambda t, u, x: source(u, x), fields=[x])}
    if kind == "stencil":
        drift = dlra.Stencil(lambda t, a, b, x: source((a + b) / 2, x), [-1, 1], fields=[x])
        parts = {"drift": drift, "scale": 1 + x / 10}
    if kind == "noise":
        g = dlra.Pointwise(lambda t, u, x: 1 + source(u, x), fields=[x])
        parts = {"noise": dlra.ScaledNoise(g, B)}
    sde = dlra.SDE(2000, **{"noise": dlra.AdditiveNoise(B)} | parts)
    # At a loose tolerance a truncation may carry a particle across the threshold, on any path.
    method = {"evaluation": "sampled", "tolerance": 1e-4}
    result, error = against_full_order(sde, end=1, step=0.1, particles=1000, **method)
    assert result.particles().max() > 10
    assert error < 1e-4
    assert "0 more were evaluated exactly" in str(result)
