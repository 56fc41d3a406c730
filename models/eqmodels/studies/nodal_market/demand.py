"""Demand that answers to the price, and the contracts and conjectures of those who sell to it."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo

from eqlib import InputError
from eqlib.cases import Case, match
from eqmodels.networks.graph import islands
from eqmodels.studies.nodal_market.owners import merged_name
from eqmodels.studies.nodal_market.zones import power_buses, zones_of

# Profiles that a run adds to its case, by bus and by zone.
REFERENCE, SHIFT = "competitive price at {}", "demand shift in {}"
# A line through a price near zero would be flat, so its slope is taken at no less than this share
# of the mean price.
LOWEST_REFERENCE = 0.1
Hours = Mapping[int, float]


def given_demand(case: Case) -> dict[str, Any]:
    """The MW wanted in each period, by electric bus. A negative load is no demand."""
    levels: dict[str, Any] = defaultdict(float)
    electric = set(power_buses(case))
    for load in (load for load in case["power_loads"] if load.node in electric):
        levels[load.node] += np.maximum([load.wants(t) for t in case.periods], 0.0)
    return {bus: level for bus, level in levels.items() if level.any()}


def mean_price(demand: Mapping[str, Any], prices: Mapping[str, Any], hours: Hours) -> float:
    lengths = np.array([*hours.values()])
    energy = sum(lengths @ level for level in demand.values())
    paid = sum(lengths @ (level * prices[bus]) for bus, level in demand.items())
    return float(paid / energy) if energy else np.nan


def over_periods(case: Case, series: Mapping[int, float]) -> Any:
    """A network has no profiles, so a number given for it stands in period 1 alone."""
    return np.array([series.get(t, series[1]) for t in case.periods])


def needs_competitive_prices(case: Case) -> bool:
    is_used = case.settings.elasticity or any(row.price is None for row in case["contracts"])
    return bool(is_used) and case.settings.reference_price is None


def _reference(case: Case, bus: str) -> Any:
    return over_periods(case, case.settings.reference_price or case.profiles[REFERENCE.format(bus)])


def add_elastic_demand(m: Any, hours: Hours) -> None:
    """The loads at a bus give up `reduction` r of their demand d, at the price p + r p / (e d).

    That is a straight line through d and the reference price p, with the elasticity e there. A
    zone's `shift` raises the line.
    """
    case, block = m.case, pyo.Block()
    m.grid.demand, demand = block, given_demand(case)
    if not demand:
        raise InputError("No load takes power, so elasticity has nothing to act on. Leave it out.")
    prices = {bus: _reference(case, bus) for bus in demand}
    floor = 0.0 if case.settings.reference_price else mean_price(demand, prices, hours)
    if floor <= 0 and not case.settings.reference_price:
        raise InputError(f"The mean competitive price is {floor:g}. Set a reference_price above 0.")
    lines = {
        (bus, t): (level, price, max(price, LOWEST_REFERENCE * floor) / case.settings.elasticity)
        for bus, levels in demand.items()
        for t, level, price in zip(case.periods, levels.tolist(), prices[bus].tolist(), strict=True)
        if level
    }
    block.slopes = {at: rise / level for at, (level, _, rise) in lines.items()}
    less = block.reduction = pyo.Var(
        list(lines), bounds=lambda _, *at: (None, lines[at][0]), initialize=0
    )
    forgone = [
        hours[at[1]] * price * less[at] + hours[at[1]] * block.slopes[at] / 2 * less[at] ** 2
        for at, (_, price, _) in lines.items()
    ]
    worth = [sum(hours[t] * d * (price + rise / 2) for (_, t), (d, price, rise) in lines.items())]
    if case.settings.calibrate in ("demand", "both"):
        zones = zones_of(case)
        places = list(dict.fromkeys((zones[bus], t) for bus, t in lines))
        first = {(z, t): case.profiles.get(SHIFT.format(z), {}).get(t, 0.0) for z, t in places}
        shift = block.shift = pyo.Param(places, initialize=first, mutable=True)
        forgone += [hours[t] * shift[zones[bus], t] * less[bus, t] for bus, t in lines]
        worth += [hours[t] * shift[zones[bus], t] * line[0] for (bus, t), line in lines.items()]
    block.forgone, block.worth = pyo.Expression(expr=sum(forgone)), pyo.Expression(expr=sum(worth))
    add_to_objective(m.grid, m.market.sell(less, lambda _, t: hours[t]))
    m.grid.cost.expr += block.forgone
    shed = defaultdict(list)
    for load in case["power_loads"]:
        for t in case.periods if getattr(load, "lost_load_cost", None) is not None else ():
            shed[load.node, t].append(m.grid.loads.unserved[load.id, t])
    block.within_demand = pyo.Constraint(
        [at for at in shed if at in lines],
        rule=lambda _, *at: less[at] + sum(shed[at]) <= lines[at][0],
    )


def add_to_objective(agent: Any, gain: Any) -> None:
    (objective,) = agent.component_data_objects(pyo.Objective)
    objective.expr += gain


def forward_sales(case: Case, row: Any) -> Any:
    """One contract's MW in each period."""
    is_due = [row.period in (None, t) for t in case.periods]
    return over_periods(case, row.quantity) * is_due


