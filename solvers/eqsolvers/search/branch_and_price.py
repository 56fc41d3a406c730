"""Branch and price, for blocks that only a few rows tie together, such as hours under ramps.

With a price on each such row the blocks fall apart, and the sum of their trees' bounds is a bound
on the whole (Lagrangian relaxation). A master LP mixes the points found so far, and its duals are
the next prices. Where the best mixture is not feasible, one block is divided.
"""

import math
from copy import copy
from dataclasses import dataclass
from functools import partial

import numpy as np

from eqsolvers.algebra.arrays import Floats, Ints, finite_or
from eqsolvers.algebra.problems import Deadline
from eqsolvers.backends.programs import open_session
from eqsolvers.search.lpcc import LPCC, Limit
from eqsolvers.search.lpcc_tree import LPCCTree
from eqsolvers.search.master import Column, Master, Mixture
from eqsolvers.search.relaxation import Relaxation
from eqsolvers.search.tree import Node, Tree
from eqsolvers.tolerances import FEASIBILITY, ZERO

_NODES_PER_PRICING, _MOST_PRICINGS = 2000, 200
_MOST_PENALTY = 1e7


@dataclass
class _Blocks:
    """Each block's pricing problem, within the `limits` that branching has put on some."""

    trees: list[LPCCTree]
    limits: tuple[tuple[int, Limit], ...] = ()
    pricings: int = 0

    def allow(self, one: Column) -> bool:
        return all(
            k != one.block or low <= one.point[j] <= high for k, (j, low, high) in self.limits
        )


