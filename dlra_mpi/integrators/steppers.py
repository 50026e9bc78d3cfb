"""The time-stepping formulas, each written once for low rank and for full order.

A step of E dX = (A X + f) dt + b dW is X⁺ = S X + L⁻¹ Δ, where the operators S and L discretise E
and A. The order is the weak order in time. At order 1 the step is Euler-Maruyama, with
Δ = f(X) dt + b(X) ΔW. A multistep formula has

    Δ = Σⱼ wⱼ fⱼ dt + Φ(X½, ΔW),   X½ = ½ (X + S X + L⁻¹ p dt),

where the fⱼ are the drifts of this step and of earlier ones. Φ(X½, ΔW) is the increment of a step
of weak order 2 for E dX = b dW alone, in the model's calculus, started at X½. The drift p predicts
the midpoint, which needs only order 1, so any recent drift will do.

A formula only chooses the weights wⱼ, p, and the drifts to keep. It never looks into a drift, which
is an array in full order (`full_order.py`), and a list of low-rank factors in low rank
(`multistep.py`). Those two files store the kept drifts as named arrays in the run's `Memory`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

Drift = TypeVar("Drift")


@dataclass(frozen=True)
class Increment(Generic[Drift]):
    """The drifts that a formula has chosen for one step, and those to keep for the next."""

    weighted: list[tuple[float, Drift]]  # the pairs wⱼ, fⱼ
    predictor: Drift | None  # p; None for 0
    kept: list[Drift]  # for the next step, the newest first


# Takes a trial step with the given increment, and returns the drift at the end of that step
Predict = Callable[[Increment[Drift]], Drift]


def adams_bashforth(
    drift: Drift, earlier: list[Drift], predict: Predict[Drift] | None
) -> Increment[Drift]:
    """Choose the drift 3/2 f(X) − ½ f(X⁻), where `earlier` has the previous step's drift f(X⁻).

    A first step has no f(X⁻), and takes Euler's f(X) with p = 0. One such step keeps the order, but
    many, as in a chain of short runs, do not. Where that may happen, the caller gives `predict`,
    and the first step is Heun's: ½ (f(X) + f(X̃)), where X̃ is the result of Euler's step.
    """
    if earlier:
        return Increment([(1.5, drift), (-0.5, earlier[0])], earlier[0], [drift])
    euler = Increment([(1.0, drift)], None, [drift])
    if predict is None:
        return euler
    return Increment([(0.5, predict(euler)), (0.5, drift)], drift, [drift])


@dataclass(frozen=True)
class Stepper:
    formula: Callable[..., Increment[Any]] | None  # None for Euler-Maruyama
    depth: int = 0  # the number of earlier drifts that the formula needs


STEPPERS = {1: Stepper(None), 2: Stepper(adams_bashforth, depth=1)}  # by the setting `order`


def lagged(name: str, lag: int) -> str:
    """Return the key in the `Memory` for an array of the drift from `lag` steps ago: F, F2, …"""
    return name if lag == 1 else f"{name}{lag}"
