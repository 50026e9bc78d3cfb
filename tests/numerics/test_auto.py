"""`evaluation = "auto"`, and the advice on speed."""

import time

import numpy as np
import pytest
import reference as ref

import dlra_mpi as dlra
from dlra_mpi.models.examples import allen_cahn

D, LARGE = 1000, {"end": 0.1, "step": 0.02, "particles": 2500, "seed": 1}
C = np.linspace(1, 2, D)[:, None]


def with_drift(drift, d=D):
    sde = allen_cahn(d)
    sde.drift = drift
    return sde


def test_a_large_case_is_sampled_and_a_small_one_is_not():
    large = dlra.solve(allen_cahn(D), **LARGE)
    assert "sampled in 5 of 5 steps" in str(large)
    assert np.array_equal(large.Y, dlra.solve(allen_cahn(D), evaluation="sampled", **LARGE).Y)
    small = dlra.solve(allen_cahn(50), **LARGE)
    assert "exact in every step" in str(small)
    assert np.array_equal(small.Y, dlra.solve(allen_cahn(50), evaluation="exact", **LARGE).Y)


AWKWARD = {
    "a closure": (dlra.Pointwise(lambda t, x: -C * x**3), "as fields"),
    "not local": (
        dlra.Stencil(lambda t, x: -(np.roll(x, 2, axis=0) ** 3), [0]),
        "cannot be sampled",
    ),
    "a late closure": (
        dlra.Pointwise(lambda t, x: -C * x**3 if t > 0.05 else x),
        "sampled in 3 of 5 steps; in 2 a sample did not suffice",
    ),
    "a late inflow": (
        dlra.Stencil(lambda t, x: x + 500 * t * (np.arange(len(x)) == 0)[:, None], [0]),
        "sampled in 1 of 5 steps; in 4 a sample did not suffice",
    ),
    "no structure": (lambda t, X: -(X**3) - X.max(axis=0), "exact in every step"),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_it_finishes_wherever_exact_does(name):
    drift, text = AWKWARD[name]
    result = dlra.solve(with_drift(drift), **LARGE)
    full = dlra.solve(with_drift(drift), formulation="full-order", **LARGE)
    assert ref.pathwise(result.particles(), full.particles()) < 1e-2
    assert text in str(result)
    assert result.warnings == []


@pytest.mark.parametrize("formulation", ["stratonovich", "stratonovich-particles"])
def test_a_formulation_that_cannot_be_sampled_is_not(formulation):
    settings = LARGE | {"end": 0.04, "formulation": formulation, "rank": 4}
    assert "exact in every step" in str(dlra.solve(allen_cahn(D, noise="scaled"), **settings))


def test_a_fault_of_the_model_is_not_swallowed():
    def drift(t, x):
        return {}["missing"] if t > 0.03 else x

    with pytest.raises(KeyError, match="missing"):
        dlra.solve(with_drift(dlra.Pointwise(drift)), **LARGE)
    with pytest.raises(dlra.RunError, match=r"non-finite .* in step 3"):
        dlra.solve(
            with_drift(dlra.Pointwise(lambda t, x: x * (np.nan if t > 0.03 else 1))), **LARGE
        )


def test_a_sample_that_keeps_failing_is_seldom_tried():
    sde = with_drift(dlra.Pointwise(lambda t, x: -C * x if t else x))
    result = dlra.solve(sde, **LARGE | {"end": 0.2, "step": 0.01})
    assert "sampled in 1 of 20 steps; in 5 a sample" in str(result)


def unrecorded(drift):
    return lambda t, X: drift(t, X) if X.max() < np.inf else X


def far_neighbour(t, X):
    result = -X
    result[2] += X[34]
    return result


@pytest.mark.parametrize(
    ("drift", "advised", "fields"),
    [
        (lambda t, X: X - X**3, False, False),
        (unrecorded(lambda t, X: X - X**3), True, False),
        (unrecorded(lambda t, X: C[:40] * X), True, True),
        (unrecorded(far_neighbour), False, False),
        (unrecorded(lambda t, X: t * X[::-1]), False, False),
        (dlra.Pointwise(lambda t, x: x), False, False),
    ],
)
def test_an_entrywise_drift_is_pointed_out(drift, advised, fields):
    result = dlra.solve(with_drift(drift, 40), end=0.02, step=0.02, particles=9, seed=1)
    assert ("looks entrywise" in str(result), "fields" in str(result)) == (advised, fields)
    assert result.warnings == []


@pytest.mark.parametrize(("per_call", "booked"), [(0.0, "qr"), (1e4, "qr"), (1e4, "communication")])
def test_the_speed_up_on_a_clock_that_counts_the_work(monkeypatch, caplog, per_call, booked):
    """An entry of the drift takes a millisecond, and every message `per_call` of them."""
    spent, pays = [0.0], not per_call

    def drift(t, x):
        spent[0] += 1e-3 * x.size
        return x - x * x * x

    def broadcast(self, value):
        with self.clock(booked):
            spent[0] += 1e-3 * per_call * 100
        return value

    monkeypatch.setattr(time, "perf_counter", lambda: spent[0])
    monkeypatch.setattr("dlra_mpi.base.parallel.team.Team._broadcast", broadcast)
    result = dlra.solve(with_drift(dlra.Pointwise(drift)), substeps=2, **LARGE)
    timed = result._index.summary["stepping"]
    assert timed["full_order"] == pytest.approx(1e-3 * D * 2500 * 10)
    whole = timed["full_order"] + timed["full_order_set_up"]
    assert result.speed_up == pytest.approx(whole / (timed["seconds"] + timed["set_up"]))
    assert (result.speed_up > 1, "does not pay" not in str(result)) == (pays, pays)
    assert ("formulation = 'full-order'" not in caplog.text) == pays
    assert ("went to messages" in str(result)) == (booked == "communication")
    assert result.warnings == []


def test_the_speed_up_counts_the_start_and_not_the_cold_first_call(monkeypatch):
    """A particle takes a second to draw. The drift takes a second whenever a batch size is new."""
    spent, drawn, sizes = [0.0], [0], set()

    def start(rng, n):
        spent[0] += n
        drawn[0] += n
        return rng.standard_normal((200, n))

    def drift(t, x):
        spent[0] += 1e-6 * x.size + (x.shape not in sizes)
        sizes.add(x.shape)
        return -x * x * x

    monkeypatch.setattr(time, "perf_counter", lambda: spent[0])
    sde = dlra.SDE(200, drift=dlra.Pointwise(drift), initial=start)
    result = dlra.solve(sde, end=0.01, step=0.01, particles=5120, seed=1)
    timed = result._index.summary["stepping"]
    assert timed["full_order"] == pytest.approx(1e-6 * 200 * 5120)
    assert drawn[0] > 4 * 5120  # a start of full rank is read several times, and in full order once
    assert result.speed_up == pytest.approx(5120 / drawn[0], rel=0.35)
