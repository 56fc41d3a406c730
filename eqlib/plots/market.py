"""Supply and demand in one market, with the surpluses."""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from eqlib.charts import COLOURS
from eqlib.declare.market import Market
from eqlib.errors import InputError, ModelError, SolverError
from eqlib.game.game import Game
from eqlib.methods.attempts import solve_game
from eqlib.methods.routes import pick_method
from eqlib.plots.tracing import axes_or_new, checked_span, solve_unloaded, trace
from eqlib.report.labelled import Values
from eqlib.report.verdict import amount
from eqlib.result import Result
from eqlib.settings import Settings
from eqsolvers.algebra.arrays import Floats, group_sums

# A trade without a limit gets one, at this many times the quantity in equilibrium.
_REACH = 4.0


def supply_and_demand(model: Any, price: Any, *, prices: Any = None, ax: Any = None) -> Any:
    """Draw one market's supply and demand, the equilibrium, and the areas of surplus.

    The curves are what price takers would trade with this price held at each level, while all other
    markets clear. So under market power they are marginal cost and value, and the equilibrium lies
    off their crossing by the deadweight loss. The model keeps its values.

    Args:
        model: The game, or its solved `Result`.
        price: A Market with a single price, or one member of a market's price.
        prices: The lowest and the highest price to draw. By default from 0 to where demand ends.
        ax: The axes to draw on. By default those of a new figure.
    """
    price = price.price if isinstance(price, Market) else price
    if not isinstance(getattr(price, "parent_block", lambda: None)(), Market):
        raise ModelError(f"supply_and_demand takes an eq.Market or its price, not '{price}'.")
    if price.is_indexed():
        example = price[next(iter(price))].name
        raise InputError(f"'{price.name}' is indexed. Draw one of its members, such as {example}.")
    result = model if isinstance(model, Result) else solve_unloaded(model)
    if not result.solved:
        raise SolverError(f"There is no equilibrium to draw ({result.status}). {result.message}")
    trades, level = _Trades(result, price), result[price]
    low, high = trades.span(level) if prices is None else checked_span(prices, "prices")
    # At the price itself a marginal trader is indifferent, so both sides of it are sampled.
    beside = level + 1e-4 * (high - low) * np.array([-1, 1])
    levels, curves = trace(trades.at, low, high, beside.tolist())
    if np.isnan(curves).all():
        raise SolverError(f"The price takers have no solution at any value of '{price.name}'.")
    known = ~np.isnan(curves).any(axis=1)
    ax = axes_or_new(ax)
    supply, demand = curves[known].T
    _draw(ax, levels[known], supply, demand, level, trades.traded)
    ax.set(xlabel="quantity", ylabel=price.name, ylim=(low, high))
    return ax


