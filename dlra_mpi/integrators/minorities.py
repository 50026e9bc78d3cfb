"""Find the directions of a first ensemble that only a minority of its particles have. Collective.

Shadows that are drawn at random miss such a direction, so they cannot tell if its loss is later
magnified, as that of a faint nucleus is in a reaction. One particle of the minority therefore gets
a shadow. If the other particles have nothing of the direction, it is also resolved in its own
right, however faint it is beside the spread.
"""

from dataclasses import dataclass

import numpy as np

from ..base.algebra.qr import principal_axes
from ..base.algebra.wide import Stack
from ..base.arrays import Array
from ..base.round_off import SAFE_ROUND_OFF
from ..base.state.moments import Moments
from ..evaluation.step import Step
from ..evaluation.unusual import HIGH_SCORE, rare_directions

_NOTHING = 1e-6  # of the variance, that is left in the other particles
_GAP = 1e-3  # between the variances of two directions that do not belong to one series
_FAINTEST = 1e-16  # of the total variance; a fainter direction is not worth the rank of resolving


@dataclass(frozen=True)
class Minority:
    """A principal direction whose variance sits in few particles."""

    axis: Array  # in the coordinates of the basis
    variance: float
    particle: int  # the one that has most of it
    weight: float  # the share of the ensemble that this particle stands for in that direction
    distinct: bool  # it is a feature of the minority alone, and no tail of the others' law


def find_minorities(
    step: Step, stack: Stack, of_stack: Moments, R: Array, floor: float
) -> list[Minority]:
    """Of the coordinates `R @ stack`, strongest first, and above the variance `floor`."""
    team = step.team
    axes, values = team.decide(principal_axes, R @ of_stack.root)
    count = team.decide(lambda: int(np.sum(values**2 > floor)))
    if not count:
        return []
    Z = stack.times(axes[:count] @ R / values[:count, None], of_stack.mean)  # of unit variance
    rare = rare_directions(step, map(np.square, Z))
    variances, minorities = np.append(values[:count] ** 2, 0.0), []
    for j, (particle, score) in rare.items():
        # A smooth function of a few random numbers has ever weaker directions that are ever more
        # concentrated. A feature of its own stands apart from the next weaker direction.
        apart = variances[j + 1] < _GAP * variances[j] or j + 1 not in rare
        resolvable = variances[j] > _FAINTEST * variances.sum()
        distinct = bool(apart and resolvable) and _is_absent_from_the_rest(step, Z, j)
        minorities.append(Minority(axes[j], variances[j], particle, 1 / score, distinct))
    return minorities


def _is_absent_from_the_rest(step: Step, Z: Array, j: int) -> bool:
    """Whether row j is an affine function of the others, in the particles that do not stand out.

    Chance correlations mix a little of every other row into a principal one, so it is not 0 there.
    """
    rest = Z[:, Z[j] ** 2 <= HIGH_SCORE]
    rest = np.vstack([rest, np.ones(rest.shape[1])])

    def is_explained(gram: Array) -> bool:
        others = np.arange(len(gram)) != j
        fit = np.linalg.lstsq(gram[np.ix_(others, others)], gram[others, j], rcond=SAFE_ROUND_OFF)[
            0
        ]
        left = gram[j, j] - fit @ gram[others, j]
        # Few particles fit anything.
        return bool(gram[-1, -1] > 2 * len(gram) and left < _NOTHING * step.particles)

    return step.team.ask_sum(is_explained, rest @ rest.T)()


def witnesses(minorities: list[Minority], kept: Array) -> dict[int, float]:
    """The particles that deserve a shadow, best first, with their weights. Local.

    They stand for the distinct minorities, and for those that are outside the `kept` axes.
    """
    dropped = (found for found in minorities if np.sum((kept @ found.axis) ** 2) < 0.5)
    chosen: dict[int, float] = {}
    for found in (*(found for found in minorities if found.distinct), *dropped):
        chosen.setdefault(found.particle, float(found.weight))
    return chosen
