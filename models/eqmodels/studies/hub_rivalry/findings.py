"""The table of N-N, S-N and S-S, the verdict on it, and the paper's figures."""

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import eqlib as eq
from eqlib.cases import Case
from eqlib.study import Findings, Request
from eqmodels import plots
from eqmodels.studies.hub_rivalry.day import Day, plan_day
from eqmodels.studies.hub_rivalry.model import links_of
from eqmodels.studies.hub_rivalry.rising_costs import offers_as_costs_rise
from eqmodels.studies.hub_rivalry.rows import (
    EQUILIBRIUM,
    NONE_EXISTS,
    UNDECIDED,
    Solved,
    main_row,
    solve_rows,
)
from eqmodels.studies.hub_rivalry.stacked import stationary_points
from eqmodels.studies.hub_rivalry.tables import CARRIERS, SCHEMA, players_of, shown_period
from eqmodels.studies.hub_rivalry.wording import banner_of, listed, remarks_on, verdict_on

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


def run(request: Request) -> Findings:
    """The status is the main row's. That another row has no equilibrium is one of the findings."""
    import pandas as pd

    case = SCHEMA.read(request)
    day = plan_day(case)
    rows = list(solve_rows(case, day, request))
    main = next(one for one in rows if one.row == main_row([one.row for one in rows]))
    judged = next(filter(_broke_off, rows), main)
    tables = {
        name: pd.concat(
            {one.row[:2]: one.tables[name] for one in rows if len(one.tables[name])}
            or {rows[0].row[:2]: rows[0].tables[name]},
            names=["network", "case"],
        )
        .droplevel(-1)
        .reset_index()
        for name in main.tables
    }
    day_table, period = pd.DataFrame([_day_line(case, one) for one in rows]), shown_period(case)
    hour = [_period_line(case, one, carrier, period) for one in rows for carrier in CARRIERS]
    summary = {"All periods, expected": day_table, f"Period {period}, expected": pd.DataFrame(hour)}
    if len(tables["gains"]):
        summary["Without an equilibrium: what each player gains at the nearest point"] = (
            _gain_lines(tables["gains"])
        )
    if case.settings.stacked:
        tables["stationary_points"] = stationary_points(case, day, request)
        caption = f"Period {period}: the stacked conditions' points, in the order tried"
        summary[caption] = tables["stationary_points"]
    drawings = _plots(case, day, rows, main)
    if case.settings.cost_rises:
        offers = tables["offers"] = offers_as_costs_rise(case, day, request)
        by_rise = offers.pivot(index="period", columns="cost_rise", values="offer")
        caption = "The first player's highest accepted power offer as its costs rise"
        summary[caption] = by_rise.describe().loc[["min", "mean", "max"]].T.reset_index()
        lines = by_rise.rename(columns="costs + {:g}".format)
        drawings[caption] = partial(plots.series, lines, "offer per MWh")
    return Findings(
        case.title,
        judged.result.status,
        judged.result.solved,
        f"The status is that of {judged.row}. {judged.result.message}",
        _figures(case, rows),
        judged.result,
        eq.cross_check(judged.result) if judged.result.solved else None,
        summary,
        _nearest_apart(tables) | {"weather": _weather(case, day)},
        drawings,
        remarks_on(case, rows),
        verdict_on(rows),
        banner=banner_of(rows),
    )


def _broke_off(one: Solved) -> bool:
    """A cycle, or a proof with its nearest point, is a finding and not a failure."""
    proved = (one.tables["gains"].outcome == NONE_EXISTS).any()
    return one.result.status not in ("solved", "cycled") and not proved


def _nearest_apart(tables: dict[str, "pd.DataFrame"]) -> dict[str, "pd.DataFrame"]:
    """So that a sum over `sales` never takes in a point that is no equilibrium."""
    apart = {}
    for name in ("sales", "schedules", "prices", "flows"):
        certified = tables[name].outcome == EQUILIBRIUM
        apart[name] = tables[name][certified].reset_index(drop=True)
        apart[f"nearest_{name}"] = tables[name][~certified].reset_index(drop=True)
    return tables | apart


def _gain_lines(gains: "pd.DataFrame") -> "pd.DataFrame":
    """One line for each market, with the players side by side."""
    import pandas as pd

    place = ["network", "case", "carrier", "period", "scenario", "outcome"]
    lines = pd.DataFrame(
        dict(zip(place, at, strict=True))
        | {"proved least gain": round(market.least_gain.iloc[0], 1)}
        | {k.player: _gain_text(k.gain, k.share) for k in market.itertuples()}
        for at, market in gains.groupby(place, sort=False)
    )
    return lines if lines.scenario.any() else lines.drop(columns="scenario")


