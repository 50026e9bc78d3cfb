"""How a sweep stores long vectors. Methods are collective unless marked."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

from ..base.algebra.qr import QR, RoughQR, local_qr, parallel_qr
from ..base.arrays import Array, squared_norms
from ..base.parallel.team import Team

T = TypeVar("T")


class Frame:
    """Long vectors as slabs."""

    rough = False  # whether lengths in it are those of a `RoughQR`

    def __init__(self, team: Team) -> None:
        self.team = team

    def inner(self, A: Array, B: Array) -> Array:
        """A Bᵀ."""
        return self.team.sum(A @ B.T)[0]

    def squared_norms(self, A: Array) -> Array:
        return self.team.sum(squared_norms(A))[0]

    def qr(self, A: Array) -> QR:
        return parallel_qr(self.team, A)

    def products_with(self, slab: Array) -> Callable[[Array], Array]:
        """A ↦ A Wᵀ for vectors A in the frame, given the slab of W. It is for use in `once`."""
        return lambda A: self.inner(A, slab)

    def once(self, work: Callable[[], T]) -> T:
        """Work on vectors in this frame, with a result that fits together over the processes."""
        return work()

    def decide(self, decision: Callable[..., T], *arguments: Any) -> T:
        """`Team.decide`, within such work."""
        return self.team.decide(decision, *arguments)

    def slab(self, A: Array) -> Array:
        """Local."""
        return A

    def outside(self, A: Array, U: Array) -> Array:
        """A Q, with Q = I − UᵀU."""
        return A - self.inner(A, U) @ U


class CoordinateFrame(Frame):
    """Long vectors as their few coordinates in a basis that holds the whole step.

    They are small, so the leader does all the work on them.
    """

    def __init__(self, team: Team, basis: QR) -> None:
        super().__init__(team)
        self._basis, self.rough = basis, isinstance(basis, RoughQR)

    def inner(self, A: Array, B: Array) -> Array:
        return A @ B.T

    def squared_norms(self, A: Array) -> Array:
        return squared_norms(A)

    def qr(self, A: Array) -> QR:
        with self.team.clock("qr"):
            return local_qr(A)

    def products_with(self, slab: Array) -> Callable[[Array], Array]:
        # After TSQR each process has a mix and a base of its own, so only their product is summed.
        own = replace(self._basis, base=self._basis.base @ slab.T).rows()
        (products,) = self.team.sum(own)
        return lambda A: A @ products

    def once(self, work: Callable[[], T]) -> T:
        return self.team.decide(work)

    def decide(self, decision: Callable[..., T], *arguments: Any) -> T:
        return decision(*arguments)

    def slab(self, A: Array) -> Array:
        with self.team.clock("qr"):
            return self._basis.rows(A)
