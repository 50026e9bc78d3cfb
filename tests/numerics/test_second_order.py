"""`order = 2`: its slopes against closed forms, its steps against a transcription, its refusals."""

import itertools

import numpy as np
import pytest
import reference as ref
import scipy.linalg as la
import scipy.sparse as sp
from cases import against_full_order, case, commuting, ensemble, final
from support import snapshots

import dlra_mpi as dlra
from dlra_mpi.base.keyed import Increments
from dlra_mpi.driver.resources import snapshot_size
from dlra_mpi.driver.settings import resolve_settings
from dlra_mpi.models.examples import EXAMPLES
from dlra_mpi.models.model import Model

FULL = {"formulation": "full-order"}
TIGHT = {"tolerance": 1e-7, "shadows": 0}
CALCULI = ["ito", "stratonovich"]
MASSES = {"none": None, "lumped": np.diag([0.7, 1.6]), "full": np.array([[1.2, 0.3], [0.2, 0.8]])}


def slope(errors, steps):
    return -np.polyfit(np.log(steps), np.log(errors), 1)[0]


def on_a_lattice(monkeypatch, sde, end, steps, **method):
    """E[z zᵀ] for z = [X; 1], with no sampling error: every path of Gauss's three-point rule."""
    digits = np.arange(3**steps) // 3 ** np.arange(steps)[:, None] % 3
    nodes = (digits - 1) * np.sqrt(3 * end / steps)
    monkeypatch.setattr(Increments, "__init__", lambda self, _, n, *rest: setattr(self, "n", n))
    monkeypatch.setattr(Increments, "span", lambda self, span: nodes[[self.n], span])
    X = final(sde, end, end / steps, particles=3**steps, **method)
    z = np.vstack([X, np.ones(3**steps)])
    return z * np.where(digits == 1, 2 / 3, 1 / 6).prod(axis=0) @ z.T


@pytest.mark.parametrize("method", [FULL, TIGHT], ids=["full", "low"])
@pytest.mark.parametrize("mass", MASSES)
@pytest.mark.parametrize(
    ("kind", "calculus"),
    [("additive", "ito"), *itertools.product(["scaled", "linear"], CALCULI)],
)
def test_the_weak_order_against_the_moment_equations(monkeypatch, kind, calculus, mass, method):
    """The linear part, the drift and the noise do not commute with each other."""
    A, F = np.array([[-0.8, 0.9], [-0.7, -0.3]]), np.array([[-0.3, -0.9], [0.4, 0.3]])
    N, B = np.array([[0.3, -0.5], [0.4, 0.2]]), np.array([[0.6], [-0.4]])
    noise, N, B = {
        "additive": (dlra.AdditiveNoise(B), 0 * N, B),
        "scaled": (dlra.ScaledNoise(lambda t, x: x + 0.5, B), np.diag(B[:, 0]), B / 2),
        "linear": (dlra.LinearNoise([N], B), N, B),
    }[kind]
    E, z, end = MASSES[mass], np.array([1.0, -0.6, 1.0]), 0.4
    sde = dlra.SDE(
        2, linear=A, mass=E, drift=lambda t, X: F @ X, noise=noise, calculus=calculus, initial=z[:2]
    )
    G, K = np.zeros((2, 3, 3))
    inverse = np.eye(2) if E is None else la.inv(E)
    G[:2, :2], K[:2] = inverse @ (A + F), inverse @ np.hstack([N, B])
    G += (calculus == "stratonovich") * K @ K / 2
    rates = np.kron(G, np.eye(3)) + np.kron(np.eye(3), G) + np.kron(K, K)
    exact = (la.expm(end * rates) @ np.kron(z, z)).reshape(3, 3)
    for order in (1, 2):
        moments = (on_a_lattice(monkeypatch, sde, end, n, order=order, **method) for n in (6, 9))
        errors = [np.linalg.norm(found - exact) for found in moments]
        assert slope(errors, (6, 9)) == pytest.approx(order, abs=0.2)


