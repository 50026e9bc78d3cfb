"""Terms with operators, and sums of terms and of noises."""

from functools import partial

import numpy as np
import pytest
import reference as ref
import scipy.sparse as sp
from cases import LOW_RANK, against_full_order, case, ensemble, final
from scipy.sparse.linalg import LinearOperator
from term_models import FORMS, in_form, two_fields

import dlra_mpi as dlra

RUN = {"end": 0.5, "step": 0.05, "particles": 300}
MASS = sp.diags_array([0.2, 1.0, 0.3], offsets=[-1, 0, 1], shape=(40, 40))
OPTIONS = {
    "plain": {},
    "scale": {"scale": {"v": 30, "w": 0.2}},
    "mass and scale": {"mass": MASS, "scale": np.linspace(0.1, 5, 40)},
}


@pytest.mark.parametrize("form", FORMS)
def test_full_order_is_the_dense_transcription(form):
    sde, plain = two_fields(form, mass=MASS)
    B, start = sde.noise.additive, np.tile(sde.initial.mean[:, None], 7)
    parts = (sde.linear.toarray(), MASS.toarray(), plain.drift, lambda t, X: np.dstack([B] * 7))
    expected = ref.full_order(start, *parts, "trapezoidal", 0.05, 10, seed=1)
    found = final(sde, 0.5, 0.05, particles=7, formulation="full-order")
    assert ref.relative(found, expected) < 1e-13


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("form", ["sparse", "function"])
def test_exact_evaluation_gives_the_particles_of_the_plain_function(form, options):
    pair = two_fields(form, **OPTIONS[options])
    assert ref.pathwise(*(final(sde, **RUN, evaluation="exact") for sde in pair)) < 1e-9


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize(
    ("form", "formulation"), list(zip(FORMS, ["gramian", "three-term"] * 3, strict=False))
)
def test_sampled_evaluation_is_within_the_tolerance(form, formulation, options):
    sde, plain = two_fields(form, **OPTIONS[options])
    method = {"tolerance": 1e-4, "evaluation": "sampled", "formulation": formulation}
    result = dlra.solve(sde, seed=1, **RUN, **method)
    scale = 1.0 if sde.scale is None else sde.scale[:, None]
    full = final(plain, **RUN, formulation="full-order")
    assert ref.pathwise(result.particles() / scale, full / scale) < 1e-4
    assert "0 more were evaluated exactly" in str(result)


def cumulative(d, counted=None, **term):
    def running_sum(X):
        if counted is not None:
            counted.append(X.shape[1])
        return np.cumsum(X, axis=0) / d

    x = np.linspace(0, 1, d)
    term = {"function": lambda t, u, total: -u * total, "reads": [0, running_sum]} | term
    noise = dlra.AdditiveNoise(0.2 * np.cos(np.outer(x, [1, 4])))
    return dlra.SDE(d, drift=dlra.Term(**term, then=running_sum), noise=noise, initial=1 + x)


def test_by_default_no_operator_meets_the_particles():
    counted = []
    result = dlra.solve(
        cumulative(1000, counted), end=0.2, step=0.05, particles=20_000, seed=1, shadows=0
    )
    assert "sampled in 4 of 4 steps" in str(result)
    assert sum(counted) / 4 < 40 * result.rank < 400


def test_a_weak_direction_that_then_magnifies_is_kept():
    """The values have a part of 1e-7 that `then` turns into the larger part of the drift."""
    d = 200
    x, rough = np.linspace(0, 1, d), (-1.0) ** np.arange(d)

    def magnify(G):
        return G + 1e7 * np.outer(rough, rough @ G) / d

    level = np.ones((d, d)) / d
    term = dlra.Term(lambda t, u, r: 1e-7 * r * u * u - u, [level], then=magnify, fields=[rough])
    sde = dlra.SDE(d, drift=term, noise=dlra.AdditiveNoise(0.5 * np.c_[1 + x]), initial=1.0)
    result, error = against_full_order(sde, **RUN, evaluation="sampled")
    assert error < 1e-2
    # The first fit of that part fails, and the later ones remember it.
    assert "grew in 1 of 10 steps; 0 more" in str(result)


