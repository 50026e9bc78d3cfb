"""The linear rules of a run: one for each length of step, and one for half steps. Collective."""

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

_SURE_TO_SOLVE = 16  # processes; a step has about so many vectors to solve, or more
_NO_ROOM = "a second factorisation, for the half steps, does not fit in memory"


class RuleBook:
    """`room` is the memory, in bytes, that this process has for solvers.

    The first rule settles how the linear part is solved, and `model` is then the one to step.
    With `linear_solver="auto"`, a rule that cannot be made in that way is made in the other.
    """

    def __init__(self, team: Team, model: Model, method: Method, room: float) -> None:
        self._team, self.model, self._method, self._room = team, model, method, room
        self._least_room = min(team.collect(room))
        self._ways = team.decide(model.linear.ways, method.linear_solver, self._least_room)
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
                rule = self._make_on_all(dt)
                self._check_transpose(rule)
                rule.iterates = self._team.decide(
                    lambda: rule.solver is not None and rule.solver.iterates
                )
            self._verify()
            self._rules[dt] = rule, Reused()
        return self._rules[dt]

    def _verify(self) -> None:
        """The rules that were there before the newest."""
        rules = [*(rule for rule, _ in self._rules.values()), *self._halves.values()]

        def check() -> None:
            for rule in rules:
                if isinstance(rule, Rule) and rule.solver is not None:
                    rule.solver.verify()

        self._team.each(check)

    def _make(self, dt: float) -> Rule:
        return make_rule(self._method.linear, self.model.linear, dt)

    def _make_on_all(self, dt: float) -> Rule:
        """In the first way that works on every process. A way that has failed is dropped."""

        def attempt() -> Rule | str:
            try:
                _ = self.model.linear.mass_solver  # refuses a singular mass matrix
                return self._make(dt)
            except (NoRoomError, NoConvergenceError) as error:
                return str(error)

        faults: list[str] = []
        method = self._method
        idle = not method.full_order and self._team.index >= max(_SURE_TO_SOLVE, method.shadows)
        while self._ways:
            if faults or not self._rules:
                way, *others = self._ways
                room = self._least_room if "direct" in others else 0.0
                linear = replace(self.model.linear, way=way, deferred=idle, room=room)
                self.model = replace(self.model, linear=linear)
            rule = self._team.each(attempt)
            if fault := self._team.first_reason(rule if isinstance(rule, str) else None):
                faults.append(fault)
                rule = fault  # frees the solver, where this process got one
                self._ways = self._ways[1:]
            elif isinstance(rule, Rule):
                return rule
        raise InputError(". Nor did the other way work: ".join(faults))

    def _check_transpose(self, rule: Rule) -> None:
        team, row = self._team, self._method.formulation
        if row.full_order or rule.solver is None:
            return
        why = team.first_reason(team.each(rule.solver.why_no_transpose))
        if why and (row.tiled or not can_stay_thin(self.model)):
            raise InputError(f"exact evaluation in low rank needs the transposed solve, but {why}")
        rule.transposes = why is None

    def half(self, dt: float) -> Rule | str:
        """For steps of half this length, or why there is none.

        Only one is kept, as a short last step must not double their memory again.
        """
        team, of_step = self._team, self.of(dt)[0]

        def make() -> Rule | str:
            if of_step.nbytes * (len(self._rules) + 2) > self._room:  # one more to work in
                return _NO_ROOM
            if not length(halved(team.share(self._method.shadows))):
                return of_step  # this process has no use for it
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
