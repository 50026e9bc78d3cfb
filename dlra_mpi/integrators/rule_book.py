"""The linear rules of a run: one for each length of step, and one for half steps. Collective."""

from dataclasses import replace

from ..base.arrays import length
from ..base.errors import InputError, NoRoomError
from ..base.parallel.team import Team
from ..evaluation.dispatch import can_stay_thin
from ..evaluation.step import Reused, Step
from ..models.linear.iterative import NoConvergenceError
from ..models.linear.rules import Rule, make_rule
from ..models.model import Model
from .method import Method
from .shadows import halved

_NO_ROOM = "a second factorisation, for the half steps, does not fit in memory"


class RuleBook:
    """`room` is the memory, in bytes, that this process has for solvers.

    The first rule settles how the linear part is solved, and `model` is then the one to step.
    """

    def __init__(self, team: Team, model: Model, method: Method, room: float) -> None:
        self._team, self.model, self._method, self._room = team, model, method, room
        self._ways = team.decide(model.linear.ways, method.linear_solver, min(team.collect(room)))
        self._rules: dict[float, tuple[Rule, Reused]] = {}
        self._halves: dict[float, Rule | str] = {}  # or why there is none

    @property
    def description(self) -> str:
        """Of the solver, unless it is a factorisation. Local."""
        solvers = (rule.solver for rule, _ in self._rules.values() if rule.solver is not None)
        return next((solver.description for solver in solvers), "")

    def of(self, dt: float) -> tuple[Rule, Reused]:
        if dt not in self._rules:
            with self._team.clock("solves"):
                rule = self._team.each(self._make, dt) if self._rules else self._first(dt)
            self._rules[dt] = rule, Reused()
        return self._rules[dt]

    def _make(self, dt: float) -> Rule:
        return make_rule(self._method.linear, self.model.linear, dt)

    def _first(self, dt: float) -> Rule:
        def attempt() -> Rule | str:
            try:
                _ = self.model.linear.mass_solver  # refuses a singular mass matrix
                return self._make(dt)
            except (NoRoomError, NoConvergenceError) as error:
                return str(error)

        faults = []
        for way in self._ways:
            self.model = replace(self.model, linear=self.model.linear.solved(way))
            rule = self._team.each(attempt)
            if fault := self._team.first(rule if isinstance(rule, str) else None):
                faults.append(fault)
                rule = fault  # frees the solver, where this process got one
            elif isinstance(rule, Rule):
                self._team.each(self._require_transpose, rule)
                return rule
        raise InputError(". Nor did the other way work: ".join(faults))

    def _require_transpose(self, rule: Rule) -> None:
        row = self._method.formulation
        if row.full_order or (can_stay_thin(self.model) and not row.tiled):
            return
        if why := rule.why_no_transpose():
            raise InputError(f"exact evaluation in low rank needs the transposed solve, but {why}")

    def half(self, step: Step) -> Rule | str:
        """Only one is kept, as a short last step must not double their memory again."""
        team = self._team

        def make() -> Rule | str:
            if step.rule.nbytes * (len(self._rules) + 2) > self._room:  # one more to work in
                return _NO_ROOM
            if not length(halved(team.share(self._method.shadows))):
                return step.rule  # this process has no use for it
            try:
                return self._make(step.dt / 2)
            except MemoryError:
                return _NO_ROOM
            except InputError as error:
                return f"the linear rule could not be made for half steps: {error}"

        if step.dt not in self._halves:
            self._halves.clear()
            rule = team.each(make)
            self._halves[step.dt] = team.first(rule if isinstance(rule, str) else None) or rule
        return self._halves[step.dt]