@pytest.mark.parametrize("readings", [1, 2])
def test_a_rare_event_between_operators_is_seen(readings):
    """It lights in a few of the particles, at a few points that are no unknowns."""
    d, n = 60, 451
    x, q = np.linspace(0, 1, d), np.linspace(0, 1, n)
    L = np.maximum(1 - (d - 1) * np.abs(np.subtract.outer(q, x)), 0)
    reads = [lambda X: L @ X, sp.csr_array(-L)][:readings]
    term = dlra.Term(lambda t, u, *_: 200 * np.clip(u - 0.95, 0, 0.1), reads, then=L.T * d / n)
    B = 0.45 * np.exp(-200 * np.subtract.outer(x, [0.2, 0.5, 0.8]) ** 2)
    sde, settings = dlra.SDE(d, drift=term, noise=dlra.AdditiveNoise(B)), RUN | {"particles": 3000}
    full = final(sde, **settings, formulation="full-order")
    result = dlra.solve(sde, seed=1, **settings, evaluation="sampled")
    lit = full.max(axis=0) > 1.3
    assert 0 < lit.sum() < 15
    assert np.abs(result.particles() - full)[:, lit].max() < 0.02
    assert "0 more were evaluated exactly" in str(result)


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize(("sensors", "base"), [(100, 0), (1, 1e-9)], ids=["few", "one stands out"])
def test_a_rare_event_at_the_points_that_then_reads_is_seen(sensors, base, seed):
    d = 1000
    B = np.random.default_rng(0).standard_normal((d, 20))
    B /= np.linalg.norm(B, axis=1)[:, None]
    W = sp.lil_array((d, d))
    W[0, 7 + 9 * np.arange(sensors)] = 1.0
    limit = (3.2 if sensors == 1 else 4.3) * 0.1**0.5
    term = dlra.Term(lambda t, u: 1e3 * (u > limit), [0], then=W + base * sp.eye_array(d))
    sde = dlra.SDE(d, drift=term, noise=dlra.AdditiveNoise(B))
    settings = {"end": 0.2, "step": 0.1, "particles": 4000, "seed": seed}
    full = final(sde, **settings, formulation="full-order")[0] > 50
    assert 0 < full.sum() < 20
    assert np.array_equal(final(sde, **settings, evaluation="sampled")[0] > 50, full)


def test_the_extremes_of_a_reading_test_a_fit():
    """The event is in the one most extreme particle, at a point that no fit reads."""
    d, n = 3, 3001
    L, spike = np.ones((n, d)) * [1, 0, 0], np.arange(n) == 1234

    def only_there(X):
        return (L @ X) * (1 + 1e-3 * spike[:, None])

    start = np.random.default_rng(0).standard_normal((d, 2000))
    term = dlra.Term(
        lambda t, u: 1.0 * (u > 1.0005 * start[0].max()),
        [only_there],
        then=lambda G: np.tile(100 * G.sum(axis=0), (d, 1)),
    )
    sde = dlra.SDE(d, drift=term, initial=start)
    found = final(sde, 0.1, 0.1, evaluation="sampled", tolerance=1e-3)
    assert found - start == pytest.approx(np.tile(10.0 * (start[0] == start[0].max()), (d, 1)))


def test_a_matrix_like_the_mass_is_not_taken_for_it():
    """If it were, residuals would count a million times less than they do."""
    x, mass = np.linspace(0, 1, 300), 1e-6 * sp.eye_array(300)
    term = dlra.Term(lambda t, u: 1e-6 * np.abs(u), [0], then=1e6 * mass)
    B = 1e-6 * np.cos(np.outer(x, [3, 9]))
    sde = dlra.SDE(300, mass=mass, drift=term, noise=dlra.AdditiveNoise(B))
    settings = {"end": 0.1, "step": 0.05, "particles": 500, "tolerance": 1e-4}
    assert against_full_order(sde, **settings, evaluation="sampled")[1] < 1e-4


class Backwards(LinearOperator):
    def _matvec(self, x):
        return x[..., ::-1]  # on a d×1 column it does nothing