def solved_in_closed_form(kind, calculus, mass):
    """A model with two noises, and X at t = 1 as a function of W."""
    x0, B = np.array([0.4, -0.8]), np.array([[0.5, -0.3], [0.2, 0.4]])
    E = np.eye(2) if mass is None else mass
    parts = {"mass": mass, "calculus": calculus, "initial": x0}
    if kind == "linear":
        V, rates = np.array([[1.0, 0.6], [-0.4, 1.0]]), np.array([0.3, -0.5])
        K = [V @ np.diag(values) @ la.inv(V) for values in (*B.T, rates)]
        sde = dlra.SDE(2, linear=E @ K[2], noise=dlra.LinearNoise([E @ K[0], E @ K[1]]), **parts)
        rates = rates - (calculus == "ito") * (B * B).sum(axis=1) / 2
        return sde, lambda W: V @ (np.exp(rates[:, None] + B @ W) * la.solve(V, x0)[:, None])
    # x = sinh(y) for dy = 0.6 dt + B dW

    def g(t, x):
        return np.sqrt(1 + x * x)

    sde = dlra.SDE(
        2,
        linear=E * (calculus == "ito") * (B * B).sum(axis=1) / 2,
        drift=dlra.Pointwise(lambda t, x, e: 0.6 * e * g(t, x), fields=[np.diag(E)]),
        noise=dlra.ScaledNoise(g, E @ B),
        **parts,
    )
    return sde, lambda W: np.sinh(np.arcsinh(x0)[:, None] + 0.6 + B @ W)


@pytest.mark.parametrize("calculus", CALCULI)
@pytest.mark.parametrize(
    ("kind", "mass"),
    [("linear", "none"), ("linear", "full"), ("scaled", "none"), ("scaled", "lumped")],
)
def test_the_strong_order_against_closed_forms(kind, mass, calculus):
    sde, exact = solved_in_closed_form(kind, calculus, MASSES[mass])
    steps, errors = (16, 32, 64), []
    for n in steps:
        W = sum(ref.increments(1, step, 2, 2000, 1 / n) for step in range(n))
        errors.append(
            ref.relative(final(sde, 1.0, 1 / n, particles=2000, order=2, **FULL), exact(W))
        )
    # Runge-Kutta follows a Stratonovich noise that commutes with the rest more closely still.
    assert slope(errors, steps) > 0.8
    if calculus == "ito":
        assert slope(errors, steps) < 1.2
    first = final(sde, 1.0, 1 / 64, particles=2000, **FULL)
    assert errors[-1] < 0.25 * ref.relative(first, exact(W))


@pytest.mark.parametrize("calculus", CALCULI)
def test_the_weak_order_of_a_noise_that_is_not_linear(monkeypatch, calculus):
    """x = sinh(y) for dy = 0.8 dW, where E x² = (e^(1.28 t) cosh 2y − 1) / 2."""
    noise = dlra.ScaledNoise(lambda t, x: (1 + t) * np.sqrt(1 + x * x), [[0.8]])
    drift = (lambda t, x: 0.32 * (1 + t) ** 2 * x) if calculus == "ito" else None
    sde = dlra.SDE(1, drift=drift, noise=noise, calculus=calculus, initial=np.sinh(0.7))
    exact = (np.exp(1.28 * (1.2**3 - 1) / 3) * np.cosh(1.4) - 1) / 2
    errors = [on_a_lattice(monkeypatch, sde, 0.2, n, order=2, **FULL)[0, 0] - exact for n in (6, 9)]
    assert slope(np.abs(errors), (6, 9)) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("rule", ["trapezoidal", "exponential", "explicit"])
