"""The joint outcomes that the better moves found so far do not rule out."""

import math
from dataclasses import replace

import numpy as np

from eqlib.bilevel.reformulations.sos1 import as_sos1
from eqlib.methods.joint.deviations import OUTSIDE, Deviation
from eqlib.methods.joint.problem import Joint, nearest
from eqlib.methods.joint.stationarity import with_stationarity
from eqsolvers.algebra.arrays import (
    Floats,
    Ints,
)
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import Deadline, Program, Solution, SolverError, Stop
from eqsolvers.backends import Controls, Feature
from eqsolvers.backends.programs import solve_program
from eqsolvers.search.budget import usual_nodes

# A point that no cut reaches is shut out with this much room, in fitted units.
_SHUT_OUT = 1e-3
_ABLE = Feature.SOS1 | Feature.GLOBAL


class Master:
    """Column `gain` is at least what any player can gain, and `costs[k]` at least k's cost.

    It stays `exact`, and so holds every equilibrium, until it shuts out what is not settled.
    """

    def __init__(self, joint: Joint, deadline: Deadline) -> None:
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

    def shut_out(self, y: Floats, settled: bool) -> None:
        """Some decision must differ from y's. They are `settled` if listed, or proved no answer."""
        decisions = self.joint.decisions
        step = np.where(np.isin(decisions, self.joint.program.integer), 1.0, _SHUT_OUT)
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
        program, upper = self.program, self.program.upper.copy()
        upper[self.gain] = 0.0
        aim = self._columns(self.costs[places], program).summed()
        return self._solve(replace(program, upper=upper, objective=aim), Controls(cutoff=cutoff))

    def best_stationary(self, select: str, allowed: float) -> Solution:
        """Of the points at which all leaders are stationary and no known move gains, the best."""
        program, upper = self.program, self.program.upper.copy()
        upper[self.gain] = allowed
        aim = self.joint.social_cost() if select == "welfare" else self.total
        program = replace(program, upper=upper, objective=aim.widened(program.width))
        return self._solve(with_stationarity(self.joint, program), Controls(relative_gap=1e-4))

    def _solve(self, program: Program, controls: Controls) -> Solution:
        timed = self.deadline.seconds is not None
        nodes = (
            None
            if timed and math.isinf(self.deadline.moment)
            else usual_nodes(program.width) * (4 if timed else 1)
        )
        controls = replace(controls, feasibility=1e-7, search="fast", nodes=nodes)
        try:
            found = solve_program(program, _ABLE, self.deadline, controls)
            if program.constraints.nonlinear and found.stop in (Stop.CONVERGED, Stop.INFEASIBLE):
                # Beside roots and poles SCIP's bound is at times wrong, so a second run must agree.
                thorough = replace(controls, search=None, presolve=False)
                found = _weaker(found, solve_program(program, _ABLE, self.deadline, thorough))
        except SolverError as error:  # A function that the solver lacks.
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
