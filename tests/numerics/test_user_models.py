"""Models as users write them: with arrays of their own, work arrays, roots and single precision."""

import numpy as np
import pytest
import reference as ref
import scipy.sparse as sp
import xarray
from cases import against_full_order, final

import dlra_mpi as dlra
from dlra_mpi.models.inspection import trial_states
from dlra_mpi.models.model import Model

FULL = {"formulation": "full-order"}


def model(arrays):
    A, E, B, N, mean, factor, variances, field, D, X, scale = arrays
    drift = dlra.Stencil(lambda t, x, y, c: c * np.sin(x + y), [0, D], fields=[field])
    scaled = dlra.ScaledNoise(dlra.Pointwise(lambda t, x, c: c * x, fields=[field]), B)
    parts = [
        {"noise": dlra.AdditiveNoise(B), "initial": mean, "drift": drift, "scale": scale},
        {"noise": dlra.LinearNoise([N], B[:, :1]), "initial": dlra.Gaussian(mean, factor=factor)},
        {"noise": scaled, "initial": dlra.Gaussian(mean, variances)},
        *({"initial": given} for given in (X, xarray.DataArray(X), sp.csc_array(X))),
    ]
    return [dlra.SDE(4, linear=A, mass=E, **part) for part in parts]


def test_a_model_does_not_change_with_the_arrays_that_it_was_built_from():
    random = np.random.default_rng(0)
    shapes = [(4, 4), (4, 4), (4, 2), (4, 4), 4, (4, 2), 4, 4, (4, 4), (4, 7), 4]
    arrays = [0.1 + random.random(shape) for shape in shapes]
    kept, built = model([array.copy() for array in arrays]), model(arrays)
    for array in arrays:
        array *= 2
    for first, second in zip(kept, built, strict=True):
        assert np.array_equal(*(final(sde, 0.02, 0.01, particles=7) for sde in (first, second)))


def sharing(*functions):
    """The functions, all with their results in one array."""
    work = np.empty(1 << 18)

    def wrap(function):
        def shared(*arguments):
            result = function(*arguments)
            view = work[: result.size].reshape(result.shape)
            view[:] = result
            return view

        return shared

    return map(wrap, functions)