@pytest.mark.parametrize("method", [FULL, TIGHT, TIGHT | {"evaluation": "sampled"}], ids=str)
def test_the_steps_are_those_of_the_manual(rule, method):
    """With a short last step. From a given ensemble it is Heun's, and so is the first."""
    model, X = case("scaled", mass=False), ensemble(6, 40, 3)
    B, past = model.noise.B, None
    sigma = np.linalg.norm(B, axis=1)[:, None]
    found = final(model.sde(X), 0.35, 0.1, order=2, linear=rule, **method)

    def advanced(drift, past):
        middle = (X + S @ X + dt * inverse @ past) / 2
        g, reach = model.noise.g(t + dt / 2, middle), sigma * np.sqrt(dt)
        up, down = (model.noise.g(t + dt / 2, middle + sign * g * reach) for sign in (1, -1))
        phi = (up + down + 2 * g) * xi / 4 + (up - down) * (xi**2 - reach**2) / (4 * reach)
        return S @ X + inverse @ (dt * drift + phi)

    for step, dt in enumerate([0.1, 0.1, 0.1, 0.05]):
        t, (S, inverse, A) = 0.1 * step, ref.rule(rule, model.A, model.E, dt)
        f, xi = A @ X + model.f(t, X), B @ ref.increments(1, step, 2, 40, dt)
        if step in (0, 3):
            guess = advanced(f, 0 * f)
            X, past = advanced((f + A @ guess + model.f(t + dt, guess)) / 2, f), f
        else:
            X, past = advanced(1.5 * f - past / 2, past), f
    assert ref.relative(found, X) < (1e-13 if method is FULL else 1e-7)


@pytest.mark.parametrize(
    "method",
    [
        {},
        {"evaluation": "sampled"},
        {"formulation": "three-term", "substeps": 2},
        {"formulation": "three-term", "evaluation": "sampled", "linear": "explicit"},
        {"rank": 9},
    ],
    ids=str,
)
@pytest.mark.parametrize("calculus", CALCULI)
@pytest.mark.parametrize("kind", ["additive", "scaled", "linear", "many", "apart"])
def test_low_rank_takes_the_steps_of_full_order(kind, calculus, method):
    sde = commuting(kind, 9, calculus=calculus, scale=3.0 ** np.cos(np.arange(9)))
    method = method if "rank" in method else method | {"tolerance": 1e-7}
    result, error = against_full_order(sde, end=0.2, step=0.04, particles=60, order=2, **method)
    assert max(error, result.error) < 1e-7
    assert "order 2" in str(result)


@pytest.mark.parametrize("evaluation", ["exact", "sampled"])
@pytest.mark.parametrize(
    ("name", "parameters", "step"),
    [
        ("allen-cahn", {"dimension": 200}, 0.05),
        ("allen-cahn", {"dimension": 200, "noise": "scaled"}, 0.05),
        ("allen-cahn", {"dimension": 200, "sigma": 0.0}, 0.05),
        ("burgers", {"dimension": 200}, 0.02),
    ],
)
def test_the_tolerance_is_met_at_a_low_rank(name, parameters, step, evaluation):
    sde = EXAMPLES[name](**parameters)
    settings = {"end": 30 * step, "step": step, "particles": 500, "order": 2}
    result = dlra.solve(sde, seed=1, tolerance=1e-3, evaluation=evaluation, **settings)
    X = final(sde, **settings, **FULL)
    assert result.rank < 20
    if parameters.get("sigma") == 0:
        assert ref.relative(result.particles(), X) < 1e-10
    else:
        assert ref.pathwise(result.particles(), X) < 1e-3


def test_a_drift_that_starts_at_zero_is_remembered():
    """3/2 f − ½ f⁻ is exact for f = t, so only the first step's dt²/2 is missing."""
    sde = dlra.SDE(3, drift=lambda t, X: t + 0 * X, initial=1.0)
    for method in (FULL, {}):
        assert final(sde, 1.0, 0.1, particles=4, order=2, **method) == pytest.approx(1.495, 1e-12)


@pytest.mark.parametrize("evaluation", ["exact", "sampled"])
@pytest.mark.parametrize("tolerance", [1e-2, 1e-4])
def test_a_rare_event_is_seen(tolerance, evaluation):
    """A reaction lights at one of three places, in under 1% of the particles."""
    x = np.linspace(0, 1, 120)
    B = 0.4 * np.exp(-300 * np.subtract.outer(x, [0.2, 0.5, 0.8]) ** 2)
    drift = dlra.Pointwise(lambda t, u: 100 * np.clip(u - 0.85, 0, 0.1))
    sde = dlra.SDE(120, drift=drift, noise=dlra.AdditiveNoise(B))
    settings = {"end": 0.5, "step": 0.025, "particles": 3000, "order": 2, "tolerance": tolerance}
    full, found = (final(sde, **settings, **m) for m in (FULL, {"evaluation": evaluation}))
    lit = full.max(axis=0) > 1.3
    assert 3 <= lit.sum() <= 30
    assert np.array_equal(found.max(axis=0) > 1.3, lit)
    assert ref.pathwise(found, full) < tolerance


