"""Single steps and short runs, against dense transcriptions."""

import numpy as np
import pytest
import reference as ref
import scipy.linalg as la
import scipy.sparse as sp
from cases import FAMILY, NOISES, RULES, case, ensemble, final

import dlra_mpi as dlra

DT, M, K = 0.01, 400, 3
THETA = {"do": 0.0, "stratonovich": 0.5}


@pytest.mark.parametrize("scheme", ["forward", "staggered"])
def test_a_step_is_the_papers(scheme):
    model, X = case("general", mass=False), ensemble(6, M, K)
    a, b = model.A @ X + model.f(0, X), model.b(0, X)
    expected = ref.family_step(*ref.factors(X, K), a, b, ref.increments(1, 0, 2, M, DT), DT, scheme)
    found = final(model.sde(X, mass=None), DT, DT, rank=K, scheme=scheme, linear="explicit")
    assert np.abs(found - expected).max() < 1e-12


def dense_step(model, X, formulation, scheme, rule):
    S, inverse, explicit = ref.rule(rule, model.A, model.E, DT)
    a, b = explicit @ X + model.f(0, X), model.b(0, X)
    dW = ref.increments(1, 0, b.shape[1], M, DT)
    offset = X.mean(axis=1, keepdims=True) * (formulation == "three-term")
    if formulation == "stratonovich":
        U, _ = ref.factors(X, K)
        normal = np.einsum("ij,jqn->iqn", (np.eye(6) - U.T @ U) @ la.inv(model.E), b)
        a = a - 0.5 * ref.derivative(lambda Z: model.b(0, Z), X, normal)
    a, b = inverse @ a, np.einsum("ij,jqn->iqn", inverse, b)
    U, Y = ref.factors(S @ (X - offset), K)
    theta, centred = THETA.get(formulation, 1.0), formulation in ("mean-covariance", "three-term")
    X = ref.family_step(U, Y, a, b, dW, DT, scheme, theta, centred)
    if formulation != "three-term":
        return X
    moved = (a * DT + ref.kick(b, dW)).mean(axis=1, keepdims=True)
    return S @ offset + moved + X - X.mean(axis=1, keepdims=True)


@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("formulation", FAMILY)
def test_every_formulation_noise_rule_and_scheme(formulation, noise, nonlinear):
    model, X = case(noise, nonlinear=nonlinear), ensemble(6, M, K)
    schemes = ["forward", "staggered", *["splitting"] * (formulation in ("gramian", "three-term"))]
    # Central differences limit the Stratonovich correction.
    bound = 1e-11 if formulation == "stratonovich" else 1e-12
    for scheme in schemes:
        for rule in RULES:
            method = {"formulation": formulation, "scheme": scheme, "linear": rule}
            found = final(model.sde(X), DT, DT, rank=K, **method)
            gap = np.abs(found - dense_step(model, X, formulation, scheme, rule)).max()
            assert gap < bound, method


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("noise", NOISES)
def test_full_order_and_a_tight_tolerance_are_the_time_rule(noise, rule):
    model, X = case(noise), ensemble(6, 50, 2)
    expected = ref.full_order(X, model.A, model.E, model.f, model.b, rule, DT, 5, seed=1)
    found = final(model.sde(X), 5 * DT, DT, formulation="full-order", linear=rule)
    assert np.abs(found - expected).max() < 1e-12
    for formulation in ("gramian", "three-term"):
        found = final(
            model.sde(X), 5 * DT, DT, formulation=formulation, tolerance=1e-8, linear=rule
        )
        assert ref.pathwise(found, expected) < 1e-8


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize(
    "method", [{"formulation": "full-order"}, {"tolerance": 1e-9}, {"rank": 6}]
)
def test_a_stratonovich_model_gets_its_ito_drift(noise, method):
    model, X = case(noise), ensemble(6, 50, 2)

    def ito_drift(t, X):
        moved = np.einsum("ij,jqn->iqn", la.inv(model.E), model.b(t, X))
        return model.f(t, X) + 0.5 * ref.derivative(lambda Z: model.b(t, Z), X, moved)

    expected = ref.full_order(X, model.A, model.E, ito_drift, model.b, "trapezoidal", DT, 5, 1)
    found = final(model.sde(X, calculus="stratonovich"), 5 * DT, DT, **method)
    assert ref.pathwise(found, expected) < 1e-9


@pytest.mark.parametrize("kind", ["scaled", "diagonal", "general"])
def test_a_given_derivative_is_used(kind):
    B, X = np.array([[0.3, 0.1], [0.2, -0.4], [0.1, 0.5]]), ensemble(3, 40, 2)

    def run(factor):
        def slope(t, x):
            return factor * np.cos(x)

        def along(t, X, q, V):
            return slope(t, X) * V * B[:, [q]]

        def g(t, x):
            return np.sin(x)

        given = factor is not None
        noise = {
            "scaled": dlra.ScaledNoise(g, B, derivative=slope if given else None),
            "diagonal": dlra.DiagonalNoise(g, derivative=slope if given else None),
            "general": dlra.GeneralNoise(
                lambda t, X: g(t, X)[:, None] * B[..., None], 2, derivative=along if given else None
            ),
        }[kind]
        return final(
            dlra.SDE(3, noise=noise, initial=X), 0.1, DT, formulation="stratonovich", rank=2
        )

    assert ref.relative(run(1.0), run(None)) < 1e-9
    assert ref.relative(run(2.0), run(None)) > 1e-4


