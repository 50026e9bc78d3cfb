"""Standard errors in the tails, and flags that are repeated."""

import csv
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm
from support import write_case

import dlra_mpi as dlra

M, ENTRIES = 200, 400


@pytest.fixture
def normals(here):
    """Every entry is an independent sample of N(0, 1)."""
    sde = dlra.SDE(ENTRIES, initial=np.random.default_rng(0).standard_normal((ENTRIES, M)))
    dlra.solve(sde, end=1, step=1, formulation="full-order", output="out")
    return dlra.open_run("out")[-1]


def covered(estimate, truth):
    """Whether three errors reach the truth in 90% of the entries, up to the test's own error."""
    share = np.mean(np.abs(estimate.value - truth) <= 3 * estimate.error)
    return share > 0.9 - 3 * np.sqrt(0.9 * 0.1 / ENTRIES)


@pytest.mark.parametrize("level", [1e-6, 1e-3, 1 / M, 0.02, 0.5, 0.999])
def test_the_error_of_a_quantile_or_an_exceedance_reaches_the_truth(normals, level):
    quantile = normals.quantiles(level)
    assert covered(quantile, norm.ppf(level))
    assert np.isfinite(quantile.error).all() == (1 / M <= level < 0.999)
    exceedance = normals.exceedance(norm.ppf(level))
    assert covered(exceedance, 1 - level)
    assert exceedance.error.min() > 0.99 / M


@pytest.mark.parametrize("side", [1, -1], ids=["lower", "upper"])
def test_the_errors_in_an_exponential_tail_are_those_of_the_closed_form(here, side):
    """The particles sit at the quantiles of P(X < x) = exp(x). The outermost have no gaps."""
    count, place = 2001, 2
    level, x = place / (count - 1), np.log(np.maximum(np.arange(count), 1) / (count - 1))
    x[: 2 * place + 1] = x[place]
    sde = dlra.SDE(1, initial=side * x[None])
    dlra.solve(sde, end=1, step=1, formulation="full-order", output="out")
    snapshot = dlra.open_run("out")[-1]
    error = snapshot.quantiles(level if side == 1 else 1 - level).error
    assert error == pytest.approx(np.sqrt((1 - level) / level / count), rel=1e-3)
    assert snapshot.exceedance(side * 99).error == pytest.approx(1 / count, rel=1e-3)


def test_particles_that_are_all_the_same_have_exact_quantiles(cli):
    cli("run", write_case()).ok()
    assert dlra.open_run("out")[0].quantiles([0, 1e-6]).error.max() < 1e-14


def test_a_particle_on_the_threshold_does_not_exceed_it():
    """An absorbed or clipped process puts a share of its particles on one value."""
    sde = dlra.SDE(1, initial=np.array([[0.0, 0.0, 1.0, 2.0]]))
    result = dlra.solve(sde, end=1, step=1, formulation="full-order")
    assert result.exceedance([0, 1, 2]).value[:, 0].tolist() == [0.5, 0.25, 0.0]


def test_repeated_flags_add_up(cli):
    cli("run", write_case()).ok()
    flags = (
        "--exceed 0.1 --exceed 0.2,0.3 --quantiles 0.5 --quantiles 0.999 --entries 1 --entries 5"
    )
    assert "do not reach the quantiles 0.999" in cli("analyze", "out", *flags.split()).ok().err
    rows = list(csv.DictReader(Path("out/analysis/entries.csv").read_text().splitlines()))
    assert [row["entry"] for row in rows] == ["1", "5"]
    assert {"exceedance_0.1", "exceedance_0.2", "exceedance_0.3", "quantile_0.5"} <= rows[0].keys()
    assert rows[0]["quantile_0.999_error"] == "inf"
    np.save("C.npy", np.eye(32))
    done = cli("analyze", "out", "--outputs", "first.npy", "--outputs", "C.npy").ok()
    assert "first.npy is left out" in done.err
