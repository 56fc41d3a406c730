"""Runs a case, and sets the distributed outcome beside the centralised one."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any, get_args

import pyomo.environ as pyo

import eqlib as eq
from eqlib.cases import Case, at
from eqlib.study import Findings, Request
from eqmodels import plots
from eqmodels.networks.graph import at_limit
from eqmodels.studies.regional_trading.clearing import ClearedRegion, Clearing, NotSolved
from eqmodels.studies.regional_trading.model import SIDES
from eqmodels.studies.regional_trading.tables import SCHEMA, Pricing

if TYPE_CHECKING:
    import pandas as pd

_RESIDUALS = {"flows": "imbalance[flows]", "angles": "imbalance[angles]"}
_SPLIT_PRICES = (
    "Agreement on the angles implies agreement on the flows, so the market 'flows' has no prices "
    "of its own. Trades between nodes are settled at nodal prices."
)


def run(request: Request) -> Findings:
    case = SCHEMA.read(request)
    title = case.title + (f": {case.scenario}" if case.scenario else "")
    try:
        return _findings(title, case, Clearing(case, request))
    except NotSolved as error:
        return Findings(title, error.result.status, False, str(error), {}, error.result)


def _findings(title: str, case: Case, clearing: Clearing) -> Findings:
    pricing = case.settings.hub_pricing
    chosen = clearing.priced(pricing)
    distributed = chosen if pricing == "fixed" else clearing.distributed(chosen.prices)
    centralised = clearing.centralised(chosen.prices)
    check = eq.cross_check(distributed.result, time_limit=clearing.budget)
    figures = {
        "welfare": check.welfare,
        "planner_welfare": check.planner_welfare,
        "hub_profit": chosen.hub_profit,
    }
    tables = _tables(case, chosen)
    tables["surplus"] = _surpluses(chosen, distributed, centralised)
    summary = {"Surplus at the same hub prices (ties can split it differently)": tables["surplus"]}
    negotiated = (chosen if pricing == "in-loop" else distributed).result
    if negotiated.method == "admm":
        tables["convergence"] = negotiated.history
        figures["iterations"] = _iterations_to_residuals(case, negotiated.history)
        figures["total_iterations"] = negotiated.iterations or 0
        summary["ADMM iterations"] = _iterations(case, figures)
    if case.settings.compare_pricing:
        outcomes = {
            way: chosen if way == pricing else clearing.priced(way) for way in get_args(Pricing)
        }
        summary["The hub's ways of pricing"] = tables["pricing"] = _pricing(case, outcomes)
        for way, outcome in outcomes.items():
            name = way.replace("-", "_")
            figures |= {
                f"welfare_{name}": outcome.welfare,
                f"hub_profit_{name}": outcome.hub_profit,
            }
    drawings = dict(_plots(case, tables))
    return Findings.of(
        title,
        chosen.result,
        figures,
        cross_check=check,
        summary=summary,
        tables=tables,
        plots=drawings,
        remarks=[_SPLIT_PRICES] if case.settings.flow_laws and case["lines"] else [],
    )


def _residuals(history: "pd.DataFrame") -> "pd.DataFrame":
    """A grid without lines has no flows to disagree on."""
    columns = history.set_index("iteration").reindex(columns=_RESIDUALS.values(), fill_value=0.0)
    return columns.set_axis(list(_RESIDUALS), axis=1)


def _iterations_to_residuals(case: Case, history: "pd.DataFrame") -> float:
    """The first iteration from which both residuals stay within the paper's limits."""
    limits = [case.settings.flow_residual, case.settings.angle_residual]
    missed = history.iteration[(_residuals(history) > limits).any(axis=1).to_numpy()]
    first = int(missed.max()) + 1 if len(missed) else 1
    return first if first <= len(history) else math.nan


