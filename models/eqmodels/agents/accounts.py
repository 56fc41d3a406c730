"""What every agent of the kit keeps: its deliveries, its contracts, and what it is paid."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import pyomo.environ as pyo

import eqlib as eq

Markets = Mapping[str, Any]
# MW by (node, period).
ByPlace = dict[tuple[Any, Any], Any]


@dataclass(frozen=True)
class Contract:
    """A trade outside the markets: a tariff, an offer that the agent may accept, or an order.

    `price` and `quantity` are each a number, an expression, a function of the period, or anything
    indexed by period. They may be another agent's variables.

    Attributes:
        name: Unique within the agent.
        carrier: What is traded.
        side: Whether the agent itself is to "buy" or to "sell".
        price: Per MWh.
        quantity: The most MW that the agent may trade. None is no limit.
        node: Where it is delivered, for an operator.
        firm: Whether the agent must trade exactly `quantity`.
    """

    name: str
    carrier: str
    side: Literal["buy", "sell"]
    price: Any = 0.0
    quantity: Any = None
    node: Any = None
    firm: bool = False

    def __post_init__(self) -> None:
        if self.side not in ("buy", "sell"):
            raise eq.InputError(f"Contract '{self.name}' needs the side 'buy' or 'sell'.")
        if self.firm and self.quantity is None:
            raise eq.InputError(f"Contract '{self.name}' is firm, and so needs a quantity.")


def by_period(series: Any, periods: Sequence[Any], what: str) -> dict[Any, Any]:
    if callable(series) and not hasattr(series, "is_numeric_type"):
        return {t: series(t) for t in periods}
    if not (series.is_indexed() if hasattr(series, "is_indexed") else hasattr(series, "keys")):
        if not (isinstance(series, Real) or hasattr(series, "is_numeric_type")):
            raise eq.InputError(f"{what} must be a number, or a dict by period.")
        return dict.fromkeys(periods, series)
    try:
        return {t: series[t] for t in periods}
    except KeyError:
        missing = next(t for t in periods if t not in series)
        raise eq.InputError(f"{what} has no value in period {missing!r}.") from None


class Accounts:
    """`surplus[carrier][node, t]` is what the agent has left to sell, or else must bring to 0."""

    def __init__(self, agent: Any, markets: Markets, periods: Iterable[Any], hours: float) -> None:
        if not isinstance(markets, Mapping):
            raise eq.InputError(f"'{agent.name}' takes its markets as a dict by carrier.")
        for carrier, market in markets.items():
            if not isinstance(market, eq.Market):
                raise eq.InputError(
                    f"'{agent.name}' was given a {type(market).__name__} as its {carrier} market. "
                    "Give an eq.Market, or a Contract for a fixed price."
                )
        self.agent, self.markets, self.periods, self.hours = agent, markets, list(periods), hours
        if not (self.periods and 0 < hours < math.inf):
            raise eq.InputError(f"'{agent.name}' needs at least one period, of positive length.")
        self.surplus: dict[str, ByPlace] = defaultdict(lambda: defaultdict(float))
        self.income: Any = 0.0
        self._sales: list[tuple[Any, dict[Any, Any]]] = []

    def add_contracts(self, contracts: Sequence[Contract], at_nodes: bool = False) -> None:
        """`traded[name, t]` in MW for those that are not firm, and each one's `payment[name]`."""
        agent, periods, names = self.agent, self.periods, [c.name for c in contracts]
        for name in names:
            if names.count(name) > 1:
                raise eq.InputError(f"'{agent.name}' has two contracts called '{name}'.")
        agent.traded = pyo.Var([c.name for c in contracts if not c.firm], periods, bounds=(0, None))
        limits, payments = {}, {}
        for contract in contracts:
            name, sign = contract.name, 1 if contract.side == "buy" else -1
            most = math.inf if contract.quantity is None else contract.quantity
            amounts = by_period(most, periods, f"The quantity of contract '{name}'")
            price = by_period(contract.price, periods, f"The price of contract '{name}'")
            for t, amount in amounts.items():
                if not contract.firm:
                    amounts[t] = traded = agent.traded[name, t]
                    if isinstance(amount, Real):
                        traded.setub(amount)
                    else:
                        limits[name, t] = traded <= amount
                node = contract.node if at_nodes else None
                self.surplus[contract.carrier][node, t] += sign * amounts[t]
            paid = (price[t] * amounts[t] for t in periods if not _is_zero(price[t]))
            payments[name] = self.hours * sum(paid)
        agent.trade_limit = pyo.Constraint(list(limits), rule=limits)
        agent.payment = pyo.Expression(names, initialize=payments)
        for contract in contracts:
            self.income += (1 if contract.side == "sell" else -1) * agent.payment[contract.name]

    def sell(self, carrier: str, amounts: ByPlace) -> None:
        """In the carrier's market, which is indexed by node and period, or by period alone."""
        price, sales = self.markets[carrier].price, dict[Any, Any]()
        for (node, t), amount in amounts.items():
            index = t if price.dim() == 1 else (*(node if isinstance(node, tuple) else [node]), t)
            if index not in price:
                where = f"at node {node!r} in" if price.dim() > 1 else "in"
                advice = " Name its node there." * (node is None and price.dim() > 1)
                raise eq.InputError(
                    f"'{self.agent.name}' trades {carrier} {where} period {t!r}, where "
                    f"'{price.parent_block().name}' has no price.{advice}"
                )
            sales[index] = sales.get(index, 0) + amount
        self._sales.append((self.markets[carrier], sales))

    def maximise_profit(self, net_value: Any) -> None:
        """The last step, so that a builder that refuses its data has touched no market."""
        revenue = sum(market.sell(sales, self.hours) for market, sales in self._sales)
        self.set_objective("profit", net_value + self.income + revenue, pyo.maximize)

    def set_objective(self, name: str, value: Any, sense: Any) -> None:
        is_agent = isinstance(self.agent.parent_component(), eq.Agent | eq.Leader)
        goal = pyo.Objective(expr=value, sense=sense) if is_agent else pyo.Expression(expr=value)
        self.agent.add_component(name, goal)


def _is_zero(price: Any) -> bool:
    return isinstance(price, Real) and price == 0
