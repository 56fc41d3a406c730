"""The restricted master problem of Dantzig-Wolfe decomposition.

It mixes the known points of each block, beside a `rest` that stays as it is. The multipliers of
the linking rows are kept in a box (Marsten, Hogan and Blankenship, 1975). Seen from the other
side, a linking row may be broken at the price of the box's edge.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from eqsolvers.algebra.arrays import Floats, Ints, selection
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import Deadline, Program
from eqsolvers.backends.record import Session


class Column(NamedTuple):
    """A point of one block, its cost, and what it adds to each linking row."""

    block: int
    point: Floats
    cost: float
    entries: Floats


class Mixture(NamedTuple):
    """`x` is the rest's point. `weights` are by column, and the others by linking row."""

    cost: float
    x: Floats
    weights: Floats
    multipliers: Floats
    violations: Floats


class Master:
    """`links` are the linking rows among the rest's. Each block's weights add up to one."""

    def __init__(
        self, rest: Program, links: Ints, blocks: int, opener: Callable[[Program], Session]
    ) -> None:
        self.rest, self.links, self.blocks, self._opener = rest, links, blocks, opener
        self.columns: list[Column] = []
        self._known: set[tuple[int, bytes]] = set()
        self._session: Session | None = None
        self._entered = 0

    def __getstate__(self) -> dict:
        return self.__dict__ | {"_session": None, "_entered": 0}

    def add(self, column: Column) -> bool:
        """False if the point is known."""
        if is_new := (key := (column.block, column.point.round(10).tobytes())) not in self._known:
            self._known.add(key)
            self.columns.append(column)
        return is_new

    def solve(
        self,
        centre: Floats,
        radius: Floats,
        deadline: Deadline,
        is_usable: Callable[[Column], bool] = lambda _: True,
    ) -> Mixture | None:
        rest, slacks = self.rest, np.full(2 * len(self.links), np.inf)
        own = rest.objective.summed().linear.toarray().ravel()
        prices = np.r_[centre + radius, radius - centre, [one.cost for one in self.columns]]
        upper = np.r_[rest.upper, slacks, [np.inf if is_usable(k) else 0.0 for k in self.columns]]
        lower = np.r_[rest.lower, np.zeros(len(prices))]
        found = self._with_columns().solve(np.r_[own, prices], lower, upper, deadline)
        if not found.converged or found.x is None or found.duals is None:
            return None
        x, over, under, weights = np.split(found.x, rest.width + len(self.links) * np.arange(3))
        cost = rest.cost(x) + float(prices @ found.x[rest.width :])
        return Mixture(cost, x, weights, found.duals[self.links], abs(over - under))

    def _with_columns(self) -> Session:
        rest, height = self.rest, len(self.rest.constraints)
        placed = selection(np.r_[self.links, height + np.arange(self.blocks)], height + self.blocks)
        if self._session is None:
            convexity = Expressions.zeros(self.blocks, rest.width)
            program = rest.subject_to(convexity, 1.0, 1.0)
            self._session = self._opener(replace(program, objective=rest.objective.summed()))
            slacks = placed[: len(self.links)].T
            self._session.add_columns(sp.hstack([slacks, -slacks]))
        if new := self.columns[self._entered :]:
            entries = [np.r_[one.entries, np.arange(self.blocks) == one.block] for one in new]
            self._session.add_columns(placed.T @ sp.csr_array(np.transpose(entries)))
            self._entered = len(self.columns)
        return self._session