def add_contracts(m: Any, firms: Mapping[str, Any], hours: Hours) -> None:
    """Consumers pay each owner quantity * (price - spot price), its `settlement`."""
    case, due = m.case, defaultdict[str, list[Any]](list)
    demand = given_demand(case) if case["contracts"] else {}
    total = np.maximum(sum(demand.values()), 1e-300)
    for row in case["contracts"]:
        if (owner := merged_name(case, row.owner, firms)) is None:
            continue  # That of a merged owner, before the merger.
        shares: dict[Any, Any] = {bus: level / total for bus, level in demand.items()}
        shares = {match(row.node, case.ids("buses")): 1.0} if row.node else shares
        if not shares or any((bus, 1) not in m.market.price for bus in shares):
            raise InputError(f"The contract of {owner} has no price to settle at. Give it a node.")
        energy = forward_sales(case, row) * np.array([*hours.values()])
        for bus, share in shares.items():
            strike = over_periods(case, row.price) if row.price else _reference(case, bus)
            amounts = zip(case.periods, (energy * share).tolist(), strike.tolist(), strict=True)
            due[owner] += [
                amount * (price - m.market.price[bus, t]) for t, amount, price in amounts if amount
            ]
    for name, terms in due.items():
        settlement = firms[name].settlement = pyo.Expression(expr=sum(terms))
        add_to_objective(firms[name], settlement)
        add_to_objective(m.grid, -settlement)


def conjectures(case: Case, owners: Collection[str]) -> dict[str, float]:
    """A merged owner has its own row's, or else the largest of its parts'."""
    stated = {row.id: row.conjecture for row in case["conjectures"]}

    def of(name: str) -> float:
        parts = [name] if match(name, stated) else name.split("+")
        return max(stated.get(match(part, stated), case.settings.conjecture) for part in parts)

    return {name: of(name) for name in owners}


def add_cournot(m: Any, owners: Collection[str]) -> None:
    """A pool is the connected electric buses in one period, with the slope of its total demand."""
    case, buses = m.case, power_buses(m.case)
    electric = set(buses)
    ends = ((row.from_bus, row.to_bus) for row in (*case["lines"], *case["links"]))
    groups = islands(buses, [pair for pair in ends if electric.issuperset(pair)])
    island = {bus: number for number, group in enumerate(groups) for bus in group}
    pools = {(bus, t): (island.get(bus), t) for bus, t in m.market.price}
    response = dict.fromkeys(pools.values(), 0.0)
    for at, slope in m.grid.demand.slopes.items():
        response[pools[at]] += 1 / slope
    m.conjecture = pyo.Param(list(owners), initialize=conjectures(case, owners), mutable=True)
    for name in owners:
        slopes = {pool: m.conjecture[name] / mw if mw else 0.0 for pool, mw in response.items()}
        m.market.anticipate(m.firm[name], slopes, pools)
