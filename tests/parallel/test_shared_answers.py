"""Path statistics, legs and a result's statistics, on any number of processes."""

import numpy as np
import pytest
import reference as ref
from cases import case
from support import snapshots

import dlra_mpi as dlra

pytestmark = pytest.mark.mpi
METHODS = [{}, {"formulation": "three-term", "rank": 2}, {"formulation": "full-order"}]
LABELS = {"components": {"v": 4, "w": 3}, "scale": {"v": 3, "w": 0.5}}


def test_brownian_paths_are_the_same_alone_and_across_a_resume(world, alone, shared):
    sde = dlra.SDE(2, noise=dlra.AdditiveNoise([[1.0], [2.0]]))
    settings = {"step": 1e-3, "particles": 101, "seed": 1, "observe": [1, 0], "shadows": 0}
    single = dlra.solve(sde, end=0.06, comm=alone, **settings).observed
    if world.rank == 0:
        dlra.solve(sde, end=0.03, comm=alone, output=shared, **settings)
    world.Barrier()
    resumed = dlra.solve(sde, end=0.06, output=shared, resume=True, **settings).observed
    for found in (resumed, dlra.open_run(shared, world).observed):
        for name in ("mean", "variance", "minimum", "maximum", "average"):
            assert getattr(found, name) == pytest.approx(getattr(single, name), abs=1e-12)


@pytest.mark.parametrize("method", METHODS, ids=str)
@pytest.mark.parametrize("particles", [2, 23])
def test_a_leg_is_the_same_from_any_source(world, alone, shared, method, particles):
    C, model = np.cos(np.arange(14)).reshape(2, 7), case("scaled", 7)
    settings = {"step": 0.05, "particles": particles, "seed": 1, "shadows": 5, "observe": C}

    def leg(initial, end, **more):
        return dlra.solve(model.sde(initial, **LABELS), end=end, **settings, **more)

    own, first = leg(1.0, 0.1, comm=alone, **method), leg(1.0, 0.1, output=shared, **method)
    assert first.observed.average == pytest.approx(own.observed.average, abs=1e-8)
    expected = leg(own, 0.2, comm=alone)
    for start in (first, own, dlra.open_run(shared, world)[-1]):
        found = leg(start, 0.2)
        assert ref.relative(found.particles(), expected.particles()) < 1e-8
        assert found.observed.maximum == pytest.approx(expected.observed.maximum, abs=1e-8)
        assert found.step_error == pytest.approx(expected.step_error, rel=1e-6)
        assert found.error == pytest.approx(expected.error, abs=1e-7)
    if world.size > 1:
        with pytest.raises(dlra.InputError, match="same communicator"):
            leg(first, 0.2, comm=alone)


@pytest.mark.parametrize("method", METHODS[::2], ids=str)
def test_a_damaged_start_is_refused_by_all(world, shared, method):
    settings = {"step": 0.1, "particles": 999, "seed": 1}
    dlra.solve(case("additive").sde(1.0), end=0.1, output=shared, **settings)
    last = dlra.open_run(shared)[-1]
    value = last._block(slice(1), slice(998, 999)).tobytes()
    world.Barrier()
    if world.rank == 0:
        path = snapshots(shared)[-1]
        path.write_bytes(path.read_bytes().replace(value, bytes(8)))
    world.Barrier()
    with pytest.raises(dlra.InputError, match="checksum of Y"):
        dlra.solve(case("additive").sde(last), end=0.2, **settings, **method)


@pytest.mark.parametrize("method", METHODS, ids=str)
@pytest.mark.parametrize("particles", [2, 37])
def test_a_result_answers_as_numpy_does(monkeypatch, method, particles):
    monkeypatch.setattr("dlra_mpi.analysis.statistics.BLOCK", 40)
    sde = case("scaled", 7).sde(dlra.Gaussian(1.0, 0.2), **LABELS)
    result = dlra.solve(sde, end=0.1, step=0.05, particles=particles, seed=1, **method)
    X, C, close = result.particles(), np.cos(np.arange(14)).reshape(2, 7), pytest.approx
    covariance = np.cov(X, bias=True)
    assert result.quantiles([0.3, 0.9]).value == close(np.quantile(X, [0.3, 0.9], axis=1))
    assert result.exceedance(1.0, "w").value == close((X[4:] > 1).mean(axis=1))
    assert result.variances("v[1:]").value == close(X[1:4].var(axis=1))
    assert result.covariance(["w[0]", 1]).value == close(covariance[np.ix_([4, 1], [4, 1])])
    assert result.outputs(C)[1].value == close(C @ covariance @ C.T)
    assert result.expectation(lambda X: X.max(axis=0)).value == close(X.max(axis=0).mean())
    assert result.particles([-1, 0, -1], "w[-1]") == close(X[6:, [-1, 0, -1]])
    values, modes = result.modes()
    assert modes * values @ modes.T == close(covariance, abs=1e-12)
    assert modes.T @ modes == close(np.eye(len(values)), abs=1e-12)
    assert np.array_equal(result.particles(), X)


def test_results_of_any_processes_are_compared(world, alone, shared):
    sde, settings = (
        case("scaled", 7).sde(1.0),
        {"end": 0.1, "step": 0.05, "particles": 23, "seed": 1},
    )
    low = dlra.solve(sde, rank=2, **settings)
    full = dlra.solve(sde, formulation="full-order", output=shared, **settings)
    own = dlra.solve(sde, formulation="full-order", comm=alone, **settings)
    expected = ref.pathwise(low.particles(), own.particles())
    for reference in (full, own, shared, dlra.open_run(shared)[-1]):
        assert dlra.compare(low, reference)["pathwise_error"] == pytest.approx(expected)
    if world.size > 1:
        different = dlra.solve(case("scaled", 7).sde(1.0 + world.rank), comm=alone, **settings)
        with pytest.raises(dlra.InputError, match="different runs"):
            dlra.compare(different, full)


def test_every_process_draws_the_figure_of_all_particles(world, alone, shared):
    from matplotlib.figure import Figure

    def drawn(source, kind, **keywords):
        axes = source.plot(kind, Figure().subplots(), **keywords)
        return np.concatenate([line.get_ydata() for line in axes.lines])

    sde = case("scaled", 7).sde(1.0)
    settings = {"end": 0.1, "step": 0.05, "particles": 23, "seed": 1, "observe": [2]}
    own = dlra.solve(sde, comm=alone, **settings)
    result = dlra.solve(sde, output=shared, **settings)
    for kind in ("mean", "exceedance", "histogram", "observed"):
        keywords = {"threshold": 1.0} if kind == "exceedance" else {}
        for source in (result, dlra.open_run(shared, world)):
            assert drawn(source, kind, **keywords) == pytest.approx(drawn(own, kind, **keywords))
    assert drawn(result, "paths") == pytest.approx(drawn(dlra.open_run(shared), "paths"))
