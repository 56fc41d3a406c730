"""A convex program with complementarity pairs and integers, and how to divide it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from eqsolvers.algebra.arrays import Floats, Ints, Mask, Matrix, selection
from eqsolvers.algebra.problems import Program
from eqsolvers.tolerances import ZERO

_FRACTIONAL, _UNWEIGHTED = 1e-5, 1e-9


class Limit(NamedTuple):
    column: int
    lower: float
    upper: float


class Division(NamedTuple):
    """Every feasible point keeps one of the `limits`, and the point in hand neither.

    It is `costly` if the violation is what lowers the relaxation's cost.
    """

    limits: tuple[Limit, Limit]
    violation: float
    costly: bool


@dataclass(frozen=True, eq=False)
class LPCC:
    """`program`, in which one of the two columns `column[:, k]` must rest on its `limit`.

    `side` is 1 for a lower limit and -1 for an upper. `weight[k]` is what a unit of the product
    of the two distances is worth in the cost, or 0 if that is not known.
    """

    program: Program
    column: Ints
    limit: Floats
    side: Floats
    weight: Floats

    def __len__(self) -> int:
        return len(self.weight)

    def distances(self, x: Floats) -> Floats:
        return self.side * (x[self.column] - self.limit)

    def bounds(self, limits: Iterable[Limit]) -> tuple[Floats, Floats]:
        lower, upper = self.program.lower.copy(), self.program.upper.copy()
        for column, low, high in limits:
            lower[column], upper[column] = max(lower[column], low), min(upper[column], high)
        return lower, upper

    def resting(self, members: Mask, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """The bounds that hold the marked members of the pairs on their limits."""
        lower, upper = lower.copy(), upper.copy()
        floors, caps = members & (self.side > 0), members & (self.side < 0)
        np.minimum.at(upper, self.column[floors], self.limit[floors])
        np.maximum.at(lower, self.column[caps], self.limit[caps])
        return lower, upper

    def face(self, x: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """Bounds near x within which every point is feasible.

        Where a pair has no weight, its first member stays, and the second makes way.
        """
        first, second = self.distances(x)
        rests = first <= np.where(self.weight > 0, second, ZERO) + ZERO * (second > 0)
        lower, upper = self.resting(np.array([rests, ~rests]), lower, upper)
        whole = self.program.integer
        lower[whole] = upper[whole] = np.round(x[whole]).clip(
            np.ceil(lower[whole]), np.floor(upper[whole])
        )
        return lower, upper

    def divide(self, x: Floats) -> Division | None:
        """By what x violates most; None if it is feasible."""
        whole = self.program.integer
        fraction = abs(x[whole] - np.round(x[whole]))
        distances = self.distances(x)
        products = np.where(distances.min(axis=0, initial=np.inf) > 0, distances.prod(axis=0), 0.0)
        real = distances.min(axis=0, initial=np.inf) > ZERO
        scores = products * np.where(real, self.weight + _UNWEIGHTED, _UNWEIGHTED**2)
        if fraction.any() and (fraction.max() > _FRACTIONAL or not real.any()):
            column = int(whole[fraction.argmax()])
            below = Limit(column, -np.inf, np.floor(x[column]))
            return Division(
                (below, Limit(column, below.upper + 1, np.inf)),
                np.inf,
                fraction.max() > _FRACTIONAL,
            )
        if not scores.any():
            return None
        k = int(scores.argmax())
        costly = bool(real[k] and (self.weight[k] > 0 or not self.weight.any()))
        return Division((self._rest(0, k), self._rest(1, k)), float(scores[k]), costly)

    def _rest(self, member: int, k: int) -> Limit:
        column, limit = int(self.column[member, k]), float(self.limit[member, k])
        return (
            Limit(column, -np.inf, limit)
            if self.side[member, k] > 0
            else Limit(column, limit, np.inf)
        )

    def links(self, rows: Mask) -> Matrix:
        """The columns that each pair, each product and each of the marked rows ties together."""
        program, terms = self.program, self.program.objective.products
        left, right = np.r_[self.column[0], terms.left], np.r_[self.column[1], terms.right]
        pairs = selection(left, program.width) + selection(right, program.width)
        return sp.vstack([program.constraints.pattern[np.flatnonzero(rows)], pairs], format="csr")

    def part(self, columns: Ints, rows: Ints, constant: float = 0.0) -> "LPCC":
        """In sorted columns that no other row, pair or product holds."""
        program = self.program.with_rows(rows).restricted(columns, np.zeros(self.program.width))
        cost = program.objective.shifted(constant - program.objective.constant)
        own = np.isin(self.column[0], columns)
        return LPCC(
            replace(program, objective=cost),
            np.searchsorted(columns, self.column[:, own]),
            self.limit[:, own],
            self.side[:, own],
            self.weight[own],
        )
