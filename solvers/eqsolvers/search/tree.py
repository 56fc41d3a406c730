"""Best-first branch and bound. A subclass says only how a node is bounded and divided."""

import heapq
import math
from abc import ABC, abstractmethod
from typing import Generic, NamedTuple, Self, TypeVar

from eqsolvers.algebra.arrays import Floats
from eqsolvers.algebra.problems import Deadline

Region = TypeVar("Region")


class Node(NamedTuple, Generic[Region]):
    """No point of the `region` costs less than `bound`. A `final` node cannot be divided.

    Among equal bounds the newest node, with the least `rank`, comes first.
    """

    bound: float
    rank: int
    region: Region
    final: bool


class Tree(ABC, Generic[Region]):
    """The incumbent is `point`, at `cost`. Past an `unbounded_point` the cost may have no floor.

    The open nodes are kept, so the search can go on later, or in another process.
    """

    # Best-first search meets feasible points late, so every so many divisions it dives to a leaf.
    dive_every = 0

    def __init__(self, *roots: Region) -> None:
        self.cost, self.nodes, self._made, self._divisions = math.inf, 0, 0, 0
        self.point: Floats | None = None
        self.unbounded_point: Floats | None = None
        self.open = sorted(self.node(-math.inf, root) for root in roots)

    @abstractmethod
    def expand(self, node: Node[Region], gap: float, deadline: Deadline) -> list[Node[Region]]:
        """Nodes with all its points that may beat the incumbent. It adds its work to `nodes`."""

    def node(self, bound: float, region: Region, final: bool = False) -> Node[Region]:
        self._made += 1
        return Node(bound, -self._made, region, final)

    def cutoff(self, gap: float) -> float:
        """A node whose bound reaches this is not worth expanding."""
        return self.cost - gap

    @property
    def bound(self) -> float:
        return min(self.open[0].bound, self.cost) if self.open else self.cost

    @property
    def exhausted(self) -> bool:
        """Whether more nodes cannot raise the bound."""
        return not self.open or self.open[0].final or self.unbounded_point is not None

    def advance(self, nodes: float, gap: float, deadline: Deadline) -> None:
        """Solve about so many more nodes, unless the bound comes within `gap` of the incumbent."""
        last = self.nodes + nodes

        def is_due(node: Node[Region]) -> bool:
            is_open = not node.final and node.bound < self.cutoff(gap)
            return is_open and self.nodes < last and not deadline.passed

        while not self.exhausted and is_due(self.open[0]):
            kept, children = [], sorted(self.expand(self.open[0], gap, deadline))
            self._divisions += len(children) > 1
            if (
                len(children) > 1
                and self.dive_every
                and not (self._divisions - 8) % self.dive_every
            ):
                while children and is_due(children[0]):
                    kept += children[1:]
                    children = sorted(self.expand(children[0], gap, deadline))
            # The node stays until its children stand for it, so an interrupt cannot lose it.
            if kept := sorted(kept + children):
                heapq.heapreplace(self.open, kept[0])
            else:
                heapq.heappop(self.open)
            for child in kept[1:]:
                heapq.heappush(self.open, child)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__ = self.__dict__ | {"open": list(self.open)}
        return twin