class BranchAndPrice(Tree[_Blocks]):
    """Each of `blocks` is (columns, rows); the other rows couple them.

    Columns outside every block must be continuous, and linear in the cost.
    """

    def __init__(self, problem: LPCC, whole: Relaxation, blocks: list[tuple[Ints, Ints]]) -> None:
        program, parts = problem.program, [problem.part(*block) for block in blocks]
        self.relaxations = [Relaxation(part.program, whole.solver) for part in parts]
        super().__init__(_Blocks(list(map(LPCCTree, parts, self.relaxations))))
        self.problem, self.whole = problem, whole
        self.columns = [columns for columns, _ in blocks]
        self.size = max(map(len, self.columns))
        self.shared = np.setdiff1d(np.arange(program.width), np.concatenate(self.columns))
        inner = np.concatenate([rows for _, rows in blocks])
        self.coupling = program.with_rows(np.setdiff1d(np.arange(len(program.constraints)), inner))
        self.matrices = [self.coupling.constraints.linear[:, columns] for columns in self.columns]
        self.prices = np.zeros(len(self.coupling.constraints))
        rest = self.coupling.restricted(self.shared, np.zeros(program.width))
        opener = partial(open_session, named=whole.solver)
        self.master = Master(rest, np.arange(len(self.prices)), len(blocks), opener)
        # The master may break a coupling row at this price, which grows until it no longer pays.
        costs = abs(whole.slope[whole.slope != 0])
        self.penalty = float(np.median(costs)) / 100 if len(costs) else 1.0

    def offer(self, x: Floats) -> None:
        if (cost := self.whole.cost(x)) < self.cost:
            self.point, self.cost = x, cost
            for block, columns in enumerate(self.columns):
                self._add(block, x[columns])

    def advance(self, nodes: float, gap: float, deadline: Deadline) -> None:
        super().advance(nodes * len(self.columns), gap, deadline)

    def expand(self, node: Node[_Blocks], gap: float, deadline: Deadline) -> list[Node[_Blocks]]:
        """One round of prices. The node itself, or its children once no block has more to offer."""
        blocks, known = node.region, len(self.master.columns)
        node = node._replace(bound=max(node.bound, self._lagrangian_bound(blocks, gap, deadline)))
        if deadline.passed or node.bound >= self.cost - gap:
            return [node._replace(final=node.bound == math.inf)]
        added, box = len(self.master.columns) > known, np.full(len(self.prices), self.penalty)
        if (mixed := self.master.solve(0 * box, box, deadline, blocks.allow)) is None:
            return [node._replace(final=not deadline.passed)]
        self.prices, (mixture, heaviest) = mixed.multipliers, self._points(mixed)
        # Prices need only be as exact as the gap that is left, since branching closes the rest.
        left = self.cost - mixed.cost if self.point is not None else 0.0
        close = mixed.cost - node.bound <= max(gap / 4, 0.05 * left)
        settled = close or (blocks.pricings > 1 and not added) or blocks.pricings > _MOST_PRICINGS
        if settled and (mixed.violations > FEASIBILITY).any() and self.penalty < _MOST_PENALTY:
            self.penalty, blocks.pricings = 4 * self.penalty, 0
            return [node]
        if settled or blocks.pricings % 5 == 1:
            self._round(heaviest, deadline)
        return self._divided(node, mixture, gap, deadline, added) if settled else [node]

    def _lagrangian_bound(self, blocks: _Blocks, gap: float, deadline: Deadline) -> float:
        """At today's prices. Each block's best point joins the master."""
        rows, prices, matrix = self.coupling, self.prices, self.coupling.constraints.linear
        limit = np.where(prices > 0, rows.row_lower, rows.row_upper) - rows.constraints.constant
        prices = np.where(np.isfinite(limit), prices, 0.0)
        slope = self.whole.slope - matrix.T @ prices
        own, size = slope[self.shared], abs(self.whole.slope) + abs(matrix.T) @ abs(prices)
        ends = np.where(own > 0, rows.lower[self.shared], rows.upper[self.shared])
        ends = np.where(np.isinf(ends) & (abs(own) <= ZERO * size[self.shared]), 0.0, ends)
        bound = self.whole.constant + prices @ finite_or(limit) + own @ ends
        for block, (tree, columns) in enumerate(zip(blocks.trees, self.columns, strict=True)):
            before = tree.nodes
            tree.repriced(slope[columns])
            tree.advance(_NODES_PER_PRICING, gap / (4 * len(blocks.trees)), deadline)
            self.nodes += tree.nodes - before + 1
            if tree.bound == math.inf:
                return math.inf
            if tree.point is not None:
                self._add(block, tree.point)
            bound += tree.bound
        blocks.pricings += 1
        return float(bound)

    def _add(self, block: int, x: Floats) -> None:
        self.master.add(Column(block, x, self.relaxations[block].cost(x), self.matrices[block] @ x))

    def _points(self, mixed: Mixture) -> tuple[Floats, Floats]:
        """The master's point, and the same with each block at its heaviest column."""
        mixture, weights = np.zeros(self.problem.program.width), mixed.weights
        mixture[self.shared] = mixed.x
        heaviest = mixture.copy()
        for k in sorted(np.flatnonzero(weights > 1e-10).tolist(), key=weights.__getitem__):
            block, x, *_ = self.master.columns[k]
            mixture[self.columns[block]] += weights[k] * x
            heaviest[self.columns[block]] = x
        # Rounding must not move a column off a limit on which all the points rest.
        return np.where(
            abs(mixture - heaviest) <= ZERO * abs(heaviest), heaviest, mixture
        ), heaviest

    def _round(self, x: Floats, deadline: Deadline) -> None:
        """The best point of the whole on which each block keeps its active set in x."""
        program = self.problem.program
        found = self.whole.solve(*self.problem.face(x, program.lower, program.upper), deadline)
        if found.x is not None and found.bound > -math.inf:
            self.offer(found.x)

    def _divided(
        self, node: Node[_Blocks], mixture: Floats, gap: float, deadline: Deadline, improving: bool
    ) -> list[Node[_Blocks]]:
        blocks = node.region
        pairs = zip(blocks.trees, self.columns, strict=True)
        divisions = (tree.problem.divide(mixture[columns]) for tree, columns in pairs)
        found = [(one.violation, block, one) for block, one in enumerate(divisions) if one]
        if not any(one.costly for *_, one in found):
            self._round(mixture, deadline)
            if node.bound >= self.cost - gap or (improving and blocks.pricings <= _MOST_PRICINGS):
                return [node]
        if not found:
            return [node._replace(final=True)]
        _, block, division = max(found)
        children = []
        for limit in division.limits:
            trees = [copy(tree) for tree in blocks.trees]
            trees[block] = trees[block].within(limit)
            children.append(self.node(node.bound, _Blocks(trees, (*blocks.limits, (block, limit)))))
        return children
