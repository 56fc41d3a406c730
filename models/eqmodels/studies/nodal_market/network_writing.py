"""Writes a nodal market's answer into a PyPSA network, through PyPSA's own assignment."""

from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from eqlib import InputError
from eqlib.cases import cell_text
from eqmodels.networks.pypsa_components import KINDS, active, copy_of, row_ids, static_of
from eqmodels.networks.pypsa_equations import Equations
from eqmodels.studies.nodal_market.assets import weights
from eqmodels.studies.nodal_market.clearing import existing_capital_cost
from eqmodels.studies.nodal_market.demand import given_demand
from eqmodels.studies.nodal_market.model import firms
from eqmodels.studies.nodal_market.network_case import NetworkCase


def write_network(m: Any, answer: Any, network: Any, all_duals: bool) -> None:
    is_tables = not isinstance(m.case, NetworkCase)
    equations = _equations_for_tables(m.case, network) if is_tables else m.case.equations
    x, duals = _by_name(m, answer, equations) if is_tables else m.split.solution(answer)
    if is_tables or m.case.settings.elasticity:
        _set_served_demand(m, equations.network)
    cost = sum(pyo.value(block.cost) for block in (m.grid, *firms(m).values()))
    constant = existing_capital_cost(m.case)
    equations.write(x, duals, cost - constant, network, all_duals)
    network._objective_constant = constant
    for kind, (table, letter) in KINDS.items() if is_tables else ():
        ids, static = row_ids(network, kind), network.components[kind].static
        blocks = (block for block in (m.grid, *firms(m).values()) if hasattr(block, "built"))
        built = {key: size.value for block in blocks for key, size in block.built.items()}
        for name in (name for name in ids if (table, ids[name]) in built):
            static.loc[name, f"{letter}_nom_opt"] = built[table, ids[name]]


def _equations_for_tables(case: Any, network: Any) -> Equations:
    """Of a copy, with those edits of the tables from which PyPSA works out further outputs."""
    own, count = copy_of(network), len(case.periods)
    if count > len(own.snapshots):
        raise InputError("The model was not made from this network: it has more periods.")
    for kind, table in (("Load", "power_loads"), *((k, v[0]) for k, v in KINDS.items())):
        component, ids = own.components[kind], row_ids(own, kind)
        rows = {row.id: row for row in case[table]}
        for name in active(static_of(own, kind)).index:
            if (row := rows.get(ids[name])) is None:
                raise InputError(f"The model was not made from this network: see {kind} '{name}'.")
            if "bus" in component.static and row.node != cell_text(component.static.bus[name]):
                component.static.loc[name, "bus"] = row.node
            for column in (
                ("efficiency", *(f"efficiency{k}" for k in "234")) if kind == "Link" else ()
            ):
                if column in component.dynamic:
                    values = list(getattr(row, column).values())
                    series = pd.Series(values, own.snapshots[:count]).reindex(own.snapshots)
                    component.dynamic[column][name] = series.ffill()
    for column, hours in zip(("objective", "stores", "generators"), weights(case), strict=True):
        own.snapshot_weightings.loc[own.snapshots[:count], column] = list(hours.values())
    return Equations(own, own.snapshots[:count], case.title, None, {})


def _by_name(m: Any, answer: Any, equations: Equations) -> tuple[Any, Any]:
    """The tables' model has the equations' names. Its duals are the prices and a cap's."""
    answer.load()
    values = {
        (family.getname(fully_qualified=True, relative_to=block), key): variable.value
        for block in (m.grid, *firms(m).values())
        for family in block.component_objects(pyo.Var)
        for key, variable in family.items()
    }
    arrays, prices = equations.arrays, m.market.price.extract_values()
    x = [values.get((one.name, key)) or 0.0 for one in arrays.variables for key in one.keys()]  # noqa: SIM118
    duals = np.zeros(len(equations.weights))
    for family in (one for one in arrays.constraints if one.name == "market"):
        quoted = [prices.get(key) or 0.0 for key in family.keys()]  # noqa: SIM118
        duals[family.span] = equations.weights[family.span] * quoted
    if hasattr(m, "emissions_cap"):
        price = answer.dual(m.emissions_cap)
        is_on_that_side = np.isfinite(arrays.row_upper if price >= 0 else arrays.row_lower)
        duals[np.flatnonzero(equations.is_emission_limit & is_on_that_side)[:1]] = -price
    return np.array(x), duals


def _set_served_demand(m: Any, own: Any) -> None:
    """PyPSA copies the loads' `p` from `p_set`. Those at one bus give up equal shares."""
    case, static, scenarios = m.case, static_of(own, "Load"), list(own.scenarios) or [None]
    less = m.grid.demand.reduction.extract_values() if case.settings.elasticity else {}
    lost = m.grid.loads.unserved.extract_values() if hasattr(m.grid, "loads") else {}
    demand, loads, columns = given_demand(case), {k.id: k for k in case["power_loads"]}, {}
    for name, sign in active(static).sign.items():
        load = loads[cell_text(name)]
        wanted = np.array([load.wants(t) for t in case.periods])
        served = wanted - [lost.get((load.id, t), 0.0) for t in case.periods]
        if load.node in demand:
            share = wanted.clip(0) / np.maximum(demand[load.node], 1e-300)
            served -= share * [less.get((load.node, t), 0.0) for t in case.periods]
        for scenario, part in zip(scenarios, np.split(served / -sign, len(scenarios)), strict=True):
            columns[name if scenario is None else (scenario, name)] = part
    snapshots = own.snapshots[: len(case.periods) // len(scenarios)]
    frame = pd.DataFrame(columns, snapshots).reindex(own.snapshots)
    loads_of = own.components["Load"]
    loads_of.dynamic["p_set"] = frame.rename_axis(columns=loads_of.static.index.names)