def _iterations(case: Case, figures: dict[str, float]) -> "pd.DataFrame":
    import pandas as pd

    settings = case.settings
    aims = [
        f"flows within {settings.flow_residual:g} MW, angles {settings.angle_residual:g} rad",
        f"certified at a tolerance of {settings.tolerance:g}",
    ]
    counts = [figures["iterations"], figures["total_iterations"]]
    frame = pd.DataFrame({"until": aims, "iterations": counts})
    # The paper's count is of the textbook iteration, and says nothing about the adaptive one.
    if "iterations" in case.published and not settings.adaptive:
        frame["published"] = [case.published["iterations"], math.nan]
    return frame


def _surpluses(
    chosen: ClearedRegion, distributed: ClearedRegion, centralised: ClearedRegion
) -> "pd.DataFrame":
    import pandas as pd

    outcomes = {"distributed": distributed, "centralised": centralised}
    # Where the region is indifferent, the hub's own run may have settled on other trades.
    outcomes |= {} if chosen is distributed else {"in the hub's pricing run": chosen}
    columns = {
        name: outcome.surpluses | {"region": outcome.welfare, "hub": outcome.hub_profit}
        for name, outcome in outcomes.items()
    }
    return pd.DataFrame(columns).rename_axis("player").reset_index()


def _pricing(case: Case, outcomes: dict[str, ClearedRegion]) -> "pd.DataFrame":
    import pandas as pd

    rows = []
    for way, outcome in outcomes.items():
        sales = outcome.region.node[case.settings.hub_bus].hub_trade["sell", :]
        sold = case.settings.period_hours * sum(map(pyo.value, sales))
        rows.append(
            (way, outcome.welfare, outcome.hub_profit, outcome.welfare + outcome.hub_profit, sold)
        )
    return pd.DataFrame(rows, columns=["pricing", "region", "hub", "both", "hub's sales (MWh)"])


def _tables(case: Case, outcome: ClearedRegion) -> dict[str, "pd.DataFrame"]:
    import pandas as pd

    own = ["delivered", "taken"] if case.settings.hub_penalty else []
    readers = {
        "prices": (_prices, ["node", "period", "price"]),
        "trades": (_trades, ["node", "kind", "partner", "period", "delivered", "price"]),
        "flows": (_flows, ["line", "from_node", "to_node", "period", "flow", "congested"]),
        "hub": (
            _hub,
            [
                "period",
                "sell_price",
                "buy_price",
                "sales",
                "purchases",
                "gas",
                "stored",
                "spilled",
                *own,
            ],
        ),
    }
    return {
        name: pd.DataFrame(list(read(case, outcome)), columns=columns)
        for name, (read, columns) in readers.items()
    }


def _prices(case: Case, outcome: ClearedRegion) -> Iterator[tuple[Any, ...]]:
    for (bus, t), dual in outcome.nodal_prices.items():
        yield bus, t, dual / case.settings.period_hours


def _trades(case: Case, outcome: ClearedRegion) -> Iterator[tuple[Any, ...]]:
    """What reaches each node, in MW. What leaves it or is consumed is negative."""
    for bus, node in outcome.region.node.items():
        for (name, t), output in node.generators.output.items():
            yield bus, "generation", name, t, output.value, math.nan
        for link, t in product([k for k in case["upstream"] if k.node == bus], case.periods):
            bought, sold = (node.traded[f"{way} {link.id}", t].value for way in ("from", "to"))
            yield bus, "from upstream", link.id, t, bought, at(link.buy_price, t)
            yield bus, "to upstream", link.id, t, 0 - sold, at(link.sell_price, t)
        for (side, t), trade in node.hub_trade.items():
            kind = "from the hub" if side == "sell" else "to the hub"
            yield bus, kind, "hub", t, SIDES[side] * trade() + 0.0, outcome.prices[side, t]
        for (line, t), inflow in node.inflow.items():
            price = outcome.nodal_prices[bus, t] / case.settings.period_hours
            yield bus, "line", line, t, inflow.value, price
        for (name, t), demand in node.demand.items():
            yield bus, "demand", name, t, 0 - demand.value, math.nan


