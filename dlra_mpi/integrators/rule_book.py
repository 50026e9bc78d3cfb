"""Make and cache the linear rules of a run: one for each step length, and one for half steps.

A rule is the pair of operators S and L in the step X⁺ = S X + L⁻¹(f dt + b ΔW). Half steps are
taken by some of the shadows, the particles that are also integrated in full order to measure the
error. All MPI processes must call the public methods, unless one is marked as local (it sends no
message).
"""

import copy
from dataclasses import replace

from ..base.arrays import length
from ..base.errors import InputError, NoRoomError
from ..base.parallel.team import Team
from ..evaluation.step import Reused
from ..models.linear.iterative import NoConvergenceError
from ..models.linear.rules import Rule, make_rule
from ..models.model import Model
from .method import Method
from .paths import can_stay_thin
from .shadows import halved

# In low rank, this many processes set up their solvers in advance, as a step shares out about this
# many right-hand sides or more. Any other process without a shadow waits until its first solve.
_SURE_TO_SOLVE = 16
_NO_ROOM = "a second factorisation, for the half steps, does not fit in memory"


class RuleBook:
    """The rules of a run. `room` is the free memory, in bytes, that this process has for solvers.

    Making the first rule settles the solver method (direct or iterative). The attribute `model`
    records that choice, and is the model that the steps must use. With `linear_solver="auto"`, the
    other solver method is tried if a rule cannot be made with the first.
    """

    def __init__(self, team: Team, model: Model, method: Method, room: float) -> None:
        self._team, self.model, self._method, self._room = team, model, method, room
        self._least_room = min(team.collect(room))
        # The solver methods that have not failed yet, in the order in which they are tried
        self._candidates = team.decide(model.linear.ways, method.linear_solver, self._least_room)
        self._rules: dict[float, tuple[Rule, Reused]] = {}
        self._halves: dict[float, Rule | str] = {}  # a string says why there is no rule

    def for_terms(self, model: Model) -> "RuleBook":
        """Return a book with the same rules, for the drift and the noise of this model. Local."""
        book = copy.copy(self)
        book.model = replace(self.model, drifts=model.drifts, noise_terms=model.noise_terms)
        return book

    @property
    def description(self) -> str:
        """A description of the solver for the user; empty for a factorisation. Local."""
        solvers = (rule.solver for rule, _ in self._rules.values() if rule.solver is not None)
        return next((solver.description for solver in solvers), "")

    def of(self, dt: float) -> tuple[Rule, Reused]:
        """Return the rule for steps of length dt, and the cache that such steps share."""
        if dt not in self._rules:
            with self._team.clock("solves"):
                rule = self._make_on_all(dt)
                self._check_transpose(rule)
                rule.iterates = self._team.decide(
                    lambda: rule.solver is not None and rule.solver.iterates
                )
            self._verify()
            self._rules[dt] = rule, Reused()
        return self._rules[dt]

    def _verify(self) -> None:
        """Raise InputError if making the newest rule has corrupted an earlier rule's solver."""
        rules = [*(rule for rule, _ in self._rules.values()), *self._halves.values()]

        def check() -> None:
            for rule in rules:
                if isinstance(rule, Rule) and rule.solver is not None:
                    rule.solver.verify()

        self._team.each(check)

    def _make(self, dt: float) -> Rule:
        return make_rule(self._method.linear, self.model.linear, dt)

    def _make_on_all(self, dt: float) -> Rule:
        """Make the rule with the first solver method that works on every process.

        A solver method that fails is not tried again for later rules.
        """

        def attempt() -> Rule | str:
            try:
                _ = self.model.linear.mass_solver  # refuses a singular mass matrix
                return self._make(dt)
            except (NoRoomError, NoConvergenceError) as error:
                return str(error)

        faults: list[str] = []
        method = self._method
        idle = not method.full_order and self._team.index >= max(_SURE_TO_SOLVE, method.shadows)
        while self._candidates:
            if faults or not self._rules:
                way, *others = self._candidates
                # An iterative solver may fall back on a factorisation only if that is a candidate.
                room = self._least_room if "direct" in others else 0.0
                linear = replace(self.model.linear, way=way, deferred=idle, room=room)
                self.model = replace(self.model, linear=linear)
            rule = self._team.each(attempt)
            if fault := self._team.first_reason(rule if isinstance(rule, str) else None):
                faults.append(fault)
                rule = fault  # frees the solver, where this process got one
                self._candidates = self._candidates[1:]
            elif isinstance(rule, Rule):
                return rule
        raise InputError(". Nor did the other way work: ".join(faults))

    def _check_transpose(self, rule: Rule) -> None:
        """Record whether the rule can solve with Lᵀ, and raise InputError if it must but cannot."""
        team, formulation = self._team, self._method.formulation
        if formulation.full_order or rule.solver is None:
            return
        why = team.first_reason(team.each(rule.solver.why_no_transpose))
        if why and (formulation.tiled or not can_stay_thin(self.model)):
            raise InputError(f"exact evaluation in low rank needs the transposed solve, but {why}")
        rule.transposes = why is None

    def half(self, dt: float) -> Rule | str:
        """Return the rule for steps of length dt / 2, or the reason why there is none.

        Only the latest such rule is kept, so that a short last step does not double the memory that
        half steps take.
        """
        team, full_rule = self._team, self.of(dt)[0]

        def make() -> Rule | str:
            # Count the existing rules, the new rule, and as much as one more for workspace.
            if full_rule.nbytes * (len(self._rules) + 2) > self._room:
                return _NO_ROOM
            if not length(halved(team.share(self._method.shadows))):
                return full_rule  # a placeholder: no shadow of this process takes half steps
            try:
                return self._make(dt / 2)
            except MemoryError:
                return _NO_ROOM
            except InputError as error:
                return f"the linear rule could not be made for half steps: {error}"

        if dt not in self._halves:
            self._halves.clear()
            rule = team.each(make)
            self._verify()
            self._halves[dt] = team.first_reason(rule if isinstance(rule, str) else None) or rule
        return self._halves[dt]
