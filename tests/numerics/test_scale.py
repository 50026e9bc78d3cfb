"""`components` and `scale`: the tolerance is that of X / scale, and results are those of X."""

import re

import numpy as np
import pytest
import reference as ref
import scipy.sparse as sp
from cases import NOISES, against_full_order, case, ensemble, final

import dlra_mpi as dlra
from dlra_mpi.models.examples import allen_cahn

SCALE = np.array([1e3, 0.7, 5.0, 0.02, 1.0, 30.0]) ** 0.5
F = np.random.default_rng(0).standard_normal((6, 2))
STARTS = [
    ensemble(6, 40, 2),
    1.0,
    dlra.Gaussian(1.0, factor=F),
    dlra.Gaussian(1.0, np.arange(6.0)),
    lambda rng, n: rng.random((6, n)),
]


@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
@pytest.mark.parametrize("formulation", ["gramian", "three-term"])
@pytest.mark.parametrize(("noise", "start"), list(zip(NOISES, STARTS, strict=True)), ids=NOISES)
def test_a_scale_leaves_the_model_as_it_is(noise, start, formulation, calculus):
    def run(scale, **method):
        sde = case(noise).sde(start, scale=scale, calculus=calculus)
        return dlra.solve(sde, end=0.1, step=0.02, particles=40, seed=1, **method)

    result = run(SCALE, formulation=formulation, tolerance=1e-8)
    X = run(None, formulation="full-order").particles()
    assert ref.pathwise(result.particles(), X) < 1e-7
    assert ref.pathwise(result.offset[:, None] + result.U.T @ result.Y, X) < 1e-7
    assert result.mean == pytest.approx(X.mean(axis=1), abs=1e-7)
    assert result.variance == pytest.approx(X.var(axis=1), rel=1e-6)
    assert result.series["total_variance"][-1] == pytest.approx(X.var(axis=1).sum(), rel=1e-6)
    assert result.step_error == pytest.approx(run(SCALE, formulation="full-order").step_error)


def with_derivatives(kind):
    B = 0.3 * F
    return {
        "scaled": dlra.ScaledNoise(lambda t, x: np.sin(x), B, derivative=lambda t, x: np.cos(x)),
        "diagonal": dlra.DiagonalNoise(lambda t, x: np.sin(x), derivative=lambda t, x: np.cos(x)),
        "general": dlra.GeneralNoise(
            lambda t, X: np.sin(X)[:, None] * B[..., None],
            2,
            derivative=lambda t, X, q, V: np.cos(X) * V * B[:, [q]],
        ),
    }[kind]


@pytest.mark.parametrize("kind", ["scaled", "sampled", "diagonal", "general"])
def test_stencils_sparse_matrices_and_given_derivatives(kind):
    reads = [-1, 0, sp.eye_array(6, k=2) + 2 * sp.eye_array(6)]
    drift = dlra.Stencil(lambda t, a, b, c, w: w * a * b - np.sin(c), reads, fields=[F[:, 0]])
    parts = {"drift": drift, "linear": allen_cahn(6).linear, "mass": sp.diags_array(1 + SCALE)}
    parts |= {"noise": with_derivatives(kind.replace("sampled", "scaled")), "initial": STARTS[0]}
    plain, scaled = (dlra.SDE(6, calculus="stratonovich", scale=s, **parts) for s in (None, SCALE))
    way = "sampled" if kind == "sampled" else "exact"
    found = final(scaled, 0.1, 0.02, tolerance=1e-8, evaluation=way)
    assert ref.pathwise(found, final(plain, 0.1, 0.02, formulation="full-order")) < 1e-7


def two_fields(unit, **labels):
    """Two fields that know nothing of each other, the second in other units."""
    one = allen_cahn(30, modes=4)
    units = np.repeat([1.0, unit], 30)
    return dlra.SDE(
        60,
        linear=sp.block_diag([one.linear, one.linear]),
        drift=dlra.Pointwise(lambda t, x, u: x - x * (x / u) ** 2, fields=[units]),
        noise=dlra.AdditiveNoise(np.kron(np.diag([1, unit]), one.noise.additive)),
        initial=units * np.tile(one.initial.mean, 2),
        components={"large": 30, "small": 30},
        **labels,
    )


SETTINGS = {"end": 0.5, "step": 0.05, "particles": 300, "seed": 1}


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_with_its_scale_a_change_of_units_changes_nothing(unit):
    plain = dlra.solve(two_fields(1.0), **SETTINGS)
    result = dlra.solve(two_fields(unit, scale={"small": unit, "large": 1}), **SETTINGS)
    X = result.particles() / np.repeat([1.0, unit], 30)[:, None]
    assert ref.pathwise(X, plain.particles()) < 1e-8
    assert result.component_errors == pytest.approx(plain.component_errors, rel=1e-5)
    assert result.error == pytest.approx(plain.error, rel=1e-5)


def test_each_component_is_measured_against_its_own_spread():
    sde = two_fields(0.2)
    result = dlra.solve(sde, **SETTINGS)
    X, Z = result.particles(), dlra.solve(sde, formulation="full-order", **SETTINGS).particles()
    for name, rows in (("large", slice(30)), ("small", slice(30, 60))):
        expected = np.sqrt(np.sum((X - Z)[rows, :16] ** 2) / 16 / X[rows].var(axis=1).sum())
        assert result.component_errors[name] == pytest.approx(expected, rel=1e-8)
        assert f"{name} {expected:.1e}" in str(result)
    assert result.warnings == []


@pytest.mark.parametrize("unit", [1e-3, 1e-9])
def test_a_component_that_is_far_off_warns_with_a_scale_that_mends_it(unit):
    with pytest.warns(RuntimeWarning, match="in small, as larger ones outweigh it"):
        result, error = against_full_order(two_fields(unit), **SETTINGS)
    assert error < 1e-2 < 0.05 < result.component_errors["small"]
    sizes = dict(re.findall(r"(\w+) = ([^,]+)", result.warnings[0]))
    sde = two_fields(unit, scale={name: float(size) for name, size in sizes.items()})
    mended = dlra.solve(sde, **SETTINGS)
    assert (max(mended.component_errors.values()) < 1e-2, mended.warnings) == (True, [])
