"""Use a stored snapshot as the initial state of a new run.

The snapshot's large arrays are read when the new run starts, and are not kept in memory here. A
shadow is a particle that is also integrated in full order, to measure the error.
"""

from ..base.arrays import Array
from ..base.parallel.team import Team
from ..base.state.ensemble import Basis, State
from ..integrators.earlier_state import EarlierState
from ..integrators.shadows import Shadows
from ..models.history import History
from ..models.starts import Source
from .checkpoint import load_factors, load_shadows
from .snapshot import PARAMETERS, StoredSnapshot, no_particles


class StoredEarlierState(EarlierState):
    """The state of an earlier run, read from a snapshot: the HDF5 file of one saved step.

    The ensemble is stored in full order as X, or as the factors of X = offset + UᵀY. A method that
    takes a `team` must be called by all MPI processes. `EarlierState` describes the methods.
    """

    def __init__(self, stored: StoredSnapshot) -> None:
        self._stored, record = stored, stored.record
        case, has_shadows = record["case"], record.get("shadows", {}).get("datasets")
        self.dimension, self.particles = case["model"]["dimension"], case["ensemble"]["particles"]
        self.components = case["model"].get("components", {})
        self.shadow_count = len(stored.array("checkpoint/members")) if has_shadows else 0
        self.history = History.after(case, record["summary"], stored.full_order)
        self.folder = stored.path.parent.parent
        self.parameter_count = stored.parameter_count
        self.sampler_mark = case["model"].get("sampler_mark")

    def parameters(self, span: slice) -> Array:
        return self._stored.parameters(span)

    def moments(self) -> tuple[Array, Array]:
        return self._stored.array("mean"), self._stored.array("variance")

    def _source(self, dimension: int, particles: int, seed: int) -> Source:
        """Return a function that reads a range of particles as the columns of a dense array."""
        stored = self._stored
        if stored.full_order:
            return lambda span: stored.block(slice(None), span)
        basis = Basis(stored.array("U"), stored.array("offset"))
        return lambda span: basis.rebuild(stored.block(slice(None), span))

    def require(self, team: Team) -> None:
        if not self._stored.has_particles:
            raise no_particles(self._stored.path)
        self._stored.verify(team)
        if self.parameter_count:
            self._stored.columns(team, PARAMETERS)

    def factors(self, team: Team) -> State | None:
        stored = self._stored
        return None if stored.full_order else load_factors(team, stored, in_model_units=True)

    def shadows(self, team: Team) -> tuple[Shadows, Array | None]:
        scale = None if self._stored.full_order else team.each(self._stored.scale)
        return load_shadows(team, self._stored, with_memory=False), scale
