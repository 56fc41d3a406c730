"""The least gain among leaders who set prices, by branch and bound on the space of their offers.

A cell is one region of each market, so that every leader's cost is linear in it. A node is a part
of a cell, with moves that are open to a leader throughout; an LP gives its least gain by those.
If a better move exists at that point, the node is divided into where that move is open and not.

At a tie only the outcome that is best for the leaders together is kept. In any other their gains
add up to no less, so the largest is at least the least sum found here over the number of leaders.
"""

import heapq
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from eqlib.bilevel.parametric.regions.table import CriticalRegions, distinct_planes
from eqlib.bilevel.parametric.regions.vertices import Vertices
from eqsolvers.algebra.arrays import Floats, Ints
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import Deadline, Program, Stop
from eqsolvers.analysis.bases import UnlistedError, extremes
from eqsolvers.backends.programs import open_session
from eqsolvers.search.tree import Node, Tree
from eqsolvers.tolerances import FACTORIZATION_ERROR

# A point that is beyond a plane by this share of the offers' range is outside.
_OUTSIDE = 1e-7
_MOST_CELLS, _MOST_VERTICES, _MOST_NODES = 400, 2000, 2000
_NEAR_ENOUGH = 0.01


class _Piece(NamedTuple):
    """No row of `planes` is negative in it, and each row of `gains` is open to some leader.

    A row of `gains` begins with a 1 in the place of that leader's group, and 0 in the others'.
    """

    point: Floats
    picks: Ints
    planes: Floats
    gains: Floats


def all_cells(regions: CriticalRegions) -> list[Ints] | None:
    """Cells that hold, at any offers, an outcome best for the leaders together; if they are few."""
    try:
        corners = Vertices(regions, regions.owner >= 0).at(regions.sizes)[0]
    except UnlistedError:
        return None
    if not 0 < len(corners) <= _MOST_VERTICES:
        return None
    values = regions.values(regions.costs.sum(axis=0), corners)
    noise = FACTORIZATION_ERROR * (abs(regions.costs) @ regions.sizes).max()
    totals, picks = np.zeros((1, len(corners))), np.zeros((1, 0), dtype=np.int64)
    for market in np.split(np.arange(len(values)), regions.first[1:-1]):
        useful = market[_undominated(values[market], noise)]
        old, new = (k.ravel() for k in np.indices((len(totals), len(useful))))
        totals, picks = totals[old] + values[useful[new]], np.c_[picks[old], useful[new]]
        kept = _undominated(totals, noise)
        totals, picks = totals[kept], picks[kept]
        if len(kept) > _MOST_CELLS:
            return None
    return list(picks) if np.isfinite(totals.min(axis=0, initial=np.inf)).all() else None


def _undominated(values: Floats, noise: float) -> Ints:
    """The rows that no other matches at every vertex. A row is infinite outside its cell."""
    inside = np.isfinite(values)
    waiting = np.lexsort((np.where(inside, values, 0.0).sum(axis=1), -inside.sum(axis=1)))
    waiting, kept = waiting[inside[waiting].any(axis=1)], []
    while len(waiting):
        kept.append(waiting[0])
        waiting = waiting[(values[waiting] < values[waiting[0]] - noise).any(axis=1)]
    return np.array(kept, dtype=np.int64)


def _largest(groups: Floats, gains: Floats) -> Floats:
    return np.where(groups > 0, gains[:, None], 0.0).max(axis=0, initial=0.0)


