"""The forms of the linear part, and the ways to solve with it."""

import numpy as np
import pytest
import reference as ref
import scipy.sparse as sp
from cases import RULES, case, ensemble, final
from scipy.sparse.linalg import LinearOperator, cg, splu, spsolve
from term_models import in_form

import dlra_mpi as dlra
from dlra_mpi.models.examples import allen_cahn, allen_cahn_2d, allen_cahn_3d
from dlra_mpi.models.linear import iterative, part

MODEL, START = case("scaled", d=12), ensemble(12, 40, 3)
SCALE = np.geomspace(0.1, 10, 12)


def inverse(form, model=MODEL, error=0.0, **options):
    return lambda c: in_form(np.linalg.inv(model.E - (1 + error) * c * model.A), form, **options)


WAYS = {
    "iterative": ({}, {"linear_solver": "iterative"}),
    "operator": ({"linear": in_form(MODEL.A, "of vectors")}, {}),
    "given": ({"solver": inverse("of vectors")}, {}),
    "both": ({"linear": in_form(MODEL.A, "function"), "solver": inverse("of blocks")}, {}),
}


@pytest.mark.parametrize("scale", [None, SCALE], ids=["", "scale"])
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("way", WAYS)
def test_full_order_is_the_dense_transcription(way, rule, scale):
    parts, method = WAYS[way]
    sde, m = MODEL.sde(START, scale=scale, **parts), MODEL
    found = final(sde, 0.5, 0.1, formulation="full-order", linear=rule, **method)
    assert ref.relative(found, ref.full_order(START, m.A, m.E, m.f, m.b, rule, 0.1, 5, 1)) < 1e-11


@pytest.mark.parametrize("method", [{"rank": 3}, {"evaluation": "sampled", "substeps": 2}], ids=str)
@pytest.mark.parametrize("way", WAYS)
def test_low_rank_and_its_errors_are_those_of_a_factorisation(way, method):
    """With a scale, a mass matrix, transposed solves and a short last step."""
    settings = {"end": 0.25, "step": 0.1, "seed": 1} | method
    found = dlra.solve(MODEL.sde(START, scale=SCALE, **WAYS[way][0]), **settings | WAYS[way][1])
    direct = dlra.solve(MODEL.sde(START, scale=SCALE), **settings)
    assert ref.relative(found.particles(), direct.particles()) < 1e-9
    assert found.step_error == pytest.approx(direct.step_error, rel=1e-7)
    assert "\nsolver " in str(found)
    assert "\nsolver " not in str(direct)


def test_vectors_stand_for_diagonals():
    rates, masses = -np.arange(1.0, 5), np.array([2.0, 1, 4, 3])
    sde = dlra.SDE(4, linear=rates, mass=masses, initial=1.0)
    found = final(sde, 1, 0.5, particles=1, linear="exponential")
    assert found[:, 0] == pytest.approx(np.exp(rates / masses))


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


@pytest.mark.parametrize("tolerance", [{}, {"rtol": 1e-2}, {"maxiter": 3}], ids=str)
def test_a_loose_iteration_as_solver_is_told_to_tighten(tolerance):
    A, start = 100 * allen_cahn_2d(12).linear, np.cos(np.arange(144.0))

    def run(**options):
        def solver(c):
            M = sp.eye_array(144) - c * A
            return LinearOperator(M.shape, lambda b: cg(M, b, **options)[0], dtype=float)

        sde = dlra.SDE(144, linear=A, solver=solver, initial=start)
        return final(sde, 0.1, 0.1, particles=1, linear="implicit-euler")[:, 0]

    with pytest.raises(dlra.InputError, match="tighten its relative tolerance to 1e-10") as caught:
        run(**tolerance)
    assert "not linear" not in str(caught.value)
    assert ref.relative(run(rtol=1e-10), spsolve(sp.eye_array(144) - 0.1 * A, start)) < 1e-8


