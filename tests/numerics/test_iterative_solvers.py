"""Our own iterative solvers, and the choice between them and a factorisation."""

import numpy as np
import pytest
import reference as ref
import scipy.sparse as sp
from cases import case, ensemble, final
from scipy.sparse.linalg import cg, splu
from term_models import in_form

import dlra_mpi as dlra
from dlra_mpi.models.examples import allen_cahn, allen_cahn_2d, allen_cahn_3d
from dlra_mpi.models.linear import iterative, part

MODEL, START = case("scaled", d=12), ensemble(12, 40, 3)
SCALE = np.geomspace(0.1, 10, 12)


def stiff(kind):
    A = 1e3 * (allen_cahn_2d(64) if kind == "penalty" else allen_cahn(64**2)).linear
    if kind == "transport":
        A = A + 2e3 * (sp.eye_array(64**2, k=1) - sp.eye_array(64**2))
    start = np.cos(np.arange(64.0**2) / 500)
    if kind == "penalty":  # rows that outweigh the others by far
        mass = 1 + 1e20 * (np.arange(64**2) % 64 == 0)
        return dlra.SDE(64**2, linear=A, mass=mass, initial=start)
    return dlra.SDE(64**2, linear=A, initial=start)


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("heat", "CG with multigrid"),
        ("transport", "BiCGStab with multigrid"),
        ("penalty", "CG with"),
    ],
)
def test_a_stiff_system_is_solved_to_round_off_and_repeatably(kind, words):
    settings = {"end": 1, "step": 1, "particles": 1, "seed": 1, "shadows": 0}
    before = np.random.get_state()[1:3]  # noqa: NPY002
    runs = [dlra.solve(stiff(kind), linear_solver=way, **settings) for way in ["iterative"] * 2]
    assert words in str(runs[0])
    assert np.array_equal(runs[0].mean, runs[1].mean)
    assert ref.relative(runs[0].mean, dlra.solve(stiff(kind), **settings).mean) < 1e-9
    assert all(map(np.array_equal, before, np.random.get_state()[1:3]))  # noqa: NPY002


@pytest.mark.parametrize("unit", [1e-60, 1e60])
def test_an_iteration_knows_no_unit(unit):
    linear = case("additive", nonlinear=False)
    sde = linear.sde(unit, noise=None, linear=unit * linear.A, mass=unit * linear.E)
    found = final(sde, 0.3, 0.1, particles=1, linear_solver="iterative")
    assert ref.relative(found, final(sde, 0.3, 0.1, particles=1)) < 1e-11


@pytest.mark.parametrize(
    ("build", "points", "iterates"),
    [(allen_cahn_3d, 16, False), (allen_cahn_3d, 36, True), (allen_cahn_2d, 216, False)],
)
def test_by_default_only_a_large_solid_is_iterated_on(build, points, iterates):
    sde = build(points, modes=1)
    mixed = np.random.default_rng(0).permutation(sde.dimension)  # as a mesh may be numbered
    sde = dlra.SDE(sde.dimension, linear=sde.linear[mixed][:, mixed], initial=1.0)
    result = dlra.solve(sde, end=0.01, step=0.01, particles=1, shadows=0)
    assert ("iterations" in str(result)) == iterates


def test_factors_that_would_not_fit_are_not_tried(monkeypatch):
    monkeypatch.setattr("dlra_mpi.driver.preflight.memory_per_process", lambda *_: 1e9)
    monkeypatch.setattr("dlra_mpi.driver.preflight.memory", lambda sharing: 1e9 + 1e6)
    assert "iterations" in str(dlra.solve(allen_cahn_2d(101), end=0.01, step=0.01, particles=2))


def test_a_factorisation_that_runs_out_of_memory_gives_way(monkeypatch):
    def fails(*arguments, **options):
        raise MemoryError

    sde, settings = allen_cahn_2d(101, modes=1), {"particles": 2, "formulation": "full-order"}
    direct = final(sde, 0.01, 0.01, **settings)
    monkeypatch.setattr("dlra_mpi.models.linear.direct.splu", fails)
    assert 0 < ref.relative(final(sde, 0.01, 0.01, **settings), direct) < 1e-11


def test_a_second_factorisation_that_runs_out_of_memory_gives_way_too(monkeypatch):
    """That of a short last step."""
    sde, settings = allen_cahn_2d(101, modes=1), {"particles": 2, "formulation": "full-order"}
    direct, made = final(sde, 0.015, 0.01, **settings), []

    def once(*arguments, **options):
        if made:
            raise MemoryError
        made.append(splu(*arguments, **options))
        return made[0]

    monkeypatch.setattr("dlra_mpi.models.linear.direct.splu", once)
    assert 0 < ref.relative(final(sde, 0.015, 0.01, **settings), direct) < 1e-11


def wave(points, axes):
    """u_tt = Δu for (u, u_t) on the unit square or cube: A, and the spacing."""
    h = 1 / (points + 1)
    laplacian = line = sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(points, points))
    for _ in range(axes - 1):
        laplacian = sp.kronsum(laplacian, line)
    return sp.block_array([[None, sp.eye_array(points**axes)], [laplacian / h**2, None]]), h


