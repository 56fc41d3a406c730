"""An energy hub as an agent."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pyomo.environ as pyo

from eqlib import InputError
from eqmodels.agents.accounts import Accounts, Contract, Markets, by_period
from eqmodels.devices.hub import Device, add_hub


def add_energy_hub(
    agent: Any,
    markets: Markets,
    periods: Iterable[Any],
    *,
    devices: Iterable[Device],
    nodes: Mapping[str, Any] | None = None,
    loads: Mapping[str, Any] | None = None,
    limits: Mapping[str, tuple[float | None, float | None]] | None = None,
    contracts: Sequence[Contract] = (),
    hours: float = 1.0,
) -> None:
    r"""Add a hub that runs its devices for the largest profit.

    For each carrier $c$, its devices' output $n$ and its net purchases by contract $b$ cover its
    load $L$ and its sales $s$:

    $$\max \; \sum_{c,t} h \, (\pi_{ct} s_{ct} - w_{ct} b_{ct}) - C \quad \text{subject to} \quad
    L_{ct} + s_{ct} = n_{ct} + b_{ct}.$$

    Args:
        agent: Gets what `add_hub` adds, `sales[carrier, t]`, `traded[contract, t]`,
            `payment[contract]`, `balance[carrier, t]` and `profit`.
        markets: An `eq.Market` by carrier, indexed by (node, period) or by period.
        periods: Their labels, in order.
        devices: Converters, stores, or any other `Device`.
        nodes: By carrier, its node in that market.
        loads: By carrier, the MW that it must serve: a number, or one for each period.
        limits: By carrier, its least and greatest sales in the market. A purchase is negative.
        contracts: Its trades outside the markets.
        hours: The length $h$ of a period.
    """
    accounts = Accounts(agent, markets, periods, hours)
    periods, nodes, loads, limits = accounts.periods, nodes or {}, loads or {}, limits or {}
    add_hub(agent, devices, periods, hours, [*loads, *(c.carrier for c in contracts)])
    accounts.add_contracts(contracts)
    traded = [carrier for carrier in agent.carriers if carrier in markets]
    _check_outlets(agent, {*traded, *loads, *(c.carrier for c in contracts)})
    for carrier in limits.keys() - set(traded):
        raise InputError(f"Hub '{agent.name}' has limits on {carrier}, but no market for it.")
    agent.sales = pyo.Var(traded, periods, bounds=lambda _, c, t: limits.get(c, (None, None)))
    wanted = {c: by_period(loads.get(c, 0), periods, f"The {c} load") for c in agent.carriers}

    @agent.Constraint(agent.carriers, periods)
    def balance(b: Any, carrier: str, t: Any) -> Any:
        supply = b.net[carrier, t] + accounts.surplus[carrier][None, t]
        return wanted[carrier][t] + (b.sales[carrier, t] if carrier in traded else 0) - supply == 0

    for carrier in traded:
        accounts.sell(carrier, {(nodes.get(carrier), t): agent.sales[carrier, t] for t in periods})
    accounts.maximise_profit(-agent.cost)


def _check_outlets(hub: Any, open_to: set[str]) -> None:
    """A carrier that one device alone touches would silently hold that device at rest."""
    users = Counter(c for device in hub.device.values() for c in {c for c, _ in device.net})
    for carrier, count in users.items():
        if count == 1 and carrier not in open_to:
            raise InputError(
                f"Hub '{hub.name}' has no market, load or contract for {carrier}. Give it one; "
                f"Contract('spilled', '{carrier}', 'sell') throws a surplus away."
            )
