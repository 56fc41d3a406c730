"""The operators of a power, a gas and a heat network."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from typing import Any

import pyomo.environ as pyo

from eqlib import InputError
from eqlib.cases import at
from eqmodels.agents.accounts import Accounts, ByPlace, Contract, Markets
from eqmodels.devices.generator import FeederGenerator, Generator, add_generators
from eqmodels.devices.hub import Device, add_devices
from eqmodels.devices.load import FeederLoad, Load, add_loads
from eqmodels.networks.gas import Compressor, GasFlow, GasNode, Pipe, add_gas_network
from eqmodels.networks.heat import HeatNode, HeatPipe, add_heat_network, junctions
from eqmodels.networks.power import Line, add_dc_network
from eqmodels.networks.radial import Feeder, add_cone_flow, add_linear_flow

# A device with its node, or with {carrier: node}.
Sited = tuple[Device, Any]


def add_power_operator(
    agent: Any,
    markets: Markets,
    periods: Iterable[Any],
    *,
    buses: Sequence[Any] = (),
    lines: Sequence[Line] = (),
    base_power: float = 100.0,
    feeder: Feeder | None = None,
    feeder_flow: str = "linear",
    hours: float = 1.0,
    **assets: Any,
) -> None:
    r"""Add the operator of a DC grid or of a feeder, with its generators, loads and devices.

    Its net sales $s_{cnt}$ of carrier $c$ at node $n$ are what its generators, devices, contracts
    and network deliver there, less the load served. With its loads' utility $U$ and its costs $C$,

    $$\max \; U - C + \sum_{c,n,t} h \, \pi_{cnt} \, s_{cnt}.$$

    Where no market has a price it keeps $s_{cnt} = 0$ itself. With no market at all it minimises
    `hourly_cost`, which is $C / h$, so that the dual of `balance[node, t]` is the nodal price.

    Args:
        agent: Gets `network`, `generators`, `loads`, `store[name]`, `converter[name]`,
            `traded[contract, t]`, `payment[contract]`, `balance`, `cost` and `profit`.
        markets: An `eq.Market` by carrier, indexed by (node, period). In a power market indexed by
            (bus, line, period) it only carries power, which it trades at the ends of the lines.
        periods: Their labels, in order.
        buses: The ids of a DC grid's buses.
        lines: Its rows.
        base_power: The base of its per-unit reactances, in MVA.
        feeder: A radial network in place of the DC grid. `FeederGenerator`s and `FeederLoad`s
            add reactive power. Without a market, the nodal prices are the
            duals of `network.active_balance`.
        feeder_flow: "linear", "outward" for linear flow that never reverses, or "cone".
        hours: The length $h$ of a period.
        **assets: Each a list. `generators` and `loads` are rows. `stores` and `converters` are
            pairs of a device and its node, or of a device and {carrier: node}. `contracts` are its
            trades outside the markets, such as the offers that it may accept.
    """
    if feeder is not None and (buses or lines):
        raise InputError(f"'{agent.name}' takes buses and lines, or a feeder, but not both.")
    nodes = feeder.buses if feeder else list(buses)
    operator = _Operator(agent, markets, periods, hours, "power", nodes, **assets)
    if feeder is not None:
        _add_feeder(operator, feeder, feeder_flow)
        return
    add_dc_network(agent.network, nodes, lines, operator.periods, base_power)
    if "power" in markets and markets["power"].price.dim() == 3:
        _trade_at_line_ends(operator, lines)
    else:
        operator.settle(agent.network.net_import)


def add_gas_operator(
    agent: Any,
    markets: Markets,
    periods: Iterable[Any],
    *,
    nodes: Sequence[GasNode],
    pipes: Sequence[Pipe] = (),
    compressors: Sequence[Compressor] = (),
    gas_flow: GasFlow = "exact",
    hours: float = 1.0,
    **assets: Any,
) -> None:
    """Add the operator of a gas network, whose generators are wells.

    Args:
        agent: As in `add_power_operator`.
        markets: An `eq.Market` by carrier, indexed by (node, period).
        periods: Their labels, in order.
        nodes: The network's rows.
        pipes: Likewise.
        compressors: Likewise.
        gas_flow: As in `add_gas_network`.
        hours: The length of a period.
        **assets: As in `add_power_operator`.
    """
    operator = _Operator(agent, markets, periods, hours, "gas", [n.id for n in nodes], **assets)
    add_gas_network(agent.network, nodes, pipes, compressors, operator.periods, gas_flow)
    operator.settle(agent.network.net_import)


def add_heat_operator(
    agent: Any,
    markets: Markets,
    periods: Iterable[Any],
    *,
    nodes: Sequence[HeatNode],
    pipes: Sequence[HeatPipe] = (),
    ambient: Any = 10.0,
    specific_heat: float = 4200.0,
    megawatt: float = 1.0,
    hours: float = 1.0,
    **assets: Any,
) -> None:
    """Add the operator of a district heating network, whose generators are boilers.

    Args:
        agent: As in `add_power_operator`.
        markets: An `eq.Market` by carrier, indexed by (node, period). A junction needs no price.
        periods: Their labels, in order.
        nodes: The network's rows.
        pipes: Likewise.
        ambient: As in `add_heat_network`.
        specific_heat: Likewise.
        megawatt: Likewise.
        hours: The length of a period.
        **assets: As in `add_power_operator`.
    """
    closed = junctions(nodes, pipes)
    served = [node.id for node in nodes if node.id not in closed]
    operator = _Operator(agent, markets, periods, hours, "heat", served, **assets)
    water = ambient, specific_heat, megawatt
    add_heat_network(agent.network, nodes, pipes, operator.periods, *water)
    operator.settle(agent.network.net_import)


class _Operator(Accounts):
    """Everything but the equations of the network."""

    def __init__(
        self,
        agent: Any,
        markets: Markets,
        periods: Iterable[Any],
        hours: float,
        carrier: str,
        nodes: list[Any],
        generators: Sequence[Generator] = (),
        loads: Sequence[Load] = (),
        stores: Sequence[Sited] = (),
        converters: Sequence[Sited] = (),
        contracts: Sequence[Contract] = (),
        **unknown: Any,
    ) -> None:
        for name in unknown:
            raise InputError(
                f"The {carrier} operator takes no '{name}'. Beside its network it takes "
                "generators, loads, stores, converters and contracts."
            )
        super().__init__(agent, markets, periods, hours)
        self.carrier, self.nodes, self.generators, self.loads = carrier, nodes, generators, loads
        self._contracted = {(contract.carrier, contract.node) for contract in contracts}
        self.add_contracts(contracts, at_nodes=True)
        agent.network, agent.generators, agent.loads = pyo.Block(), pyo.Block(), pyo.Block()
        own = self.surplus[carrier]
        for place, made in add_generators(
            agent.generators, generators, self.periods, hours
        ).items():
            own[place] += made
        for place, served in add_loads(agent.loads, loads, self.periods, hours).items():
            own[place] -= served
        devices = [*self._add_sited("store", stores), *self._add_sited("converter", converters)]
        parts = agent.generators, agent.loads, *devices
        agent.cost = pyo.Expression(expr=sum(part.cost for part in parts))
        for node in {node for node, _ in own} - set(nodes):
            raise InputError(
                f"'{agent.name}' has something at {node!r}, where its network takes no {carrier}."
            )

    def _add_sited(self, family: str, sited: Sequence[Sited]) -> list[Any]:
        if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in sited):
            raise InputError(f"'{self.agent.name}' takes its {family}s as pairs of (device, node).")
        devices = [device for device, _ in sited]
        blocks = add_devices(self.agent, family, devices, self.periods, self.hours)
        for block, (_, where) in zip(blocks, sited, strict=True):
            for (carrier, t), delivered in block.net.items():
                node = where.get(carrier) if isinstance(where, Mapping) else where
                self.surplus[carrier][node, t] += delivered
        return blocks

    def settle(self, net_import: Any) -> None:
        """Sell the surplus where a market has a price, balance it elsewhere, and set the aim."""
        agent, own = self.agent, self.surplus.pop(self.carrier)
        places = product(self.nodes, self.periods) if net_import is not None else ()
        own = {place: own[place] + net_import[place] for place in places}
        priced, sold, balanced = self.priced_nodes(), dict[Any, Any](), dict[Any, Any]()
        for place, left in own.items():
            if place[0] in priced:
                sold[place] = left
            elif not priced or not pyo.is_fixed(left) or pyo.value(left):
                balanced[place] = left == 0
        agent.balance = pyo.Constraint(list(balanced), rule=balanced)
        if sold:
            self.sell(self.carrier, sold)
        self._settle_other_carriers()
        if self._sales:
            self.maximise_profit(agent.loads.utility - agent.cost)
        else:
            self.set_objective("hourly_cost", (agent.cost - self.income) / self.hours, pyo.minimize)

    def priced_nodes(self) -> set[Any]:
        if (
            self.carrier not in self.markets
            or (price := self.markets[self.carrier].price).dim() > 2
        ):
            return set()
        priced = {node for node, _ in price} if price.dim() == 2 else set(self.nodes[:1])
        if (price.dim() < 2 and len(self.nodes) > 1) or (
            len(price) and priced.isdisjoint(self.nodes)
        ):
            raise InputError(
                f"Index '{price.parent_block().name}' by the nodes of '{self.agent.name}', and "
                "then by period."
            )
        return priced

    def _settle_other_carriers(self) -> None:
        rows = {}
        for carrier, surplus in self.surplus.items():
            if carrier in self.markets:
                self.sell(carrier, surplus)
                continue
            for (node, t), left in surplus.items():
                if (carrier, node) not in self._contracted:
                    raise InputError(
                        f"'{self.agent.name}' has a device that takes or makes {carrier}, but no "
                        "market for it, and no contract at that node."
                    )
                rows[carrier, node, t] = left == 0
        self.agent.other_balance = pyo.Constraint(list(rows), rule=rows)


def _trade_at_line_ends(operator: _Operator, lines: Sequence[Line]) -> None:
    if operator.surplus["power"]:
        raise InputError(
            f"'{operator.agent.name}' trades at the ends of its lines, so its generators, loads "
            "and devices belong to the nodal agents."
        )
    flow, arriving = operator.agent.network.flow, {}
    for line, t in product(lines, operator.periods):
        arriving[(line.from_bus, line.id), t] = -flow[line.id, t]
        arriving[(line.to_bus, line.id), t] = flow[line.id, t]
    operator.sell("power", arriving)
    operator.settle(None)


def _add_feeder(operator: _Operator, feeder: Feeder, flow: str) -> None:
    """A feeder has balances of its own, so trades in a market need variables."""
    if flow not in ("linear", "outward", "cone"):
        raise InputError(f"feeder_flow is linear, outward or cone, not '{flow}'.")
    agent, periods, surplus = operator.agent, operator.periods, operator.surplus["power"]
    priced = operator.priced_nodes()
    agent.sales = pyo.Var([bus for bus in feeder.buses if bus in priced], periods)
    for place, sold in agent.sales.items():
        surplus[place] -= sold
    reactive: ByPlace = defaultdict(float)
    for load, t in product(operator.loads, periods):
        if isinstance(load, FeederLoad):
            reactive[load.node, t] -= at(load.reactive_demand, t) * load.reactive_share
    feeder = feeder.with_sources(g for g in operator.generators if isinstance(g, FeederGenerator))
    parts = agent.network, feeder, periods, lambda *k: surplus[k], lambda *k: reactive[k]
    if flow == "cone":
        add_cone_flow(*parts)
    else:
        add_linear_flow(*parts, reverse_flow=flow == "linear")
    if priced:
        operator.sell("power", dict(agent.sales.items()))
    operator.settle(None)
