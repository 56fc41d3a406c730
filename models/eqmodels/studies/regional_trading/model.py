"""The nodes, the system operator and the hub, as agents."""

import math
from collections.abc import Mapping
from itertools import product
from typing import Any

import pyomo.environ as pyo

import eqlib as eq
from eqlib.cases import Case, at
from eqmodels.agents import Contract, add_energy_hub, add_nodal_agent, add_power_operator
from eqmodels.networks.graph import incidence
from eqmodels.networks.power import Line, dc_flow_law
from eqmodels.studies.regional_trading.tables import Pricing

# The hub sells to its node, and buys from it. Prices and trades are by (side, period).
SIDES = {"sell": 1.0, "buy": -1.0}
BySide = Mapping[tuple[str, int], Any]


def build_model(case: Case, pricing: Pricing) -> Any:
    """The whole game. At fixed prices the hub has nothing to decide that the region would see."""
    if pricing == "fixed":
        return build_region(case, posted_prices(case))
    m = pyo.ConcreteModel()
    m.hub = eq.Leader() if pricing == "leader" else eq.Agent()
    (_add_free_prices if pricing == "leader" else _add_binary_prices)(m.hub, case)
    build_region(case, m.hub.price, m)
    _add_plant(m.hub, case, m.hub.price, m.node[case.settings.hub_bus].hub_trade)
    return m


def build_region(case: Case, hub_prices: BySide, m: Any = None) -> Any:
    """Each node trades with the operator at the ends of its lines, and they agree on the angles."""
    m = pyo.ConcreteModel() if m is None else m
    buses, periods = case.ids("buses"), case.periods
    touching = incidence(buses, ((x.id, x.from_bus, x.to_bus) for x in case["lines"]))
    line_ends = [(bus, line) for bus in buses for line, _ in touching[bus]]
    m.flows = eq.Market(pyo.Set(initialize=line_ends, dimen=2), periods)
    m.node, by_id = eq.Agent(buses), {line.id: line for line in case["lines"]}
    for bus in case["buses"]:
        _add_node(m.node[bus.id], case, bus, m.flows, hub_prices)
        ends = [(by_id[line], sign) for line, sign in touching[bus.id]]
        _add_flow_laws(m.node[bus.id], ends if case.settings.flow_laws else [], periods)
    m.operator = eq.Agent()
    hours = case.settings.period_hours
    add_power_operator(
        m.operator, {"power": m.flows}, periods, buses=buses, lines=case["lines"], hours=hours
    )
    held = {(bus, bus, t): m.node[bus].angle[t] for bus in buses for t in periods}
    held |= {(bus, of, t): far for bus in buses for (of, t), far in m.node[bus].far_angle.items()}
    m.angles = pyo.Constraint(
        list(held), rule=lambda _, bus, of, t: held[bus, of, t] == m.operator.network.angle[of, t]
    )
    return m


def build_plant(case: Case, prices: BySide, trades: BySide) -> Any:
    """The hub alone, which honours the given trades at least cost."""
    m = pyo.ConcreteModel()
    m.hub = eq.Agent()
    _add_plant(m.hub, case, prices, trades)
    return m


def posted_prices(case: Case) -> dict[tuple[str, int], float]:
    return {(side, t): _setting(case, side, "price", t) for side in SIDES for t in case.periods}


def _setting(case: Case, side: str, name: str, period: int) -> float:
    return at(getattr(case.settings, f"hub_{side}_{name}"), period)


