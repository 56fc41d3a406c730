"""The agents and markets: one operator and one nodal market for each carrier."""

from typing import Any

import pyomo.environ as pyo

import eqlib as eq
from eqlib.cases import Case
from eqmodels.agents import Contract, add_gas_operator, add_heat_operator, add_power_operator
from eqmodels.networks.heat import junctions
from eqmodels.studies.multi_energy.tables import CARRIERS, carriers_of, ends

_BUILDERS: dict[str, Any] = {
    "power": add_power_operator,
    "gas": add_gas_operator,
    "heat": add_heat_operator,
}


def build_model(case: Case) -> Any:
    m = pyo.ConcreteModel(name=case.title)
    m.periods = pyo.Set(initialize=case.periods)
    markets, ports = {}, ports_of(case) if case.settings.linking == "shared" else {}
    for carrier in carriers_of(case):
        m.add_component(
            CARRIERS[carrier].nodes, pyo.Set(initialize=case.ids(CARRIERS[carrier].nodes))
        )
        if case.settings.linking == "markets":
            markets[carrier] = eq.Market(traded_nodes(case, carrier), m.periods)
            m.add_component(f"{carrier}_market", markets[carrier])
    for carrier in carriers_of(case):
        m.add_component(f"{carrier}_operator", operator := eq.Agent())
        copies = [ends[carrier] for ends in ports.values() if carrier in ends]
        _BUILDERS[carrier](operator, markets, **data_of(case, carrier), contracts=copies)
    if ports:

        @m.Constraint(list(ports), m.periods)
        def linking(_: Any, port: str, t: int) -> Any:
            host, owner = (m.component(f"{carrier}_operator") for carrier in ports[port])
            return host.traded[port, t] == owner.traded[port, t]

    return m


def ports_of(case: Case) -> dict[str, dict[str, Contract]]:
    """Where a converter meets another operator's network: that one's copy, and its owner's."""
    ports = {}
    for row in case["converters"]:
        for carrier in (device := row.device()).carriers:
            if carrier != row.operator:
                name, node = f"{row.id} {carrier}", row.node(carrier)
                sides: Any = ("sell", "buy") if carrier == device.source else ("buy", "sell")
                copies = (Contract(name, carrier, side, node=node) for side in sides)
                ports[name] = dict(zip((carrier, row.operator), copies, strict=True))
    return ports


def traded_nodes(case: Case, carrier: str) -> list[str]:
    """Every node has a price, except a heat junction and a node that nothing touches."""
    tables = CARRIERS[carrier]
    used = {end for table in tables.links for link in case[table] for end in ends(link)}
    used |= {row.node for t in (tables.generators, tables.loads, tables.stores) for row in case[t]}
    used |= {row.node(carrier) for row in case["converters"] if carrier in row.device().carriers}
    if carrier == "heat":
        used -= junctions(case["heat_nodes"], case["heat_pipes"])
    return [node for node in case.ids(tables.nodes) if node in used]


def data_of(case: Case, carrier: str) -> dict[str, Any]:
    """The arguments of that operator's builder."""
    tables, given = CARRIERS[carrier], case.settings
    networks: dict[str, dict[str, Any]] = {
        "power": {
            "buses": case.ids("buses"),
            "lines": case["lines"],
            "base_power": given.base_power,
        },
        "gas": {
            "nodes": case["gas_nodes"],
            "pipes": case["pipes"],
            "compressors": case["compressors"],
            "gas_flow": given.gas_flow,
        },
        "heat": {
            "nodes": case["heat_nodes"],
            "pipes": case["heat_pipes"],
            "ambient": given.ambient_temperature,
            "specific_heat": given.specific_heat,
            "megawatt": case.megawatt,
        },
    }
    owned = [row for row in case["converters"] if row.operator == carrier]
    return networks[carrier] | {
        "periods": case.periods,
        "hours": given.period_hours,
        "generators": case[tables.generators],
        "loads": case[tables.loads],
        "stores": [
            (row.device(carrier, given.period_hours), row.node) for row in case[tables.stores]
        ],
        "converters": [(row.device(), {k: row.node(k) for k in CARRIERS}) for row in owned],
    }
