"""How much a search may spend, and how several searches share their time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from eqsolvers.algebra.problems import NEVER, Deadline

_WORK, _OVERHEAD, _FEWEST_NODES = 4e6, 1000, 16
_MOST_DOUBLINGS = 4


def usual_nodes(columns: int) -> int:
    """The nodes that a tree gets in any case: a few seconds' worth."""
    return max(int(_WORK / (columns + _OVERHEAD)), _FEWEST_NODES)


@dataclass
class Budget:
    """A search may run until the `deadline`, unless it stalls.

    It is reviewed at `review` nodes and then whenever they have doubled. It has stalled if its gap
    has not fallen to `shrink` times the last, or at `most` nodes. Nodes are counted and not
    seconds, so that a run repeats exactly.
    """

    deadline: Deadline = NEVER
    review: float = math.inf
    most: float = math.inf
    shrink: float = 0.75
    stalled: bool = False
    _gap: float = math.inf

    @staticmethod
    def usual(columns: int, deadline: Deadline, patient: bool = False) -> "Budget":
        """A `patient` search uses all of a time limit, if there is one."""
        if patient and deadline.seconds is not None:
            return Budget(deadline)
        nodes = usual_nodes(columns)
        return Budget(deadline, nodes / 2, nodes * 2**_MOST_DOUBLINGS)

    def is_spent(self, nodes: int, gap: float) -> bool:
        """Without a point the gap is infinite, and no sign of stalling."""
        if nodes >= self.review:
            self.stalled |= self.shrink * self._gap < gap < math.inf or self.review >= self.most
            self.review, self._gap = 2 * self.review, gap
        return self.stalled or self.deadline.passed

    def shorten(self, seconds: float) -> Deadline:
        self.deadline = self.deadline.within(seconds)
        return self.deadline

    def shares(
        self, count: int, is_open: Callable[[int], bool], batches: Callable[[int], int] = int
    ) -> Iterator[tuple[list[int], float]]:
        """Jobs, and the seconds for each: first all, so that a hard one holds up no others, and
        then those still open if that gives them longer. So many jobs run in so many `batches`.
        """
        first = self.deadline.remaining / batches(count)
        yield list(range(count)), first
        waiting = list(filter(is_open, range(count)))
        if waiting and (second := self.deadline.remaining / batches(len(waiting))) > first:
            yield waiting, second
