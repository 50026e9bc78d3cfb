"""A frame is the way in which a step stores vectors of length d, as the rows of an array.

The tiled path, which evaluates every particle in full, stores slabs: each MPI process holds its
share of the d columns. The thin path, which knows the increment as a low-rank product, has a small
basis that spans the whole step, and stores a vector as its few coordinates in that basis.
The code that updates and truncates the basis is written once, for either frame.

A collective method must be called by all processes of the frame's `team`; a local one sends no
message.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from ..base.algebra.qr import QR, Factorisation, local_qr, parallel_qr
from ..base.arrays import Array, squared_norms
from ..base.parallel.team import Team

T = TypeVar("T")


class Frame:
    """Vectors as slabs. The methods are collective over `team`, which holds the vectors."""

    # If False, the frame's basis is only nearly orthonormal, and a norm that is computed in the
    # frame overstates the true norm of a very weak direction.
    orthonormal = True

    def __init__(self, team: Team) -> None:
        self.team = team

    def run(self, work: Callable[[], T]) -> T:
        """Run `work` on the processes of `team`. All processes of the run get its result."""
        return work()

    def inner(self, A: Array, B: Array) -> Array:
        """Return A Bᵀ, the inner products of the rows of A with the rows of B."""
        return self.team.sum(A @ B.T)[0]

    def squared_norms(self, A: Array) -> Array:
        return self.team.sum(squared_norms(A))[0]

    def qr(self, A: Array) -> QR:
        return parallel_qr(self.team, A)

    def outside(self, A: Array, U: Array) -> Array:
        """A (I − UᵀU): the part of each row of A that is orthogonal to the rows of U."""
        return A - self.inner(A, U) @ U

    def products_with(self, slab: Array) -> Callable[[Array], Array]:
        """Given the slab of B, return the map A ↦ A Bᵀ for vectors A in the frame.

        All processes of the run call this, and the map is then used inside `run`.
        """
        return lambda A: self.inner(A, slab)

    def slab(self, A: Array) -> Array:
        """Convert vectors in the frame to this process's slab of them. Local."""
        return A


class CoordinateFrame(Frame):
    """Vectors as coordinates in `basis`, the orthonormal or nearly orthonormal factor of a QR.

    The coordinates are small, so the root process works on them alone, and `team` has that one
    process. `everyone` is the team of all processes of the run.
    """

    def __init__(self, everyone: Team, basis: Factorisation) -> None:
        super().__init__(Team())
        self._everyone, self._basis, self.orthonormal = everyone, basis, isinstance(basis, QR)

    def run(self, work: Callable[[], T]) -> T:
        return self._everyone.decide(work)

    def inner(self, A: Array, B: Array) -> Array:
        return A @ B.T

    def squared_norms(self, A: Array) -> Array:
        return squared_norms(A)

    def qr(self, A: Array) -> QR:
        with self._everyone.clock("qr"):
            return local_qr(A)

    def products_with(self, slab: Array) -> Callable[[Array], Array]:
        # The basis is stored as mix @ base. After a tall-skinny QR, `mix` differs between the
        # processes, so it must be applied before the sum over them.
        own = replace(self._basis, base=self._basis.base @ slab.T).rows()
        (products,) = self._everyone.sum(own)
        return lambda A: A @ products

    def slab(self, A: Array) -> Array:
        with self._everyone.clock("qr"):
            return self._basis.rows(A)
