"""Branch and bound alone, on HiGHS's simplex, for a large linear program with few integers.

There the time goes into the linear programs, and cuts, heuristics and strong branching solve more
of them than they save. Each node starts from its parent's basis, and stops at the best known cost.
"""

import heapq
import math
from dataclasses import dataclass, field, replace
from typing import Any

import highspy
import numpy as np

from eqsolvers.algebra.arrays import Floats, Ints, floats
from eqsolvers.algebra.problems import Deadline, Program, Solution, Stop
from eqsolvers.backends.highs import BACKEND, Refusal, checked, load

_Status = highspy.HighsModelStatus
_LEAST_COLUMNS, _COLUMNS_PER_INTEGER = 200, 20
_WHOLE, _GAP = 1e-7, 1e-10
# From this many nodes on, the gap must shrink to this share whenever their number doubles.
_FIRST_REVIEW, _PROGRESS = 1000, 0.85
_DEVEX = 1


def has_few_integers(program: Program) -> bool:
    large = program.width >= max(_LEAST_COLUMNS, _COLUMNS_PER_INTEGER * len(program.integer))
    return large and len(program.integer) > 0 and program.is_linear and not program.sos1


def branch_plainly(program: Program, deadline: Deadline) -> Solution | None:
    """The optimum, or the best point at the deadline. None leaves it to a full MILP solver."""
    try:
        return _branch(program, deadline)
    except Refusal:
        return None


def _branch(program: Program, deadline: Deadline) -> Solution | None:
    whole = load(program, {"time_limit": deadline.remaining})
    whole.presolve()
    reductions = highspy.HighsPresolveStatus
    if whole.getModelPresolveStatus() not in (reductions.kReduced, reductions.kNotReduced):
        return None
    search = _Search(whole.getPresolvedLp())
    stop = search.run(deadline)
    if stop is None or (stop is Stop.CONVERGED and search.best is None):
        return None
    found = Solution(stop, BACKEND.name, bound=search.bound, iterations=search.nodes)
    if search.best is None:
        return found
    checked(whole, "postsolve", search.best)
    x = floats(whole.getSolution().col_value)
    return replace(found, x=x) if len(x) == program.width else None


@dataclass(order=True)
class _Node:
    """`branch` is how it left its parent: down (0) or up (1), on which integer, and how far."""

    bound: float
    lower: Floats = field(compare=False)
    upper: Floats = field(compare=False)
    basis: Any = field(default=None, compare=False)
    branch: tuple[int, int, float] | None = field(default=None, compare=False)


class _Search:
    """Dives from the open node of least bound, and branches by pseudo-costs."""

    def __init__(self, lp: Any) -> None:
        kinds = lp.integrality_
        self.integer: Ints = np.flatnonzero([k == highspy.HighsVarType.kInteger for k in kinds])
        lower, upper = (floats(ends)[self.integer] for ends in (lp.col_lower_, lp.col_upper_))
        self.open = [_Node(-math.inf, lower, upper)]
        self.simplex = highspy.Highs()
        self.simplex.setOptionValue("output_flag", False)
        self.simplex.setOptionValue("solve_relaxation", True)
        self.simplex.setOptionValue("simplex_dual_edge_weight_strategy", _DEVEX)
        checked(self.simplex, "passModel", lp)
        self.best: Any = None
        self.cost, self.nodes = math.inf, 0
        self.rises, self.trials = np.zeros((2, 2, len(self.integer)))

    @property
    def bound(self) -> float:
        return min(self.open[0].bound, self.cost) if self.open else self.cost

    @property
    def _cutoff(self) -> float:
        return self.cost - _GAP * abs(self.cost) if self.best else math.inf

    def run(self, deadline: Deadline) -> Stop | None:
        review, gap = _FIRST_REVIEW // 2, math.inf
        while self.bound < self._cutoff:
            if self.nodes >= review:
                gap, before = self.cost - self.bound, gap
                if review >= _FIRST_REVIEW and not gap < _PROGRESS * before:
                    return None
                review *= 2
            if not self._dive(heapq.heappop(self.open), deadline):
                return Stop.LIMIT if deadline.passed else None
        return Stop.CONVERGED

    def _dive(self, node: _Node, deadline: Deadline) -> bool:
        """False if a linear program was not settled, or the dive seems to have no end."""
        if node.basis is not None:
            self.simplex.setBasis(node.basis)
        for _ in range(_FIRST_REVIEW):
            cost = self._relax(node, deadline)
            if math.isnan(cost):
                break
            if cost >= self._cutoff:
                return True
            solution = self.simplex.getSolution()
            values = floats(solution.col_value)[self.integer]
            if (abs(values - np.round(values)) <= _WHOLE).all():
                self.best, self.cost = solution, cost
                return True
            node, other = self._children(node, cost, values)
            heapq.heappush(self.open, other)
        heapq.heappush(self.open, node)
        return False

    def _relax(self, node: _Node, deadline: Deadline) -> float:
        """The node's least cost: infinite if it has no point, and NaN if that is not known."""
        simplex, self.nodes = self.simplex, self.nodes + 1
        checked(
            simplex, "changeColsBounds", len(self.integer), self.integer, node.lower, node.upper
        )
        simplex.setOptionValue("objective_bound", self.cost)
        simplex.setOptionValue("time_limit", simplex.getRunTime() + deadline.remaining)
        simplex.run()
        status = simplex.getModelStatus()
        if status not in (_Status.kOptimal, _Status.kObjectiveBound):
            return math.inf if status == _Status.kInfeasible else math.nan
        cost = simplex.getObjectiveValue() if status == _Status.kOptimal else self.cost
        if node.branch:
            way, column, distance = node.branch
            self.rises[way, column] += max(min(cost, self.cost) - node.bound, 0.0) / distance
            self.trials[way, column] += 1
        return cost

    def _children(self, node: _Node, cost: float, values: Floats) -> list[_Node]:
        """Split where the cost is expected to rise most both ways. The cheaper way comes first."""
        distances = np.array([values - np.floor(values), np.ceil(values) - values])
        usual = self.rises.sum() / self.trials.sum() if self.rises.any() else 1.0
        rates = np.where(self.trials > 0, self.rises / np.maximum(self.trials, 1), usual)
        rises = np.maximum(rates * distances, 1e-6 * usual)
        column = int(np.where(distances.min(axis=0) > _WHOLE, rises.prod(axis=0), -1.0).argmax())
        lower, upper, basis = node.lower.copy(), node.upper.copy(), self.simplex.getBasis()
        lower[column], upper[column] = np.ceil(values[column]), np.floor(values[column])
        down = _Node(cost, node.lower, upper, basis, (0, column, distances[0, column]))
        up = _Node(cost, lower, node.upper, basis, (1, column, distances[1, column]))
        return [up, down] if rises[1, column] < rises[0, column] else [down, up]
