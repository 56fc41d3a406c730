"""The equilibrium conditions of all the non-leaders, as one square MCP."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from eqlib.game.game import PRICE, SHARED, Game
from eqlib.game.names import Names
from eqsolvers.algebra.arrays import Floats, Ints, Mask, Matrix, diagonal, selection, sparse
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import MCP

_BINDING = 1e-6


@dataclass(frozen=True, eq=False)
class KKT:
    """The MCP's unknowns are the game's columns, then multipliers, then slacks.

    Unknown j is paired with row j: an agent's variable with its stationarity, a price with excess
    supply, a multiplier with its constraint. A multiplier is the dual in the user's own sign.
    Variable bounds stay bounds. Leaders' columns have an empty row, and are not in `unknown`.

    `multiplier` and `slack` give each constraint's column, or -1. Only a row with two different
    limits has a slack. `gauge` does the same for hand-written conditions on an expression.
    """

    game: Game
    mcp: MCP
    unknown: Mask
    multiplier: Ints
    slack: Ints
    gauge: Ints

    @property
    def names(self) -> Sequence[str]:
        return Names(range(len(self.mcp)), self._name)

    def _name(self, column: int) -> str:
        if column < self.game.width:
            return self.game.variables.names[column]
        role, names, row = self._added[column]
        return f"{role}({names[row]})"

    @cached_property
    def _added(self) -> dict[int, tuple[str, Sequence[str], int]]:
        roles = (
            ("dual", self.multiplier, self.game.constraints.names),
            ("body", self.slack, self.game.constraints.names),
            ("side", self.gauge, self.game.conditions.names),
        )
        return {
            column: (role, names, row)
            for role, columns, names in roles
            for row, column in enumerate(columns.tolist())
        }

    def point(self, z: Floats) -> Floats:
        return z[: self.game.width]

    def duals(self, z: Floats) -> Floats:
        """Each constraint's dual; NaN for a leader's."""
        return np.append(z, np.nan)[self.multiplier]

    def lifted(self, x: Floats, duals: Floats | None = None) -> Floats:
        """The MCP's unknowns at a point of the game."""
        z = np.concatenate([x, np.zeros(len(self.mcp) - len(x))])
        if duals is not None:
            z[self.multiplier[self.multiplier >= 0]] = duals[self.multiplier >= 0]
        for columns, rows in (
            (self.slack, self.game.constraints.bodies),
            (self.gauge, self.game.conditions.gauges),
        ):
            if (columns >= 0).any():
                z[columns[columns >= 0]] = rows(x)[columns >= 0]
        return np.clip(np.nan_to_num(z, posinf=0.0, neginf=0.0), self.mcp.lower, self.mcp.upper)

    def refitted(self, x: Floats, duals: Floats) -> Floats:
        """As `lifted`, with the multipliers that best fit stationarity at x, which has moved.

        With the old ones a solver would walk straight back from a limit that now binds.
        """
        rows, mcp, z = self.game.constraints, self.mcp, self.lifted(x, duals)
        values, near = rows.bodies(x), _BINDING * rows.bodies.magnitude(x)
        binds = np.minimum(abs(values - rows.lower), abs(values - rows.upper)) <= near
        hidden = (self.multiplier >= 0) & (rows.dual_column < 0)
        z[self.multiplier[hidden & ~binds]] = 0.0
        room = np.minimum(z - mcp.lower, mcp.upper - z)[: len(x)]
        inside = np.flatnonzero((self.game.variables.owner >= 0) & (room > _BINDING * abs(x)))
        columns = self.multiplier[hidden & binds]
        if len(columns) and len(inside):
            slopes, residuals = mcp.functions.jacobian(z)[inside][:, columns], mcp.functions(z)
            if np.isfinite(np.r_[slopes.data, residuals[inside]]).all():
                z[columns] -= lsqr(slopes, residuals[inside], iter_lim=500)[0]
        return np.clip(z, mcp.lower, mcp.upper)


def derive_kkt(game: Game) -> KKT:
    """Raises `ModelError` if a non-leader has an integer variable or a kink."""
    following = ~game.agents.is_leader
    game.require_smooth(following)
    constraints, conditions = game.constraints, game.conditions
    rows = np.append(following, True)[constraints.owner]
    ranged = rows & np.isfinite(constraints.lower) & np.isfinite(constraints.upper)
    ranged &= constraints.lower != constraints.upper
    indirect = ~conditions.direct & (np.isfinite(conditions.lower) | np.isfinite(conditions.upper))
    multiplier, size = _numbered(rows & (constraints.dual_column < 0), game.width)
    multiplier = np.where(rows & (multiplier < 0), constraints.dual_column, multiplier)
    slack, size = _numbered(ranged, size)
    gauge, size = _numbered(indirect, size)

    lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
    lower[: game.width], upper[: game.width] = game.variables.lower, game.variables.upper
    # Raising a lower limit cannot cut a cost, and raising an upper one cannot add to it.
    rises, falls = np.isfinite(constraints.lower), np.isfinite(constraints.upper)
    minimising = constraints.sense > 0
    lower[multiplier[rows]] = np.where(np.where(minimising, falls, rises), -np.inf, 0.0)[rows]
    upper[multiplier[rows]] = np.where(np.where(minimising, rises, falls), np.inf, 0.0)[rows]
    lower[slack[ranged]], upper[slack[ranged]] = (
        constraints.lower[ranged],
        constraints.upper[ranged],
    )
    bounded = conditions.direct | indirect
    holders = np.where(indirect, gauge, conditions.column)[bounded]
    lower[holders] = np.maximum(lower[holders], conditions.lower[bounded])
    upper[holders] = np.minimum(upper[holders], conditions.upper[bounded])

    functions = (
        _stationarity(game, following, multiplier, size)
        + _feasibility(game, multiplier, slack, size)
        + game.markets.excess_supply.widened(size).summed(game.markets.price_column, size)
        + _written(game, gauge, size)
    )
    unknown = np.ones(size, dtype=bool)
    unknown[: game.width] = ~game.owned_by(game.agents.is_leader)
    form = KKT(
        game, MCP(functions, lower, upper, np.zeros(size)), unknown, multiplier, slack, gauge
    )
    form.mcp.start[:] = form.lifted(game.variables.start)
    return form


