"""The controller of the truncation budget, against its formulas in docs/mathematics.md."""

import pytest

from dlra_mpi.integrators.feedback import Feedback, Outlook

TOLERANCE = 0.01


def outlook(steps, left, linear=False):
    return Outlook(TOLERANCE, steps**-2.0, 1 / steps, left, linear)


@pytest.mark.parametrize("linear", [True, False])
@pytest.mark.parametrize("steps", [50, 1000])
@pytest.mark.parametrize("left", [0.5, 0.1, 0.0])
def test_a_rising_error_is_extrapolated_in_time_whatever_the_step(steps, left, linear):
    """The error is half the aim, and would rise by ten times the aim over the whole run."""
    aim = 0.35 * TOLERANCE * (0.4 if linear else 0.05) ** left
    error, rate = aim / 2, 10 * aim
    before = Feedback(slack=1.0, error=error - rate / steps)
    after = before.after(error, 0.0, outlook(steps, left, linear), loosens=True)
    assert after.slack == pytest.approx((aim / (error + rate * min(left, 0.2))) ** 0.7)


def test_a_falling_error_is_not_extrapolated():
    aim = 0.35 * TOLERANCE * 0.05**0.5
    after = Feedback(slack=1.5, error=2 * aim).after(aim, 0.0, outlook(100, 0.5), loosens=True)
    assert after.slack == pytest.approx(1.5)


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
        feedback = feedback.after(error, discarded, outlook(100, 0.0), loosens)
    assert feedback.slack == pytest.approx(expected)
