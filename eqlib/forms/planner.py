"""The central planner's problem, derived from the agents' own."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from eqlib.errors import ModelError
from eqlib.forms.allowance import changes
from eqlib.game.game import DUAL, PRICE, Game
from eqlib.game.names import listing
from eqsolvers.algebra.arrays import (
    Floats,
    Ints,
    Mask,
    entry_rows,
    finite_or,
    group_sums,
    ints,
    selection,
)
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import Program, Solution
from eqsolvers.algebra.products import Products


@dataclass(frozen=True, eq=False)
class Planner:
    """Minimise minus welfare, under the game's constraints and then its clearing conditions.

    Column j is the game's `columns[j]`. Agents pay `weights[k]` times price k for a unit in market
    k, as when a period has a length or a scenario a probability. `balanced` marks the markets in
    which what they pay matches what is cleared.
    """

    game: Game
    program: Program
    columns: Ints
    weights: Floats
    balanced: Mask

    def welfare(self, x: Floats) -> float:
        return -self.program.cost(x[self.columns]) + 0.0

    def duals(self, solution: Solution) -> Floats:
        """Each constraint's dual, in the user's sign."""
        constraints = self.game.constraints
        if solution.duals is None:
            return np.full(len(constraints), np.nan)
        return constraints.sense * solution.duals[: len(constraints)]

    def point(self, solution: Solution) -> Floats:
        """The game's point: the planner's allocation, with its multipliers as the prices."""
        assert solution.x is not None
        game, x = self.game, self.game.variables.start
        if solution.duals is not None:
            x[game.markets.price_column] = solution.duals[len(game.constraints) :] / self.weights
            exposed = game.constraints.dual_column >= 0
            x[game.constraints.dual_column[exposed]] = self.duals(solution)[exposed]
        x[self.columns] = solution.x[: len(self.columns)]
        return x


def social_cost(game: Game) -> Expressions:
    """Minus welfare, as the planner counts it. Without a planner, everyone's costs together."""
    try:
        planner = derive_planner(game)
    except ModelError:
        return game.agents.costs.summed()
    return planner.program.objective.substitute(selection(planner.columns, game.width)).summed()


def derive_planner(game: Game) -> Planner:
    """Raises `ModelError` where prices do more than move money, so that no planner exists."""
    variables, constraints, markets = game.variables, game.constraints, game.markets
    # Like prices, anticipated slopes mean nothing to a planner.
    money = np.isin(variables.owner, (PRICE, DUAL))
    money[markets.slope_columns.data - 1] = True
    if len(written := np.flatnonzero(~money[game.conditions.column])):
        raise ModelError(
            f"There is no planner's problem: {listing(game.conditions.names, written)} is a "
            "condition, written by hand or for a kink, that stands for no objective. Use "
            "method='mcp'."
        )
    for row in np.flatnonzero(constraints.bodies.holds(money))[:1]:
        raise ModelError(
            f"There is no planner's problem: constraint '{constraints.names[row]}' depends on a "
            "price, and a planner has none. Use method='mcp'."
        )
    total = game.agents.costs.summed()
    weights, balanced = _payment_weights(game, total)
    curves, curve_columns = _curve_costs(game, money, weights)
    chosen = np.flatnonzero(~money & ~offer_columns(game, money))
    columns, origin = np.union1d(np.flatnonzero(~money), curve_columns), np.zeros(game.width)
    real = total.restricted(chosen, origin).simplified()
    if not np.isfinite(real.constant).all():
        raise ModelError("There is no planner's problem: an objective is undefined at zero prices.")
    spread = sp.eye_array(game.width, format="csr")[chosen]
    floor, cap = variables.lower[markets.price_column], variables.upper[markets.price_column]
    program = Program(
        real.substitute(spread) + curves,
        Expressions.stack([constraints.bodies, markets.excess_supply]),
        # A price that cannot be negative means that a surplus can be thrown away.
        np.r_[constraints.lower, np.where(cap <= 0, -np.inf, 0.0)],
        np.r_[constraints.upper, np.where(floor >= 0, np.inf, 0.0)],
        np.where(money, -np.inf, variables.lower),
        np.where(money, np.inf, variables.upper),
        variables.start,
        np.flatnonzero(variables.integer),
    )
    return Planner(game, program.restricted(columns, origin), columns, weights, balanced)


