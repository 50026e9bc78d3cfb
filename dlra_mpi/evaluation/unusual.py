"""Unusual particles, which a random sample of the ensemble would miss.

In a given direction, a particle's *score* is its squared distance from the mean, over the variance
in that direction. The mean score is 1. A particle is unusual if it has a high score in some
direction, and a direction is rare if its variance sits in few particles. Every safeguard against a
rare event starts from one of the functions here. All MPI processes must call them.
"""

from collections.abc import Iterable

import numpy as np

from ..base.algebra import wide
from ..base.arrays import Array, Indices, length, squared_norms, tile_width, tiles
from ..base.costs import L2_TILE
from ..base.parallel.questions import Answer
from ..base.round_off import SAFE_ROUND_OFF, UNDERFLOW
from ..base.state.ensemble import Ensemble, State
from .chosen import Chosen
from .selection import NO_ROWS
from .step import Step

HIGH_SCORE = 2.0  # a sixth of the particles of a Gaussian lie above it
# A direction is rare if the particles with a high score hold more than this share of its variance.
# For a Gaussian they hold 0.57.
_RARE_SHARE = 0.8
# `escapes_sample` takes a direction as rare if the mean squared score exceeds this. A Gaussian has
# 3, the square of a Gaussian 15, and an event of probability p has 1 / p.
_RARE_KURTOSIS = 20.0
_LEAST_SAMPLE_SCORE = 0.15  # a sample whose mean score is lower does not see the direction
# This share of a typical variance is added to every variance, so that round-off has no high score.
_WEAK_DIRECTION = 1e-4
_WATCHED_PARAMETERS = 16  # `extremes` also takes the least and the largest of the first so many


def extremes(step: Step, Y: Array, directions: Array, skip: Indices = NO_ROWS) -> Answer[Chosen]:
    """Start finding the particles with the highest score on either side of each direction.

    Calling the returned `Answer` finishes the search. Y holds the coordinates of this process's
    particles in the basis U of X = UᵀY, and each row of `directions` is a vector in those
    coordinates. The particles with the global indices `skip` are passed over.
    """
    best, places = wide.farthest(directions, Y, step.local_places(skip))
    if step.parameters is not None:  # a rare parameter acts before it shows in the state
        first = step.parameters[:_WATCHED_PARAMETERS]
        more = wide.farthest(np.eye(len(first)), first, step.local_places(skip))
        best, places = np.append(best, more[0]), np.append(places, more[1])
    found = np.flatnonzero(places >= 0)
    # For each side of a direction that has a candidate: its coordinate, the side, and the particle
    Offer = tuple[Array, Indices, Chosen]

    def merge(first: Offer, second: Offer) -> Offer:
        far, sides = np.append(first[0], second[0]), np.append(first[1], second[1])
        order = np.argsort(-far, kind="stable")
        winners = order[np.unique(sides[order], return_index=True)[1]]
        return far[winners], sides[winners], (first[2] + second[2])[winners]

    offer = (best[found], found, step.own(Y, places[found]))
    return step.team.ask(offer, merge, lambda offer: offer[2].distinct())


def score_sums(step: Step, state: State) -> Array:
    """Return the sum of the scores in the rows of Y, for each of this process's particles. Local.

    Rows that vary by round-off alone are left out. The sums are multiplied by fixed weights within
    1% of 1, so that round-off does not break the ties of a symmetric ensemble.
    """
    Y, moments = state.Y, state.moments
    variances = squared_norms(moments.root)
    varies = variances > SAFE_ROUND_OFF**2 * (moments.variance + moments.mean @ moments.mean)
    weights, sums = varies / np.where(varies, variances, 1.0), np.empty(Y.shape[1])
    for span in tiles(Y.shape[1], tile_width(len(Y), L2_TILE)):
        deviations = Y[:, span] - moments.mean[:, None]
        np.matmul(weights, np.square(deviations, out=deviations), out=sums[span])
    return sums * step.tie_breakers


