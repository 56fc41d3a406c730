"""A leader's best response, among the vertices that the regions' planes make.

Its cost is linear between the planes, and ties fall its way, so some vertex is best. This is exact,
and it takes no longer for many scenarios than for one as long as they share their planes.
"""

import math
from itertools import chain, combinations
from typing import NamedTuple

import numpy as np

from eqlib.bilevel.parametric.regions.table import CriticalRegions, as_keys, distinct_planes
from eqsolvers.algebra.arrays import Floats, Ints, Mask, floats
from eqsolvers.analysis.bases import UnlistedError, product

_MOST_CHOICES, _AT_ONCE = 600_000, 50_000
_PARALLEL, _EQUAL = 1e-12, 1e-11


class BestVertex(NamedTuple):
    """`point` is `rule` times the point before the move. `picks` are the regions that it gets."""

    cost: float
    point: Floats
    rule: Floats
    picks: Ints


class Vertices:
    """Where as many planes meet as there are `free` entries, as functions of the other entries."""

    def __init__(self, regions: CriticalRegions, free: Mask) -> None:
        """Raises `UnlistedError` if they are too many."""
        self.regions, self.free, sizes = regions, free, regions.sizes
        self.limits = regions.limits[np.isin(regions.limit_owner, regions.owner[free])]
        rows = np.vstack([self.limits, regions.planes])
        rows = rows[rows[:, free].any(axis=1)]
        leading = np.take_along_axis(rows, (rows != 0).argmax(axis=1)[:, None], axis=1)
        planes, count = distinct_planes(rows * np.sign(leading), sizes)[0], int(free.sum())
        if (total := math.comb(len(planes), count)) > _MOST_CHOICES:
            raise UnlistedError("the vertices are too many")
        planes = planes / abs(planes * sizes)[:, free].max(axis=1, keepdims=True, initial=0.0)
        listed = chain.from_iterable(combinations(range(len(planes)), count))
        choices = np.fromiter(listed, np.int32, total * count).reshape(total, count)
        normals, rules = (planes * sizes)[:, free], []
        for chunk in np.array_split(choices, 1 + total // _AT_ONCE):
            chosen = chunk[abs(np.linalg.det(normals[chunk])) > _PARALLEL]
            rules.append(np.linalg.solve(normals[chosen], -planes[:, ~free][chosen]))
        self.rules = np.concatenate(rules) * sizes[free, None]

    def at(self, point: Floats) -> tuple[Floats, Ints]:
        """The distinct vertices within the limits, with the others held, and a rule for each."""
        points = np.tile(point, (len(self.rules), 1))
        points[:, self.free] = self.rules @ point[~self.free]
        inside = np.flatnonzero(~self.regions.broken(self.limits, points).any(axis=0))
        keys = as_keys(np.round(points[inside] / self.regions.sizes, 13) + 0.0)
        rules = inside[np.unique(keys, return_index=True)[1]]
        return points[rules], rules

    def best(self, leader: int, point: Floats, anchor: Floats) -> BestVertex | None:
        """Of equally good ones, the nearest to the anchor. None if none clears the markets."""
        regions, (points, rules) = self.regions, self.at(point)
        costs = regions.least_costs(leader, points)
        if not len(costs) or np.isinf(costs).any():
            return None
        equal = costs <= costs.min() + _EQUAL * abs(costs).max()
        k = np.where(equal, abs(points - anchor).sum(axis=1), np.inf).argmin()
        rule = np.diag(floats(~self.free))
        rule[np.ix_(self.free, ~self.free)] = self.rules[rules[k]]
        return BestVertex(float(costs[k]), points[k], rule, regions.favoured(points[k], leader))

    def reach(self, leader: int, move: BestVertex) -> tuple[Floats, Floats]:
        """The planes within which the move's rule gets the same regions, and its cost there."""
        planes, costs = self.regions.cell(move.picks)
        rows = product(np.vstack([planes, self.limits]), move.rule)
        return rows[rows[:, 1:].any(axis=1)], costs[leader] @ move.rule