@pytest.mark.parametrize(
    ("points", "axes", "courant", "way"),
    [(40, 2, 4, "iterative"), pytest.param(31, 3, 1.6, "auto", marks=pytest.mark.long)],
)
def test_a_wave_is_iterated_on(points, axes, courant, way):
    """The trapezoidal rule turns each sine mode by a known angle."""
    (A, h), start, expected = wave(points, axes), 0.0, 0.0
    dt = courant * h
    for number in (1, 2, 7, 20):
        mode = line = np.sin(np.pi * number * h * np.arange(1, points + 1))
        for _ in range(axes - 1):
            mode = np.kron(mode, line)
        frequency = 2 * axes**0.5 * np.sin(np.pi * number * h / 2) / h
        angle = 2 * 2 * np.arctan(frequency * dt / 2)
        start = start + np.r_[mode, 0 * mode]
        expected = expected + np.r_[np.cos(angle) * mode, -frequency * np.sin(angle) * mode]
    sde = dlra.SDE(len(start), linear=A, initial=start)
    settings = {"particles": 1, "seed": 1, "shadows": 0, "formulation": "full-order"}
    result = dlra.solve(
        sde, end=2 * dt, step=dt, linear="trapezoidal", linear_solver=way, **settings
    )
    assert "GMRES" in str(result)
    assert ref.relative(result.mean, expected) < 1e-9


@pytest.fixture
def failing_iteration(monkeypatch):
    """`auto` iterates first on any sparse matrix, and no iteration converges after so many."""
    for name in ("_ALWAYS_DIRECT", "_MANY_ENTRIES", "_MUCH_FILL"):
        monkeypatch.setattr(part, name, 0)
    real = iterative.IterativeSolver._attempt

    def after(count):
        left = iter(range(count))
        monkeypatch.setattr(
            iterative.IterativeSolver,
            "_attempt",
            lambda *arguments: None if next(left, None) is None else real(*arguments),
        )
        return left

    return after


def test_a_solve_on_which_cg_breaks_down_is_taken_up_by_gmres(monkeypatch):
    """An operator cannot be factorised, so nothing else could stand in."""
    A = allen_cahn_2d(6).linear.toarray()
    start = np.random.default_rng(0).standard_normal((36, 5))
    calls = []

    def breaks_after_its_trial(matrix, right, **options):
        calls.append(None)
        return cg(matrix, right, **options) if len(calls) == 1 else (0 * right, -10)

    monkeypatch.setattr(iterative, "cg", breaks_after_its_trial)
    sde = dlra.SDE(36, linear=in_form(A, "of vectors"), initial=start)
    found = final(sde, 0.1, 0.1, formulation="full-order", linear="implicit-euler", shadows=0)
    assert len(calls) > 1
    assert ref.relative(found, np.linalg.solve(np.eye(36) - 0.1 * A, start)) < 1e-10


SPARSE = {"linear": sp.csr_array(MODEL.A), "mass": sp.csr_array(MODEL.E), "scale": SCALE}


@pytest.mark.parametrize("converging", [0, 2, 4, 6, 8, 10, 12, 30])
def test_auto_factorises_whenever_an_iteration_fails(failing_iteration, converging):
    """For the mass matrix, the first rule, the short last step, half steps, a transpose, a step."""
    sde, settings = MODEL.sde(START, **SPARSE), {"end": 0.25, "step": 0.1, "rank": 3, "seed": 1}
    direct = dlra.solve(sde, linear_solver="direct", **settings)
    left = failing_iteration(converging)
    found = dlra.solve(sde, **settings)
    assert not list(left)
    assert ref.relative(found.particles(), direct.particles()) < 1e-9
    assert found.step_error == pytest.approx(direct.step_error, rel=1e-7)


@pytest.mark.parametrize("way", ["iterative", "auto"])
def test_a_run_factorises_neither_unasked_nor_beyond_its_memory(
    failing_iteration, monkeypatch, way
):
    if way == "auto":
        monkeypatch.setattr(part, "factor_entries", lambda matrix: 1e15)
    failing_iteration(30)
    with pytest.raises(dlra.RunError, match="did not converge"):
        final(MODEL.sde(START, **SPARSE), 0.3, 0.1, rank=3, linear_solver=way)


def test_a_system_that_cannot_converge_is_refused(tmp_path):
    sde = dlra.SDE(30, linear=lambda X: np.linspace(0, 2, 30)[:, None] * X, initial=1.0)
    with pytest.raises(dlra.InputError, match=r"did not converge.*singular.*Shorten the step"):
        dlra.solve(sde, end=1, step=1, particles=2, output=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_an_iteration_that_fails_during_the_run_ends_it():
    random, late = np.random.default_rng(0), []

    def drift(t, X):
        late.extend([t] * (t > 0.25))
        return -X

    def linear(X):
        return -X + bool(late) * 1e-3 * random.standard_normal(X.shape)

    sde = dlra.SDE(8, linear=linear, drift=drift, initial=np.arange(8.0))
    with pytest.raises(dlra.RunError, match="did not converge"):
        final(sde, 1, 0.1, particles=1, formulation="full-order")


def test_a_value_that_is_not_finite_is_no_failure_of_the_iteration():
    sde = MODEL.sde(START, drift=lambda t, X: X * (np.nan if t > 0.15 else 1))
    with pytest.raises(dlra.RunError, match="non-finite"):
        final(sde, 1, 0.1, formulation="full-order", linear_solver="iterative")


@pytest.mark.parametrize("formulation", ["gramian", "full-order"])
@pytest.mark.filterwarnings("ignore:stiff modes ring")
def test_an_iteration_resolves_a_small_component(formulation):
    A = sp.block_diag([allen_cahn_2d(8, diffusion=nu).linear for nu in (1e-4, 1)])
    scale = np.repeat([1, 1e-12], 64)
    sde = dlra.SDE(128, linear=A, initial=scale * np.cos(np.arange(128)), scale=scale)
    # Damped steps would leave next to nothing of the small component to compare.
    settings = {"particles": 1, "formulation": formulation, "linear": "trapezoidal"}
    found, direct = (final(sde, 1, 0.5, **settings, linear_solver=s) for s in ("iterative", "auto"))
    assert ref.relative(found[64:], direct[64:]) < 1e-10
