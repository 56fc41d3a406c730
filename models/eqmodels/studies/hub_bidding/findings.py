"""Solves a case, and sets the hub's bids and profit beside the published ones."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import pyomo.environ as pyo

import eqlib as eq
from eqlib.cases import Case
from eqlib.study import Findings, Request
from eqmodels import plots
from eqmodels.studies.hub_bidding.model import TRADES, build_model
from eqmodels.studies.hub_bidding.tables import feeder_of

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

LABELS = {
    "power_revenue": "power sold",
    "heat_revenue": "heat sold",
    "power_cost": "power bought",
    "gas_cost": "gas bought",
    "profit": "profit",
}
_MOST_PRINTED_PERIODS = 48


def solve_options(case: Case, request: Request) -> dict[str, Any]:
    names = ("reformulation", "bits", "big_m", "gap") if request.method in ("auto", "mpec") else ()
    return {name: getattr(case.settings, name) for name in names}


def run_once(case: Case, request: Request) -> Findings:
    m = build_model(case)
    result = request.solve(m, **solve_options(case, request))
    title = case.title + (f": {case.scenario}" if case.scenario else "")
    findings = Findings.of(title, result, {})
    if not (result.solved or (result.status == "limit" and result.certificate is not None)):
        return findings
    result.load()
    figures = _figures(m.hub, result)
    bids, operation, split = _bids(case, m.hub), _operation(case, m.hub), _split(case, figures)
    summary = {"The hub's profit": split.reset_index()}
    if len(case.periods) <= _MOST_PRINTED_PERIODS:
        summary["Prices bid, MW cleared and MWh stored"] = _overview(case, bids, operation)
    tables = {"profit": split.reset_index(), "bids": bids, "operation": operation.reset_index()}
    drawings = _plots(case, m, result, bids, operation, split)
    return replace(findings, figures=figures, summary=summary, tables=tables, plots=drawings)


def profit_parts(hub: Any) -> dict[str, float]:
    return {
        "profit": pyo.value(hub.profit),
        "power_revenue": pyo.value(hub.payment["power_sale"]),
        "heat_revenue": pyo.value(hub.payment["heat_sale"]),
        "power_cost": pyo.value(hub.payment["power_purchase"]),
        "gas_cost": pyo.value(hub.payment["gas"]),
    }


def _figures(hub: Any, result: eq.Result) -> dict[str, float]:
    proof = {"bound": result.bound, "gap": result.gap}.items()
    return profit_parts(hub) | {k: v for k, v in proof if v is not None and math.isfinite(v)}


def _split(case: Case, figures: dict[str, float]) -> "pd.DataFrame":
    import pandas as pd

    index = pd.Index(LABELS.values(), name="figure")
    frame = pd.DataFrame({"computed": [figures[name] for name in LABELS]}, index)
    if case.published:
        frame["published"] = [case.published.get(name, math.nan) for name in LABELS]
        frame["difference %"] = 100 * (frame.computed / frame.published - 1)
    return frame


def _bids(case: Case, hub: Any) -> "pd.DataFrame":
    import pandas as pd

    rows = [
        (
            trade,
            t,
            *(
                round(pyo.value(part[trade, t]), 9) + 0.0
                for part in (hub.price, hub.quantity, hub.cleared)
            ),
        )
        for trade in TRADES
        for t in case.periods
    ]
    return pd.DataFrame(rows, columns=["trade", "period", "price", "quantity", "cleared"])


def _operation(case: Case, hub: Any) -> "pd.DataFrame":
    import pandas as pd

    columns = {"gas": hub.gas}
    columns |= {f"{name} intake": hub.device[name].intake for name in case.ids("converters")}
    for name in case.ids("stores"):
        store = hub.device[name]
        columns |= {f"{name} {k}": store.component(k) for k in ("charge", "discharge", "level")}
    values = {
        k: [round(part[t].value, 9) + 0.0 for t in case.periods] for k, part in columns.items()
    }
    return pd.DataFrame(values, pd.Index(case.periods, name="period"))


def _by_trade(bids: "pd.DataFrame") -> tuple["pd.DataFrame", "pd.DataFrame"]:
    """Prices and cleared quantities. A price at which nothing clears is arbitrary, and left out."""
    prices, cleared = (
        bids.pivot(index="period", columns="trade", values=name)[list(TRADES)].rename(
            columns=lambda k: k.replace("_", " ")
        )
        for name in ("price", "cleared")
    )
    return prices.where(cleared > 1e-6), cleared


def _overview(case: Case, bids: "pd.DataFrame", operation: "pd.DataFrame") -> "pd.DataFrame":
    import pandas as pd

    prices, cleared = _by_trade(bids)
    columns = {
        "sell at": prices["power sale"],
        "buy at": prices["power purchase"],
        "power": cleared["power sale"] - cleared["power purchase"],
        "heat at": prices["heat sale"],
        "heat": cleared["heat sale"],
        "gas": operation["gas"],
    } | {name: operation[f"{name} level"] for name in case.ids("stores")}
    return pd.DataFrame(columns).round(3).reset_index()


def _plots(
    case: Case,
    m: Any,
    result: eq.Result,
    bids: "pd.DataFrame",
    operation: "pd.DataFrame",
    split: "pd.DataFrame",
) -> dict[str, Callable[[], "Figure"]]:
    prices, cleared = _by_trade(bids)
    prices["grid"] = case.settings.grid_price
    flows = cleared.assign(
        **{"power purchase": -cleared["power purchase"], "gas": -operation["gas"]}
    )
    drawings: dict[str, Callable[[], Figure]] = {
        "Prices of the bids that clear": partial(plots.series, prices, "price per MWh"),
        "What the hub sells and buys": partial(plots.stacked, flows, "MW sold"),
        "The hub's profit": partial(plots.bars, split.filter(["computed", "published"]), "money"),
    }
    if stores := case.ids("stores"):
        levels = {name: operation[f"{name} level"] for name in stores}
        drawings["Stored energy"] = partial(plots.series, levels, "MWh", steps=False)
    peak = int(cleared["power sale"].idxmax())
    drawings[f"The feeder's prices in period {peak}"] = _feeder(case, m.power_market, result, peak)
    if curves := _peak_curves(case, m, result, cleared):
        drawings["What each market pays for the hub's net sales"] = partial(_draw, curves)
    return drawings


def _feeder(case: Case, market: Any, result: eq.Result, t: int) -> Callable[[], "Figure"]:
    """A branch is congested if its flow is held at zero, because it may not reverse."""
    network, feeds = market.network, feeder_of(case).upstream
    prices = {bus: result.dual(network.active_balance[bus, t]) for bus in case.ids("buses")}
    links = [(parent, bus) for bus, (parent, _) in feeds.items()]
    idle = [link for link in links if abs(network.active_flow[link[1], t].value) < 1e-7]
    congested = [] if case.settings.reverse_flow else idle
    return partial(plots.network, prices, links, congested, "price per MWh")


def _peak_curves(
    case: Case, m: Any, result: eq.Result, cleared: "pd.DataFrame"
) -> dict[str, eq.Curve]:
    """Each market's curve in the period of the hub's largest sale there."""
    s, known, found = case.settings, result.curves or {}, {}
    for carrier, balance, node in (
        ("power", m.power_market.network.active_balance, s.hub_bus),
        ("heat", m.heat_market.balance, s.hub_heat_node),
    ):
        t = int(cleared[f"{carrier} sale"].idxmax())
        if (name := f"dual({balance[node, t].name})") in known:
            found[f"{carrier}, period {t}"] = known[name]
    return found


def _draw(curves: dict[str, eq.Curve]) -> "Figure":
    figure, axes = plots.canvas("MW sold", "price per MWh")
    plots.legend(
        figure, {name: curve.plot(axes, lw=1.8).lines[-1] for name, curve in curves.items()}
    )
    return figure