def _add_node(node: Any, case: Case, bus: Any, market: Any, hub: BySide) -> None:
    """It may also trade upstream, and with the hub: (2) and (3)."""
    given, periods = case.settings, case.periods
    links = [link for link in case["upstream"] if link.node == bus.id]
    contracts = [Contract(f"from {k.id}", "power", "buy", k.buy_price, k.max_buy) for k in links]
    contracts += [Contract(f"to {k.id}", "power", "sell", k.sell_price, k.max_sell) for k in links]
    sides = list(SIDES) if bus.id == given.hub_bus else []
    if sides:
        contracts += [
            Contract("sell", "power", "buy", _of(hub, "sell"), given.hub_max_sale),
            Contract("buy", "power", "sell", _of(hub, "buy"), given.hub_max_purchase),
        ]
    rows: Any = {"generators": case["generators"], "consumers": case["consumers"]}
    add_nodal_agent(
        node,
        {"power": market},
        periods,
        node=bus.id,
        contracts=contracts,
        hours=given.period_hours,
        **rows,
    )
    node.hub_trade = pyo.Expression(sides, periods, rule=lambda b, *key: b.traded[key])
    reach = math.radians(bus.angle_limit or math.inf)
    node.angle = pyo.Var(periods, bounds=(-reach, reach))


def _of(series: BySide, side: str) -> Any:
    return lambda t: series[side, t]


def _add_flow_laws(node: Any, ends: list[tuple[Line, float]], periods: Any) -> None:
    """(2c) and (3c), on the node's own angle and its copies of its neighbours'.

    `ends` has each line with +1 if it arrives at this node, and -1 if it leaves.
    """
    far = {line.id: line.from_bus if sign > 0 else line.to_bus for line, sign in ends}
    node.far_angle = pyo.Var(list(dict.fromkeys(far.values())), periods)
    node.flow_law = pyo.Constraint(list(far), periods)
    for (line, sign), t in product(ends, periods):
        across = sign * (node.far_angle[far[line.id], t] - node.angle[t])
        node.flow_law[line.id, t] = dc_flow_law(line, sign * node.inflow[line.id, t], across)


def _add_free_prices(hub: Any, case: Case) -> None:
    def limits(_: Any, side: str, t: int) -> tuple[float, float]:
        return _setting(case, side, "min", t), _setting(case, side, "max", t)

    hub.price = pyo.Var(list(SIDES), case.periods, bounds=limits)


def _add_binary_prices(hub: Any, case: Case) -> None:
    """price = min + step * sum(2^k bit[k]), starting on the step nearest to the posted price."""
    hub.price = eq.binary_expansion(
        hub,
        list(SIDES),
        case.periods,
        bounds=lambda side, t: (_setting(case, side, "min", t), _setting(case, side, "max", t)),
        bits=case.settings.price_bits,
        initialize=lambda side, t: _setting(case, side, "price", t),
    )


def _add_plant(hub: Any, case: Case, prices: BySide, orders: BySide) -> None:
    """It meets its node's orders, and spills what it cannot use: (4).

    With a `hub_penalty` it is paid for the orders, but delivers and takes what it likes.
    """
    given, periods, hours = case.settings, case.periods, case.settings.period_hours
    devices = [row.device() for row in case["chps"]]
    devices += [row.device("power", hours) for row in case["batteries"]]
    contracts = [
        Contract("gas", "gas", "buy", given.gas_price),
        Contract("heat", "heat", "sell", given.heat_price),
        Contract("spilled", "power", "sell"),
    ]
    sides: Any = {"sell": given.hub_max_sale, "buy": given.hub_max_purchase}
    for side, most in sides.items():
        order = Contract(side, "power", side, _of(prices, side), _of(orders, side), firm=True)
        contracts.append(Contract(side, "power", side, 0, most) if given.hub_penalty else order)
    add_energy_hub(hub, {}, periods, devices=devices, contracts=contracts, hours=hours)
    if given.hub_penalty:
        keys = list(product(SIDES, periods))
        hub.profit.expr += hours * sum(SIDES[k[0]] * prices[k] * orders[k] for k in keys)
        missed = hours * sum((hub.traded[k] - orders[k]) ** 2 for k in keys)
        hub.profit.deactivate()
        hub.penalised = pyo.Objective(
            expr=hub.profit.expr - given.hub_penalty / 2 * missed, sense=pyo.maximize
        )
