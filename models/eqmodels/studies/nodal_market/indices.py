"""The regulator's indices of market power, from one market outcome."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from eqlib.cases import Case
from eqmodels.studies.nodal_market.assets import weights
from eqmodels.studies.nodal_market.demand import forward_sales, given_demand
from eqmodels.studies.nodal_market.network_case import NetworkCase
from eqmodels.studies.nodal_market.owners import merged_name

if TYPE_CHECKING:
    import pandas as pd


def mwh_per_mw(case: Case) -> Mapping[int, float]:
    """By period, as in the owners' accounts. A network's weights in money are discounted."""
    return weights(case)[2 if isinstance(case, NetworkCase) else 0]


def shares(case: Case, supply: "pd.DataFrame") -> "pd.Series":
    """Each owner's percentage of the energy sold."""
    energy = supply.output.clip(lower=0) * supply.period.map(mwh_per_mw(case))
    sold = energy.groupby(supply.owner, sort=False).sum()
    return 100 * sold / (sold.sum() or np.nan)


def hourly_indices(case: Case, supply: "pd.DataFrame") -> "pd.DataFrame":
    """By owner and period. Capacity that costs the price cap or more is taken for lost load."""
    sales = supply.output.clip(lower=0)
    capacity = np.fmax(supply.capacity, sales).mask(
        supply.marginal_cost >= case.settings.price_cap, 0.0
    )
    is_running = (sales > 1e-6 * sales.max()) & (supply.price > 1e-6)
    lerner = (1 - supply.marginal_cost / supply.price).where(is_running).round(7) + 0.0
    by_device = supply[["owner", "period"]].assign(sales=sales, capacity=capacity, lerner=lerner)
    how = {"sales": "sum", "capacity": "sum", "lerner": "min"}
    table = by_device.groupby(["owner", "period"], sort=False).agg(how).reset_index()

    def in_all(column: Any) -> Any:
        return column.groupby(table.period).transform("sum")

    table["share"] = 100 * table.sales / in_all(table.sales)
    table["hhi"] = in_all(table.share**2)
    table["contracted"], owners = 0.0, set(table.owner)
    for row in case["contracts"]:
        rows = table.owner == merged_name(case, row.owner, owners)
        table.loc[rows, "contracted"] += forward_sales(case, row)[table.period[rows] - 1]
    is_endless = np.isinf(table.capacity)
    finite = table.capacity.mask(is_endless, 0.0)
    others = (in_all(finite) - finite).mask(in_all(is_endless) > is_endless, np.inf)
    demand = sum(given_demand(case).values(), np.zeros(len(case.periods)))[table.period - 1]
    residual = others + np.clip(table.contracted, 0, table.capacity)
    table["rsi"] = residual / np.where(demand > 0, demand, np.nan)
    table["pivotal"] = table.rsi < 1 - 1e-9
    return table[
        ["owner", "period", "sales", "share", "hhi", "capacity", "rsi", "pivotal", "lerner"]
    ]


def owner_indices(case: Case, hourly: "pd.DataFrame") -> "pd.DataFrame":
    """Over all periods. The Lerner index is weighted by sales."""
    import pandas as pd

    hours = hourly.period.map(mwh_per_mw(case))
    energy, by_owner = hourly.sales * hours, hourly.owner

    def summed(column: Any) -> Any:
        return column.groupby(by_owner, sort=False).sum()

    columns = {
        "share": 100 * summed(energy) / (energy.sum() or np.nan),
        "lowest_rsi": hourly.rsi.groupby(by_owner, sort=False).min(),
        "pivotal_hours": summed(hours * hourly.pivotal),
        "lerner": summed(energy * hourly.lerner) / summed(energy * hourly.lerner.notna()),
    }
    return pd.DataFrame(columns).sort_values("share", ascending=False, kind="stable").reset_index()