def _certified_periods(one: Solved, carrier: str) -> "pd.Series":
    markets = one.tables["markets"]
    markets = markets[markets.carrier == carrier]
    return (markets.status == "solved").groupby(markets.period).all()


def _known_periods(one: Solved, carrier: str) -> "pd.Series":
    """Whether each period has an equilibrium or a nearest point in every scenario."""
    markets = one.tables["markets"]
    markets = markets[markets.carrier == carrier]
    return markets.welfare_loss.notna().groupby(markets.period).all() | _certified_periods(
        one, carrier
    )


def _outcome_of(markets: "pd.DataFrame") -> str:
    """Of these markets together, which have no equilibrium if one of them has none."""
    return next(k for k in (NONE_EXISTS, UNDECIDED, EQUILIBRIUM) if k in set(markets.outcome))


def _expected(table: "pd.DataFrame", column: str) -> float:
    return round(float((table.probability * table[column]).sum()), 6) + 0.0


def _totals(case: Case, one: Solved) -> dict[str, float]:
    """Each player's profit and the welfare loss, if every market has at least a nearest point."""
    sales, schedules = one.tables["sales"], one.tables["schedules"]
    totals = {
        f"profit {p}": _expected(sales[sales.player == p], "profit")
        - _expected(schedules[schedules.player == p], "extra_bill")
        for p in players_of(case)
    }
    totals["welfare loss"] = _expected(one.tables["markets"], "welfare_loss")
    known = all(_known_periods(one, carrier).all() for carrier in CARRIERS)
    return totals if known else dict.fromkeys(totals, math.nan)


def _day_line(case: Case, one: Solved) -> dict[str, Any]:
    line: dict[str, Any] = {"network": one.row.network, "case": one.row.label}
    line["outcome"] = _outcome_of(one.tables["markets"])
    for carrier in CARRIERS:
        certified = _certified_periods(one, carrier)
        line[f"{carrier} certified"] = f"{certified.sum()} of {len(certified)}"
    violated = one.tables["pressure_violations"].period.nunique()
    checked = one.tables["pressures"].period.nunique()
    return line | _totals(case, one) | {"pressures hold": f"{checked - violated} of {checked}"}


def _period_line(case: Case, one: Solved, carrier: str, period: int) -> dict[str, Any]:
    """Each cell lists the hubs in order."""
    line: dict[str, Any] = {"network": one.row.network, "case": one.row.label, "carrier": carrier}
    markets = one.tables["markets"]
    line["outcome"] = _outcome_of(
        markets[(markets.carrier == carrier) & (markets.period == period)]
    )
    if _known_periods(one, carrier)[period]:
        hubs = case.ids("hubs")
        sold, profit = (_means(one, "sales", carrier, "hub", k) for k in ("sold", "profit"))
        prices = _means(one, "prices", carrier, "node", "price").loc[period]
        line["MW"] = listed(sold.loc[period].reindex(hubs, fill_value=0.0))
        line["price"] = listed(prices[[hub.node(carrier) for hub in case["hubs"]]])
        line["profit"] = listed(profit.loc[period].reindex(hubs, fill_value=0.0))
    else:
        line |= {"MW": f"no point ({one.result.status})", "price": "", "profit": ""}
    if case.settings.schedule == "strategic":
        changes = one.tables["schedules"]
        changes = changes[(changes.carrier == carrier) & (changes.period == period)]
        extra = changes.groupby("hub").extra_draw.mean()
        line["extra draw"] = listed(extra.reindex(case.ids("hubs"), fill_value=0.0))
    if printed := case.published.get(f"{one.row.network}.{one.row.label}.{carrier}"):
        line["published MW"] = listed(printed)
    return line


def _figures(case: Case, rows: list[Solved]) -> dict[str, float]:
    figures: dict[str, float] = {}
    for one in rows:
        suffix = f"{one.row.label.replace('-', '').lower()}_{one.row.network}"
        prefix, markets = "" if one.result.solved else "nearest ", one.tables["markets"]
        found = {
            prefix + k: total for k, total in _totals(case, one).items() if not math.isnan(total)
        }
        found["markets without equilibrium"] = float((markets.outcome == NONE_EXISTS).sum())
        found["markets not found"] = float((markets.status != "solved").sum())
        found["pressure violations"] = float(len(one.tables["pressure_violations"]))
        figures |= {f"{name.replace(' ', '_')}_{suffix}": value for name, value in found.items()}
    return figures


def _weather(case: Case, day: Day) -> "pd.DataFrame":
    import pandas as pd

    rows = [
        (s, t, probability, day.wind_speed[s - 1, k], day.irradiance[s - 1, k])
        for s, probability in day.probabilities.items()
        for k, t in enumerate(case.periods)
    ]
    return pd.DataFrame(
        rows, columns=["scenario", "period", "probability", "wind_speed", "irradiance"]
    )


