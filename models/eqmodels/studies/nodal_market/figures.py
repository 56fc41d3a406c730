"""The figures of a nodal market's report."""

from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

import numpy as np

from eqlib.cases import Case
from eqmodels import plots
from eqmodels.studies.nodal_market.clearing import Clearing, difference
from eqmodels.studies.nodal_market.comparison import Comparison
from eqmodels.studies.nodal_market.demand import given_demand
from eqmodels.studies.nodal_market.owners import fleets

_MOST_BARS, _MOST_RINGS = 20, 160


def network_map(
    case: Case,
    values: Mapping[str, float],
    congested: Collection[tuple[str, str]],
    label: str,
    owners: Collection[str] = (),
) -> Any:
    """The electric buses, or else all. Those at which `owners` have a device are ringed, if few."""
    buses = [bus for bus in case["buses"] if bus.is_electric] or case["buses"]
    shown = {bus.id: values[bus.id] for bus in buses if bus.id in values}
    ends = [(row.from_bus, row.to_bus) for row in (*case["lines"], *case["links"])]
    links = [pair for pair in ends if shown.keys() >= set(pair)]
    owned = [fleet for name, fleet in fleets(case).items() if name in owners]
    sites = {row.node for fleet in owned for row in (*fleet.generators, *fleet.stores)}
    sites |= {link.to_bus for fleet in owned for link in fleet.links}
    is_ringed = 0 < len(sites) <= _MOST_RINGS
    return plots.network(
        shown,
        links,
        [pair for pair in congested if shown.keys() >= set(pair)],
        label,
        places={bus.id: (bus.x, bus.y) for bus in buses if None not in (bus.x, bus.y)},
        marked={f"plants of {', '.join(owners)}": sites & shown.keys()} if is_ringed else {},
    )


def _ends(congested: Any) -> list[tuple[str, str]]:
    return list(zip(congested.from_node, congested.to_node, strict=True))


def _price_map(case: Case, clearing: Clearing, owners: Collection[str] = ()) -> dict[str, Any]:
    prices = clearing.tables["prices"]
    if prices.empty:
        return {}
    period = plots.widest_period(prices)
    now = prices[prices.period == period].set_index("node").price.to_dict()
    full = _ends(clearing.congested(period))
    when = f" in period {period}, when they differ most" if len(case.periods) > 1 else ""
    title = f"{'Strategic prices' if owners else 'Prices'} on the network{when}"
    return {title: partial(network_map, case, now, full, "price per MWh", owners)}


def _by_bus(prices: Any) -> Any:
    """Bars for a few buses; for many, their prices in falling order."""
    if len(prices) <= _MOST_BARS:
        return plots.bars(prices, "price per MWh")
    ordered = prices.transform(lambda column: np.sort(column)[::-1]).reset_index(drop=True)
    return plots.series(ordered, "price per MWh", "buses, the dearest first")


def _electric_dispatch(case: Case, clearing: Clearing) -> Any:
    import pandas as pd

    electric = {bus.id for bus in case["buses"] if bus.is_electric} or set(case.ids("buses"))
    tables = [clearing.tables["dispatch"]]
    if (storage := clearing.tables.get("storage")) is not None:
        tables.append(storage.assign(output=storage.discharge - storage.charge))
    rows = pd.concat(tables).loc[lambda frame: frame.node.isin(electric)]
    named = {name for name, fleet in fleets(case).items() if fleet.named}
    if rows.owner.nunique() > _MOST_BARS:  # Then kinds of plant say more than the nine largest.
        kind = {row.id: row.carrier for row in (*case["generators"], *case["stores"])}
        rows["owner"] = rows.owner.where(
            rows.owner.isin(named), rows.device.map(kind).fillna(rows.owner)
        )
    loads = [load for load in case["power_loads"] if load.node in electric]
    demand = [sum(load.wants(t) for load in loads) for t in case.periods]
    return plots.stacked(
        rows.pivot_table("output", "period", "owner", "sum", sort=False), "MW", demand
    )


def competitive_plots(case: Case, clearing: Clearing) -> dict[str, Any]:
    tables, drawings = clearing.tables, _price_map(case, clearing)
    if len(case.periods) > 1:
        by_bus = tables["prices"].pivot(index="period", columns="node", values="price")
        drawings["Prices"] = partial(plots.series, by_bus, "price per MWh")
        drawings["Dispatch"] = partial(_electric_dispatch, case, clearing)
    else:
        drawings["Prices"] = partial(_by_bus, tables["prices"].set_index("node")[["price"]])
        drawings["Dispatch"] = partial(
            plots.bars, tables["dispatch"].set_index("device").output, "MW"
        )
    profits = tables["owners"].set_index("owner").profit
    if abs(profits).max() > 1e-6 * abs(clearing.figures["consumer_payment"]):
        drawings["Profits"] = partial(plots.bars, profits, "profit")
    return drawings


def contrast_plots(case: Case, comparison: Comparison) -> dict[str, Any]:
    import pandas as pd

    both, (first, second) = (
        dict(zip(comparison.labels, comparison.both, strict=True)),
        comparison.labels,
    )
    means = pd.DataFrame({name: one.mean_prices(case) for name, one in both.items()})
    rise, full = difference(means[second], means[first]), _ends(comparison.after.congested())
    drawings: dict[str, Any] = {}
    if second == "strategic":
        drawings = _price_map(case, comparison.after, comparison.owners)
    elif len(means) > 1 and rise.any():
        drawings["Where prices change"] = partial(
            network_map,
            case,
            rise.to_dict(),
            full,
            "rise of the mean price per MWh",
            comparison.owners,
        )
    drawings["Who gains and who loses"] = partial(
        plots.bars, comparison.gains(), f"{second} less {first}"
    )
    drawings["Mean prices" if len(case.periods) > 1 else "Prices"] = partial(_by_bus, means)
    if len(case.periods) > 1:
        drawings["The price that demand pays"] = partial(_hourly_prices, case, both)
    profits = comparison.profits().set_index("owner").drop(columns="change")
    return drawings | {"Profits": partial(plots.bars, profits.head(10), "profit")}


def _hourly_prices(case: Case, markets: Mapping[str, Clearing]) -> Any:
    import pandas as pd

    demand, means = pd.DataFrame(given_demand(case), case.periods), {}
    for label, one in markets.items():
        prices = one.tables["prices"].pivot(index="period", columns="node", values="price")
        means[label] = (prices * demand).sum(axis=1) / demand.sum(axis=1)
    return plots.series(means, "mean price per MWh")


def strategic_plots(case: Case, comparison: Comparison) -> dict[str, Any]:
    drawings = contrast_plots(case, comparison)
    dispatch = (one.tables["dispatch"] for one in comparison.both)
    own = {
        label: rows[rows.owner.isin(comparison.owners)].groupby("period").output.sum()
        for label, rows in zip(comparison.labels, dispatch, strict=True)
    }
    if len(case.periods) > 1 and not np.allclose(own["competitive"], own["strategic"], 1e-6, 1e-6):
        drawings["The strategic owners' output"] = partial(plots.series, own, "MW")
    return drawings