def test_so_is_one_inside_an_operator():
    M = sp.eye_array(144) - 10 * allen_cahn_2d(12).linear
    with pytest.raises(dlra.InputError, match="if it iterates, set its relative tolerance"):
        dlra.SDE(144, linear=LinearOperator(M.shape, lambda b: -cg(M, b)[0], dtype=float))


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


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ({"solver": inverse("function", error=-2)}, "does not solve.*sign"),
        ({"solver": inverse("function", error=1e-4)}, "does not solve"),
        ({"solver": lambda c: inverse("dense")(0.05)}, r"solver\(0.025\) does not solve"),
        ({"solver": lambda c: np.linalg.inv(np.eye(12) - c * MODEL.A)}, "does not solve.*mass"),
        ({"solver": lambda c: np.eye(11)}, r"shape \(11, 11\)"),
        ({"solver": lambda c: None}, "return a LinearOperator"),
        ({"solver": lambda c: 1 / 0}, "raised ZeroDivisionError"),
        ({"solver": lambda c, b: b}, r"give a function f\(c\)"),
        ({"solver": inverse("of blocks")(0.05)}, "give a function of c"),
        ({"solver": inverse("dense"), "linear": None}, "give it as `linear` too"),
        ({"linear": np.tanh}, r"linear \(A\) is not linear"),
        ({"linear": in_form(np.ones((12, 5)), "of blocks")}, r"shape \(12, 5\)"),
        ({"linear": np.ones(5)}, r"shape \(5,\)"),
        ({"mass": in_form(MODEL.E, "of blocks")}, "give its entries"),
    ],
)
def test_a_wrong_linear_part_is_refused_before_the_run(tmp_path, parts, words):
    with pytest.raises(dlra.InputError, match=words):
        dlra.solve(MODEL.sde(START, **parts), end=0.25, step=0.1, output=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_solver_that_reuses_its_factors_is_refused(tmp_path):
    held = {}

    def solver(c):
        held["inverse"] = inverse("dense")(c)
        return lambda X: held["inverse"] @ X

    for settings in ({"end": 0.2}, {"end": 0.25, "shadows": 0}):
        settings |= {"step": 0.1, "formulation": "full-order", "output": tmp_path / "out"}
        with pytest.raises(dlra.InputError, match=r"solver\(0.05\) no longer solves"):
            dlra.solve(MODEL.sde(START, solver=solver), **settings)
    assert not (tmp_path / "out").exists()


def test_an_absolute_tolerance_does_not_spoil_a_small_state():
    def solver(c):
        return lambda X: inverse("dense")(c) @ X * (np.linalg.norm(X, axis=0) > 1e-10)

    pair = (MODEL.sde(1e-12, drift=None, noise=None, solver=s) for s in (solver, None))
    found = (final(sde, 0.2, 0.1, particles=1, formulation="full-order") for sde in pair)
    assert ref.relative(*found) < 1e-12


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


def test_a_stiff_operator_is_not_taken_for_symmetric():
    A = np.diag([-1.0, -1, -1e10, -1e10]) + np.eye(4, k=1) * [0, 1, 0, 0]
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((4, 4)))[0]
    sde = dlra.SDE(4, linear=in_form(turn @ A @ turn.T, "function"), drift=lambda t, X: -X)
    with pytest.raises(dlra.InputError, match="transpose is missing"):
        final(sde, 0.1, 0.1, particles=2)


def test_an_operator_cannot_be_factorised():
    with pytest.raises(dlra.InputError, match="needs the entries of A"):
        final(MODEL.sde(START, **WAYS["operator"][0]), 1, 1, linear_solver="direct")


def untransposed(c):
    matrix = inverse("dense")(c)
    return LinearOperator(matrix.shape, matrix.dot, rmatvec=matrix.dot)


@pytest.mark.parametrize(
    "parts",
    [
        {"solver": inverse("of vectors", transpose=False)},
        {"solver": inverse("function")},
        {"solver": untransposed},
        {"linear": in_form(MODEL.A, "of vectors", transpose=False)},
    ],
    ids=["no rmatvec", "a function", "a wrong rmatvec", "linear"],
)
def test_a_transpose_is_asked_for_only_where_it_is_needed(parts):
    with pytest.raises(dlra.InputError, match=r"transpose is missing or wrong.*rmatvec"):
        final(MODEL.sde(START, **parts), 0.2, 0.1)
    many = dlra.LinearNoise(np.random.default_rng(0).standard_normal((60, 12, 12)) / 50)
    for changes, method in (
        ({}, {"formulation": "full-order"}),
        ({"drift": None, "noise": many}, {"rank": 3}),
    ):
        found, direct = (
            final(MODEL.sde(START, **p | changes), 0.2, 0.1, **method) for p in (parts, {})
        )
        assert ref.relative(found, direct) < 1e-9


def test_a_symmetric_solver_is_its_own_transpose():
    model = case("scaled", d=12, mass=False)
    model.A = model.A + model.A.T
    pair = (model.sde(START, scale=SCALE, solver=s) for s in (inverse("function", model), None))
    assert ref.relative(*(final(sde, 0.2, 0.1, rank=3) for sde in pair)) < 1e-10


def test_a_run_resumes_with_another_solver(tmp_path):
    sde, settings = MODEL.sde(START), {"step": 0.1, "rank": 3}
    final(sde, 0.2, **settings, output=tmp_path)
    found = final(sde, 0.4, **settings, output=tmp_path, resume=True, linear_solver="iterative")
    assert 0 < ref.relative(found, final(sde, 0.4, **settings)) < 1e-10
