"""Owners sell at nodal prices, and the grid operator carries the power to the loads."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC

import eqlib as eq
from eqlib.cases import Case
from eqlib.decentralization import NOBODY, ArraySplit, DecentralizedModel
from eqmodels.devices.load import add_loads
from eqmodels.networks.power import add_loop_network
from eqmodels.studies.nodal_market import demand
from eqmodels.studies.nodal_market.assets import Assets, weights
from eqmodels.studies.nodal_market.network_case import NetworkCase
from eqmodels.studies.nodal_market.owners import ASSET_TABLES, Fleet, fleets, strategic_owners
from eqmodels.studies.nodal_market.zones import add_zones


def build_model(case: Case, strategic: Collection[str] | None = None) -> Any:
    """`m.market` over buses and periods, `m.grid`, and `m.firm[owner]` or `m.leader[owner]`.

    `m.strategic` are the case's strategic owners, unless given. `m.case` is the case, and
    `m.paid_rows` are the shared rows for whose use a leader pays. Tables and PyPSA networks give
    the same names, so whatever is added to the market afterwards serves both.
    """
    strategic = list(strategic_owners(case) if strategic is None else strategic)
    is_cournot, hours = case.settings.conduct == "cournot", weights(case)[0]
    with PauseGC():  # Otherwise a third of the time goes to collections that find nothing.
        build: Any = _network_model if isinstance(case, NetworkCase) else _table_model
        m = build(case, () if is_cournot else strategic)
        m.strategic = strategic
        _add_reserve(m, hours)
        if case.settings.elasticity:
            demand.add_elastic_demand(m, hours)
        demand.add_contracts(m, firms(m), hours)
        if is_cournot and strategic:
            demand.add_cournot(m, strategic)
        if case.settings.design == "zonal":
            demand.add_to_objective(m.grid, add_zones(m, hours))
    return m


def _add_agents(
    m: Any, case: Case, owners: Collection[str | None], leaders: Collection[str]
) -> None:
    m.case = case
    m.grid = eq.Agent()
    m.firm = eq.Agent([name for name in owners if name is not None and name not in leaders])
    m.leader = eq.Leader(list(leaders))


def _add_reserve(m: Any, hours: Mapping[int, float]) -> None:
    """A fixed demand would pay a leader any price, so with one, the grid operator has a reserve at
    every bus that sells without limit at the price cap."""
    settings = m.case.settings
    places = list(m.market.price) if settings.has_leaders else []
    reserve = m.grid.reserve = pyo.Var(places, bounds=(0, None), initialize=0)
    if places:
        demand.add_to_objective(m.grid, m.market.sell(reserve, lambda _, t: hours[t]))
        m.grid.cost.expr += sum(hours[t] * settings.price_cap * v for (_, t), v in reserve.items())


def _network_model(case: NetworkCase, leaders: Collection[str]) -> Any:
    """What belongs to no generator, link or store is the grid operator's."""
    owned, equations = fleets(case), case.equations
    _add_agents(m := DecentralizedModel(name=case.title), case, owned, leaders)
    agents = {None: m.grid} | firms(m)
    numbers = {
        (table, row.id): number
        for number, name in enumerate(agents)
        for table in ASSET_TABLES
        for row in getattr(owned.get(name), table, ())
    }
    owner = np.array([*(numbers.get(device, 0) for device in equations.devices), 0])
    owner = np.where(equations.is_constant, NOBODY, owner[equations.device])
    paid, shared = equations.weights, equations.is_emission_limit
    m.split = ArraySplit(m, list(agents.values()), equations.arrays, owner, paid, shared)
    m.paid_rows = m.split.paid_rows
    return m


