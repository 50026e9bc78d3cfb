"""Parameters by particle stay exact, and reach every function of the model."""

import functools

import numpy as np
import pytest
import reference as ref
import scipy.linalg as la
import scipy.sparse as sp
import xarray as xr
from cases import LOW_RANK, against_full_order, final
from levels_of import outcomes, particles_of, states, worker_for
from parameter_models import dense_diffusion
from support import snapshots

import dlra_mpi as dlra
from dlra_mpi.estimation.levels import Level
from dlra_mpi.models.examples import random_diffusion

D, M = 12, 40
RNG = np.random.default_rng(0)
SHAPES, B, P = RNG.standard_normal((D, 2)), 0.2 * RNG.standard_normal((D, 2)), RNG.random((2, M))
A = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(D, D)).toarray()


def uniform(rng, n):
    return rng.random((2, n))


def f(t, X, p):
    return (SHAPES @ p) * np.sin(X) + p[1] * (1 + t)


def g(t, X, p):
    return np.cos(p[0] * X)


def start(rng, n, p):
    return 1 + SHAPES @ p**2


DRIFTS = {
    "plain": f,
    "Term": dlra.Pointwise(
        lambda t, u, S, p: (S @ p) * np.sin(u) + p[1] * (1 + t), fields=[SHAPES]
    ),
    "list": [lambda t, X, p: (SHAPES @ p) * np.sin(X) + p[1], lambda t, X, p: t * p[1] + 0 * X],
}
NOISES = {
    "scaled": dlra.ScaledNoise(g, B),
    "with a derivative": dlra.ScaledNoise(
        g, B, derivative=lambda t, X, p: -p[0] * np.sin(p[0] * X)
    ),
    "general": dlra.GeneralNoise(lambda t, X, p: g(t, X, p)[:, None] * B[:, :, None], 2),
    "diagonal": dlra.DiagonalNoise(dlra.Pointwise(g)),
}


def model(form="plain", kind="scaled", **changes):
    parts = {
        "drift": DRIFTS[form],
        "noise": NOISES[kind],
        "initial": start,
        "parameters": uniform,
    }
    return dlra.SDE(D, linear=A, **parts | changes)


def transcribed(p, noise, stratonovich, steps=4):
    columns = np.eye(D) if noise == "diagonal" else B
    strength = (columns**2).sum(axis=1, keepdims=True) * stratonovich / 2

    def drift(t, X):
        return f(t, X, p) - strength * g(t, X, p) * p[0] * np.sin(p[0] * X)

    def b(t, X):
        return g(t, X, p)[:, None] * columns[:, :, None]

    return ref.full_order(start(0, 0, p), A, np.eye(D), drift, b, "trapezoidal", 0.1, steps, 1)


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
@pytest.mark.parametrize("method", [{"formulation": "full-order"}, {"rank": D}], ids=str)
def test_every_noise_follows_the_dense_transcription(noise, calculus, method):
    sde = model(kind=noise, calculus=calculus, scale=np.linspace(1, 3, D))
    run = {"end": 0.4, "step": 0.1, "particles": M, "seed": 1, "linear": "trapezoidal"}
    result = dlra.solve(sde, **run, **method)
    assert result.parameters.shape == (2, M)
    truth = transcribed(result.parameters, noise, calculus != "ito")
    assert ref.relative(result.particles(), truth) < 1e-8
    assert (result.error or 0.0) < 1e-8  # the shadows have the right parameters too


@pytest.mark.parametrize("drift", DRIFTS)
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("parameters", [uniform, P], ids=["drawn", "given"])
def test_sampled_steps_meet_the_tolerance(drift, order, parameters):
    sde = model(drift, parameters=parameters, calculus="stratonovich")
    run = {"end": 0.4, "step": 0.1, "particles": M, "evaluation": "sampled", "tolerance": 1e-3}
    result, error = against_full_order(sde, order=order, **run)
    assert result._index.summary["events"]["sampled"] == 4
    assert error < 1e-3
    if order == 1:
        assert ref.pathwise(result.particles(), transcribed(result.parameters, "scaled", 1)) < 1e-3


@pytest.mark.parametrize("formulation", LOW_RANK)
def test_each_formulation_treats_equal_parameters_as_constants(formulation):
    p, X = np.tile(P[:, :1], M), RNG.standard_normal((D, M))
    fixed = {"drift": lambda t, X: f(t, X, p[:, :1]), "parameters": None}
    fixed["noise"] = dlra.ScaledNoise(lambda t, X: g(t, X, p[:, :1]), B)
    found, expected = (
        final(model(initial=X, **parts), 0.2, 0.1, rank=4, formulation=formulation)
        for parts in ({"parameters": p}, fixed)
    )
    assert ref.relative(found, expected) < 1e-9