@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
@pytest.mark.parametrize(
    ("noise", "method"),
    [
        *((noise, method) for noise in "SsDG" for method in (FULL, {}, {"rank": 3})),
        ("S", {"evaluation": "sampled"}),
        ("s", {"evaluation": "sampled"}),
        ("S", {"formulation": "stratonovich-particles", "rank": 3}),
        ("s", {"formulation": "stratonovich", "rank": 3}),
        ("G", {"formulation": "stratonovich-printed", "rank": 3}),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_functions_may_return_one_work_array(noise, method, calculus):
    B = 0.3 * np.random.default_rng(0).standard_normal((6, 2))
    functions = (
        lambda t, x: -x * x * x,
        lambda t, x: np.cos(x),
        lambda t, x: -np.sin(x),
        lambda t, X: np.cos(X)[:, None] * B[:, :, None],
    )

    def run(f, g, slope, b):
        kinds = {
            "S": dlra.ScaledNoise(g, B, derivative=slope),
            "s": dlra.ScaledNoise(g, B),
            "D": dlra.DiagonalNoise(g),
            "G": dlra.GeneralNoise(b, 2),
        }
        parts = {"drift": dlra.Pointwise(f), "noise": kinds[noise], "calculus": calculus}
        sde = dlra.SDE(6, initial=np.linspace(1, 2, 6), **parts)
        result = dlra.solve(sde, end=0.06, step=0.02, particles=30, seed=1, **method)
        return np.append(result.particles(), result.step_error)

    assert ref.relative(run(*sharing(*functions)), run(*functions)) < 1e-9


LATE = {
    "mean": {"drift": lambda t, u: 10 * t * (u.mean() - u)},
    "declared": {"drift": dlra.Pointwise(lambda t, u: t * (u.mean(axis=1, keepdims=True) - u))},
    "after a while": {"drift": lambda t, u: (t > 0.5) * (u.mean() - u)},
    "in the last step": {"drift": lambda t, u: (t > 0.985) * (u.mean() - u)},
    "by the state": {"drift": lambda t, u: 3 - np.maximum(u.max() - 2, 0) + 0 * u},
    "beside a large entry": {
        "drift": lambda t, u: t * (u.mean(axis=1, keepdims=True) - u) + [[1e6], [0], [0]]
    },
    "noise": {"noise": dlra.DiagonalNoise(lambda t, u: 1 + t * u.std() + 0 * u)},
}


@pytest.mark.parametrize("method", [{}, FULL], ids=str)
@pytest.mark.parametrize("name", LATE)
def test_a_mean_field_term_that_sets_in_late_ends_the_run(name, method):
    sde = dlra.SDE(3, **{"noise": dlra.AdditiveNoise(np.eye(3))} | LATE[name])
    with pytest.raises(dlra.RunError, match=r"other columns.*Mean-field.*not supported"):
        dlra.solve(sde, end=1, step=0.01, particles=50, seed=1, **method)


def test_a_term_that_stops_being_entrywise_ends_a_sampled_run():
    drift = dlra.Pointwise(lambda t, u: t * (u.mean(axis=0) - u))
    sde = dlra.SDE(40, drift=drift, noise=dlra.AdditiveNoise(np.eye(40, 2)), initial=np.arange(40))
    settings = {"end": 0.2, "step": 0.01, "particles": 50, "seed": 1}
    with pytest.raises(dlra.RunError, match="declared entrywise"):
        dlra.solve(sde, evaluation="sampled", **settings)
    assert against_full_order(sde, **settings)[1] < 1e-2  # evaluated on all rows it is right


@pytest.mark.parametrize("strength", [0.0, 0.1])
def test_an_inner_iteration_over_the_whole_block_is_no_mean_field(strength):
    def drift(t, u):
        v, before = u, np.inf
        while np.abs(v - before).max() > 1e-5:
            v, before = u - 0.5 * np.tanh(v), v
        return 1 - v

    sde = dlra.SDE(3, drift=drift, noise=dlra.AdditiveNoise(strength * np.eye(3)), initial=3.0)
    mean = final(sde, 20, 0.05, particles=100, **FULL).mean()
    assert mean == pytest.approx(1 + 0.5 * np.tanh(1), abs=1e-4 + 4 * strength / 300**0.5)


def test_a_drift_in_single_precision_is_not_taken_to_mix_the_particles():
    def drift(t, X):
        """Its last digits depend on the width of the block, as those of a matrix product do."""
        return (-X * (1 + 2e-6 * X.shape[1])).astype(np.float32)

    mean = final(dlra.SDE(5, drift=drift, initial=1.0), 1, 0.1, particles=2, **FULL)
    assert mean == pytest.approx(0.9**10, rel=1e-4)


def test_a_drift_that_refuses_made_up_states_runs():
    """The test of whether it is entrywise puts states together from several."""
    sde = dlra.SDE(8, initial=np.arange(8.0))
    known = trial_states(Model.of(sde))

    def drift(t, X):
        taken = (X[:, :, None] == known[:, None]).any(axis=2).all(axis=0)
        if (taken & ~(X[:, :, None] == known[:, None]).all(axis=0).any(axis=1)).any():
            raise ValueError("no state of this model")
        return -X

    sde = dlra.SDE(8, drift=drift, initial=np.arange(8.0))
    assert final(sde, 0.1, 0.1, particles=2)[:, 0] == pytest.approx(0.9 * np.arange(8))


@pytest.mark.parametrize("evaluation", ["exact", "sampled"])
def test_a_field_that_the_truncation_takes_below_zero_is_named(evaluation):
    x = np.linspace(-1, 1, 60)

    def bumps(rng, n):
        return np.exp(-((x[:, None] - rng.uniform(-0.5, 0.5, n)) ** 2) / 0.05)

    def sde(log):
        return dlra.SDE(60, drift=dlra.Pointwise(lambda t, u: -u * log(u)), initial=bumps)

    settings = {"end": 0.1, "step": 0.01, "particles": 200}
    assert final(sde(np.log), **settings, **FULL).min() > 0
    with pytest.raises(dlra.RunError, match=r"is -\d.*truncation.*np\.maximum") as caught:
        final(sde(np.log), evaluation=evaluation, **settings)
    assert "shorten" not in str(caught.value)
    guarded = sde(lambda u: np.log(np.maximum(u, 1e-12)))
    assert against_full_order(guarded, evaluation=evaluation, **settings)[1] < 1e-2


def test_masked_results_are_not_taken_for_numbers():
    sde = dlra.SDE(2, drift=lambda t, u: np.ma.log(1.5 - 2 * t - 0 * u), initial=1.0)
    with pytest.raises(dlra.RunError, match="non-finite"):
        final(sde, 1, 0.1, particles=2)


def printed(form):
    return np.vectorize(lambda value: float(form % value))


@pytest.mark.parametrize(
    ("rounded", "precision"),
    [
        (lambda F: np.float32(F) @ np.float32(F).T, 1e-6),
        (lambda F: np.float64(np.float32(F @ F.T)), 1e-6),
        (lambda F: np.float16(F @ F.T), 1e-3),
        (lambda F: printed("%.6g")(F @ F.T), 1e-5),
        (lambda F: printed("%.4f")(F @ F.T), 1e-4),
    ],
    ids=["float32", "float32 in a file", "float16", "%.6g", "%.4f"],
)
@pytest.mark.parametrize("smooth", [False, True])
def test_a_covariance_of_low_rank_in_the_precision_that_it_has(rounded, precision, smooth):
    F = np.random.default_rng(0).standard_normal((200, 30))
    if smooth:
        F = np.sin(np.outer(np.linspace(0, 3, 200), np.arange(1, 31))) / np.arange(1, 31) ** 3
    factor = dlra.Gaussian(0, rounded(F)).factor
    assert factor.shape[1] <= 30
    assert ref.relative(factor @ factor.T, F @ F.T) < precision
    indefinite = rounded(F) - (0.1 * np.abs(F @ F.T).max() * np.eye(200)).astype(rounded(F).dtype)
    with pytest.raises(dlra.InputError, match="negative eigenvalue"):
        dlra.Gaussian(0, indefinite)


DISTANCES = np.abs(np.subtract.outer(*[np.arange(300)] * 2))


@pytest.mark.parametrize(
    "covariance",
    [
        [[1, 1.01], [1.01, 1]],
        [[900, 0, 0], [0, 1, 2], [0, 2, 1]],
        [1e8, -1],
        (DISTANCES == 0) + 0.625 * (DISTANCES == 1),
        np.round(np.exp(-((DISTANCES / 3) ** 2)) * (DISTANCES < 4), 3),
    ],
)
def test_a_covariance_that_rounding_does_not_explain_is_refused(covariance):
    with pytest.raises(dlra.InputError, match="negative"):
        dlra.Gaussian(0, covariance)