@pytest.mark.parametrize(
    "operator",
    [
        Backwards(float, (5, 5)),
        1 * LinearOperator((5, 5), lambda x: x[..., ::-1]),
        LinearOperator((5, 5), np.flipud, lambda x: x[..., ::-1], matmat=np.flipud).T,
        lambda X: np.squeeze(X[::-1]),
    ],
    ids=["subclass", "multiple", "transpose", "squeezed"],
)
def test_an_operator_is_what_it_makes_of_one_vector(operator):
    term, X = dlra.Term(lambda t, u: u, [operator]), ensemble(5, 2, 2)
    assert np.array_equal(term(0, X), X[::-1])
    assert np.array_equal(term(0, X[:, :1]), X[::-1, :1])


@pytest.mark.parametrize("reading", [np.ones((1, 9)), np.zeros((2, 9))], ids=["one", "zero"])
def test_a_term_on_fewer_points_than_the_rank(reading):
    term = dlra.Term(lambda t, a: np.cos(a), [reading], then=np.ones((9, len(reading))))
    sde = case("additive", d=9).sde(ensemble(9, 60, 4), drift=term)
    _, error = against_full_order(sde, end=0.2, step=0.05, evaluation="sampled", tolerance=1e-6)
    assert error < 1e-6


def summed(kinds, calculus, **changes):
    """A sum of noises, and the same as one GeneralNoise."""
    cases = [case(kind, strength=0.1 * (1 + j)) for j, kind in enumerate(kinds)]

    def b(t, X):
        return np.concatenate([found.b(t, X) for found in cases], axis=1)

    start = ensemble(6, 50, 3)
    general = dlra.GeneralNoise(b, b(0, start).shape[1])
    noises = ([found.noise for found in cases], general)
    return [cases[0].sde(start, noise=noise, calculus=calculus, **changes) for noise in noises]


@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
@pytest.mark.parametrize("formulation", [*LOW_RANK, "full-order"])
def test_a_sum_of_noises_is_their_columns_side_by_side(formulation, calculus):
    kinds = ("scaled", "additive", "diagonal", "linear", "general", "additive", "scaled")
    pair = summed(kinds, calculus, scale=np.arange(1.0, 7))
    found = (final(sde, 0.04, 0.02, formulation=formulation, rank=3) for sde in pair)
    assert ref.relative(*found) < 1e-8


@pytest.mark.parametrize("method", [{"rank": 3}, {"rank": 3, "formulation": "three-term"}], ids=str)
@pytest.mark.parametrize(
    ("kinds", "changes"),
    [
        (("additive", "linear", "additive"), {"drift": None}),
        (("additive", "scaled", "linear", "scaled"), {"mass": np.linspace(1, 2, 6)}),
    ],
    ids=["thin", "sampled"],
)
def test_a_sum_of_noises_in_thin_factors(kinds, changes, method):
    sde, general = summed(kinds, "stratonovich", **changes)
    found = final(sde, 0.04, 0.02, evaluation="sampled", **method)
    assert ref.relative(found, final(general, 0.04, 0.02, **method)) < 1e-8


def test_functions_in_a_sum_may_share_a_work_array():
    work = np.empty(3 * 64)

    def times(factor):
        return lambda t, X: np.multiply(factor, X, out=work[: X.size].reshape(X.shape))

    drift = [times(-1), dlra.Pointwise(times(-2)), times(0.5)]
    for method in ({"formulation": "full-order"}, {"rank": 1}):
        found = final(dlra.SDE(3, drift=drift, initial=1.0), 1, 0.1, particles=2, **method)
        assert found == pytest.approx(0.75**10)


def test_then_may_write_to_the_work_array_of_the_function():
    work = np.empty((3, 3))

    def flip(G):
        out = work[:, : G.shape[1]]
        for row in range(3):
            out[row] = G[2 - row]
        return out

    term, X = dlra.Term(lambda t, u: np.square(u, out=work), [0], then=flip), ensemble(3, 3, 3)
    assert np.array_equal(term(0, X), X[::-1] ** 2)


def test_a_term_is_a_function_of_the_state():
    sde, plain = two_fields("function")
    X = ensemble(40, 5, 5)
    assert sum(term(0.3, X) for term in sde.drift) == pytest.approx(plain.drift(0.3, X))