def test_huge_parameters_stay_out_of_the_spread():
    sde = random_diffusion(12)
    sde.parameters = lambda rng, n: 1e6 * rng.uniform(-1, 1, (10, n))
    drift, first = sde.drift, sde.initial.function
    sde.drift, sde.initial = (
        lambda t, X, p: drift(t, X, p / 1e6),
        lambda r, n, p: first(r, n, p / 1e6),
    )
    run = {"end": 0.1, "step": 0.005, "particles": 300, "linear": "implicit-euler"}
    result, error = against_full_order(sde, evaluation="sampled", **run)
    assert result.error / 2 < error < min(1e-2, 2 * result.error)


def test_the_example_converges_to_the_matrix_exponential():
    sde, errors = random_diffusion(6, modes=3), []
    for step in (0.002, 0.001):
        run = {"particles": 8, "seed": 1, "tolerance": 1e-6, "linear": "implicit-euler"}
        result = dlra.solve(sde, end=0.1, step=step, **run)
        exact = (dense_diffusion(6, p, 0, step)[1:] for p in result.parameters.T)
        truth = np.transpose([la.expm(0.1 * A) @ u for A, u in exact])
        errors.append(ref.relative(result.particles(), truth))
    assert errors[0] / errors[1] == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("evaluation", ["exact", "sampled"])
def test_a_rare_parameter_that_switches_on_a_local_source_is_not_missed(evaluation):
    x = np.linspace(0, 1, 400)[:, None]
    p = np.linspace(0, 1, 3000)

    def drift(t, X, p):
        return -(X**3) + 30 * (p[0] > 0.9995) * (abs(x - 0.6) < 0.004) * X

    sde = dlra.SDE(400, drift=drift, parameters=p, initial=1.0, noise=dlra.AdditiveNoise(0.1 * x))
    assert against_full_order(sde, end=0.1, step=0.02, evaluation=evaluation)[1] < 1e-2


@pytest.mark.parametrize(
    ("linear", "order", "most"), [("implicit-euler", 1, 2), ("auto", 1, 1), ("auto", 2, 1)]
)
def test_a_split_coefficient_is_stable_up_to_the_manuals_bound(linear, order, most):
    rates, p = np.logspace(0, 6, 4), most * np.array([0.05, 0.5, 0.95, 1.05])
    parts = {"drift": lambda t, X, p: np.outer(rates, 1 - p[0]) * X, "parameters": p, "initial": 1}
    run = {"linear": linear, "order": order, "formulation": "full-order"}
    X = final(dlra.SDE(4, linear=-rates, **parts), 10, 0.1, shadows=0, **run)
    assert list(np.abs(X).max(axis=0) < 1) == [True, True, True, False]


def test_a_term_reads_a_component_of_size_1():
    term = dlra.Term(lambda t, u, rate: -rate * u * u, ["u", "rate"], then="u")
    X = np.r_[np.ones((5, M)), P[:1]]
    sde = dlra.SDE(6, components={"u": 5, "rate": 1}, drift=term, initial=X, scale=np.arange(1, 7))
    found = final(sde, 0.1, 0.1, evaluation="sampled", tolerance=1e-6)
    assert found == pytest.approx(np.r_[np.tile(1 - 0.1 * P[0], (5, 1)), P[:1]])


@pytest.mark.parametrize(
    ("then", "weights"),
    [("u", np.r_[np.ones(5), 0]), (None, np.ones(6)), (A[:6, :4], A[:6, :4].sum(axis=1))],
    ids=["a component", "none", "a matrix"],
)
def test_a_term_may_read_only_components_of_size_1(then, weights):
    term, X = dlra.Term(lambda t, a: a * a, ["a"], then=then), np.r_[np.ones((5, M)), P[:1]]
    sde = dlra.SDE(6, components={"u": 5, "a": 1}, drift=term, initial=X)
    found = final(sde, 0.1, 0.1, evaluation="sampled", tolerance=1e-6)
    assert found == pytest.approx(X + 0.1 * np.outer(weights, P[0] ** 2))


