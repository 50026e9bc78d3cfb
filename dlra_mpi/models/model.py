"""`Model`, the checked form of the user's `SDE` that a run works with.

It consists of a linear part, an initial state, and terms, which are the summands of f dt + b dW.

Nothing here communicates between MPI processes.
"""

from dataclasses import dataclass, replace

from ..base.arrays import Array, Indices
from ..base.errors import InputError
from .calls import Parameters
from .coordinates import points_and_cells
from .initial import Initial
from .layouts import Grid
from .linear.part import LinearPart, linear_part
from .sde import SDE, checked, parts_of
from .starts import EarlierRun
from .terms.calculus import Correction
from .terms.noise import NoiseTerm
from .terms.plain_drift import PlainDrift
from .terms.protocol import Batch, ModelTerm
from .terms.second_order import at_second_order


@dataclass(frozen=True)
class Model:
    """The equation E dX = A X dt + f dt + b dW, where `linear` holds E and A."""

    dimension: int
    linear: LinearPart
    drifts: list[ModelTerm]
    noise_terms: list[NoiseTerm]
    initial: Initial
    calculus: str
    grid: Grid  # (rows, columns) if the unknowns fill a 2-D grid, else None
    components: dict[str, int]  # the size of each named part of the state, in order
    scale: Array | None  # the typical size of each unknown
    coordinates: Array | None = None  # the positions of n points in p space dimensions, n×p
    cells: Indices | None = None  # for a mesh, the unknowns of each triangle or tetrahedron

    @classmethod
    def of(cls, sde: SDE) -> "Model":
        """Check the user's SDE, and build its model."""
        sde = checked(sde)
        d = sde.dimension
        linear = replace(linear_part(d, sde.linear, sde.mass, sde.solver), scale=sde.scale)
        drifts, noises, initial = parts_of(sde)
        is_used = initial.takes_p or any(term.takes_p for term in (*drifts, *noises))
        if sde.parameters is not None and not (is_used or initial.earlier):
            raise InputError(
                "no function of the model takes the `parameters`. Give it one more argument for "
                "them, as in drift(t, X, p) or initial(rng, n, p)"
            )
        if isinstance(sde.initial, EarlierRun):
            sde.initial.require_components(sde.components)
        labels = (sde.calculus, sde.grid, sde.components, sde.scale)
        places = points_and_cells(sde.coordinates, sde.components)
        return cls(d, linear, drifts, noises, initial, *labels, *places)

    @property
    def terms(self) -> list[ModelTerm]:
        return [*self.drifts, *self.noise_terms]

    @property
    def nonlinear(self) -> list[ModelTerm]:
        """The terms that call the user's functions."""
        return [term for term in self.terms if not term.affine]

    @property
    def can_be_fitted(self) -> bool:
        """Whether every nonlinear term has a structure."""
        return all(term.structure for term in self.nonlinear)

    @property
    def plain(self) -> list[PlainDrift]:
        """The drifts that declare no structure."""
        return [term for term in self.drifts if isinstance(term, PlainDrift)]

    @property
    def parameter_count(self) -> int:
        return self.initial.parameters.count if self.initial.parameters else 0

    def example_parameters(self, count: int) -> Parameters:
        """Return parameters for so many states that belong to no particle."""
        return self.initial.parameters.examples(count) if self.initial.parameters else None

    def example_batch(self, states: Array, dW: Array) -> Batch[Array]:
        return Batch(states, dW, range(dW.shape[1]), self.example_parameters(dW.shape[1]))

    def recorded(self, t: float) -> "Model":
        """Return the model with recorded terms in place of each plain drift that has them at t."""
        found: dict[ModelTerm, list[ModelTerm]] = {}
        for drift in self.plain:
            found[drift] = [drift] if isinstance(terms := drift.recorded(t), str) else terms
        return replace(self, drifts=[new for old in self.drifts for new in found.get(old, [old])])

    def for_fitting(self, t: float, order: int = 1) -> "Model":
        """Return the model as the sampled path takes it, in a step of this order at the time t.

        Its plain drifts are recorded, and a linear noise with many matrices is a stencil.
        """
        model = self.recorded(t).at_order(order)
        return replace(model, noise_terms=[b.for_fitting(self.linear) for b in model.noise_terms])

    @property
    def noises(self) -> int:
        """The number m of Brownian motions."""
        return sum(term.count for term in self.noise_terms)

    @property
    def multiplicative(self) -> bool:
        """Whether b depends on the state."""
        return any(term.multiplicative for term in self.noise_terms)

    @property
    def depth(self) -> int:
        """The largest number of d-vectors that the evaluation of a term holds for one particle."""
        return max((term.depth for term in self.terms), default=1)

    def correction(
        self, dt: float, full: float = 0.0, outside: float = 0.0, U: Array | None = None
    ) -> Correction:
        """Return the drift correction that converts the equation to Itô form (0 if it is Itô's).

        It is ½ Σ_q Db_q[E⁻¹ b_q], where Db_q[v] is the derivative of column q of b along v. A
        low-rank formulation, even of an Itô equation, may add `full` to the weight, and `outside`
        for only the part of E⁻¹ b_q that is orthogonal to the rows of the k×d basis U.
        """
        to_ito = 0.5 if self.calculus == "stratonovich" else 0.0
        return Correction(self.linear, dt, to_ito + full, outside, U)

    def at_order(self, order: int) -> "Model":
        """Return the model with the noise terms that a step of this weak order evaluates."""
        return self if order == 1 else replace(self, noise_terms=at_second_order(self.noise_terms))

    def scaled(self) -> "Model":
        """Return the model of Z = X / scale, so that the low-rank method need not know any units.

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
