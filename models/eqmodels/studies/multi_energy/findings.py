"""Solves a case, and sets the outcome beside the planner's and the published one."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any

import pyomo.environ as pyo

import eqlib as eq
from eqlib.cases import Case
from eqlib.study import Findings, Request
from eqmodels import plots
from eqmodels.networks.graph import at_limit
from eqmodels.studies.multi_energy.model import build_model, ports_of, traded_nodes
from eqmodels.studies.multi_energy.starts import from_many_starts
from eqmodels.studies.multi_energy.tables import CARRIERS, SCHEMA, carriers_of, ends

if TYPE_CHECKING:
    import pandas as pd

_NOT_CONVEX = (
    "Exact gas flow is not convex, so where pressures bind there may be no prices that the gas "
    "operator accepts. Try --set gas_flow=linear."
)
_COLUMNS = {
    "prices": ["carrier", "node", "period", "price"],
    "dispatch": ["carrier", "kind", "device", "node", "period", "delivered"],
    "flows": ["carrier", "link", "from_node", "to_node", "period", "flow", "congested"],
    "storage": ["carrier", "store", "period", "level"],
    "pressures": ["node", "period", "pressure"],
    "temperatures": ["node", "period", "supply", "return"],
}


def run(request: Request) -> Findings:
    import pandas as pd

    case = SCHEMA.read(request)
    m = build_model(case)
    result = request.solve(m)
    title = case.title + (f": {case.scenario}" if case.scenario else "")
    findings = Findings.of(title, result, {})
    if result.status == "stationary" and case["pipes"] and case.settings.gas_flow == "exact":
        return replace(findings, message=f"{findings.message} {_NOT_CONVEX}")
    if not result.solved:
        return findings
    check = eq.cross_check(result, time_limit=request.time_limit)
    figures = _figures(case, m, result, check)
    readers: Any = partial(_prices, result), _dispatch, _flows, _storage, _pressures, _temperatures
    tables = {
        name: pd.DataFrame(rows, columns=columns)
        for (name, columns), read in zip(_COLUMNS.items(), readers, strict=True)
        if (rows := list(read(case, m)))
    }
    summary = {"Welfare and profits": _comparison(case, figures)}
    if "prices" in tables:
        spread = tables["prices"].groupby("carrier", sort=False).price.agg(["min", "mean", "max"])
        summary["Prices per MWh, over all nodes and periods"] = spread.reset_index()
    if case.settings.gas_flow == "limits" and case["gas_nodes"]:
        broken = list(_pressure_violations(case, m))
        figures["pressure_violations"] = len(broken)
        if broken:
            warning = f"With flow limits only, {len(broken)} pressure checks fail."
            findings = replace(findings, message=f"{findings.message} {warning}")
        rows = broken or [("all", "none")]
        summary["Pressure check"] = pd.DataFrame(rows, columns=["period", "violation"])
    if case.settings.starts:
        tables["starts"] = summary["From many starts"] = from_many_starts(case, request)
    drawings = dict(_plots(case, tables)) if "prices" in tables else {}
    return replace(
        findings, figures=figures, cross_check=check, summary=summary, tables=tables, plots=drawings
    )


def _operators(case: Case, m: Any) -> dict[str, Any]:
    return {carrier: m.component(f"{carrier}_operator") for carrier in carriers_of(case)}


def _figures(case: Case, m: Any, result: eq.Result, check: eq.CrossCheck) -> dict[str, float]:
    operators = _operators(case, m)
    utility = sum(pyo.value(operator.loads.utility) for operator in operators.values())
    cost = sum(pyo.value(operator.cost) for operator in operators.values())
    planned = check.planner_welfare
    if case.settings.linking == "shared":  # Each operator minimises its cost per hour.
        planned = utility + case.settings.period_hours * planned
    return {
        "total_cost": cost,
        "welfare": utility - cost,
        "planner_total_cost": utility - planned,
        "planner_welfare": planned,
    } | {f"profit_{name}": profit for name, profit in _profits(case, m, result).items()}


def _profits(case: Case, m: Any, result: eq.Result) -> dict[str, float]:
    """Shared constraints move no money, so their flows are settled at the nodal prices."""
    operators = _operators(case, m)
    if case.settings.linking == "markets":
        return {name: result.objective(operator) for name, operator in operators.items()}
    profits = {name: result[k.loads.utility - k.cost] for name, k in operators.items()}
    for port, copies in ports_of(case).items():
        for name, copy in copies.items():
            balance, traded = operators[copy.carrier].balance, operators[name].traded
            worth = sum(result[balance[copy.node, t]] * traded[port, t].value for t in case.periods)
            profits[name] += case.settings.period_hours * (worth if copy.side == "sell" else -worth)
    return profits


def _comparison(case: Case, figures: dict[str, float]) -> "pd.DataFrame":
    import pandas as pd

    labels = {"total_cost": "total cost", "welfare": "welfare"}
    labels |= {f"profit_{name}": f"{name} operator's profit" for name in carriers_of(case)}
    frame = pd.DataFrame(
        {
            "figure": labels.values(),
            "equilibrium": [figures[name] for name in labels],
            "planner": [figures.get(f"planner_{name}", math.nan) for name in labels],
        }
    )
    if case.published:
        frame["published"] = [float(case.published.get(name, math.nan)) for name in labels]
        frame["difference %"] = (100 * (frame.equilibrium / frame.published - 1)).round(2)
    return frame


def _prices(result: eq.Result, case: Case, m: Any) -> Iterator[tuple[Any, ...]]:
    for carrier, operator in _operators(case, m).items():
        shared = case.settings.linking == "shared"
        prices = operator.balance if shared else m.component(f"{carrier}_market").price
        for node, t in product(traded_nodes(case, carrier), case.periods):
            if not math.isnan(price := result[prices[node, t]]):  # NaN where nothing is traded.
                yield carrier, node, t, price


def _dispatch(case: Case, m: Any) -> Iterator[tuple[Any, ...]]:
    """What each device delivers to its node, in MW. A draw is negative."""
    operators = _operators(case, m)
    for carrier, operator in operators.items():
        tables = CARRIERS[carrier]
        for t in case.periods:
            for row in case[tables.generators]:
                output = operator.generators.output[row.id, t].value
                yield carrier, "generator", row.id, row.node, t, output
            for row in case["converters"]:
                if (carrier, t) in (net := operators[row.operator].converter[row.id].net):
                    yield (
                        carrier,
                        row.kind,
                        row.id,
                        row.node(carrier),
                        t,
                        pyo.value(net[carrier, t]),
                    )
            for row in case[tables.stores]:
                released = pyo.value(operator.store[row.id].net[carrier, t])
                yield carrier, "store", row.id, row.node, t, released
            for row in case[tables.loads]:
                yield carrier, "load", row.id, row.node, t, -row.wants(t)
                if row.lost_load_cost is not None:
                    lost = operator.loads.unserved[row.id, t].value
                    yield carrier, "lost load", row.id, row.node, t, lost


def _flows(case: Case, m: Any) -> Iterator[tuple[Any, ...]]:
    kinds = ("power", "lines", "flow"), ("gas", "pipes", "flow"), ("gas", "compressors", "intake")
    for carrier, table, variable in kinds:
        for link in case[table]:
            flows = m.component(f"{carrier}_operator").network.component(variable)
            for t in case.periods:
                flow = flows[link.id, t]
                yield carrier, link.id, *ends(link), t, flow.value, at_limit(flow)


def _storage(case: Case, m: Any) -> Iterator[tuple[Any, ...]]:
    for carrier, operator in _operators(case, m).items():
        for name, store in operator.store.items():
            yield from ((carrier, name, t, level.value) for t, level in store.level.items())


def _pressures(case: Case, m: Any) -> Iterator[tuple[Any, ...]]:
    if case["gas_nodes"] and case.settings.gas_flow != "limits":
        for (node, t), squared in m.gas_operator.network.pressure_squared.items():
            yield node, t, math.sqrt(max(squared.value, 0.0))


def _temperatures(case: Case, m: Any) -> Iterator[tuple[Any, ...]]:
    if case["heat_nodes"]:
        network = m.heat_operator.network
        for place, supply in network.supply_temperature.items():
            yield *place, supply.value, network.return_temperature[place].value


def _pressure_violations(case: Case, m: Any) -> Iterator[tuple[int, str]]:
    from eqmodels.networks.pressures import check_pressures

    for t in case.periods:
        flows = {pipe: m.gas_operator.network.flow[pipe, t].value for pipe in case.ids("pipes")}
        check = check_pressures(case["gas_nodes"], case["pipes"], case["compressors"], flows)
        yield from ((t, violation) for violation in check.violations)


def _plots(case: Case, tables: dict[str, Any]) -> Iterator[tuple[str, Callable[[], Any]]]:
    prices = dict(list(tables["prices"].groupby("carrier", sort=False)))
    shared = [*case.ids("converters"), "lost load"]  # These appear under several carriers.
    for carrier, rows in prices.items():
        by_node = rows.pivot(index="period", columns="node", values="price")
        yield f"{carrier.title()} prices", partial(plots.series, by_node, "price per MWh")
        if "dispatch" in tables and (tables["dispatch"].carrier == carrier).any():
            dispatch = tables["dispatch"][tables["dispatch"].carrier == carrier]
            yield f"{carrier.title()} dispatch", partial(_dispatch_plot, dispatch, shared)
    if "storage" in tables:
        named = tables["storage"].assign(name=lambda rows: rows.store + " (" + rows.carrier + ")")
        levels = named.pivot(index="period", columns="name", values="level")
        yield "Storage", partial(plots.series, levels, "MWh at the end of the period", steps=False)
    for carrier, rows in prices.items():
        if links := [ends(link) for table in CARRIERS[carrier].links for link in case[table]]:
            flows = tables["flows"] if carrier != "heat" else None
            flows = None if flows is None else flows[flows.carrier == carrier]
            period = plots.widest_period(rows)
            draw = partial(plots.priced_network, rows, links, flows, period)
            yield f"{carrier.title()} network in period {period}", draw


def _dispatch_plot(rows: "pd.DataFrame", shared: list[str]) -> Any:
    demand = -rows.delivered.where(rows.kind == "load", 0).groupby(rows.period).sum()
    rows = rows[rows.kind != "load"]
    layer = rows.device.where(rows.kind != "lost load", "lost load")
    layers = rows.pivot_table("delivered", "period", layer, "sum", sort=False)
    return plots.stacked(layers.reindex(demand.index), "MW", demand, order=shared)