def _numbered(chosen: Mask, first: int) -> tuple[Ints, int]:
    return np.where(chosen, first + np.cumsum(chosen) - 1, -1), first + int(chosen.sum())


def _stationarity(game: Game, following: Mask, multiplier: Ints, size: int) -> Expressions:
    """d/dx of cost - sum(sense * dual * body), each column by its owner's Lagrangian."""
    constraints = game.constraints
    # Of copies, or the game would keep the derivatives, which take more memory than it does.
    agents, columns, slopes = replace(game.agents.costs).derivatives
    weights = _chain_rule(game, following, agents, columns, size)
    total = _chained(game, slopes.widened(size), columns, weights)

    rows, columns, slopes = replace(constraints.bodies).derivatives
    live = np.flatnonzero(multiplier[rows] >= 0)
    if len(live) < len(rows):
        rows, columns, slopes = rows[live], columns[live], slopes.take(live)
    weights = _chain_rule(game, following, constraints.owner[rows], columns, size)
    weights = weights @ diagonal(-constraints.sense[rows])
    charges = slopes.widened(size).times_variables(multiplier[rows])
    return total + _chained(game, charges, columns, weights)


def _chained(game: Game, slopes: Expressions, columns: Ints, weights: Matrix) -> Expressions:
    """weights @ slopes, where a weight through a price is times that price's varying slope."""
    markets = game.markets
    if not markets.slope_columns.nnz or not weights.nnz:
        return slopes.combine(weights)
    market = np.full(game.width, -1)
    market[markets.price_column] = np.arange(len(markets))
    entries = weights.tocoo()
    through = market[columns[entries.col]]
    factor = np.where(
        through >= 0, markets.slope_columns[game.variables.owner[entries.row], through], 0
    )
    varies, size = factor > 0, weights.shape[0]
    constant = sparse(entries.row, entries.col, entries.data * ~varies, weights.shape)
    terms = slopes.take(entries.col[varies]).times_variables(factor[varies] - 1)
    return slopes.combine(constant) + terms.scaled(entries.data[varies]).summed(
        entries.row[varies], size
    )


def _chain_rule(
    game: Game, following: Mask, owners: Ints, columns: Ints, size: int
) -> sp.csr_array:
    """W[j, k]: how far `columns[k]` moves with column j, in the eyes of `owners[k]`.

    An agent moves its own variables, and the prices that it anticipates. Nothing else moves.
    """
    owner = game.variables.owner
    chooser = owner[columns]
    own = np.append(following, False)[np.maximum(chooser, -1)]
    own &= (owners == chooser) | (owners == SHARED)
    weights = sparse(columns[own], np.flatnonzero(own), 1.0, (size, len(columns)))
    priced = np.flatnonzero(chooser == PRICE)
    if not game.price_response().nnz or not len(priced):
        return weights
    # Match each (agent, price) pair by key; a plain product would be dense in the agents.
    response = game.price_response().tocoo()
    wanted, place = np.unique(owner[response.col] * game.width + response.row, return_inverse=True)
    by_pair = sparse(response.col, place, response.data, (size, len(wanted)))
    keys = owners[priced] * game.width + columns[priced]
    found = np.minimum(np.searchsorted(wanted, keys), len(wanted) - 1)
    hit = wanted[found] == keys
    weights += by_pair @ sparse(found[hit], priced[hit], 1.0, (len(wanted), len(columns)))
    shared = priced[owners[priced] == SHARED]
    spread = sparse(response.col, response.row, response.data, (size, game.width))
    return weights + spread @ sparse(columns[shared], shared, 1.0, (game.width, len(columns)))


def _feasibility(game: Game, multiplier: Ints, slack: Ints, size: int) -> Expressions:
    """sense * (body - limit) for each multiplier. A range's limit is its slack."""
    constraints = game.constraints
    rows, ranged = np.flatnonzero(multiplier >= 0), np.flatnonzero(slack >= 0)
    limit = np.where(np.isfinite(constraints.lower), constraints.lower, constraints.upper)
    limit[(slack >= 0) | np.isinf(limit)] = 0.0
    placed = sparse(multiplier[rows], rows, constraints.sense[rows], (size, len(constraints)))
    coupling = sparse(slack[ranged], multiplier[ranged], constraints.sense[ranged], (size, size))
    bodies = constraints.bodies.shifted(-limit).widened(size)
    return bodies.combine(placed) + Expressions.affine(coupling - coupling.T)


def _written(game: Game, gauge: Ints, size: int) -> Expressions:
    """A condition on an expression gets an unknown of its own, held equal to that expression."""
    conditions, indirect = game.conditions, np.flatnonzero(gauge >= 0)
    functions = conditions.functions.widened(size)
    ties = conditions.gauges.take(indirect) - Expressions.affine(selection(gauge[indirect], size))
    rows = np.where(gauge >= 0, gauge, conditions.column)
    return functions.summed(rows, size) + ties.summed(conditions.column[indirect], size)