def test_a_function_that_is_not_entrywise_is_never_sampled():
    sde = cumulative(1000, function=lambda t, u, total: -np.roll(u, 1, axis=0) * total)
    settings = {"end": 0.1, "step": 0.05, "particles": 3000, "seed": 1}
    assert "exact in every step" in str(dlra.solve(sde, **settings))
    with pytest.raises(dlra.InputError, match="only some of the rows"):
        dlra.solve(sde, **settings, evaluation="sampled")


def g(t, *readings):
    return readings[0]


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ({"reads": [np.ones((6, 4))], "then": "v"}, r"reads\[0\] has shape \(6, 4\).*transpose"),
        ({"reads": [np.ones((4, 6))], "then": np.ones((4, 6))}, r"\(6, 4\); pass its transpose"),
        ({"reads": [np.ones(6)]}, r"reads\[0\] has shape \(6,\)"),
        ({"reads": [np.ones((4, 6))]}, "4 points.*`then`"),
        ({"reads": ["v", 0]}, "readings of 2, 6 points"),
        ({"reads": ["vv"]}, "did you mean 'v'"),
        ({"reads": "v"}, "give a list"),
        ({"reads": ["v"], "then": "w"}, "it has 4 unknowns, and the readings have 2"),
        ({"reads": ["v"], "then": "v", "fields": [np.ones(6)]}, "a vector of 2 entries"),
        ({"reads": [0], "then": lambda X: X[1:]}, r"then returned shape \(5, 3\)"),
        ({"reads": [lambda X: X.sum(axis=0)]}, r"returned shape \(3,\)"),
        ({"reads": [lambda t, X: X]}, "function of the time"),
        ({"reads": [lambda X: X.reshape(2, 3)]}, "failed on a read-only block"),
        ({"reads": [lambda X: np.fft.fft(X, axis=0)]}, "complex numbers"),
        ({"reads": [lambda X: np.nan * X]}, "non-finite"),
        ({"reads": [np.abs]}, "not linear"),
        ({"reads": [lambda X: X + 1]}, "not linear"),
        ({"reads": [lambda X: np.clip(X, -50, 50)]}, "not linear"),
        ({"reads": [0], "then": lambda X: np.cumsum(X, axis=1)}, "then is not linear, or mixes"),
        ({"reads": [lambda X: X / X.shape[1]]}, "mixes the columns"),
    ],
)
def test_a_term_that_does_not_fit_is_refused_with_its_place(term, words):
    with pytest.raises(dlra.InputError, match=words) as refusal:
        dlra.SDE(6, components={"v": 2, "w": 4}, drift=[dlra.Pointwise(g), dlra.Term(g, **term)])
    assert str(refusal.value).startswith(("drift[1]", "reads"))


@pytest.mark.parametrize("form", ["sparse", "function"])
def test_a_resume_notices_a_change_beside_a_penalty(tmp_path, form):
    def run(end, rate):
        A = -np.diag([1e30, rate, rate, rate])
        sde, method = dlra.SDE(4, linear=in_form(A, form)), {"linear": "explicit", "resume": True}
        dlra.solve(sde, end=end, step=1, particles=1, output=tmp_path, **method)

    run(1, rate=1)
    with pytest.raises(dlra.InputError, match="linear part A changed"):
        run(2, rate=2)


@pytest.mark.parametrize("changed", ["reads", "then", "linear", "field"])
def test_a_resume_notices_a_changed_operator(tmp_path, changed):
    """The function is 0 near the start, so the drift's values there tell nothing."""

    def flipped(factor, X):
        return factor * X[::-1]

    def run(end, **factors):
        reads, then, linear = (
            partial(flipped, factors.get(name, 1.0)) for name in ("reads", "then", "linear")
        )
        field = np.full(5, factors.get("field", 1.0))
        term = dlra.Term(lambda t, u, c: np.maximum(u - c, 0), [reads], then=then, fields=[field])
        sde = dlra.SDE(5, linear=linear, drift=term, noise=dlra.AdditiveNoise(np.arange(5.0)))
        return dlra.solve(sde, end=end, step=0.1, particles=9, seed=1, output=tmp_path, resume=True)

    run(0.2)
    with pytest.raises(
        dlra.InputError, match="linear part" if changed == "linear" else "operators"
    ):
        run(0.4, **{changed: 1.000001})
    assert run(0.4).steps == 4
