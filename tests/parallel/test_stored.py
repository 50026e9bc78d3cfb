"""Parallel writing, resuming and analysis."""

import h5py
import numpy as np
import pytest
import reference as ref
from cases import case, ensemble, final
from support import snapshots, stored_X

import dlra_mpi as dlra

pytestmark = pytest.mark.mpi
METHODS = [{}, {"rank": 5}, {"formulation": "three-term"}, {"formulation": "full-order"}]
SCALE = 3.0 ** np.cos(np.arange(11))


@pytest.mark.usefixtures("piece")
@pytest.mark.parametrize("method", METHODS, ids=str)
@pytest.mark.parametrize("particles", [1, 29])
def test_a_snapshot_holds_the_particles_in_global_order(shared, method, particles):
    method = method | {"rank": 1} if particles == 1 and "rank" in method else method
    X = final(case("scaled").sde(1.0), 0.04, 0.02, particles=particles, output=shared, **method)
    assert np.abs(stored_X(shared) - X).max() < 1e-14
    with h5py.File(snapshots(shared)[-1], locking=False) as file:
        assert [file.attrs[name] for name in ("format_version", "time", "step")] == [3, 0.04, 2]
        assert file["mean"][()] == pytest.approx(X.mean(axis=1), abs=1e-13)
        assert file["variance"][()] == pytest.approx(X.var(axis=1), abs=1e-13)
        assert ("X" in file) == ("U" not in file) == (method == METHODS[-1])


@pytest.mark.parametrize(
    "method",
    [
        *METHODS,
        {"evaluation": "sampled"},
        {"rank": 3, "formulation": "stratonovich-particles"},
        {"shadows": 3, "substeps": 2, "tolerance": 0.1, "scale": SCALE[:9]},
        {"formulation": "three-term", "rank": 4, "scale": SCALE[:9]},
        {"order": 2},
        {"order": 2, "evaluation": "sampled", "shadows": 3, "substeps": 2, "scale": SCALE[:9]},
        {"order": 2, "formulation": "three-term", "rank": 4, "linear": "explicit"},
        {"order": 2, "formulation": "full-order"},
    ],
    ids=str,
)
@pytest.mark.parametrize("nonlinear", [True, False])
@pytest.mark.long
def test_a_resumed_run_is_the_unbroken_one(world, alone, shared, method, nonlinear):
    method = method | {"end": 0.16, "step": 0.02, "particles": 29, "seed": 1, "every": 2}
    model = case("scaled" if nonlinear else "additive", 9, nonlinear, mass="order" not in method)
    sde = model.sde(1.0, scale=method.pop("scale", None))

    def run(name, **more):
        """The particles, and then the errors of every step."""
        result = dlra.solve(sde, output=shared / name, **method, **more)
        errors = np.nan_to_num([result.series["error"], result.series["step_error"]])
        assert errors[1, 1:].all()
        return np.append(result.particles(), errors)

    def cut(name):
        world.Barrier()
        for path in snapshots(shared / name)[2:] if world.rank == 0 else ():
            path.unlink()
        world.Barrier()

    unbroken = run("all")
    cut("all")
    assert np.array_equal(run("all", resume=True), unbroken)
    if world.rank == 0:
        run("one", comm=alone)
    cut("one")
    assert ref.relative(run("one", resume=True), unbroken) < 1e-8


@pytest.mark.parametrize("scale", [None, SCALE], ids=["plain", "scaled"])
@pytest.mark.parametrize("method", METHODS, ids=str)
def test_analysis_equals_numpy_on_the_rebuilt_particles(world, shared, method, scale, monkeypatch):
    monkeypatch.setattr("dlra_mpi.analysis.statistics.BLOCK", 400)
    sde = case("scaled", 11).sde(1.0, scale=scale)
    X = final(sde, 0.1, 0.02, particles=157, output=shared, every=2, **method)
    run = dlra.open_run(shared, world)
    last, root = run[-1], np.sqrt(157)

    def close(found, expected):
        assert np.shape(found) == np.shape(expected)
        assert np.abs(found - expected).max() < 1e-12

    close(last.mean, X.mean(axis=1))
    close(last.standard_error, X.std(axis=1) / root)
    close(last.particles([5, 0, 5, -1], [3, 1]), X[[3, 1]][:, [5, 0, 5, -1]])
    close(last.quantiles([0, 0.3, 1]).value, np.quantile(X, [0, 0.3, 1], axis=1))
    above = X[[2, 7]] > 1.05
    close(last.exceedance(1.05, [2, 7]), np.array([above.mean(axis=1), above.std(axis=1) / root]))
    Z = X[[0, 4, 9]] - X[[0, 4, 9]].mean(axis=1, keepdims=True)
    products = Z[:, None] * Z
    close(
        last.covariance([0, 4, 9]), np.array([products.mean(axis=2), products.std(axis=2) / root])
    )
    close(last.variances([0, 4, 9]), np.array([Z.var(axis=1), (Z**2).std(axis=1) / root]))
    C = np.random.default_rng(0).standard_normal((2, 11))
    mean, covariance = last.outputs(C)
    close(mean, np.array([(C @ X).mean(axis=1), (C @ X).std(axis=1) / root]))
    close(covariance.value, ref.covariance(C @ X))
    highest = X.max(axis=0)
    close(
        last.expectation(lambda X: X.max(axis=0)), np.array([highest.mean(), highest.std() / root])
    )
    values, modes = last.modes(3)
    close(values, np.linalg.eigvalsh(ref.covariance(X))[::-1][:3])
    close(ref.covariance(X) @ modes, modes * values)
    close(modes.T @ modes, np.eye(3))
    times, paths = run.paths([1, 100], [6])
    close(times, np.array([0, 0.04, 0.08, 0.1]))
    close(paths, np.array([stored_X(path)[[6]][:, [1, 100]] for path in snapshots(shared)]))


@pytest.mark.parametrize("reference", [{"formulation": "full-order"}, {"tolerance": 1e-5}], ids=str)
@pytest.mark.parametrize("formulation", ["gramian", "three-term"])
@pytest.mark.parametrize("scale", [None, SCALE], ids=["plain", "scaled"])
def test_compare_equals_numpy(world, shared, formulation, reference, scale):
    sde = case("scaled", 11).sde(ensemble(11, 157, 3), scale=scale)
    X = final(sde, 0.2, 0.02, output=shared / "a", formulation=formulation, rank=3)
    Z = final(sde, 0.2, 0.02, output=shared / "b", **reference)
    X, Z = (X, Z) if scale is None else (X / scale[:, None], Z / scale[:, None])
    found = dlra.compare(shared / "a", shared / "b", comm=world)
    centred = Z - Z.mean(axis=1, keepdims=True)
    tail = np.linalg.svd(centred if formulation == "three-term" else Z, compute_uv=False)[3:]
    spectrum = np.linalg.eigvalsh(ref.covariance(Z))[::-1]
    expected = {
        "pathwise_error": ref.pathwise(X, Z),
        "mean_error": np.linalg.norm((X - Z).mean(axis=1)) / np.sqrt(spectrum.sum()),
        "covariance_error": ref.relative(ref.covariance(X), ref.covariance(Z)),
        "best_pathwise_error": np.linalg.norm(tail) / np.linalg.norm(centred),
        "best_covariance_error": np.linalg.norm(spectrum[3:]) / np.linalg.norm(spectrum),
    }
    assert {key: found[key] for key in expected} == pytest.approx(expected, rel=1e-9)
