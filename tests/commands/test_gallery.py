"""The gallery's problems run as they are printed, and have the right answers."""

import csv
import re
import runpy

import numpy as np
import pytest
from manual import check_figure, follow
from scipy.integrate import quad, trapezoid
from scipy.stats import norm

import dlra_mpi as dlra

pytestmark = pytest.mark.long


def solved(cli, section, folder, figure):
    out = follow("docs/gallery.md", section, cli)
    check_figure(f"{folder}/plots/{figure}.png", f"{folder}-{figure}.png", "docs/gallery.md")
    return out


def printed(out, name):
    return map(float, re.search(rf"{name}: (\S+) ± (\S+)", out).groups())


def test_the_flow_keeps_its_balance_of_enstrophy(cli):
    """By Itô, d E[ω²] = (−2 ν E|∇ω|² + Σ B²) dt, whatever the advection does."""
    solved(cli, "Fluid flow", "flow", "mean")
    run, k = dlra.open_run("flow"), np.fft.fftfreq(48, 1 / 48)
    assert run.times == pytest.approx([0, 0.25, 0.5, 0.75, 1])
    squares, gradients = [], []
    for snapshot in run:
        power = np.abs(np.fft.fft2(snapshot.particles().T.reshape(-1, 48, 48)) / 48**2) ** 2
        squares.append(power.sum(axis=(1, 2)))
        gradients.append((power * (k[:, None] ** 2 + k**2)).sum(axis=(1, 2)))
    forcing = squares[-1] - squares[0] + 2 * 0.05 * trapezoid(gradients, run.times, axis=0)
    assert abs(forcing.mean() - 4 * 0.1**2 / 2) < 4 * forcing.std() / len(forcing) ** 0.5


def test_the_mean_over_the_plate_is_an_ornstein_uhlenbeck_process(cli):
    value, error = printed(solved(cli, "Finite elements", "plate", "mean"), "mean")

    def heater(x0, y0, right, top):
        """Its mean over the plate, which has the area 3. It is far from all but one arm."""
        along = (
            norm.cdf((end - at) * 40**0.5) - norm.cdf((-1 - at) * 40**0.5)
            for at, end in ((x0, right), (y0, top))
        )
        return np.pi / 20 * np.prod(list(along)) / 3

    means = np.array([heater(0.6, -0.5, 1, 0), heater(-0.3, 0.4, 0, 1)])
    assert abs(value - means @ [10, 6] * (1 - np.exp(-2))) < 4 * error
    observed = dlra.open_run("plate").observed
    variance = np.sum((means * [1, 3]) ** 2) * (1 - np.exp(-4)) / 2
    assert abs(observed.variance[-1, 0] - variance) < 4 * observed.variance_error[-1, 0]


def test_the_pulse_arrives_as_in_full_order(cli):
    solved(cli, "Two components", "nerve", "mean")
    with open("nerve/analysis/observed.csv") as file:
        (row,) = (row for row in csv.DictReader(file) if row["over_time"] == "maximum")
    settings = {"end": 40, "step": 0.4, "particles": 2000, "seed": 1, "order": 2, "shadows": 0}
    sde = runpy.run_path("nerve.py")["build"]()
    full = dlra.solve(sde, formulation="full-order", **settings)
    arrived = np.mean(full.particles(entries=112) > 50)  # the voltage there still rises
    assert 0.2 < arrived < 0.8
    assert abs(float(row["exceedance_50"]) - arrived) < float(row["exceedance_50_error"]) / 2


def test_the_barrier_option_has_its_closed_form(cli):
    out = solved(cli, "A barrier option on a forward curve", "curve", "observed")
    value, error = printed(out, "up and out")
    T = 1 + 90 / 365
    start = 50 + 5 * np.cos(2 * np.pi * T)
    sigma = np.linalg.norm([0.15, 0.6 * np.exp(-T), 0.08 * np.cos(2 * np.pi * T)])
    # Broadie, Glasserman and Kou (1997): a barrier that is checked daily acts as one further out.
    barrier, drift = np.log(70 / start) + 0.5826 * sigma / 250**0.5, -(sigma**2) / 2

    def payoff(z):
        survives = 1 - np.exp(-2 * barrier * (barrier - z) / sigma**2)
        return (start * np.exp(z) - 50) * survives * norm.pdf(z, drift, sigma)

    assert abs(value - quad(payoff, np.log(50 / start), barrier)[0]) < 4 * error
