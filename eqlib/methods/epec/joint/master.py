"""The joint outcomes that the better moves found so far do not rule out."""

import math
from dataclasses import replace

import numpy as np

from eqlib.bilevel.reformulations.sos1 import as_sos1
from eqlib.methods.epec.joint.deviations import OUTSIDE, Deviation
from eqlib.methods.epec.joint.problem import Joint, nearest
from eqlib.methods.epec.joint.stationarity import with_stationarity
from eqsolvers.algebra.arrays import Floats, Ints
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import Deadline, Program, Solution, Stop
from eqsolvers.backends import Controls, Role
from eqsolvers.backends.loading import MissingFunctionError
from eqsolvers.backends.programs import solve_program, solver_with
from eqsolvers.search.budget import usual_nodes
from eqsolvers.tolerances import MIP_FEASIBILITY

# A point that no cut reaches gets a no-good cut of this radius, in fitted units.
_NO_GOOD_RADIUS = 1e-3


class Master:
    """Column `gain` is at least what any player can gain, and `costs[k]` at least k's cost.

    It is `exact`, and so holds every equilibrium, until a no-good cut removes an unsettled point.
    """

    def __init__(self, joint: Joint, deadline: Deadline, solver: str | None = None) -> None:
        self.solver = solver_with(Role.MINLP, solver)
        self.joint, self.deadline, self.exact = joint, deadline, True
        program, self.gain = as_sos1(joint.pairs).with_columns(0.0, np.inf, [0.0])
        program, self.costs = program.with_columns(-np.inf, np.inf, np.zeros(len(joint.players)))
        costs, self.total = self._columns(self.costs, program), joint.total_cost(deadline)
        program = program.subject_to(costs - joint.program.objective, lower=0.0)
        if self.total.is_affine:
            program = program.subject_to(costs.summed() - self.total, lower=0.0)
        self.program = program

    @staticmethod
    def _columns(columns: Ints, program: Program) -> Expressions:
        return Expressions.variables(columns, program.width)

    def cut(self, move: Deviation) -> None:
        cost, gain = (self._columns(k, self.program) for k in (self.costs[[move.place]], self.gain))
        self._either(Expressions.stack([gain - cost + move.cost, move.outside.shifted(-OUTSIDE)]))

    def add_no_good_cut(self, y: Floats, settled: bool) -> None:
        """Some decision must differ from y's. They are `settled` if listed, or proved no answer."""
        decisions = self.joint.decisions
        step = np.where(np.isin(decisions, self.joint.program.integer), 1.0, _NO_GOOD_RADIUS)
        change = self._columns(decisions, self.program).shifted(-y[decisions])
        self._either(Expressions.stack([change, -change]).shifted(-np.r_[step, step]))
        self.exact &= settled and self.joint.is_finite

    def _either(self, rows: Expressions) -> None:
        """At least one of the rows is not negative."""
        if len(rows) == 1:
            self.program = self.program.subject_to(rows, lower=0.0)
            return
        zeros = np.zeros(len(rows))
        program, holds = self.program.with_columns(0.0, 1.0, zeros, integer=True)
        program, shortfall = program.with_columns(0.0, np.inf, zeros)
        program = program.subject_to(rows + self._columns(shortfall, program), lower=0.0)
        program = program.subject_to(self._columns(holds, program).summed(), 1.0, 1.0)
        self.program = replace(program, sos1=(*program.sos1, *np.column_stack([holds, shortfall])))

    def least_gain(self, gap: float, cutoff: float | None = None) -> Solution:
        """The point at which the largest gain by a known move is least, to within `gap`."""
        aim = self._columns(self.gain, self.program)
        return self._solve(
            replace(self.program, objective=aim),
            Controls(absolute_gap=gap, relative_gap=0.02, cutoff=cutoff),
        )

    def best_for(self, places: Ints, cutoff: float | None) -> Solution:
        """Of the points at which no known move gains, the best for these players together."""
        aim = self._columns(self.costs[places], self.program).summed()
        return self._solve(self._gaining_at_most(0.0, aim), Controls(cutoff=cutoff))

    def _gaining_at_most(self, gain: float, aim: Expressions) -> Program:
        upper = self.program.upper.copy()
        upper[self.gain] = gain
        return replace(self.program, upper=upper, objective=aim.widened(len(upper)))

    def best_stationary(self, aim: Expressions | None, allowed: float) -> Solution:
        """Of the points at which all leaders are stationary and no known move gains, the best.

        `aim` is a cost in the game's columns. By default it is the leaders' together.
        """
        aim = self.total if aim is None else self.joint.scaled(aim).scaled(self.joint.units.cost)
        program = with_stationarity(self.joint, self._gaining_at_most(allowed, aim))
        return self._solve(program, Controls(relative_gap=1e-4))

    def _solve(self, program: Program, controls: Controls) -> Solution:
        nodes = usual_nodes(program.width) * (1 if self.deadline.seconds is None else 4)
        limit = None if self.deadline.seconds == math.inf else nodes
        controls = replace(controls, feasibility=MIP_FEASIBILITY, search="fast", nodes=limit)
        try:
            found = solve_program(program, self.solver, self.deadline, controls)
            if program.constraints.nonlinear and found.stop in (Stop.CONVERGED, Stop.INFEASIBLE):
                # Beside roots and poles SCIP's bound is at times wrong, so a second run must agree.
                thorough = replace(controls, search=None, presolve=False)
                found = _weaker(found, solve_program(program, self.solver, self.deadline, thorough))
        except MissingFunctionError as error:
            return Solution(Stop.FAILED, "", message=str(error))
        if found.x is None:
            return found
        y = found.x[: self.joint.program.width]
        exact = nearest(self.joint.pairs.piece(y), y, self.deadline.with_grace(0.3))
        return replace(found, x=y if exact is None else exact)


def _weaker(first: Solution, second: Solution) -> Solution:
    """The run that claims less, with the other's point if it has none."""
    if second.stop is Stop.INFEASIBLE or (first.converged and first.bound <= second.bound):
        return first
    return second if second.x is not None else replace(second, x=first.x)