def refused():
    d = 6
    B, g = np.random.default_rng(0).standard_normal((d, 2)), np.cos
    scaled, up = dlra.ScaledNoise(lambda t, x: g(x), B), sp.eye_array(d, k=1)
    additive = {"noise": dlra.AdditiveNoise(B), "linear": -np.eye(d)}
    diagonals = dlra.LinearNoise([np.diag(column) for column in B.T])
    reads = dlra.LinearNoise([np.outer(np.eye(d)[0], np.eye(d)[1])])
    return [
        ({"noise": case("diagonal").noise}, {}, "noise is a DiagonalNoise"),
        ({"noise": case("general").noise}, FULL, "noise is a GeneralNoise"),
        ({"noise": case("linear").noise}, FULL, "LinearNoise does not commute"),
        ({"noise": diagonals, "mass": case("linear").E}, {}, "LinearNoise does not commute"),
        ({"noise": dlra.LinearNoise(diagonals.matrices, B[::-1])}, {}, "does not commute"),
        ({"noise": [diagonals, dlra.AdditiveNoise(B)]}, {}, "additive noises counted"),
        ({"noise": [dlra.LinearNoise([up]), dlra.LinearNoise([up.T])]}, {}, "does not commute"),
        ({"noise": scaled, "mass": case("linear").E}, {}, "Lump the mass matrix"),
        ({"noise": [scaled, dlra.AdditiveNoise(B)]}, {}, r"noise\[1\] \(AdditiveNoise\)"),
        ({"noise": [dlra.ScaledNoise(scaled.g, np.eye(d, 1, -1)), reads]}, {}, "share unknowns"),
        (additive, {"linear": "implicit-euler"}, "'implicit-euler' is of order 1"),
        (additive, {"formulation": "do", "rank": 2}, "formulation 'do'"),
        (additive, {"scheme": "staggered", "rank": 2}, "scheme 'staggered'"),
        (additive, {"order": 3}, "give 1 or 2"),
        (additive, {"order": 1.5}, "order"),
        (
            {"noise": dlra.ScaledNoise(scaled.g, B[:, :1]), "mass": case("linear").E},
            {"evaluation": "sampled"},
            "order 2, couples all rows",
        ),
    ]


@pytest.mark.parametrize(("model", "method", "cause"), refused())
def test_other_pairings_are_refused_by_name(model, method, cause):
    with pytest.raises(dlra.InputError, match=cause):
        final(dlra.SDE(6, initial=1.0, **model), 0.1, 0.1, particles=4, **{"order": 2} | method)


def test_a_run_keeps_its_order(tmp_path):
    settings = {"step": 0.1, "particles": 9, "output": tmp_path}
    final(commuting("additive"), 0.2, order=2, **settings)
    with pytest.raises(dlra.InputError, match=r"method\.order was 2 and is now 1"):
        final(commuting("additive"), 0.4, resume=True, **settings)


@pytest.mark.parametrize("kind", ["beside", "lone", "nilpotent"])
def test_noises_whose_products_are_round_off_commute(kind):
    x, ones = 2 * np.pi * np.arange(32) / 32, np.ones((32, 1))
    waves = 1j * np.fft.rfftfreq(32, 1 / 32)[:, None]
    D = 0.1 * np.fft.irfft(waves * np.fft.rfft(np.eye(32), axis=0), axis=0)
    noise = {
        "beside": [dlra.LinearNoise([D]), dlra.AdditiveNoise(ones)],
        "lone": dlra.LinearNoise([D], ones),
        "nilpotent": dlra.LinearNoise([np.outer(np.sin(x), np.cos(x)) / 32]),
    }[kind]
    sde = dlra.SDE(32, noise=noise, initial=np.cos(x))
    assert against_full_order(sde, end=0.2, step=0.1, particles=50, order=2)[1] < 1e-2


