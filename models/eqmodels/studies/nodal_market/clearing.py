"""A solved nodal market as tables, and as accounts that add up."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pyomo.environ as pyo

from eqlib.cases import Case
from eqmodels.studies.nodal_market.assets import weights
from eqmodels.studies.nodal_market.network_case import NetworkCase
from eqmodels.studies.nodal_market.owners import ASSET_TABLES

if TYPE_CHECKING:
    import pandas as pd

COLUMNS = {
    "prices": "node period price",
    "dispatch": "device owner node period output",
    "flows": "link from_node to_node period flow congested",
    "owners": "owner strategic energy cost profit price_received markup",
    "storage": "device owner node period charge discharge level",
    "transfers": "link owner from_node to_node period intake congested",
    "built": "table device owner built",
}
_ALWAYS_WRITTEN = ("prices", "dispatch", "flows", "owners")


def difference(one: Any, other: Any) -> Any:
    """Of numbers or columns. Where they differ only by rounding, it is exactly zero."""
    return (one - other) * (abs(one - other) > 1e-9 * np.maximum(abs(one), abs(other))) + 0.0


def existing_capital_cost(case: Case) -> float:
    if isinstance(case, NetworkCase):
        return float(case.equations.network._objective_constant)
    rows = (row for table in ("lines", *ASSET_TABLES) for row in case[table])
    return sum((row.capital_cost or 0.0) * row.existing for row in rows)


@dataclass(frozen=True)
class Clearing:
    """`figures` are over all periods. What consumers pay is the sum of the owners' costs and
    profits, the congestion rent, the permits and the reserve, each of which is found on its own."""

    tables: dict[str, "pd.DataFrame"]
    figures: dict[str, float]

    @staticmethod
    def made(
        m: Any, tables: Mapping[str, Any], found: Mapping[str, float], prices: Mapping[str, Any]
    ) -> "Clearing":
        """Adds the figures that follow in the same way from tables and from a network."""
        tables = {k: table for k, table in tables.items() if len(table) or k in _ALWAYS_WRITTEN}
        tables["prices"] = tables["prices"].dropna(subset="price").reset_index(drop=True)
        tables["flows"] = tables["flows"].astype({"congested": bool})
        case, owners, grid_cost = m.case, tables["owners"], pyo.value(m.grid.cost)
        hours, existing = weights(case)[0], existing_capital_cost(case)
        reserves = [(bus, t, hours[t] * one.value) for (bus, t), one in m.grid.reserve.items()]
        bought = sum(energy for _, _, energy in reserves)
        figures = {
            "total_cost": owners.cost.sum() + grid_cost - existing,
            "congestion_rent": found["congestion_rent"],
            "lowest_price": tables["prices"].price.min(),
            "highest_price": tables["prices"].price.max(),
            "consumer_payment": found["consumer_payment"],
            "owners_cost": owners.cost.sum(),
            "owners_profit": owners.profit.sum(),
            "grid_cost": grid_cost - found["lost_load_cost"] - bought * case.settings.price_cap,
            **found,
        }
        if case.settings.strategic:
            figures["energy_at_price_cap"] = bought
            figures["reserve_payment"] = sum(prices[bus][t - 1] * e for bus, t, e in reserves)
        if "built" in tables:
            figures["existing_capital_cost"] = existing
        return Clearing(tables, {name: float(value) + 0.0 for name, value in figures.items()})

    def mean_prices(self, case: Case) -> "pd.Series":
        prices = self.tables["prices"]
        hours = prices.period.map(weights(case)[0])
        paid = (prices.price * hours).groupby(prices.node, sort=False).sum()
        return paid / hours.groupby(prices.node, sort=False).sum()

    def congested(self, period: int | None = None) -> "pd.DataFrame":
        """The lines and links at a limit, in one period or in any, with the number of periods."""
        import pandas as pd

        keys = ["link", "from_node", "to_node"]
        frames = [self.tables[name] for name in ("flows", "transfers") if name in self.tables]
        full = pd.concat([frame.loc[frame.congested, [*keys, "period"]] for frame in frames])
        full = full if period is None else full[full.period == period]
        return full.groupby(keys, sort=False).size().reset_index(name="periods")
