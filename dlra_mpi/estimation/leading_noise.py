"""Let a pilot and its replay see only the leading combinations of a wide additive noise.

A replay of rank k can feel only about k combinations of the Brownian motions. So if an additive
noise B has very many, the pilot takes B V in its place, where the orthonormal columns of V span the
leading right singular vectors of L⁻¹B, and L is the matrix that a step solves with. The replay is
driven by ξ = VᵀΔW, which are again independent Brownian increments. A group without a level in full
order draws ξ alone. The first columns of V are the same for all ranks, so two replays share theirs.

What B V leaves out is part of the replay's error, which the pairs correct. No MPI message is sent.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import Array, Indices
from ..base.keyed import Purpose, generator
from ..models.linear.rules import Rule
from ..models.model import Model
from ..models.terms.additive_noise import AdditiveTerm
from .blocks import Block
from .levels import has_full_order

_FEWEST_REDUCED = 128  # a noise with no more Brownian motions than this is kept whole
_KEPT_PER_RANK, _MOST_KEPT = 2, 256
_POWER_ITERATIONS = 2


def _wide_term(model: Model) -> AdditiveTerm | None:
    """Return the noise that a pilot reduces, if any."""
    additive = (b for b in model.noise_terms if isinstance(b, AdditiveTerm))
    widest = max(additive, key=lambda b: b.count, default=None)
    return widest if widest and widest.count > _FEWEST_REDUCED and widest.can_transpose else None


def pilot_noises(model: Model, rank: int) -> int:
    """Return the number of Brownian motions that drive a pilot of this rank."""
    wide = _wide_term(model)
    kept = min(_KEPT_PER_RANK * rank, _MOST_KEPT)
    return model.noises - (max(0, wide.count - kept) if wide else 0)


def leading_directions(model: Model, rule: Rule, rank: int) -> Array | None:
    """Return V for a pilot of this rank, or None if the model has no wide noise."""
    if (wide := _wide_term(model)) is None:
        return None
    kept = wide.count - model.noises + pilot_noises(model, rank)
    V = generator(0, Purpose.SKETCH).standard_normal((kept, wide.count)).T
    for _ in range(_POWER_ITERATIONS):
        images = wide.operator.of_rows(V.T)
        if rule.transposes:
            images = rule.solve(rule.solve(images), transposed=True)
        V, triangle = np.linalg.qr(wide.transpose.of_rows(images).T)
        V *= np.where(np.diag(triangle) < 0, -1.0, 1.0)  # the sign could differ between LAPACKs
    return V


def as_in_pilot(model: Model) -> Model:
    """Return a model with a pilot's kinds of noise, to tell whether a pilot can run."""
    wide = _wide_term(model)
    return model if wide is None else with_leading_noise(model, np.eye(wide.count, 1))


def with_leading_noise(model: Model, V: Array | None) -> Model:
    """Return the pilot's model. ξ comes after the Brownian motions of the other noises."""
    if (wide := _wide_term(model)) is None or V is None:
        return model
    terms, first = [], 0
    for term in (*(b for b in model.noise_terms if b is not wide), wide.combined(V)):
        terms.append(term.starting_at(first))
        first += term.count
    return replace(model, noise_terms=terms)


@dataclass(frozen=True)
class LeadingNoise:
    """Converts between the model's ΔW and a replay's. `rows` are the wide noise's rows of ΔW."""

    rows: slice
    V: Array
    others: int  # the Brownian motions of the other noises

    @classmethod
    def of(cls, model: Model, V: Array | None) -> "LeadingNoise | None":
        wide = _wide_term(model)
        if wide is None or V is None:
            return None
        return cls(wide.noises, V, model.noises - wide.count)

    def for_replay(self, block: Block, halvings: int) -> Iterator[Array]:
        """Yield the replay's increments in each step."""
        start, stop = self.rows.start, self.rows.stop
        for dW in block.increments(halvings):
            if has_full_order(block.group):
                yield np.vstack([dW[:start], dW[stop:], self.V.T @ dW[start:stop]])
            else:
                yield dW[: self.others + self.V.shape[1]]

    def for_rerun(self, block: Block, halvings: int, which: Indices) -> Iterator[Array]:
        """Yield the model's ΔW for the particles `which`, given the increments of their replays."""
        if has_full_order(block.group):
            yield from block.increments(halvings, which)
            return
        V, start, others = self.V, self.rows.start, self.others
        randoms = [block.for_particle(j) for j in which.tolist()]
        lengths = np.repeat(block.lengths, 2**halvings) / 2**halvings
        for dt, dW in zip(lengths, self.for_replay(block, halvings), strict=True):
            own = dW[:, which]
            free = dt**0.5 * np.column_stack([random.standard_normal(len(V)) for random in randoms])
            wide = free + V @ (own[others:] - V.T @ free)
            yield np.vstack([own[:start], wide, own[start:others]])
