"""Bidding zones: which bus lies in which, and a market that sees only their borders."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_variables

from eqlib import InputError
from eqlib.cases import Case, match
from eqmodels.studies.nodal_market.owners import matcher

ONE_ZONE = "all"


def power_buses(case: Case) -> list[str]:
    """The electric buses, or else all."""
    return [bus.id for bus in case["buses"] if bus.is_electric] or case.ids("buses")


def zones_of(case: Case) -> dict[str, Any]:
    """By electric bus. The table `zones` goes before a bus's own. With neither, all are one."""
    rules = [(matcher(rule.pattern), rule.zone) for rule in case["zones"]]
    own = {bus.id: bus.zone for bus in case["buses"]}
    zones = {
        bus: next((zone for fits, zone in rules if fits(bus)), own[bus])
        for bus in power_buses(case)
    }
    return zones if any(zones.values()) else dict.fromkeys(zones, ONE_ZONE)


def add_zones(m: Any, hours: Mapping[int, float]) -> Any:
    """Puts free trade within a zone, and limited `transfer` between zones, in place of lines.

    Returns the grid operator's rent.
    """
    case, zones = m.case, zones_of(m.case)
    for built in (k for k in m.component_objects(pyo.Var) if k.local_name == "built"):
        raise InputError(
            f"design=zonal redispatches a given system, but the size of '{next(iter(built))[1]}' "
            "is still to be chosen. Fix it first, as n.optimize.fix_optimal_capacities() does."
        )
    limits = _take_out_lines(m, zones)
    stated = {
        tuple(match(zone, list(zones.values())) for zone in (row.from_zone, row.to_zone)): row.limit
        for row in case["transfer_limits"]
    }
    for (a, b), limit in ({(b, a): limit for (a, b), limit in stated.items()} | stated).items():
        limits |= {(a, b, t): limit for t in case.periods}
    block = m.grid.zonal = pyo.Block()
    block.transfer = pyo.Var(
        [(a, b, t) for a, b, t in limits if a < b],
        bounds=lambda _, a, b, t: (-limits[b, a, t], limits[a, b, t]),
        initialize=0,
    )
    block.delivery = pyo.Var([at for at in m.market.price if at[0] in zones], initialize=0)
    terms = defaultdict(list)
    for (bus, t), delivered in block.delivery.items():
        terms[zones[bus], t].append(delivered)
    for (a, b, t), flow in block.transfer.items():
        terms[a, t].append(flow)
        terms[b, t].append(-flow)
    block.balance = pyo.Constraint(list(terms), rule=lambda _, *at: sum(terms[at]) == 0)
    block.rent = pyo.Expression(expr=m.market.sell(block.delivery, lambda _, t: hours[t]))
    return block.rent


def _take_out_lines(m: Any, zones: Mapping[str, str]) -> dict[Any, float]:
    """Fixes their flows at 0, drops their laws, and returns their limits by border and period."""
    limits, taken = defaultdict[Any, float](float), set()
    lines = {line.id: line for line in m.case["lines"] if line.from_bus in zones}
    for (name, t), flow in m.grid.network.flow.items() if lines else ():
        if name not in lines:
            continue
        a, b = zones[lines[name].from_bus], zones.get(lines[name].to_bus)
        if b not in (a, None):
            limits[a, b, t] += math.inf if flow.ub is None else max(flow.ub, 0)
            limits[b, a, t] += math.inf if flow.lb is None else max(-flow.lb, 0)
        flow.bounds = None, None
        flow.fix(0)
        taken.add(id(flow))
    shared = m.component_data_objects(pyo.Constraint, descend_into=False)
    for row in (*m.grid.component_data_objects(pyo.Constraint), *shared):
        if not taken.isdisjoint(map(id, identify_variables(row.expr))):
            row.deactivate()
    return dict(limits)