class _Trades:
    """The supply and the demand at any level of one price."""

    def __init__(self, result: Result, price: Any) -> None:
        self._result, self._price, game = result, price, result._binding.game
        if (column := result._binding.position(price)) is None:
            raise ModelError(f"'{price.name}' is fixed, or nothing is traded at it.")
        self._column = column
        self._row = game.markets.excess_supply.take(game.markets.price_column == column)
        x = result._point()
        sides = self._declared(x)
        # Where all trades are written as net sales, each agent is on the side of its balance.
        self._as_declared = min(sides) > 1e-6 * self._row.magnitude(x, abs(x))[0] / 2
        self.traded = min(self._sides(x))
        self._game, self.at = self._price_takers(game, x), cache(self._at)

    def _price_takers(self, game: Game, x: Floats) -> Game:
        variables, markets, agents = game.variables, game.markets, game.agents
        lower, upper, sales = variables.lower.copy(), variables.upper.copy(), self._row.linear
        own = variables.owner[sales.indices] >= 0
        traded = sales.indices[own]
        reach = _REACH * (max(self._sides(x)) or 1.0) / abs(sales.data[own])
        lower[traded] = np.maximum(lower[traded], x[traded] - reach)
        upper[traded] = np.minimum(upper[traded], x[traded] + reach)
        none = markets.slopes[:0].copy()
        none.resize(markets.slopes.shape)
        return replace(
            game,
            variables=replace(variables, lower=lower, upper=upper, values=x[: game.width]),
            markets=replace(markets, slopes=none, slope_columns=none.astype(np.int64)),
            agents=replace(agents, is_leader=agents.is_leader & False, stage=0 * agents.stage),
        )

    def _at(self, level: float) -> tuple[float, float]:
        variables = self._game.variables
        held = {name: getattr(variables, name).copy() for name in ("lower", "upper", "values")}
        for array in held.values():
            array[self._column] = level
        game = replace(self._game, variables=replace(variables, **held))
        outcome = solve_game(game, pick_method(game, "auto", None)[0], Settings(), {})
        solved = outcome.status == "solved" and outcome.x is not None
        # Cut off here, so that the corner at which a line reaches zero is sampled closely.
        supply, demand = self._sides(outcome.x) if solved else (np.nan, np.nan)
        return max(supply, 0.0), max(demand, 0.0)

    def _declared(self, x: Floats) -> tuple[float, float]:
        values, index = (
            Values(self._result._binding, x, None, self._result._given),
            self._price.index(),
        )
        sides = self._price.parent_block()._sides
        supply, demand = (
            sum(values[side[index]] for sign, side in sides if sign == k) for k in (1, -1)
        )
        return supply, demand

    def _sides(self, x: Any) -> tuple[float, float]:
        if self._as_declared:
            return self._declared(x)
        sales, game = self._row.linear, self._result._binding.game
        owner = game.variables.owner[sales.indices]
        net = group_sums(
            owner[owner >= 0], (sales.data * x[sales.indices])[owner >= 0], len(game.agents)
        )
        net = np.append(net, self._row(x)[0] - net.sum())
        return float(net.clip(min=0).sum()), float(-net.clip(max=0).sum())

    def span(self, level: float) -> tuple[float, float]:
        """Wider, a few times over, while supply or demand is still shrinking."""
        step, ends = abs(level) or 10.0, []
        for side, direction in ((0, -1), (1, 1)):
            end, before = level + direction * step, self.traded
            for _ in range(3):
                if not 1e-6 * self.traded < (left := self.at(end)[side]) < 0.9 * before:
                    break
                end, before = end + direction * step, left
            ends.append(end)
        return ends[0], ends[1]


def _draw(
    ax: Any, levels: Floats, supply: Floats, demand: Floats, price: float, traded: float
) -> None:
    ax.plot(supply, levels, color=COLOURS[1], lw=2, label="supply")
    ax.plot(demand, levels, color=COLOURS[0], lw=2, label="demand")
    fine = np.union1d(np.linspace(levels[0], levels[-1], 2001), [*levels, price])
    offered, wanted = (np.interp(fine, levels, curve) for curve in (supply, demand))
    possible, rounding = np.minimum(offered, wanted), 1e-6 * max(traded, 1e-9)
    areas = (
        ("buyers' surplus", 0, fine >= price, 0.0, wanted.clip(max=traded), demand[-1] <= rounding),
        (
            "sellers' surplus",
            1,
            fine <= price,
            0.0,
            offered.clip(max=traded),
            supply[0] <= rounding,
        ),
        ("deadweight loss", 9, fine == fine, traded, possible.clip(min=traded), True),
    )
    for name, colour, within, left, right, is_closed in areas:
        size = float(np.trapezoid((right - left)[within], fine[within]))
        if size > 1e-3 * traded * np.ptp(levels):
            label = (
                f"{name}: {amount(float(f'{size:.3g}'))}" if is_closed else f"{name} (open-ended)"
            )
            shade = {"color": COLOURS[colour], "alpha": 0.6 if left else 0.2, "lw": 0}
            ax.fill_betweenx(fine[within], left, right[within], label=label, **shade)
    ax.plot(traded, price, "ko", label=f"equilibrium: {amount(traded)} at {amount(price)}")
    ax.set_xlim(0, 1.7 * max(traded, possible.max()) or None)
    ax.legend(loc="best")