def test_a_decorator_passes_the_parameters_on_if_its_function_takes_them():
    def decorated(function):
        return functools.wraps(function)(lambda *more, **named: function(*more, **named))

    drifts = [f, lambda t, X: -X]
    found, expected = (
        final(model(drift=given), 0.2, 0.1, particles=M)
        for given in (list(map(decorated, drifts)), drifts)
    )
    assert np.array_equal(found, expected)


def test_a_sampler_whose_use_of_the_generator_depends_on_the_parameters_is_accepted():
    sde = dlra.SDE(3, parameters=P, initial=lambda rng, n, p: rng.poisson(9 * p[0], (3, n)))
    counts = final(sde, 0.1, 0.1, formulation="full-order")
    assert abs(np.sum(counts - 9 * P[0])) < 4 * np.sqrt(27 * P[0].sum())


def test_a_transposed_array_is_refused_if_nothing_else_counts_the_particles():
    sde, run = dlra.SDE(1, drift=lambda t, X, p: p[:1], parameters=P.T), {"end": 1, "step": 1}
    with pytest.raises(dlra.InputError, match=r"40 rows and 2 columns.*give particles = 2"):
        dlra.solve(sde, **run)
    with pytest.raises(dlra.InputError, match=r"transpose it.*give a sampler"):
        dlra.estimate(sde, {"m": "mean"}, **run)
    assert dlra.solve(sde, particles=2, **run).mean == pytest.approx([P[:, 0].mean()])


def test_an_error_in_the_model_comes_with_the_shape_of_the_parameters():
    with pytest.raises(IndexError, match="p is 2×n"):
        final(model(drift=lambda t, X, p: p[2] * X), 0.1, 0.1, particles=M)


@pytest.mark.parametrize("method", [{"formulation": "full-order"}, {"order": 2}], ids=str)
def test_they_are_stored_and_resumed(tmp_path, method):
    run = {"step": 0.1, "particles": M, "seed": 1} | method
    whole = dlra.solve(model(), end=0.5, **run)
    dlra.solve(model(), end=0.5, output=tmp_path, every=2, **run)
    for late in snapshots(tmp_path)[2:]:
        late.unlink()
    for other in (lambda rng, n: 2 * rng.random((2, n)), P):
        with pytest.raises(dlra.InputError, match="parameters changed"):
            dlra.solve(model(parameters=other), end=0.5, output=tmp_path, resume=True, **run)
    resumed = dlra.solve(model(), end=0.5, output=tmp_path, resume=True, keep_particles=1, **run)
    assert np.array_equal(resumed.particles(), whole.particles())
    first, *_, last = dlra.open_run(tmp_path)
    assert np.array_equal(last.parameters, whole.parameters)
    with xr.open_dataset(last.path, engine="h5netcdf") as data:
        assert data["parameters"].dims == ("parameter", "particle")
    with pytest.raises(dlra.InputError, match="keep_particles"):
        _ = first.parameters


def test_a_resume_refuses_a_single_changed_parameter(tmp_path):
    run = {"step": 0.1, "seed": 1, "output": tmp_path, "resume": True}
    dlra.solve(model(parameters=P), end=0.1, **run)
    with pytest.raises(dlra.InputError, match="parameters changed"):
        dlra.solve(model(parameters=P + 0.01 * (np.arange(M) == 2)), end=0.2, **run)


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("again", [uniform, None], ids=["sampler", "left out"])
def test_a_continued_run_keeps_the_parameters_of_its_particles(tmp_path, stored, again):
    def growth(**more):
        return dlra.SDE(2, drift=lambda t, X, p: p + 0 * X, **more)

    first = dlra.solve(growth(parameters=uniform), end=1, step=0.5, particles=M, output=tmp_path)
    earlier = dlra.open_run(tmp_path)[-1] if stored else first
    second = dlra.solve(growth(parameters=again, initial=earlier), end=3, step=0.5)
    assert np.array_equal(second.parameters, first.parameters)
    assert second.particles() == pytest.approx(3 * first.parameters)
    assert dlra.solve(growth(parameters=uniform, initial=second), end=4, step=1).time == 4
    for other in (lambda rng, n: 10 + uniform(rng, n), lambda rng, n: uniform(rng, n)[::-1]):
        with pytest.raises(dlra.InputError, match="that this sampler did not draw"):
            growth(parameters=other, initial=earlier)
    replaced = dlra.solve(growth(parameters=P, initial=earlier), end=3, step=0.5)
    assert replaced.particles() == pytest.approx(first.parameters + 2 * P)


