"""The agent of one bus."""

from collections.abc import Iterable, Sequence
from typing import Any

import pyomo.environ as pyo

from eqlib import InputError
from eqmodels.agents.accounts import Accounts, Contract, Markets
from eqmodels.devices.generator import Generator, add_generators
from eqmodels.devices.load import Consumer, add_consumers


def add_nodal_agent(
    agent: Any,
    markets: Markets,
    periods: Iterable[Any],
    *,
    node: Any,
    generators: Sequence[Generator] = (),
    consumers: Sequence[Consumer] = (),
    contracts: Sequence[Contract] = (),
    carrier: str = "power",
    hours: float = 1.0,
) -> None:
    r"""Add an agent that runs one node's generators and consumers for their largest surplus.

    With generation $g$, demand $d$, net purchases by contract $b$ and in the market $f$:

    $$\max \; \sum_t h \, (v(d_t) - c(g_t) - w_t b_t - \pi_t f_t) \quad \text{subject to} \quad
    d_t = g_t + b_t + f_t.$$

    Args:
        agent: Gets `generators`, `demand[consumer, t]`, `traded[contract, t]`, `payment[contract]`,
            `inflow[t]`, `balance[t]` and `profit`.
        markets: An `eq.Market` by carrier, indexed by (node, period) or by period. In one indexed
            by (node, line, period), it buys `inflow[line, t]` at the end of each of its lines.
        periods: Their labels, in order.
        node: Its node.
        generators: Rows, of which it takes those at its node.
        consumers: Likewise.
        contracts: Its trades outside the market.
        carrier: What it trades.
        hours: The length $h$ of a period.
    """
    accounts = Accounts(agent, markets, periods, hours)
    if carrier not in markets:
        raise InputError(f"'{agent.name}' needs a market for {carrier}.")
    for contract in contracts:
        if contract.carrier != carrier:
            raise InputError(f"'{agent.name}' trades {carrier}, unlike contract '{contract.name}'.")
    periods, price = accounts.periods, markets[carrier].price
    generators = [row for row in generators if row.node == node]
    consumers = [row for row in consumers if row.node == node]
    agent.generators = pyo.Block()
    generation = add_generators(agent.generators, generators, periods, hours)
    demand = add_consumers(agent, consumers, periods, hours)
    accounts.add_contracts(contracts)
    if price.dim() == 3:
        lines = list(dict.fromkeys(line for bus, line, _ in price if bus == node))
        agent.inflow = pyo.Var(lines, periods)
        bought = {((node, line), t): inflow for (line, t), inflow in agent.inflow.items()}
    else:
        agent.inflow = pyo.Var(periods)
        bought = {(node, t): inflow for t, inflow in agent.inflow.items()}
    supply = accounts.surplus[carrier]
    for (_, t), inflow in bought.items():
        supply[None, t] += inflow

    @agent.Constraint(periods if generators or consumers or contracts or bought else [])
    def balance(_: Any, t: Any) -> Any:
        return demand[node, t] - generation[node, t] - supply[None, t] == 0

    accounts.sell(carrier, {place: -inflow for place, inflow in bought.items()})
    accounts.maximise_profit(agent.utility - agent.generators.cost)
