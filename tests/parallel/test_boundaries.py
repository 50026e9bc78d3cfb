"""An unknown that is 0 in every particle stays 0, and a model's late faults reach every process."""

import numpy as np
import pytest
from cases import against_full_order

import dlra_mpi as dlra

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("start", ["zero ends", "tiny ends", "ensemble", "small support"])
@pytest.mark.parametrize(
    "method",
    [
        {"evaluation": "sampled"},
        {"evaluation": "sampled", "formulation": "three-term"},
        {"evaluation": "sampled", "rank": 6},
        {"evaluation": "exact"},
    ],
    ids=str,
)
def test_a_root_of_a_field_that_is_zero_in_places(start, method):
    d = 100 if start == "small support" else 12
    x = np.linspace(0, 1, d)
    u = x * (1 - x) * (np.arange(d) < 11)
    u[u == 0] = 1e-16 * (start == "tiny ends")
    noise = dlra.ScaledNoise(lambda t, u: np.sqrt(u), 0.05 * np.sin(np.pi * np.outer(x, [1, 2, 3])))
    initial = np.outer(u, np.linspace(1, 2, 100)) if start == "ensemble" else u
    sde = dlra.SDE(d, drift=dlra.Pointwise(lambda t, u: -u), noise=noise, initial=initial)
    result, error = against_full_order(sde, end=0.05, step=0.01, particles=100, **method)
    assert error < 1e-2
    ends = result.particles()[[0, -1]]
    assert (ends > 0).all() if start == "tiny ends" else not ends.any()


@pytest.mark.parametrize(
    ("drift", "cause"),
    [
        (lambda t, u: t * (u.mean() - u), "Mean-field"),
        (lambda t, u: 0 * np.log(u) - 1, "keeps no sign"),
    ],
    ids=["mean field", "below zero"],
)
@pytest.mark.parametrize("particles", [1, 7], ids=["empty shards", "uneven"])
def test_a_late_fault_is_raised_on_every_process(drift, cause, particles):
    """Only the last particle falls below 0."""
    X = np.full((3, particles), 9.0)
    X[1, -1] = 0.25
    with pytest.raises(dlra.RunError, match=cause):
        dlra.solve(dlra.SDE(3, drift=drift, initial=X), end=1, step=0.1, particles=particles)