def _flows(case: Case, outcome: ClearedRegion) -> Iterator[tuple[Any, ...]]:
    for line in case["lines"]:
        for t in case.periods:
            flow = outcome.region.operator.network.flow[line.id, t]
            yield line.id, line.from_bus, line.to_bus, t, flow.value, at_limit(flow)


def _hub(case: Case, outcome: ClearedRegion) -> Iterator[tuple[Any, ...]]:
    hub, trades = outcome.hub, outcome.region.node[case.settings.hub_bus].hub_trade
    for t in case.periods:
        prices = [outcome.prices[side, t] for side in SIDES]
        stored = sum(hub.device[name].level[t].value for name in case.ids("batteries"))
        gas, spilled = (hub.traded[name, t].value for name in ("gas", "spilled"))
        orders = [trades[side, t]() for side in SIDES]
        own = [hub.traded[side, t].value for side in SIDES] if case.settings.hub_penalty else []
        yield t, *prices, *orders, gas, stored, spilled, *own


def _plots(case: Case, tables: dict[str, Any]) -> Iterator[tuple[str, Callable[[], Any]]]:
    trades, hub = tables["trades"], tables["hub"].set_index("period")
    by_kind = trades.pivot_table("delivered", "period", "kind", "sum", sort=False)
    demand = -by_kind["demand"] if "demand" in by_kind else None
    layers = by_kind.drop(columns=["line", "demand"], errors="ignore")
    yield "The region's trades", partial(plots.stacked, layers, "MW", demand)
    offers = {"hub sells at": hub.sell_price, "hub buys at": hub.buy_price}
    for link in case["upstream"]:
        for verb, most, price in (
            ("sells", link.max_buy, link.buy_price),
            ("buys", link.max_sell, link.sell_price),
        ):
            if most:
                offers[f"upstream {verb} at ({link.id})"] = hub.index.to_series().map(
                    partial(at, price)
                )
    yield "The hub's and the upstream prices", partial(plots.series, offers, "price per MWh")
    plant = {"gas bought (MW)": hub.gas, "stored (MWh)": hub.stored}
    yield "The hub's gas and battery", partial(plots.series, plant, "MW or MWh")
    nodal = tables["prices"].pivot(index="period", columns="node", values="price")
    yield "Nodal prices", partial(plots.series, nodal, "price per MWh")
    if case["lines"]:
        flows = tables["flows"].pivot(index="period", columns="line", values="flow")
        yield "Trades between nodes", partial(plots.series, flows, "MW")
        period = plots.widest_period(tables["prices"])
        links = [(line.from_bus, line.to_bus) for line in case["lines"]]
        draw = partial(plots.priced_network, tables["prices"], links, tables["flows"], period)
        yield f"The grid in period {period}", draw
    surplus = tables["surplus"].set_index("player").drop("region")[["distributed", "centralised"]]
    yield "Surplus, distributed and centralised", partial(plots.bars, surplus, "surplus")
    if "convergence" in tables:
        yield "Convergence", partial(_convergence_plot, case, tables["convergence"])


def _convergence_plot(case: Case, history: "pd.DataFrame") -> Any:
    residuals, settings = _residuals(history), case.settings
    figure, axes = plots.canvas("iteration", "largest disagreement")
    keys = {}
    for name, unit, limit in (
        ("flows", "MW", settings.flow_residual),
        ("angles", "rad", settings.angle_residual),
    ):
        (line,) = axes.plot(residuals[name].where(residuals[name] > 0))
        keys[f"{name} ({unit})"] = line
        keys[f"limit for {name}"] = axes.axhline(limit, color=line.get_color(), ls=":")
    axes.set_yscale("log")
    plots.legend(figure, keys)
    return figure
