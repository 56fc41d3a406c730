"""The paper's method, (35) to (37): all players' stationarity conditions, solved together."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from eqlib.cases import Case
from eqlib.study import Request
from eqmodels.studies.hub_rivalry.day import Day
from eqmodels.studies.hub_rivalry.model import build_model
from eqmodels.studies.hub_rivalry.rows import rows_of
from eqmodels.studies.hub_rivalry.tables import shown_period
from eqmodels.studies.hub_rivalry.wording import listed

if TYPE_CHECKING:
    import pandas as pd


def stationary_points(case: Case, day: Day, request: Request) -> "pd.DataFrame":
    """In the shown period of each row with rival leaders, from the most profitable point down."""
    import pandas as pd

    period, lines = replace(day, periods=(shown_period(case),)), []
    for row in rows_of(case):
        if len(row.strategic) < 2:
            continue
        m = build_model(case, period, row.strategic, row.congested)
        result = replace(request, method="stacked").solve(m, select="profit")
        for point in result.candidates or ():
            verdict = "certified" if point.certified else "rejected"
            gain = round(point.gain, 2) + 0.0
            lines.append(
                (row.network, row.label, *_described(m, case, period, point), gain, verdict)
            )
    columns = ["network", "case", "carrier", "offers", "MW", "largest gain", "certificate"]
    return pd.DataFrame(lines, columns=columns)


def _described(m: Any, case: Case, day: Day, point: Any) -> tuple[str, str, str]:
    """The point's carrier, each block's offer, and each hub's sales, as means over scenarios."""
    values, (t,) = point.values, day.periods
    weights = {
        key: day.markets[key]
        for key, market in m.operator.market.items()
        if any(sold.name in values for sold in market.sold.values())
    }
    carrier, total = next(iter(weights))[0], sum(weights.values())
    offers, sales = [], dict.fromkeys(case.ids("hubs"), 0.0)
    for block in case["blocks"]:
        if block.carrier != carrier:
            continue
        offer = m.offer[block.id, t, next(iter(weights))[1]].expr
        offers.append(values[offer] if offer.is_variable_type() else block.cost)
        for key, weight in weights.items():
            sales[block.hub] += weight / total * values[m.operator.market[key].sold[block.id, t]]
    return carrier, listed(offers), listed(sales.values())