def test_a_noise_that_is_read_outside_its_domain_is_named():
    noise = dlra.ScaledNoise(lambda t, x: np.sqrt(x), 0.2 * np.eye(2))
    sde = dlra.SDE(2, drift=lambda t, x: 1 - x, noise=noise, initial=[1e-3, 1])
    with pytest.raises(dlra.RunError, match="order 2 also reads the noise"):
        final(sde, 0.05, 0.05, particles=4, order=2, **FULL)


@pytest.mark.parametrize("method", [{}, FULL], ids=str)
def test_the_past_is_counted_on_disk_and_goes_with_the_particles(tmp_path, method):
    sde, settings = EXAMPLES["allen-cahn"](dimension=300), {"particles": 3000, "order": 2} | method
    result = dlra.solve(
        sde, end=0.3, step=0.1, seed=1, output=tmp_path, every=1, keep_particles=1, **settings
    )
    model = Model.of(sde)
    resolved = resolve_settings(model, 0.3, 0.1, settings.pop("particles"), 1, settings)
    *_, thinned, last = (path.stat().st_size for path in snapshots(tmp_path))
    assert snapshot_size(model, resolved, result.rank) == pytest.approx(last, rel=0.4)
    assert thinned < 0.15 * last


def test_shadows_that_are_taken_on_late_take_the_steps_of_the_run(tmp_path):
    sde, settings = commuting("scaled"), {"step": 0.1, "particles": 30, "order": 2, "seed": 1}
    settings |= {"tolerance": 1e-7, "output": tmp_path}
    dlra.solve(sde, end=0.2, shadows=0, **settings)
    assert dlra.solve(sde, end=0.4, resume=True, **settings).error < 1e-7


def test_a_noise_may_return_one_work_array():
    work, plain = {}, commuting("scaled")

    def g(t, x):
        return np.cos(x + t, out=work.setdefault(x.shape, np.empty(x.shape)))

    reusing = commuting("scaled")
    reusing.noise = dlra.ScaledNoise(g, plain.noise.B)
    for method in (FULL, {"evaluation": "sampled"}):
        X, expected = (
            final(sde, 0.2, 0.1, particles=30, order=2, **method) for sde in (reusing, plain)
        )
        assert ref.relative(X, expected) < 1e-10


def test_what_a_capped_basis_leaves_out_of_the_noise_counts_as_discarded():
    sde = dlra.SDE(300, drift=lambda t, X: 0 * X, noise=dlra.AdditiveNoise(np.eye(300)))
    result = dlra.solve(sde, end=0.1, step=0.1, particles=2000, order=2, max_rank=4, seed=1)
    assert result.discarded == pytest.approx(1 - result.variance.sum() / 30, abs=0.01)


def test_a_lone_scaled_noise_behind_a_full_mass_matrix_is_the_linear_one():
    B = np.array([0.6, -0.4])
    noises = (dlra.ScaledNoise(lambda t, x: x, B[:, None]), dlra.LinearNoise([np.diag(B)]))
    scaled, linear = (
        final(
            dlra.SDE(2, mass=MASSES["full"], noise=b, initial=1.0), 0.3, 0.1, particles=9, order=2
        )
        for b in noises
    )
    assert ref.relative(scaled, linear) < 1e-12


@pytest.mark.parametrize("method", [FULL, TIGHT], ids=["full", "low"])
def test_linear_noises_on_either_side_of_an_additive_one_keep_their_own_increments(method):
    """Each unknown has a noise of its own, so Milstein's step is a product of scalar factors."""
    first, last = (dlra.LinearNoise([0.5 * np.diag(row)]) for row in np.eye(3)[[0, 2]])
    sde = dlra.SDE(3, noise=[first, dlra.AdditiveNoise([[0], [1], [0]]), last], initial=1.0)
    dW = np.array([ref.increments(1, step, 3, 200, 0.1) for step in range(5)])
    expected = np.prod(1 + 0.5 * dW + 0.5**2 / 2 * (dW**2 - 0.1), axis=0)
    expected[1] = 1 + dW[:, 1].sum(axis=0)
    assert ref.relative(final(sde, 0.5, 0.1, particles=200, order=2, **method), expected) < 1e-7
