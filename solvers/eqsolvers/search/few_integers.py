"""Branch and bound alone, on HiGHS's simplex, for a large linear program with few integers.

There the time goes into the linear programs, and cuts, heuristics and strong branching solve more
of them than they save. Each node starts from its parent's basis, and stops at the best known cost.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import highspy
import numpy as np

from eqsolvers.algebra.arrays import Floats, floats
from eqsolvers.algebra.problems import Deadline, Program, Solution, Stop
from eqsolvers.backends.highs import BACKEND, Refusal, checked, load
from eqsolvers.search.budget import Budget
from eqsolvers.search.tree import Node, Tree
from eqsolvers.tolerances import CANCELLATION_ERROR, MIP_FEASIBILITY, SOLVERS_INFINITY

_Status, _Presolve = highspy.HighsModelStatus, highspy.HighsPresolveStatus
_LEAST_COLUMNS, _COLUMNS_PER_INTEGER = 200, 20
_FIRST_REVIEW, _SHRINK = 500, 0.85
_SIMPLEX = {"output_flag": False, "solve_relaxation": True, "simplex_dual_edge_weight_strategy": 1}


def has_few_integers(program: Program) -> bool:
    large = program.width >= max(_LEAST_COLUMNS, _COLUMNS_PER_INTEGER * len(program.integer))
    return large and len(program.integer) > 0 and program.is_linear and not program.sos1


def branch_plainly(program: Program, deadline: Deadline) -> Solution | None:
    """The optimum, or the best point at the deadline. None leaves it to a full MILP solver."""
    try:
        whole = load(program, {"time_limit": deadline.remaining})
        whole.presolve()
        if whole.getModelPresolveStatus() not in (_Presolve.kReduced, _Presolve.kNotReduced):
            return None
        tree = _PseudoCostTree(whole.getPresolvedLp())
        budget = Budget(deadline, _FIRST_REVIEW, shrink=_SHRINK)
        while tree.bound < tree.cutoff(0.0) and not deadline.passed:
            # Here a search without a point has stalled too.
            gap = min(tree.cost - tree.bound, SOLVERS_INFINITY)
            if tree.exhausted or budget.is_spent(tree.nodes, gap):
                return None
            tree.advance(budget.review - tree.nodes, 0.0, deadline)
        stop = Stop.LIMIT if tree.bound < tree.cutoff(0.0) else Stop.CONVERGED
        found = Solution(stop, BACKEND.name, bound=tree.bound, iterations=tree.nodes)
        if tree.best is None:
            return found if stop is Stop.LIMIT else None
        checked(whole, "postsolve", tree.best)
    except Refusal:
        return None
    x = floats(whole.getSolution().col_value)
    return replace(found, x=x) if len(x) == program.width else None


class _Box(NamedTuple):
    """`branch` is how it left its parent: down (0) or up (1), on which integer, and how far."""

    lower: Floats
    upper: Floats
    basis: Any = None
    branch: tuple[int, int, float] | None = None


class _PseudoCostTree(Tree[_Box]):
    dive_every = 1

    def __init__(self, lp: Any) -> None:
        self.integer = np.flatnonzero([k == highspy.HighsVarType.kInteger for k in lp.integrality_])
        lower, upper = (floats(ends)[self.integer] for ends in (lp.col_lower_, lp.col_upper_))
        super().__init__(_Box(lower, upper))
        self.simplex = highspy.Highs()
        for name, value in _SIMPLEX.items():
            self.simplex.setOptionValue(name, value)
        checked(self.simplex, "passModel", lp)
        self.best = self._basis = None
        self.rises, self.trials = np.zeros((2, 2, len(self.integer)))

    def cutoff(self, gap: float) -> float:
        return self.cost - CANCELLATION_ERROR * abs(self.cost) if self.best else math.inf

    def expand(self, node: Node[_Box], gap: float, deadline: Deadline) -> list[Node[_Box]]:
        simplex, box, self.nodes = self.simplex, node.region, self.nodes + 1
        if box.basis is not None and box.basis is not self._basis:
            simplex.setBasis(box.basis)
        checked(simplex, "changeColsBounds", len(self.integer), self.integer, box.lower, box.upper)
        simplex.setOptionValue("objective_bound", self.cost)
        simplex.setOptionValue("time_limit", simplex.getRunTime() + deadline.remaining)
        simplex.run()
        status, self._basis = simplex.getModelStatus(), None
        if status not in (_Status.kOptimal, _Status.kObjectiveBound):
            return [] if status == _Status.kInfeasible else [node._replace(final=True)]
        cost = simplex.getObjectiveValue() if status == _Status.kOptimal else self.cost
        if box.branch:
            way, column, distance = box.branch
            self.rises[way, column] += max(min(cost, self.cost) - node.bound, 0.0) / distance
            self.trials[way, column] += 1
        if cost >= self.cutoff(gap):
            return []
        solution = simplex.getSolution()
        values = floats(solution.col_value)[self.integer]
        if (abs(values - np.round(values)) <= MIP_FEASIBILITY).all():
            self.best, self.cost = solution, cost
            return []
        return [self.node(cost, child) for child in self._divided(box, values)]

    def _divided(self, box: _Box, values: Floats) -> list[_Box]:
        """Split where the cost is expected to rise most both ways. The cheaper way comes last."""
        distances = np.array([values - np.floor(values), np.ceil(values) - values])
        usual = self.rises.sum() / self.trials.sum() if self.rises.any() else 1.0
        rates = np.where(self.trials > 0, self.rises / np.maximum(self.trials, 1), usual)
        rises = np.maximum(rates * distances, 1e-6 * usual)
        fractional = distances.min(axis=0) > MIP_FEASIBILITY
        column = int(np.where(fractional, rises.prod(axis=0), -1.0).argmax())
        lower, upper, self._basis = box.lower.copy(), box.upper.copy(), self.simplex.getBasis()
        lower[column], upper[column] = np.ceil(values[column]), np.floor(values[column])
        down = _Box(box.lower, upper, self._basis, (0, column, distances[0, column]))
        up = _Box(lower, box.upper, self._basis, (1, column, distances[1, column]))
        return [down, up] if rises[1, column] < rises[0, column] else [up, down]