def test_runs_with_other_parameters_are_not_compared_path_by_path(tmp_path):
    for name, p in (("a", P), ("b", P), ("c", P[:, ::-1])):
        dlra.solve(model(parameters=p), end=0.1, step=0.1, seed=1, output=tmp_path / name)
    assert dlra.compare(tmp_path / "a", tmp_path / "b")["pathwise_error"] < 1e-12
    assert "different parameters" in dlra.compare(tmp_path / "a", tmp_path / "c")["note"]


def earlier_run():
    sde = model()
    return model(initial=dlra.solve(sde, end=1e-6, step=1e-6, particles=M, seed=1))


@pytest.mark.parametrize(
    "build",
    [
        model,
        lambda: model(parameters=P),
        lambda: model(parameters=P, initial=start(0, 0, P)),
        earlier_run,
    ],
    ids=["drawn", "given", "given with their starts", "of an earlier run"],
)
def test_an_estimate_keeps_each_start_with_its_parameters(build):
    path = dlra.Path(np.eye(D), lambda times, values: values[0])
    worker = worker_for(build(), {"start": path}, end=0.3, step=0.1)
    block, (replayed, full) = outcomes(worker, (Level(0, D), Level(0)), 30)
    assert np.ptp(block.parameters, axis=1).min() > 0.5
    assert full.values["start"] == pytest.approx(start(0, 0, block.parameters), abs=1e-2)
    assert not len(replayed.whole)
    assert ref.pathwise(states(replayed), states(full)) < 0.01


def test_an_estimate_over_random_rates_finds_the_closed_form():
    x = np.linspace(1, 2, 500)
    sde = dlra.SDE(
        500, drift=lambda t, X, p: -x[:, None] * p[0] * X**2, parameters=uniform, initial=1
    )
    answers = dlra.estimate(sde, {"m": "mean"}, end=1, step=0.02, accuracy=5e-4, seed=1)
    found = answers["m"]
    total = np.linalg.norm([found.error, found.bias])
    assert np.linalg.norm(found.value - np.log1p(x) / x) < 3 * total
    assert particles_of(answers, "rank") > 5 * particles_of(answers, "full order")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters": lambda rng, n: rng.random((n, 2))}, r"returned shape \(5, 2\)"),
        ({"parameters": lambda rng, n: rng.random((2, 3, n))}, "a column for each particle"),
        ({"parameters": lambda rng, n: np.full((2, n), np.nan)}, "non-finite"),
        ({"parameters": lambda rng, n: RNG.random((2, n))}, "must use `rng` alone"),
        ({"parameters": lambda rng, n: np.tile(np.arange(n), (2, 1))}, "must use `rng` alone"),
        ({"parameters": lambda n: 1}, r"give a function f\(rng, n\)"),
        ({"parameters": lambda rng, n: 1 / 0}, "failed with ZeroDivisionError"),
        ({"parameters": P * [[1], [np.inf]]}, r"non-finite entry, inf at index \(1, 0\)"),
        ({"parameters": P.T}, "in its columns, has 2; transpose that array"),
        ({"parameters": P[:, 1:]}, "in its columns, has 39; give that"),
        ({"initial": lambda rng, n, p: p[0] + np.cos(np.ones((D, n)).cumsum(1))}, "`rng` alone"),
        ({"initial": lambda rng, n, p: rng.random((D, n)) - p.mean()}, "parameters of the others"),
        ({"parameters": 3.0}, "a column for each particle"),
        ({"parameters": {"rate": 1}}, "give a NumPy array"),
        ({"parameters": P[:, 1:], "initial": np.ones((D, M))}, "initial state has 40 particles"),
        ({"parameters": None}, "give the SDE the `parameters`"),
        ({"drift": lambda t, X, p, q: X}, r"f\(t, x\), or f\(t, x, p\) for `parameters`"),
        ({"drift": [f, lambda t, X, p=None: X]}, r"^the drift\[1\] has a default"),
        ({"drift": lambda t, X, p=None: X}, "has a default for `p`"),
        ({"drift": lambda t, X, p: X * p.mean()}, "depends on the other columns"),
        ({"drift": lambda t, X: X, "noise": None, "initial": 0}, "no function of the model takes"),
    ],
)
def test_bad_input_is_refused_before_the_run(tmp_path, changes, message):
    parts = {"drift": f, "noise": NOISES["scaled"], "initial": start, "parameters": uniform}
    with pytest.raises(dlra.InputError, match=message):
        final(dlra.SDE(D, **parts | changes), 0.1, 0.1, particles=M, output=tmp_path)
    assert not list(tmp_path.iterdir())