class CellTree(Tree[_Piece]):
    """`cost` is the least gain found, at `point` with the regions `picks`.

    It is the sum of each group's largest gain. The leaders are one group, or if `summed` one each.
    """

    def __init__(
        self,
        regions: CriticalRegions,
        movers: Sequence[Vertices],
        deadline: Deadline,
        summed: bool = False,
    ) -> None:
        super().__init__()
        self.regions, self.movers, self.deadline = regions, movers, deadline
        self._groups = np.eye(len(movers)) if summed else np.ones((len(movers), 1))
        self.picks, self.grows = regions.first[:-1], False
        largest = np.maximum.reduceat(abs(regions.costs) @ regions.sizes, regions.first[:-1], 1)
        self.money = float((largest.sum(axis=1) + abs(regions.direct) @ regions.sizes).max()) or 1.0
        self._added, self._closed = set[bytes](), math.inf

    @property
    def resolution(self) -> float:
        """The bound is good to this much, since a sliver beside each plane is left out."""
        return 100 * _OUTSIDE * self.money

    @property
    def bound(self) -> float:
        """No point of the added cells has a lower gain."""
        return min(super().bound, self._closed)

    def cutoff(self, gap: float) -> float:
        return (1 - _NEAR_ENOUGH) * self.cost - FACTORIZATION_ERROR * self.money

    def add(self, picks: Ints) -> None:
        for root in self._roots(picks):
            heapq.heappush(self.open, root)

    def run(self, grow: bool) -> None:
        """If it may `grow`, the cell of each better move is added."""
        self.grows = grow
        self.advance(_MOST_NODES, 0.0, self.deadline)

    def _roots(self, picks: Ints) -> list[Node[_Piece]]:
        if picks.tobytes() in self._added:
            return []
        self._added.add(picks.tobytes())
        planes = np.vstack([self.regions.limits, self.regions.cell(picks)[0]])
        gains = np.zeros((0, self._groups.shape[1] + planes.shape[1]))
        return self._solved(picks, planes, gains, 0.0) or []

    def expand(self, node: Node[_Piece], gap: float, deadline: Deadline) -> list[Node[_Piece]]:
        (point, picks, planes, known), self.nodes = node.region, self.nodes + 1
        costs, children = self.regions.cell(picks)[1], list[Node[_Piece]]()
        moves = [one.best(k, point, point) for k, one in enumerate(self.movers)]
        gains = costs @ point - [-np.inf if one is None else one.cost for one in moves]
        groups, rows = np.hsplit(known, [self._groups.shape[1]])
        leader = int((gains - self._groups @ _largest(groups, rows @ point)).argmax())
        if (gain := float(_largest(self._groups, gains).sum())) < self.cost:
            self.cost, self.point, self.picks = gain, point, picks
        if (move := moves[leader]) is None or node.bound >= self.cutoff(gap):
            self._closed = min(self._closed, node.bound)
            return []
        reach, cost = self.movers[leader].reach(leader, move)
        reach = reach[extremes(reach, *self.regions.markets.box)[0] < 0]
        for row in distinct_planes(reach, self.regions.sizes)[0]:
            beyond = np.vstack([planes, -row - _OUTSIDE * np.eye(1, len(row))])
            if (outside := self._solved(picks, beyond, known, node.bound)) is not None:
                children, planes = children + outside, np.vstack([planes, row])
        known = np.vstack([known, np.r_[self._groups[leader], costs[leader] - cost]])
        children += self._solved(picks, planes, known, node.bound) or []
        return children + (self._roots(move.picks) if self.grows else [])

    def _solved(
        self, picks: Ints, planes: Floats, gains: Floats, inherited: float
    ) -> list[Node[_Piece]] | None:
        """By its LP, in shares of each range. None if it holds no point, and empty if in doubt."""
        sizes, (low, high) = self.regions.sizes, self.regions.markets.box
        scaled = planes * sizes
        scaled /= abs(scaled).max(axis=1, keepdims=True, initial=1e-300)
        ones = np.ones(self._groups.shape[1])
        groups, money = np.hsplit(gains, [len(ones)])
        rows = np.vstack([scaled, -money * sizes / self.money])
        matrix = np.c_[rows[:, 1:], np.vstack([np.zeros((len(planes), len(ones))), groups])]
        slope = np.r_[np.zeros(len(low)), ones]
        lower, upper = np.r_[low / sizes[1:], 0 * ones], np.r_[high / sizes[1:], np.inf * ones]
        aim, open_ended = Expressions.affine(slope[None]), np.full(len(rows), np.inf)
        program = Program(
            aim, Expressions.affine(matrix), -rows[:, 0], open_ended, lower, upper, lower
        )
        found = open_session(program).solve(slope, lower, upper, self.deadline)
        if found.converged and found.x is not None:
            point = np.r_[1.0, (found.x[: len(low)] * sizes[1:]).clip(low, high)]
            bound = max(slope @ found.x * self.money, inherited)
            return [self.node(bound, _Piece(point, picks, planes, gains))]
        if found.stop is Stop.INFEASIBLE:
            return None
        self._closed = min(self._closed, inherited)
        return []
