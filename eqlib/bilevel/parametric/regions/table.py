"""What each leader pays on each region of the offers, market by market.

A critical region is the set of offers at which one basis of one market is optimal. There its
quantities are constant and its prices are linear in the offers, and so is every leader's cost.
Where regions meet, the followers are indifferent, and their others mix those regions' answers.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from eqlib.bilevel.parametric.regions.markets import LinearMarkets
from eqsolvers.algebra.arrays import Floats, Ints, Mask, Matrix, ints, sparse
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import Deadline
from eqsolvers.analysis.bases import Bases, UnlistedError, extremes
from eqsolvers.tolerances import (
    ARITHMETIC_ERROR,
    CANCELLATION_ERROR,
)

_MOST_ENTRIES_AT_ONCE = 2_000_000


@dataclass(frozen=True, eq=False)
class CriticalRegions:
    """A point is [1, offers], and each row of `planes`, `limits` and `costs` is a function of it.

    Region r is where the planes marked in `sides[r]` are not negative. Market k's regions begin
    at `first[k]`. Leader i's cost is `direct[i]`, plus `costs[i, r]` for one region of each market.
    Leader `limit_owner[j]` must keep `limits[j]` from being negative. Leaders go by their places.
    """

    markets: LinearMarkets
    answers: list[tuple[Ints, Floats]]
    first: Ints
    planes: Floats
    sides: Matrix
    direct: Floats
    costs: Floats
    limits: Floats
    limit_owner: Ints

    @cached_property
    def sizes(self) -> Floats:
        return _sizes(self.markets)

    @cached_property
    def owner(self) -> Ints:
        """The leader who sets each entry of a point; -1 for the first."""
        game = self.markets.kkt.game
        return np.r_[-1, np.searchsorted(game.leaders, game.variables.owner[self.markets.offers])]

    def point(self, x: Floats) -> Floats:
        return np.r_[1.0, x[self.markets.offers]]

    def broken(self, rows: Floats, points: Floats) -> Mask:
        """By row and point, whether the row is negative by more than rounding."""
        return (
            rows @ points.T
            < -abs(rows) @ (CANCELLATION_ERROR * abs(points) + ARITHMETIC_ERROR * self.sizes).T
        )

    def values(self, costs: Floats, points: Floats) -> Floats:
        """By region and point, that row of `costs`; infinite outside the region."""
        outside = self.sides @ self.broken(self.planes, points).astype(np.float32)
        return np.where(outside > 0, np.inf, costs @ points.T)

    def least_costs(self, leader: int, points: Floats) -> Floats:
        """At each point, if every tie falls the leader's way."""
        chunks = np.array_split(points, 1 + len(points) * self.first[-1] // _MOST_ENTRIES_AT_ONCE)
        parts = (self.values(self.costs[leader], chunk) for chunk in chunks)
        least = [np.minimum.reduceat(part, self.first[:-1]).sum(axis=0) for part in parts]
        return np.concatenate(least) + points @ self.direct[leader]

    def favoured(self, point: Floats, leader: int | None = None) -> Ints:
        """Each market's best region for the leader, and of equal ones for the leaders together."""
        total = self.values(self.costs.sum(axis=0), point[None])[:, 0]
        if leader is not None:
            own = self.values(self.costs[leader], point[None])[:, 0]
            least = np.repeat(np.minimum.reduceat(own, self.first[:-1]), np.diff(self.first))
            total[own > least + CANCELLATION_ERROR * (abs(self.costs[leader]) @ abs(point))] = (
                np.inf
            )
        return self.first[:-1] + ints([k.argmin() for k in np.split(total, self.first[1:-1])])

    def cell(self, picks: Ints) -> tuple[Floats, Floats]:
        """The planes around one region of each market, and every leader's cost within them."""
        starts = self.sides.indptr
        around = np.concatenate([self.sides.indices[starts[r] : starts[r + 1]] for r in picks])
        return self.planes[np.unique(around)], self.direct + self.costs[:, picks].sum(axis=1)

    def outcome(self, point: Floats, picks: Ints) -> Floats:
        """The point of the KKT system."""
        z, mcp = self.markets.fixed.copy(), self.markets.kkt.mcp
        z[self.markets.offers] = point[1:]
        for (columns, answers), region in zip(self.answers, picks - self.first[:-1], strict=True):
            z[columns] = answers[region] @ point
        return z.clip(mcp.lower, mcp.upper)


def as_regions(markets: LinearMarkets, deadline: Deadline) -> CriticalRegions:
    """Raises `UnlistedError`."""
    game, solutions = markets.kkt.game, markets.solutions(deadline)
    paying, width = _Payments(markets), 1 + len(markets.offers)
    answers, costs = [], []
    for quantities, prices, bases in solutions:
        amounts = bases.x[:, : len(quantities), None] * np.eye(1, width)
        answers.append((np.r_[quantities, prices], np.hstack([amounts, bases.duals])))
        costs.append(paying.in_market(*answers[-1]))
        paying.check_rays(*answers[-1], bases)
    limits = [bases.limits for _, _, bases in solutions]
    first = np.cumsum([0, *map(len, limits)])
    rows = np.concatenate([own.reshape(-1, width) for own in limits])
    region = np.repeat(
        np.arange(first[-1]), np.repeat([k.shape[1] for k in limits], np.diff(first))
    )
    cutting = extremes(rows, *markets.box)[0] < 0
    planes, plane = distinct_planes(rows[cutting], _sizes(markets))
    sides = sp.csr_array(
        sparse(region[cutting], plane, 1.0, (first[-1], len(planes))), dtype=np.float32
    )
    own_limits, owner = _leaders_limits(markets)
    return CriticalRegions(
        markets,
        answers,
        first,
        planes,
        sides,
        paying.direct,
        np.concatenate(costs, axis=1),
        own_limits,
        np.searchsorted(game.leaders, owner),
    )


def distinct_planes(rows: Floats, sizes: Floats) -> tuple[Floats, Ints]:
    """Each half-space once, with a largest term of 1, and which of them each row is."""
    rows = rows / abs(rows * sizes).max(axis=1, keepdims=True, initial=1e-300)
    keys = np.round(rows * sizes, 12) + 0.0
    _, kept, which = np.unique(as_keys(keys), return_index=True, return_inverse=True)
    return rows[kept], which


def as_keys(rows: Floats) -> np.ndarray:
    """One value for each row, which sorts far faster than rows do."""
    return np.ascontiguousarray(rows).view(f"V{rows.itemsize * rows.shape[1]}").ravel()


def _sizes(markets: LinearMarkets) -> Floats:
    """The most that each entry of a point can be."""
    largest = abs(np.array(markets.box)).max(axis=0)
    return np.r_[1.0, np.where(largest > 0, largest, 1.0)]


def _leaders_limits(markets: LinearMarkets) -> tuple[Floats, Ints]:
    game, offers = markets.kkt.game, markets.offers
    constraints, (low, high) = game.constraints, markets.box
    own = np.isin(constraints.owner, game.leaders)
    bodies = constraints.bodies.take(own)
    matrix = np.vstack([bodies.linear[:, offers].toarray(), np.eye(len(offers))])
    lower = np.r_[constraints.lower[own] - bodies.constant, low]
    upper = np.r_[constraints.upper[own] - bodies.constant, high]
    rows = np.vstack([np.column_stack([-lower, matrix]), np.column_stack([upper, -matrix])])
    owner, finite = (
        np.r_[constraints.owner[own], game.variables.owner[offers]],
        np.isfinite(rows[:, 0]),
    )
    return rows[finite], np.tile(owner, 2)[finite]


class _Payments:
    """The leaders' costs, as terms in the offers alone (`direct`) and terms of one market."""

    def __init__(self, markets: LinearMarkets) -> None:
        game, size = markets.kkt.game, len(markets.market)
        costs: Expressions = game.agents.costs.take(game.leaders).widened(size)
        self.markets, self.linear = markets, costs.jacobian(markets.fixed).toarray()
        self.direct = np.column_stack([costs(markets.fixed), self.linear[:, markets.offers]])
        varies = (markets.market >= 0) | ~markets.kkt.unknown
        self.terms = costs.products.take(varies[costs.products.left] & varies[costs.products.right])

    def in_market(self, columns: Ints, answers: Floats) -> Floats:
        """By leader and region, as a function of the point."""
        count, width = len(answers), answers.shape[2]
        offers = np.broadcast_to(np.eye(width)[1:], (count, width - 1, width))
        return self._along(columns, answers[:, :, 0], np.hstack([answers, offers]))

    def check_rays(self, columns: Ints, answers: Floats, bases: Bases) -> None:
        """Where prices can run off, nobody may gain by that."""
        if not len(bases.rays):
            return
        steps = np.zeros((len(bases.rays), len(columns) + len(self.markets.offers), 1))
        steps[:, len(columns) - bases.rays.shape[1] : len(columns), 0] = bases.rays
        amounts = answers[bases.ray_basis, :, 0]
        size = self._along(columns, amounts, steps, np.abs)
        if (self._along(columns, amounts, steps) < -CANCELLATION_ERROR * size).any():
            raise UnlistedError("a leader may gain without limit")

    def _along(
        self, columns: Ints, amounts: Floats, values: Floats, sign: np.ufunc = np.positive
    ) -> Floats:
        """`values` has the market's columns and then the offers. `amounts` has its quantities."""
        terms, quantity = self.terms, self.markets.quantity
        place = np.full(len(quantity), -1)
        place[np.r_[columns, self.markets.offers]] = np.arange(values.shape[1])
        flipped = quantity[terms.right]
        sold = place[np.where(flipped, terms.right, terms.left)]
        price = place[np.where(flipped, terms.left, terms.right)]
        weights = np.zeros((len(self.linear), len(columns), values.shape[1]))
        here = sold >= 0
        np.add.at(weights, (terms.rows[here], sold[here], price[here]), terms.weights[here])
        slopes = sign(amounts) @ sign(weights)
        slopes[:, :, : len(columns)] += sign(self.linear[:, None, columns])
        return np.einsum("irc,rcp->irp", slopes, sign(values))
