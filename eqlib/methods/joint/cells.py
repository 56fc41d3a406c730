"""The least gain among leaders who set prices, by branch and bound on the space of their offers.

A cell is one region of each market, so that every leader's cost is linear in it. A node is a part
of a cell, with moves that are open to a leader throughout; an LP gives its least gain by those.
If a better move exists at that point, the node is divided into where that move is open and not.

At a tie only the outcome that is best for the leaders together is kept. In any other their gains
add up to no less, so the largest is at least the least sum found here over the number of leaders.
"""

import heapq
import math
from collections.abc import Iterator, Sequence
from itertools import count
from typing import NamedTuple

import numpy as np

from eqlib.bilevel.parametric.regions.table import Regions, distinct_planes
from eqlib.bilevel.parametric.regions.vertices import Vertices
from eqsolvers.algebra.arrays import Floats, Ints
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import Deadline, Program, Stop
from eqsolvers.analysis.bases import UnlistedError, extremes
from eqsolvers.backends.programs import open_session

# As shares of the offers' range: a point this far beyond a plane is outside, and this far is on it.
_OUTSIDE, _ROUNDING = 1e-7, 1e-11
_MOST_CELLS, _MOST_VERTICES, _MOST_NODES = 400, 2000, 2000
_NEAR_ENOUGH = 0.01


class _Node(NamedTuple):
    """No row of `planes` is negative in it, and each row of `gains` is open to some leader.

    A row of `gains` begins with a 1 in the place of that leader's group, and 0 in the others'.
    """

    bound: float
    rank: int
    point: Floats
    picks: Ints
    planes: Floats
    gains: Floats


def all_cells(regions: Regions) -> list[Ints] | None:
    """Cells that hold, at any offers, an outcome best for the leaders together; if they are few."""
    try:
        corners = Vertices(regions, regions.owner >= 0).at(regions.sizes)[0]
    except UnlistedError:
        return None
    if not 0 < len(corners) <= _MOST_VERTICES:
        return None
    values = regions.values(regions.costs.sum(axis=0), corners)
    noise = _ROUNDING * (abs(regions.costs) @ regions.sizes).max()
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


class CellSearch:
    """`gain` is the least found, at `point` with the regions `picks`.

    It is the sum of each group's largest gain. The leaders are one group, or if `summed` one each.
    """

    def __init__(
        self, regions: Regions, movers: Sequence[Vertices], deadline: Deadline, summed: bool = False
    ) -> None:
        self.regions, self.movers, self.deadline = regions, movers, deadline
        self._groups = np.eye(len(movers)) if summed else np.ones((len(movers), 1))
        self.gain, self.point, self.picks = math.inf, regions.sizes, regions.first[:-1]
        largest = np.maximum.reduceat(abs(regions.costs) @ regions.sizes, regions.first[:-1], 1)
        self.money = float((largest.sum(axis=1) + abs(regions.direct) @ regions.sizes).max()) or 1.0
        self._nodes: list[_Node] = []
        self._ranks, self._added, self._closed = count(), set[bytes](), math.inf

    @property
    def resolution(self) -> float:
        """The bound is good to this much, since a sliver beside each plane is left out."""
        return 100 * _OUTSIDE * self.money

    @property
    def bound(self) -> float:
        """No point of the added cells has a lower gain."""
        return min(self.gain, self._closed, self._nodes[0].bound if self._nodes else math.inf)

    def add(self, picks: Ints) -> None:
        if picks.tobytes() not in self._added:
            self._added.add(picks.tobytes())
            planes = np.vstack([self.regions.limits, self.regions.cell(picks)[0]])
            self._open(picks, planes, np.zeros((0, self._groups.shape[1] + planes.shape[1])), 0.0)

    def run(self, grow: bool) -> None:
        """If it may `grow`, the cell of each better move is added."""
        for _ in range(_MOST_NODES):
            if not self._nodes or self.deadline.passed or self._is_settled(self._nodes[0].bound):
                return
            for picks in self._divide(heapq.heappop(self._nodes)):
                if grow:
                    self.add(picks)

    def _is_settled(self, bound: float) -> bool:
        return bound >= (1 - _NEAR_ENOUGH) * self.gain - _ROUNDING * self.money

    def _divide(self, node: _Node) -> Iterator[Ints]:
        costs = self.regions.cell(node.picks)[1]
        moves = [one.best(k, node.point, node.point) for k, one in enumerate(self.movers)]
        gains = costs @ node.point - [-np.inf if one is None else one.cost for one in moves]
        groups, rows = np.hsplit(node.gains, [self._groups.shape[1]])
        known = _largest(groups, rows @ node.point)
        leader = int((gains - self._groups @ known).argmax())
        if (gain := float(_largest(self._groups, gains).sum())) < self.gain:
            self.gain, self.point, self.picks = gain, node.point, node.picks
        if (move := moves[leader]) is None or self._is_settled(node.bound):
            self._closed = min(self._closed, node.bound)
            return
        reach, cost = self.movers[leader].reach(leader, move)
        reach = reach[extremes(reach, *self.regions.markets.box)[0] < 0]
        planes = node.planes
        for row in distinct_planes(reach, self.regions.sizes)[0]:
            beyond = -row - _OUTSIDE * np.eye(1, len(row))
            if self._open(node.picks, np.vstack([planes, beyond]), node.gains, node.bound):
                planes = np.vstack([planes, row])
        opened = np.r_[self._groups[leader], costs[leader] - cost]
        self._open(node.picks, planes, np.vstack([node.gains, opened]), node.bound)
        yield move.picks

    def _open(self, picks: Ints, planes: Floats, gains: Floats, inherited: float) -> bool:
        """Solve a node's LP, in shares of each range. Says whether it may hold any point."""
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
            bound, rank = max(slope @ found.x * self.money, inherited), -next(self._ranks)
            heapq.heappush(self._nodes, _Node(bound, rank, point, picks, planes, gains))
        elif found.stop is not Stop.INFEASIBLE:
            self._closed = min(self._closed, inherited)
        return found.stop is not Stop.INFEASIBLE
