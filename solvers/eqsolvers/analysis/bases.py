"""Every basis of a small linear program that can be optimal while its costs vary within a box.

The bases that are optimal for one cost are joined by pivots, and along a line of costs each such
set meets the next. So a walk by pivots from one optimal basis reaches them all.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from eqsolvers.algebra.arrays import Floats, Ints, Mask, finite_or
from eqsolvers.algebra.problems import Deadline
from eqsolvers.tolerances import (
    FACTORIZATION_ERROR,
)

_AT_LOWER, _AT_UPPER, _BASIC = 1, -1, 0
_WORST_CONDITION = 1e7
_MOST_BASES, _MOST_TABLEAU_ENTRIES = 3000, 4e6


class UnlistedError(Exception):
    """The bases are too many, or the program is not of the kind that they describe."""


@dataclass(frozen=True, eq=False)
class CostFamily:
    """Minimise (costs @ [1, t]) @ x over matrix @ x = rhs and the bounds, for low <= t <= high."""

    costs: Floats
    matrix: Floats
    rhs: Floats
    lower: Floats
    upper: Floats
    low: Floats
    high: Floats


class Bases(NamedTuple):
    """Basis k has the solution x[k], and is optimal wherever limits[k] @ [1, t] >= 0.

    Its duals are duals[k] @ [1, t]. Those of basis ray_basis[j] may go on for ever along rays[j].
    """

    x: Floats
    duals: Floats
    limits: Floats
    rays: Floats
    ray_basis: Ints


def extremes(rows: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """The least and the most of each rows[...] @ [1, t] in the box; zero if that is rounding."""
    middle = rows @ np.r_[1.0, (low + high) / 2]
    reach = abs(rows[..., 1:]) @ ((high - low) / 2)
    noise = FACTORIZATION_ERROR * (abs(rows) @ np.r_[1.0, np.maximum(abs(low), abs(high))])
    least, most = (
        np.where(abs(end) <= noise, 0.0, end) for end in (middle - reach, middle + reach)
    )
    return least, most


def product(left: np.ndarray, right: Floats, added: Floats | float = 0.0) -> Floats:
    """left @ right + added, with an exact zero wherever the terms cancel."""
    total = left @ right + added
    return np.where(
        abs(total) <= FACTORIZATION_ERROR * (abs(left) @ abs(right) + np.abs(added)), 0.0, total
    )


def optimal_bases(
    family: CostFamily, t: Floats, x: Floats, duals: Floats, deadline: Deadline
) -> Bases:
    """`x` and `duals` are the simplex method's solution at `t`. Some listed bases may be idle."""
    family, rows, columns = _equilibrated(family)
    first = _basis_of(family, t, x / columns, duals / rows)
    frontier, seen, count = first[None], {first.tobytes()}, 0
    found: list[Bases] = []
    most = min(_MOST_BASES, _MOST_TABLEAU_ENTRIES / max(family.matrix.size, 1))
    while len(frontier):
        if len(seen) > most or deadline.passed:
            raise UnlistedError("the bases are too many")
        tableaux = _Tableaux(family, frontier)
        bases = tableaux.bases()
        if not found and not (
            len(bases.x) and (product(bases.limits[0], np.r_[1.0, t]) >= 0).all()
        ):
            raise UnlistedError("the first basis is not optimal")
        found.append(bases._replace(ray_basis=bases.ray_basis + count))
        count += len(bases.x)
        fresh = {key: k for k in tableaux.neighbours() if (key := k.tobytes()) not in seen}
        seen.update(fresh)
        frontier = np.array(list(fresh.values()))
    whole = Bases(*map(np.concatenate, zip(*found, strict=True)))
    return whole._replace(
        x=whole.x * columns, duals=whole.duals * rows[:, None], rays=whole.rays * rows
    )


def _equilibrated(family: CostFamily) -> tuple[CostFamily, Floats, Floats]:
    """With entries near 1, and the powers of two by which rows and columns were multiplied."""

    def factors(sizes: Floats, axis: int) -> Floats:
        logs = np.log2(np.where(sizes > 0, sizes, 1.0))
        return np.exp2(-np.round(logs.sum(axis) / np.maximum((sizes > 0).sum(axis), 1)))

    sizes, rows = abs(family.matrix), np.ones(len(family.rhs))
    for _ in range(2):
        columns = factors(sizes * rows[:, None], 0)
        rows = factors(sizes * columns, 1)
    scaled = replace(
        family,
        costs=family.costs * columns[:, None],
        matrix=family.matrix * rows[:, None] * columns,
        rhs=family.rhs * rows,
        lower=family.lower / columns,
        upper=family.upper / columns,
    )
    return scaled, rows, columns


