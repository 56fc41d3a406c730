"""Branch and bound on complementarity pairs, with every bound checked by weak duality."""

import math
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from eqsolvers.algebra.arrays import Floats
from eqsolvers.algebra.problems import Deadline
from eqsolvers.analysis.propagation import propagated
from eqsolvers.search.lpcc import LPCC, Limit
from eqsolvers.search.relaxation import Relaxation
from eqsolvers.search.tree import Node, Tree

# A node without a bound is divided blindly, but only so deep.
_BLIND_DEPTH = 60


class _Leaf(NamedTuple):
    """It has `branches` once it is solved under today's cost."""

    limits: tuple[Limit, ...] = ()
    branches: tuple[Limit, ...] = ()


class LPCCTree(Tree[_Leaf]):
    """It can go on under other linear costs, as the pricing problem of a decomposition."""

    dive_every = 64

    def __init__(self, problem: LPCC, relaxation: Relaxation) -> None:
        super().__init__(_Leaf())
        self.problem, self.relaxation, self.slope = problem, relaxation, relaxation.slope
        self.size = problem.program.width

    def offer(self, x: Floats) -> None:
        """A feasible point."""
        if (cost := self.relaxation.cost(x, self.slope)) < self.cost:
            self.point, self.cost = x, cost

    def expand(self, node: Node[_Leaf], gap: float, deadline: Deadline) -> list[Node[_Leaf]]:
        limits, branches = node.region
        parts = [(*limits, branch) for branch in branches] or [limits]
        return [self._solved(node.bound, part, deadline) for part in parts]

    def _solved(self, floor: float, limits: tuple[Limit, ...], deadline: Deadline) -> Node[_Leaf]:
        self.nodes += 1
        lower, upper = self.problem.bounds(limits)
        bound, x = self.relaxation.solve(lower, upper, deadline, self.slope)
        if x is None and (bound == math.inf or deadline.passed):
            return self.node(max(bound, floor), _Leaf(limits), final=bound == math.inf)
        if x is None:
            division = self.problem.divide(_inside(lower, upper))
            division = division if len(limits) < _BLIND_DEPTH else None
        elif (division := self.problem.divide(x)) is None:
            self._found(bound, x)
        elif bound < self.cost and not division.costly:
            face = self.problem.face(x, lower, upper)
            self._found(*self.relaxation.solve(*face, deadline, self.slope))
        leaf = _Leaf(limits, division.limits if division else ())
        return self.node(max(bound, floor), leaf, final=not division)

    def _found(self, bound: float, x: Floats | None) -> None:
        if x is not None:
            self.offer(x)
            self.unbounded_point = x if bound == -math.inf else self.unbounded_point

    def repriced(self, slope: Floats) -> None:
        """Take another linear cost. Each bound falls by the most that the change can be worth."""
        change = slope - self.slope
        if not change.any():
            return
        moved = np.flatnonzero(change)
        lower, upper = (end[moved] for end in self._box)
        least = float(change[moved] @ np.where(change[moved] > 0, lower, upper))
        self._reopen(least)
        self.slope = slope
        self.cost = math.inf if self.point is None else self.relaxation.cost(self.point, slope)

    @cached_property
    def _box(self) -> tuple[Floats, Floats]:
        return propagated(self.problem.program)

    def within(self, limit: Limit) -> "LPCCTree":
        """A copy that holds only the points that keep the limit."""
        tree = copy(self)
        tree._reopen(0.0, limit)
        if self.point is not None and not limit.lower <= self.point[limit.column] <= limit.upper:
            tree.point, tree.cost = None, math.inf
        return tree

    def _reopen(self, rise: float, *limits: Limit) -> None:
        opened = (
            Node(bound + rise, rank, _Leaf(leaf.limits + limits), False)
            for bound, rank, leaf, _ in self.open
            if bound < math.inf
        )
        self.open = sorted(opened) or self.open


def _inside(lower: Floats, upper: Floats) -> Floats:
    """A point that rests on no bound that it need not, and is no whole number."""
    low = np.where(np.isfinite(lower), lower, np.minimum(upper - 1, 0.0))
    return low + np.minimum(upper - low, 1.0) / 2
