"""The forms of the linear part, and the user's own solvers for it."""

import numpy as np
import pytest
import reference as ref
import scipy.sparse as sp
from cases import RULES, case, ensemble, final
from scipy.sparse.linalg import LinearOperator, cg, spsolve
from term_models import in_form

import dlra_mpi as dlra
from dlra_mpi.models.examples import allen_cahn_2d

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