def _basis_of(family: CostFamily, t: Floats, x: Floats, duals: Floats) -> np.ndarray:
    """Each column's place. Those between their bounds are basic, and then the costless ones."""
    matrix, cost = family.matrix, family.costs @ np.r_[1.0, t]
    reduced = abs(cost - duals @ matrix) / (abs(cost) + abs(duals) @ abs(matrix) + 1e-300)
    room = np.minimum(x - family.lower, family.upper - x)
    place = np.where(x - family.lower <= family.upper - x, _AT_LOWER, _AT_UPPER).astype(np.int8)
    rest = matrix.copy()
    for column in np.lexsort((reduced, -np.where(room > 1e-9 * abs(x), room, 0.0))).tolist():
        if (length := np.linalg.norm(rest[:, column])) > 1e-9:
            place[column], direction = _BASIC, rest[:, column] / length
            rest -= np.outer(direction, direction @ rest)
    if (place == _BASIC).sum() != len(matrix) or np.isinf(room[place != _BASIC]).any():
        raise UnlistedError("some rows, or some free columns, depend on the others")
    return place


class _Tableaux:
    """The simplex tableaux of those of the given bases that may be optimal in the box."""

    def __init__(self, family: CostFamily, places: np.ndarray) -> None:
        self.family, matrix = family, family.matrix
        basic = np.nonzero(places == _BASIC)[1].reshape(len(places), len(matrix))
        try:
            inverse = np.linalg.inv(matrix.T[basic].transpose(0, 2, 1))
        except np.linalg.LinAlgError:
            raise UnlistedError("a basis is singular") from None
        largest = abs(inverse).max(axis=2, keepdims=True, initial=0.0)
        if largest.max(initial=0.0) > _WORST_CONDITION:
            raise UnlistedError("a basis is nearly singular")
        inverse[abs(inverse) <= 1e-13 * largest] = 0.0
        tableau = product(inverse, matrix)
        reduced = product(-tableau.transpose(0, 2, 1), family.costs[basic], family.costs)
        limits = reduced * places[:, :, None]
        least, most = extremes(limits, family.low, family.high)
        kept = (most >= 0).all(axis=1)
        self.places, self.basic, self.inverse = places[kept], basic[kept], inverse[kept]
        self.limits, self.may_enter = limits[kept], (least <= 0)[kept] & (self.places != _BASIC)
        # How each basic column changes as another leaves its bound.
        self.change = -tableau[kept] * self.places[:, None, :]

        self.x = np.where(self.places == _AT_LOWER, family.lower, family.upper)
        self.x[self.places == _BASIC] = 0.0
        values = (self.inverse @ (family.rhs - self.x @ matrix.T)[:, :, None])[:, :, 0]
        sizes = abs(self.inverse) @ (abs(family.rhs) + abs(self.x) @ abs(matrix.T))[:, :, None]
        self.noise = FACTORIZATION_ERROR * sizes[:, :, 0]
        lower, upper = family.lower[self.basic], family.upper[self.basic]
        if (np.maximum(lower - values, values - upper) > 100 * self.noise).any():
            raise UnlistedError("a pivot lost feasibility")
        for bound in (lower, upper):
            values = np.where(abs(values - bound) <= self.noise, bound, values)
        values = values.clip(lower, upper)
        self.rooms = {_AT_LOWER: values - lower, _AT_UPPER: upper - values}
        np.put_along_axis(self.x, self.basic, values, axis=1)

    def bases(self) -> Bases:
        duals = product(self.inverse.transpose(0, 2, 1), self.family.costs[self.basic])
        rays, owners = [], []
        for side, room in self.rooms.items():
            k, row = np.nonzero((room == 0) & (side * self.change <= 0).all(axis=2))
            rays.append(-side * self.inverse[k, row])
            owners.append(k)
        return Bases(self.x, duals, self.limits, np.concatenate(rays), np.concatenate(owners))

    def neighbours(self) -> np.ndarray:
        """One pivot away: along an edge of equal cost, or to other duals of the same point."""
        change, span = self.change, self.family.upper - self.family.lower
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = {
                side: np.where(side * change < 0, room[:, :, None] / abs(change), np.inf)
                for side, room in self.rooms.items()
            }
        step = np.minimum(np.minimum(*ratios.values()).min(axis=1, initial=np.inf), span)
        if np.isinf(step[self.may_enter]).any():
            raise UnlistedError("the solutions may be unbounded")
        reached = finite_or(step) * (1 + FACTORIZATION_ERROR)
        k, column = np.nonzero(self.may_enter & (span <= reached))
        found = [self.places[k]]
        found[0][np.arange(len(k)), column] *= -1
        for side, room in self.rooms.items():
            blocks: Mask = (ratios[side] <= reached[:, None, :]) & self.may_enter[:, None, :]
            k, row, column = np.nonzero(blocks | ((room == 0)[:, :, None] & (change != 0)))
            places = self.places[k]
            places[np.arange(len(k)), column] = _BASIC
            places[np.arange(len(k)), self.basic[k, row]] = side
            found.append(places)
        return np.concatenate(found)