@pytest.mark.parametrize("structure", ["diagonal", "definite", "tridiagonal", "sparse", "skewed"])
@pytest.mark.parametrize("rule", RULES[:3])
def test_each_solver_for_the_structure_of_a_matrix(structure, rule):
    d, random = 40, np.random.default_rng(3)
    bands = {
        "diagonal": {},
        "definite": {-1: 1.0, 1: 1.0},
        "tridiagonal": {-1: 0.5, 1: 1.5},
        "sparse": {-7: 1.0, 7: 1.0},
        "skewed": {-7: 1.0, 2: -3.0},
    }[structure]
    A = -np.diag(3 + random.random(d)) + sum(v * np.eye(d, k=k) for k, v in bands.items())
    B, X = random.standard_normal((d, 2)), ensemble(d, 60, 3)
    sde = dlra.SDE(
        d,
        linear=sp.csr_array(A),
        drift=lambda t, X: np.sin(X),
        noise=dlra.AdditiveNoise(B),
        initial=X,
    )
    b = B[:, :, None].repeat(60, axis=2)
    S, inverse, _ = ref.rule(rule, A, np.eye(d), 0.1)
    a, b = inverse @ np.sin(X), np.einsum("ij,jqn->iqn", inverse, b)
    dW = ref.increments(1, 0, 2, 60, 0.1)
    expected = ref.family_step(*ref.factors(S @ X, 3), a, b, dW, 0.1, "splitting")
    found = final(sde, 0.1, 0.1, rank=3, scheme="splitting", linear=rule)
    assert np.abs(found - expected).max() < 1e-12


@pytest.mark.parametrize(("end", "step", "steps"), [(0.3, 0.1, 3), (0.25, 0.1, 3), (0.05, 0.1, 1)])
def test_the_last_step_ends_exactly_at_the_end(end, step, steps):
    sde = dlra.SDE(1, linear=[[-2.0]], initial=1.0)
    result = dlra.solve(sde, end=end, step=step, particles=2, linear="exponential")
    assert (result.time, result.steps) == (end, steps)
    assert result.mean[0] == pytest.approx(np.exp(-2 * end), rel=1e-13)


def reusing(function):
    """The function, as one that writes each result into the array of the call before."""
    buffers = {}

    def wrapped(*arguments):
        result = function(*arguments)
        buffer = buffers.setdefault(result.shape, result)
        buffer[...] = result
        return buffer

    return wrapped


@pytest.mark.parametrize("method", [{"formulation": "full-order"}, {"rank": 2}, {}], ids=str)
@pytest.mark.parametrize("kind", ["scaled", "sampled", "diagonal", "general"])
def test_functions_may_reuse_their_result_array(kind, method):
    B = np.array([[0.3, 0.1], [0.2, -0.4], [0.1, 0.5]])

    def run(wrap):
        g = wrap(lambda t, x: np.sin(x))
        noise = {
            "diagonal": dlra.DiagonalNoise(g),
            "general": dlra.GeneralNoise(wrap(lambda t, X: np.sin(X)[:, None] * B[..., None]), 2),
        }.get(kind, dlra.ScaledNoise(g, B))
        parts = {"initial": wrap(lambda rng, n: rng.random((3, n))), "calculus": "stratonovich"}
        sde = dlra.SDE(3, drift=dlra.Pointwise(wrap(lambda t, x: np.cos(x))), noise=noise, **parts)
        way = "sampled" if kind == "sampled" else "exact"
        return final(sde, 0.03, DT, particles=600, evaluation=way, **method)

    assert np.array_equal(run(reusing), run(lambda function: function))


@pytest.mark.parametrize("kind", ["scaled", "general"])
def test_differences_are_not_misled_by_a_large_entry(kind):
    """dx = sin(x − c) ∘ dW, once with c = 1e6 and once beside an entry of that size."""
    c, B = np.array([[1e6], [0.0], [1e6]]), np.array([[1.0], [1.0], [0.0]])
    noise = dlra.ScaledNoise(dlra.Pointwise(lambda t, x, c: np.sin(x - c), fields=[c]), B)
    if kind == "general":
        noise = dlra.GeneralNoise(lambda t, X: (B * np.sin(X - c))[:, None], 1)
    sde = dlra.SDE(3, noise=noise, initial=c + 0.5, calculus="stratonovich")
    X = final(sde, DT, DT, particles=4, formulation="full-order")
    drift = (X - c - 0.5 - np.sin(0.5) * ref.increments(1, 0, 1, 4, DT))[:2] / DT
    assert drift == pytest.approx(np.full((2, 4), np.sin(0.5) * np.cos(0.5) / 2), rel=1e-5)