def ask_largest(
    step: Step, Y: Array, values: Array, count: int
) -> Answer[tuple[float, Array, Chosen]]:
    """Start finding the mean of the particles' values, and the `count` particles with the largest.

    Y and `values` belong to this process's particles. The result has the largest first.
    """
    # From each process: the sum of all its values, the largest values, and their particles
    Offer = tuple[float, Array, Chosen]

    def merge(first: Offer, second: Offer) -> Offer:
        values = np.append(first[1], second[1])
        top = np.argsort(-values, kind="stable")[:count]
        return first[0] + second[0], values[top], (first[2] + second[2])[top]

    top = _largest(values, count)
    offer = (float(values.sum()), values[top], step.own(Y, top))
    return step.team.ask(offer, merge, lambda all: (all[0] / step.particles, *all[1:]))


def _largest(values: Array, count: int) -> Indices:
    """Return the positions of the `count` largest values. Among equal values the first wins.

    A subsample gives a lower bound for those values, so that only the values above it are sorted.
    Some 64 subsampled values for each one wanted make the bound tight enough.
    """
    few = values[:: max(1, len(values) // (64 * count))]
    bound = np.partition(few, -count)[-count] if len(few) > count else -np.inf
    places = np.flatnonzero(~(values < bound))  # unlike >=, this keeps NaN
    return places[np.argsort(-values[places], kind="stable")[:count]]


def farthest(step: Step, ensemble: Ensemble, count: int) -> Indices:
    """Return the global indices of the most unusual particles, by two measures.

    These are the `count` particles with the highest sum of scores, and the `count` particles that
    are farthest from the mean.
    """
    distances = np.empty((2, length(step.mine)))
    # The directions are the principal axes in low rank, and the unknowns in full order.
    tiled, variances, typical = ensemble.deviations(step.team, step.model.scale)
    to_scores = 1 / (variances + _WEAK_DIRECTION * typical + UNDERFLOW)
    for span, deviations in tiled:
        squares = np.square(deviations)
        distances[:, span] = squares.sum(axis=1), squares @ to_scores
    places = np.argsort(-distances, axis=1, kind="stable")[:, :count]
    offers = step.team.collect((np.take_along_axis(distances, places, 1), places + step.mine.start))
    distances, indices = (np.hstack(parts) for parts in zip(*offers, strict=True))
    best = np.argsort(-distances, axis=1, kind="stable")[:, :count]
    return np.unique(np.take_along_axis(indices, best, 1))


def rare_directions(step: Step, scores: Iterable[Array]) -> dict[int, tuple[int, float]]:
    """Find the rare directions. `scores` yields this process's scores for each direction in turn.

    Returns a map from the index of each rare direction to its most unusual particle and the score
    of that particle.
    """

    def summary(row: Array) -> tuple[float, float, int]:
        if not len(row):
            return 0.0, 0.0, 0
        top = int(row.argmax())
        return row[row > HIGH_SCORE].sum() / step.particles, row[top], step.mine.start + top

    # Every process gets the same bits, and so decides alike. The arrays are processes × directions.
    found = np.array(step.team.collect([summary(row) for row in scores]))
    shares, tops, particles = found.transpose(2, 0, 1)
    rare, owners = np.flatnonzero(shares.sum(axis=0) > _RARE_SHARE).tolist(), tops.argmax(axis=0)
    return {j: (int(particles[owners[j], j]), float(tops[owners[j], j])) for j in rare}


def escapes_sample(step: Step, scores: Iterable[Array], sample: Indices) -> Array:
    """For each direction, whether the particles of `sample` could fail to notice its loss.

    That is so if the direction is rare, or if the sample happens to have low scores in it.
    `scores` has this process's scores for each direction in turn.
    """
    here = step.local_places(sample)

    def escapes(sums: Array) -> Array:
        is_rare = sums[:, 0] > _RARE_KURTOSIS * step.particles
        return is_rare | (sums[:, 1] < _LEAST_SAMPLE_SCORE * len(sample))

    return step.team.ask_sum(escapes, [(row @ row, row[here].sum()) for row in scores])()
