"""Additive noise as an operator, and with an amplitude in time."""

import numpy as np
import pytest
import reference as ref
from cases import LOW_RANK, case, commuting, ensemble, final
from scipy.sparse.linalg import aslinearoperator

import dlra_mpi as dlra

B = 0.3 * np.random.default_rng(5).standard_normal((6, 3))
FORMS = {
    "matrix": lambda: {"B": B},
    "function": lambda: {"B": lambda W: B @ W, "count": 3},
    "LinearOperator": lambda: {"B": aslinearoperator(B)},
}
AMPLITUDES = {"one": lambda t: 1 + 4 * t, "each": lambda t: np.cos(t * np.arange(3.0) + 1)}


@pytest.fixture(params=["dense", "wide"])
def width(request, monkeypatch):
    if request.param == "wide":
        monkeypatch.setattr("dlra_mpi.models.terms.additive_noise._MOST_DENSE_COLUMNS", 0)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("amplitude", AMPLITUDES.values(), ids=AMPLITUDES)
@pytest.mark.parametrize("method", [{"formulation": "full-order"}, {"rank": 6}], ids=str)
def test_it_follows_the_dense_transcription(width, form, amplitude, method):
    model, X = case("additive"), ensemble(6, 20, 6)
    sde = model.sde(X, noise=dlra.AdditiveNoise(**FORMS[form](), amplitude=amplitude))
    sde.scale = np.arange(1.0, 7)

    def b(t, X):
        return (B * amplitude(t))[:, :, None] * np.ones(X.shape[1])

    truth = ref.full_order(X, model.A, model.E, model.f, b, "trapezoidal", 0.1, 4, 1)
    assert ref.relative(final(sde, 0.4, 0.1, linear="trapezoidal", **method), truth) < 1e-10


@pytest.mark.parametrize("formulation", LOW_RANK)
@pytest.mark.parametrize("form", ["function", "LinearOperator"])
def test_below_full_rank_it_acts_as_the_same_general_noise(width, formulation, form):
    amplitude, model, X = AMPLITUDES["each"], case("additive"), ensemble(6, 40, 3)
    noises = (
        dlra.AdditiveNoise(**FORMS[form](), amplitude=amplitude),
        dlra.GeneralNoise(lambda t, X: (B * amplitude(t))[:, :, None] + 0 * X[:, None], 3),
    )
    run = {"rank": 3, "formulation": formulation, "evaluation": "exact"}
    run |= {"scheme": "staggered"} if formulation == "gramian" else {}
    found, expected = (final(model.sde(X, noise=noise), 0.3, 0.1, **run) for noise in noises)
    assert ref.relative(found, expected) < 1e-9


@pytest.mark.parametrize("drift", [None, dlra.Pointwise(lambda t, x: 0 * x)], ids=bool)
@pytest.mark.parametrize("method", [{"formulation": "full-order"}, {"rank": 2}], ids=str)
def test_order_2_takes_the_amplitude_at_mid_step(width, drift, method):
    noise = dlra.AdditiveNoise(lambda W: np.vstack([W, 2 * W]), 1, lambda t: t)
    X = final(dlra.SDE(2, drift=drift, noise=noise), 1, 0.25, particles=9, order=2, **method)
    path = [(n + 0.5) / 4 * ref.increments(1, n, 1, 9, 0.25)[0] for n in range(4)]
    assert X == pytest.approx(np.outer([1, 2], sum(path)), abs=1e-9)


def test_order_2_is_refused_if_an_operator_does_not_commute_with_a_linear_noise(width):
    sde = commuting("many")
    sde.noise = [sde.noise, dlra.AdditiveNoise(**FORMS["function"]())]
    with pytest.raises(dlra.InputError, match="does not commute"):
        final(sde, 0.1, 0.1, particles=5, order=2)


@pytest.mark.parametrize(
    "changed",
    [{"amplitude": lambda t: 1 + (0.3 < t < 0.45)}, {"B": lambda W: B[::-1] @ W}],
    ids=list,
)
def test_a_resume_refuses_another_amplitude_or_operator(width, tmp_path, changed):
    def run(end, **changes):
        noise = dlra.AdditiveNoise(**FORMS["function"]() | {"amplitude": lambda t: 1} | changes)
        settings = {"step": 0.1, "particles": 9, "seed": 1, "output": tmp_path, "resume": True}
        return dlra.solve(dlra.SDE(6, noise=noise), end=end, **settings)

    run(0.5)
    with pytest.raises(dlra.InputError, match="noise"):
        run(0.6, **changed)
    assert run(0.6).time == pytest.approx(0.6)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"B": lambda W: B @ W}, "give `count`"),
        ({"B": lambda W: B @ W**2, "count": 3}, "B is not linear"),
        ({"B": lambda W: B @ W + 1, "count": 3}, "B is not linear"),
        ({"B": lambda W: B @ W, "count": 4}, r"B failed on a read-only block of shape \(4, 3\)"),
        ({"B": lambda W: W, "count": 3}, r"it must return \(6, 3\)"),
        ({"B": lambda W: np.fft.fft(W, axis=0), "count": 6}, "complex numbers"),
        ({"B": aslinearoperator(B.T)}, "pass its transpose"),
        ({"B": lambda t: t * B, "count": 3}, "as `amplitude`"),
        ({"B": lambda W, p: p * W, "count": 6}, "use ScaledNoise"),
        ({"B": B, "count": 2}, "B has 3 columns"),
        ({"B": B, "amplitude": 2.0}, r"give a function f\(t\)"),
        ({"B": B, "amplitude": lambda t, X: t}, r"give a function f\(t\)"),
        ({"B": B, "amplitude": lambda t: np.ones(6)}, r"amplitude\(0\).*a vector of 3 entries"),
        ({"B": B, "amplitude": np.random.default_rng(0).normal}, "depend on t alone"),
        ({"B": B, "amplitude": lambda t: np.nan}, r"amplitude\(0\) has a non-finite entry"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(tmp_path, keywords, message):
    with pytest.raises(dlra.InputError, match=message):
        final(
            dlra.SDE(6, noise=dlra.AdditiveNoise(**keywords)), 1, 0.5, particles=4, output=tmp_path
        )
    assert not list(tmp_path.iterdir())