def offer_columns(game: Game, money: Mask) -> Mask:
    """A leader's offer prices. They steer the dispatch, but they are nobody's real cost.

    Such a variable belongs to a leader that is paid market prices, is in no leader's objective,
    and reaches the followers through their objectives alone.
    """
    is_leader, costs = game.agents.is_leader, game.agents.costs
    if not is_leader.any():
        return np.zeros(game.width, dtype=bool)
    followed = ~np.append(is_leader, False)[game.constraints.owner]
    real = costs.pattern[np.flatnonzero(is_leader)].sum(axis=0)
    real += game.constraints.bodies.pattern[np.flatnonzero(followed)].sum(axis=0)
    real += game.markets.excess_supply.pattern.sum(axis=0)
    return game.owned_by(is_leader & costs.holds(money)) & (real == 0)


def _payment_weights(game: Game, total: Expressions) -> tuple[Floats, Mask]:
    """Fit d(total cost)/d(price) = -weight * excess supply + constant, over two random moves."""
    markets, variables = game.markets, game.variables
    random, chosen = np.random.default_rng(0), variables.owner >= 0
    low = finite_or(variables.lower, finite_or(variables.upper - 2, 0.0))
    high = np.minimum(finite_or(variables.upper, np.inf), low + 2)
    points = [low + random.uniform(0.1, 0.9, game.width) * (high - low) for _ in range(4)]
    points = [np.where(chosen, point, points[0]) for point in points]
    _, columns, slopes = total.derivatives
    bills = slopes.summed(columns, game.width).take(markets.price_column)
    with np.errstate(all="ignore"):
        # Differences of values would drown in a large constant, such as a demand of 1e9.
        paid, sold = (
            np.array([changes(rows, points[0], x)[0] for x in points[1:]])
            for rows in (bills, markets.excess_supply)
        )
        weights = -(paid * sold).sum(axis=0) / (sold * sold).sum(axis=0)
        weights = np.where(weights > 0, finite_or(weights, 1.0), 1.0)
        weights = np.where(abs(weights - 1) < 1e-7, 1.0, weights)
        misfit = abs(paid + weights * sold).sum(axis=0)
    balanced = misfit <= 1e-6 * abs(paid).sum(axis=0)
    return np.where(balanced, weights, 1.0), balanced


def _curve_costs(game: Game, money: Mask, weights: Floats) -> tuple[Expressions, Ints]:
    """Minus the utility behind each demand written as a line, a - b * price, and those prices.

    The area under that line up to the quantity bought is (a**2 - (b * price)**2) / (2 * b).
    """
    markets, excess = game.markets, game.markets.excess_supply
    rows = entry_rows(excess.linear)
    own = excess.linear.indices == markets.price_column[rows]
    slopes = group_sums(rows[own], excess.linear.data[own], len(markets))
    rest = replace(excess, linear=excess.linear.copy())
    rest.linear.data[own] = 0.0
    for row in np.flatnonzero(rest.holds(money) | (slopes < 0))[:1]:
        raise ModelError(
            f"There is no planner's problem: market '{markets.names[row]}' depends on prices other "
            "than by a falling straight line in its own. Declare that side as an agent."
        )
    curved = np.flatnonzero(slopes)
    columns, slope, weight = markets.price_column[curved], slopes[curved], weights[curved]
    intercept = np.minimum(excess.constant[curved], 0.0)
    costs = Expressions.zeros(1, game.width).shifted(-np.sum(weight * intercept**2 / (2 * slope)))
    squares = Products(ints(np.zeros(len(curved))), columns, columns, weight * slope / 2)
    return replace(costs, products=squares), columns
