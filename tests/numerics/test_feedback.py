"""The controller of the truncation budget, against its formulas in docs/mathematics.md."""

import math

import pytest

from dlra_mpi.evaluation.budget import Feedback, RunBudget

TOLERANCE = 0.01


def after(before, error, steps, left, linear=False, discarded=0.0, loosens=True):
    """In a run from 0 to 1, with the share `left` of it still to go."""
    budget = RunBudget(TOLERANCE, 0.0, 1.0, loses_drift=True, linear=linear)
    return budget.adjusted(before, 1 - left - 1 / steps, 1 / steps, error, discarded, loosens)


@pytest.mark.parametrize("linear", [True, False])
@pytest.mark.parametrize("steps", [50, 100, 1000])
@pytest.mark.parametrize("left", [0.5, 0.1, 0.0])
def test_a_rising_error_is_extrapolated_in_time_whatever_the_step(steps, left, linear):
    """The error is half the aim, and would rise by ten times the aim over the whole run."""
    early = 0.4 if linear else {50: 0.2, 100: math.exp(-2), 1000: 0.05}[steps]
    aim = 0.35 * TOLERANCE * early**left
    error, rate = aim / 2, 10 * aim
    before = Feedback(slack=1.0, error=error - rate / steps)
    assert after(before, error, steps, left, linear).slack == pytest.approx(
        (aim / (error + rate * min(left, 0.2))) ** 0.7
    )


def test_a_falling_error_is_not_extrapolated():
    aim = 0.35 * TOLERANCE * 0.05**0.5
    assert after(Feedback(slack=1.5, error=2 * aim), aim, 200, 0.5).slack == pytest.approx(1.5)


@pytest.mark.parametrize(
    ("error", "discarded", "loosens", "expected"),
    [
        (0.0, 0.0, True, 35**2),  # one step may use up the aim
        (0.0, 0.0, False, 1.0),
        (1.0, 0.0, True, 0.1**2),
        (2e-3, 1e-6, True, 35**2 / (4 * 4)),  # losses have grown fourfold in their square
        (2e-3, 1e-7, True, 35**2 / (40 * 10)),
    ],
)
def test_where_a_steady_error_leaves_the_slack(error, discarded, loosens, expected):
    """At the end of 100 steps, where a slack of 1 lets a step lose (tolerance / 100)²."""
    feedback = Feedback(error=error)
    for _ in range(40):
        feedback = after(feedback, error, 100, 0.0, discarded=discarded, loosens=loosens)
    assert feedback.slack == pytest.approx(expected)