def _table_model(case: Case, leaders: Collection[str]) -> Any:
    owned, hours = fleets(case), weights(case)[0]
    set_points = defaultdict(list)
    for point in case["set_points"]:
        set_points[point.table, point.device].append(point)

    m = pyo.ConcreteModel(name=case.title)
    m.market = eq.Market(buses := _used_buses(case), case.periods)
    _add_agents(m, case, owned, leaders)

    grid = Assets(m.grid, case, set_points)
    _add_grid_operator(grid, case, buses, owned.get(None, Fleet()))
    agents = [grid]
    for name, firm in firms(m).items():
        agents.append(assets := Assets(firm, case, set_points))
        assets.add(owned[name])
    _add_emissions_cap(m, case, agents)
    is_paid = hasattr(m, "emissions_cap") and any(
        hasattr(k, "emissions") for k in m.leader.values()
    )
    m.paid_rows = [m.emissions_cap] if is_paid else []

    price, supply = dict(m.market.price.items()), dict.fromkeys(m.market.price, 0)
    for assets in agents:
        block = assets.block
        block.cost = pyo.Expression(expr=sum(assets.costs))
        revenue = sum(hours[at[1]] * price[at] * sold for at, sold in assets.sales.items())
        if block is m.grid:
            gain = block.loads.utility + revenue - block.cost
            block.surplus = pyo.Objective(expr=gain, sense=pyo.maximize)
        else:
            gain = revenue - block.cost - _permits(m, block)
            block.profit = pyo.Objective(expr=gain, sense=pyo.maximize)
        for place, sold in assets.sales.items():
            supply[place] += sold
    m.market.clears(supply=supply, demand=0)
    return m


def firms(m: Any) -> dict[str, Any]:
    return dict([*m.firm.items(), *m.leader.items()])


def _used_buses(case: Case) -> list[str]:
    used = {bus for line in case["lines"] for bus in (line.from_bus, line.to_bus)}
    used |= {bus for link in case["links"] for bus in link.buses}
    used |= {row.node for table in ("generators", "stores", "power_loads") for row in case[table]}
    return [bus for bus in case.ids("buses") if bus in used]


def _add_grid_operator(assets: Assets, case: Case, buses: list[str], fleet: Fleet) -> None:
    """It earns the congestion rent, and buys for the loads."""
    grid, settings, periods, hours = assets.block, case.settings, case.periods, assets.cost_hours
    varying = {line.id: line for line in case["lines"] if _has_varying_limit(line)}
    lines = [x.model_copy(update={"limit": None}) if x.id in varying else x for x in case["lines"]]
    grid.network, grid.loads = pyo.Block(), pyo.Block()
    add_loop_network(grid.network, buses, lines, periods, settings.base_power)
    served = add_loads(grid.loads, case["power_loads"], periods, hours)
    assets.sales = {at: arriving - served[at] for at, arriving in grid.network.net_import.items()}
    assets.costs.append(grid.loads.cost)
    assets.add(fleet, list(varying.values()))


def _has_varying_limit(line: Any) -> bool:
    plain = line.capital_cost is None and set(line.rating.values()) == {1.0}
    return line.limit is not None and not plain


def _add_emissions_cap(m: Any, case: Case, agents: list[Assets]) -> None:
    """A shared constraint, whose multiplier is the price of a permit."""
    floor, cap = case.settings.emissions_floor, case.settings.emissions_cap
    emitting = [assets for assets in agents if assets.emissions]
    for assets in emitting:
        assets.block.emissions = pyo.Expression(expr=sum(assets.emissions))
    if emitting and (floor is not None or cap is not None):
        total = sum(assets.block.emissions for assets in emitting)
        m.emissions_cap = pyo.Constraint(expr=total == cap if floor == cap else (floor, total, cap))


def _permits(m: Any, firm: Any) -> Any:
    """The multiplier of a shared row reaches only followers, so a leader is charged it here."""
    pays = firm.parent_component() is m.leader and hasattr(firm, "emissions")
    return eq.dual(m.emissions_cap) * firm.emissions if pays and m.paid_rows else 0


def start_from(m: Any, result: eq.Result) -> None:
    """Give `m` the values of a solved model of the same case, in which others may lead."""
    solved = result.model
    others: Mapping[str, Any] = firms(solved)
    blocks = [(m.market, solved.market), (m.grid, solved.grid)]
    for block, other in [*blocks, *((firm, others[name]) for name, firm in firms(m).items())]:
        for mine, theirs in zip(
            block.component_data_objects(pyo.Var),
            other.component_data_objects(pyo.Var),
            strict=True,
        ):
            mine.set_value(theirs.value, skip_validation=True)
    for row in m.paid_rows:
        same = solved.component(row.parent_component().local_name)[row.index()]
        eq.dual(row).set_value(result.dual(same))
