"""Find the directions in which only a minority of the initial particles deviate from the rest.

The error of a run is measured on *shadows*, a few particles that are also integrated in full order.
Randomly drawn shadows miss such a direction, so they cannot tell if its loss is amplified later, as
when a faint nucleus starts a reaction. One particle of the minority is therefore made a shadow. If
the other particles have no component in the direction, the truncation budget is also tightened to
resolve it, however small its variance is beside the total.

A particle's *score* in a direction is its squared deviation from the mean over the variance. All
MPI processes must call the functions, except the one marked local.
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

# A direction is absent from the other particles if they hold less than this share of its variance.
_ABSENT_SHARE = 1e-6
# If the next direction's variance is below this fraction of a direction's own, the two are not
# taken for members of one gradually decaying series.
_SERIES_GAP = 1e-3
# A share of the total variance. Resolving a fainter direction is not worth the rank that it takes.
_MIN_MINORITY_SHARE = 1e-16


@dataclass(frozen=True)
class Minority:
    """A principal direction whose variance is concentrated in a few particles."""

    axis: Array  # as coordinates in the basis U of the ensemble X = UᵀY
    variance: float
    particle: int  # the global index of the particle with the highest score
    weight: float  # 1 / that score: the share of the ensemble that the particle represents
    distinct: bool  # only the minority has the feature; it is not a tail of the others' law


def find_minorities(
    step: Step, stack: Stack, of_stack: Moments, R: Array, floor: float
) -> list[Minority]:
    """Return the minority directions of the coordinates Y = R @ stack, by decreasing variance.

    The stack has a column for each of this process's particles, and `of_stack` holds its moments.
    Directions with a variance up to `floor` are ignored.
    """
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
        # concentrated. A separate feature is not followed by such a direction of similar size.
        apart = variances[j + 1] < _SERIES_GAP * variances[j] or j + 1 not in rare
        resolvable = variances[j] > _MIN_MINORITY_SHARE * variances.sum()
        distinct = bool(apart and resolvable) and _is_absent_from_the_rest(step, Z, j)
        minorities.append(Minority(axes[j], variances[j], particle, 1 / score, distinct))
    return minorities


def _is_absent_from_the_rest(step: Step, Z: Array, j: int) -> bool:
    """Return whether the particles outside the minority have no component of their own in row j.

    Z holds the principal coordinates, scaled to unit variance. Chance correlations mix a little of
    every other row into row j, so it is not 0 in those particles. The test is therefore whether row
    j is an affine function of the other rows there.
    """
    rest = Z[:, Z[j] ** 2 <= HIGH_SCORE]
    rest = np.vstack([rest, np.ones(rest.shape[1])])

    def is_explained(gram: Array) -> bool:
        others = np.arange(len(gram)) != j
        # The cut-off keeps round-off in a singular Gramian out of the fit.
        fit = np.linalg.lstsq(gram[np.ix_(others, others)], gram[others, j], rcond=SAFE_ROUND_OFF)[
            0
        ]
        left = gram[j, j] - fit @ gram[others, j]
        # gram[-1, -1] counts the particles. With too few for the unknowns, any row could be fitted.
        return bool(gram[-1, -1] > 2 * len(gram) and left < _ABSENT_SHARE * step.particles)

    return step.team.ask_sum(is_explained, rest @ rest.T)()


def witnesses(minorities: list[Minority], kept: Array) -> dict[int, float]:
    """Return the particles to use as shadows, most important first, with their weights. Local.

    They represent the distinct minorities, and then the minorities whose direction lies mostly
    outside the span of the `kept` axes.
    """
    dropped = (found for found in minorities if np.sum((kept @ found.axis) ** 2) < 0.5)
    chosen: dict[int, float] = {}
    for found in (*(found for found in minorities if found.distinct), *dropped):
        chosen.setdefault(found.particle, float(found.weight))
    return chosen
