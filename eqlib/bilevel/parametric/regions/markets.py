"""Recognises followers who solve linear programs in which the leaders set only the costs."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from eqlib.forms.kkt import KKT
from eqsolvers.algebra.arrays import Floats, Ints, Mask, linked_columns, members
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import Deadline, Program
from eqsolvers.analysis.bases import Bases, CostFamily, UnlistedError, optimal_bases
from eqsolvers.backends.programs import open_session

_MOST_COLUMNS_IN_A_MARKET, _MOST_COLUMNS = 300, 3000


@dataclass(frozen=True, eq=False)
class LinearMarkets:
    """The followers' conditions are those of LPs, whose costs are linear in the `offers`.

    All are columns of the KKT system. Column j belongs to the LP `market[j]`, or to none if that
    is -1, and it is a `quantity` or else a price or multiplier. `fixed` has the values of the rest.
    """

    kkt: KKT
    offers: Ints
    quantity: Mask
    market: Ints
    fixed: Floats

    @property
    def count(self) -> int:
        return int(self.market.max()) + 1

    @property
    def box(self) -> tuple[Floats, Floats]:
        return self.kkt.mcp.lower[self.offers], self.kkt.mcp.upper[self.offers]

    def solutions(self, deadline: Deadline) -> list[tuple[Ints, Ints, Bases]]:
        """Each market's quantities, its prices, and its bases. Raises `UnlistedError`."""
        functions, t = self.kkt.mcp.functions, self.kkt.mcp.start[self.offers]
        groups = members(self.market + 1, self.count + 1)[1:]
        if max(map(len, groups)) > _MOST_COLUMNS_IN_A_MARKET or len(self.market) > _MOST_COLUMNS:
            raise UnlistedError("the markets are too large")
        dense, constant = functions.linear.toarray(), functions(self.fixed)
        columns = [(own[self.quantity[own]], own[~self.quantity[own]]) for own in groups]
        families = [self._family(dense, constant, *own) for own in columns]
        starts = _simplex_solutions(families, t, deadline)
        return [
            (*own, optimal_bases(family, t, *start, deadline))
            for own, family, start in zip(columns, families, starts, strict=True)
        ]

    def _family(self, dense: Floats, constant: Floats, amounts: Ints, prices: Ints) -> CostFamily:
        """A price's floor or cap is the cost of a further column: a surplus, or a shortage."""
        lower, upper = self.kkt.mcp.lower, self.kkt.mcp.upper
        limits = np.r_[-lower[prices], upper[prices]]
        limited, unit = np.isfinite(limits), np.eye(len(prices))
        costs = np.zeros((len(amounts) + limited.sum(), 1 + len(self.offers)))
        costs[:, 0] = np.r_[constant[amounts], limits[limited]]
        costs[: len(amounts), 1:] = dense[np.ix_(amounts, self.offers)]
        return CostFamily(
            costs,
            np.hstack([dense[np.ix_(prices, amounts)], np.hstack([-unit, unit])[:, limited]]),
            -constant[prices],
            np.r_[lower[amounts], np.zeros(limited.sum())],
            np.r_[upper[amounts], np.full(limited.sum(), np.inf)],
            *self.box,
        )


def linear_markets(kkt: KKT) -> LinearMarkets | None:
    """None unless each leader has bounded offers, linear limits on them, and a bilinear cost."""
    game, mcp = kkt.game, kkt.mcp
    offers, inner = np.flatnonzero(~kkt.unknown), kkt.unknown & (mcp.lower < mcp.upper)
    quantity = np.zeros(len(mcp), dtype=bool)
    quantity[: game.width] = game.variables.owner >= 0
    quantity[kkt.slack[kkt.slack >= 0]] = True
    quantity &= inner
    if not (len(offers) and quantity.any() and mcp.functions.is_affine):
        return None
    if game.variables.integer.any() or not np.isfinite(mcp.upper - mcp.lower)[offers].all():
        return None
    entries = mcp.functions.linear.tocoo()
    live = inner[entries.row] & (inner | ~kkt.unknown)[entries.col] & (entries.data != 0)
    if (quantity[entries.row] == quantity[entries.col])[live].any():
        return None
    within = sp.csr_array(mcp.functions.linear[np.flatnonzero(inner)][:, np.flatnonzero(inner)])
    if (abs(within + within.T) > 1e-14 * abs(within)).nnz:
        return None
    market = np.full(len(mcp), -1)
    market[inner] = linked_columns(sp.csr_array(abs(within) + sp.eye_array(inner.sum())))[1]
    found = LinearMarkets(
        kkt, offers, quantity, market, np.where(kkt.unknown & ~inner, mcp.lower, 0.0)
    )
    return found if _suits_leaders(found) else None


def _suits_leaders(markets: LinearMarkets) -> bool:
    """Each product in a cost is a quantity times an offer, or times a price of the same market."""
    game, market, quantity = markets.kkt.game, markets.market, markets.quantity
    constraints, costs = game.constraints, game.agents.costs.take(game.leaders)
    own = np.isin(constraints.owner, game.leaders)
    rows = constraints.bodies.take(own)
    uses = rows.pattern.tocoo()
    if not rows.is_affine or costs.nonlinear or (constraints.dual_column[own] >= 0).any():
        return False
    if (game.variables.owner[uses.col] != constraints.owner[own][uses.row]).any():
        return False
    left, right, offer = costs.products.left, costs.products.right, ~markets.kkt.unknown
    held = (market < 0) & ~offer
    paid = (quantity[left] != quantity[right]) & (
        (market[left] == market[right]) | offer[left] | offer[right]
    )
    return bool((paid | held[left] | held[right]).all())


def _simplex_solutions(
    families: list[CostFamily], t: Floats, deadline: Deadline
) -> list[tuple[Floats, Floats]]:
    """Each family's solution and duals at t, from one LP."""
    slope = np.concatenate([family.costs @ np.r_[1.0, t] for family in families])
    rhs, lower, upper = (
        np.concatenate([getattr(family, name) for family in families])
        for name in ("rhs", "lower", "upper")
    )
    rows = sp.csr_array(sp.block_diag([family.matrix for family in families]))
    rows.eliminate_zeros()
    aim = Expressions.affine(slope[None])
    program = Program(aim, Expressions.affine(rows), rhs, rhs, lower, upper, 0 * slope)
    found = open_session(program).solve(slope, lower, upper, deadline)
    if not found.converged or found.x is None or found.duals is None:
        raise UnlistedError("the markets do not clear")
    heights, widths = np.cumsum([family.matrix.shape for family in families], axis=0)[:-1].T
    return list(zip(np.split(found.x, widths), np.split(found.duals, heights), strict=True))
