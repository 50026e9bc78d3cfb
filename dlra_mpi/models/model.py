"""An SDE as a run holds it: a linear part, a list of terms and a start. All local."""

from dataclasses import dataclass, replace

from ..base.arrays import Array, Indices
from .coordinates import points_and_cells
from .initial import Initial
from .layouts import Grid
from .linear.part import LinearPart, linear_part
from .sde import SDE, checked, terms_of
from .starts import EarlierRun
from .terms.calculus import Correction
from .terms.noise import NoiseTerm
from .terms.protocol import ModelTerm
from .terms.second_order import at_second_order


@dataclass(frozen=True)
class Model:
    """E dX = A X dt + Σ terms."""

    dimension: int
    linear: LinearPart
    drifts: list[ModelTerm]
    noise_terms: list[NoiseTerm]
    initial: Initial
    calculus: str
    grid: Grid
    components: dict[str, int]
    scale: Array | None
    coordinates: Array | None = None  # n×p
    cells: Indices | None = None  # of a mesh: the unknowns of each triangle or tetrahedron

    @classmethod
    def of(cls, sde: SDE) -> "Model":
        sde = checked(sde)
        d = sde.dimension
        linear = replace(linear_part(d, sde.linear, sde.mass, sde.solver), scale=sde.scale)
        drifts, noises = terms_of(sde)
        if isinstance(sde.initial, EarlierRun):
            sde.initial.require_components(sde.components)
        labels = (sde.calculus, sde.grid, sde.components, sde.scale)
        places = points_and_cells(sde.coordinates, sde.components)
        return cls(d, linear, drifts, noises, Initial(sde.initial, d), *labels, *places)

    @property
    def terms(self) -> list[ModelTerm]:
        return [*self.drifts, *self.noise_terms]

    @property
    def nonlinear(self) -> list[ModelTerm]:
        """The terms that call the user's functions."""
        return [term for term in self.terms if not term.affine]

    @property
    def noises(self) -> int:
        """m, the number of Brownian motions."""
        return sum(term.count for term in self.noise_terms)

    @property
    def multiplicative(self) -> bool:
        """Whether b depends on the state."""
        return any(term.multiplicative for term in self.noise_terms)

    @property
    def depth(self) -> int:
        """The d-vectors that the evaluation of a particle holds."""
        return max((term.depth for term in self.terms), default=1)

    def correction(
        self, dt: float, full: float = 0.0, outside: float = 0.0, U: Array | None = None
    ) -> Correction:
        """The one that gives the Itô drift, with these weights added."""
        to_ito = 0.5 if self.calculus == "stratonovich" else 0.0
        return Correction(self.linear, dt, to_ito + full, outside, U)

    def at_order(self, order: int) -> "Model":
        """With the noises as a step of this order evaluates them."""
        return self if order == 1 else replace(self, noise_terms=at_second_order(self.noise_terms))

    def scaled(self) -> "Model":
        """The model of Z = X / scale, which low rank solves so that it need know no units.

        With D = diag(scale): D⁻¹E D dZ = (D⁻¹A D Z + D⁻¹f(t, D Z)) dt + D⁻¹b(t, D Z) dW.
        """
        scale = self.scale
        if scale is None:
            return self
        return replace(
            self,
            linear=self.linear.scaled(scale),
            drifts=[term.scaled(scale) for term in self.drifts],
            noise_terms=[term.scaled(scale) for term in self.noise_terms],
            initial=self.initial.scaled(scale),
            scale=None,
        )