def _means(one: Solved, table: str, carrier: str, key: str, column: str) -> "pd.DataFrame":
    """Expected values by period, with a column for each `key`."""
    rows = one.tables[table][one.tables[table].carrier == carrier]
    groups, known = [rows.period, rows[key]], rows.probability.where(rows[column].notna())
    sums = (known * rows[column]).groupby(groups).sum().unstack()
    if column == "price":  # A scenario in which nothing is traded has none.
        sums /= known.groupby(groups).sum().unstack()
    return sums


def _by_period(one: Solved, table: str, carrier: str, key: str, column: str) -> "pd.DataFrame":
    """The expected values, with NaN in a period that is not certified."""
    sums, certified = _means(one, table, carrier, key, column), _certified_periods(one, carrier)
    return sums.reindex(certified.index[certified]).reindex(certified.index).astype(float)


def _plots(
    case: Case, day: Day, rows: list[Solved], main: Solved
) -> dict[str, Callable[[], "Figure"]]:
    import pandas as pd

    hub, weather = case["hubs"][0], _weather(case, day).set_index(["period", "scenario"])
    alike = [one for one in rows if one.row.network == main.row.network]
    totals = pd.DataFrame(
        {str(one.row): _totals(case, one) for one in rows if one.result.solved}
    ).T.dropna()
    drawn: dict[str, Callable[[], Figure]] = {}
    if len(totals):
        drawn["Profits and welfare loss"] = partial(plots.bars, totals, "over all periods")
    for carrier in CARRIERS:
        if not _certified_periods(main, carrier).any():
            continue
        sold = _by_period(main, "sales", carrier, "hub", "sold")
        flows = _by_period(main, "flows", carrier, "link", "flow")
        prices = {
            one.row.label: _by_period(one, "prices", carrier, "node", "price").get(
                hub.node(carrier)
            )
            for one in alike
        }
        caption = f"{carrier.capitalize()} sold by each hub: {main.row}"
        drawn[caption] = partial(plots.series, sold, "MW")
        if not flows.empty:
            drawn[f"Flows of {carrier}: {main.row}"] = partial(plots.series, flows, "MW")
        caption = f"The price of {carrier} at {hub.id}, {main.row.network}"
        drawn[caption] = partial(plots.series, prices, "price per MWh")
    for name in case.ids("compressors")[:3]:
        flows = {
            o.row.label: _by_period(o, "flows", "gas", "link", "flow").get(name) for o in alike
        }
        if any(flow is not None for flow in flows.values()):
            drawn[f"Gas through compressor {name}"] = partial(plots.series, flows, "MW")
    period = shown_period(case)
    for one in [one for one in rows if _certified_periods(one, "power")[period]][-1:]:
        drawn[f"Expected power prices in period {period}: {one.row}"] = partial(_grid, case, one)
    if rows[-1].result.history:
        drawn[f"What the players could gain: {rows[-1].row}"] = partial(_gains, rows[-1].result)
    demands = {"power": hub.power_demand, "heat": hub.heat_demand, "cooling": hub.cooling_demand}
    return drawn | {
        f"The demands of {hub.id}": partial(plots.series, hub.share * pd.DataFrame(demands), "MW"),
        "Wind speed in each scenario": partial(
            plots.series, weather.wind_speed.unstack(), "m/s", steps=False
        ),
        "Irradiance in each scenario": partial(
            plots.series, weather.irradiance.unstack(), "share of rated", steps=False
        ),
    }


def _grid(case: Case, one: Solved) -> "Figure":
    """A line is marked if it is at its limit in any scenario."""
    period, flows = shown_period(case), one.tables["flows"]
    flows = flows[(flows.carrier == "power") & (flows.period == period)]
    most = flows.flow.abs().groupby(flows.link).max()
    lines = links_of(case, "lines", one.row.congested)
    full = [k for k in lines if k.limit is not None and most[k.id] >= k.limit * (1 - 1e-6)]
    links, congested = ([(k.from_bus, k.to_bus) for k in some] for some in (lines, full))
    prices = _by_period(one, "prices", "power", "node", "price").loc[period]
    return plots.network(prices.to_dict(), links, congested, "price per MWh")


def _gains(result: eq.Result) -> "Figure":
    figure, axes = plots.canvas()
    result.history.plot(axes)
    return figure


def _gain_text(gain: float, share: float) -> str:
    """A share of a profit that is all but zero says nothing."""
    return f"{gain:,.1f} ({share:.0%})" if share < 100 else f"{gain:,.1f} (no profit)"
