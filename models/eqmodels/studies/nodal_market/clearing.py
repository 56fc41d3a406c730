"""A solved nodal market as tables, and as accounts that add up."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pyomo.environ as pyo

from eqlib.cases import Case
from eqmodels.studies.nodal_market.assets import weights
from eqmodels.studies.nodal_market.demand import given_demand, mean_price
from eqmodels.studies.nodal_market.indices import mwh_per_mw, shares
from eqmodels.studies.nodal_market.network_case import NetworkCase
from eqmodels.studies.nodal_market.owners import ASSET_TABLES
from eqmodels.studies.nodal_market.zones import power_buses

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
    "supply": "device owner node period output capacity marginal_cost",
}
_EXCHANGES = ["from_zone", "to_zone", "period", "flow"]
_ALWAYS_WRITTEN = ("prices", "dispatch", "flows", "owners")


def difference(one: Any, other: Any) -> Any:
    """Of numbers or columns. Where they differ only by rounding, it is exactly zero."""
    return (one - other) * (abs(one - other) > 1e-9 * np.maximum(abs(one), abs(other))) + 0.0


def existing_capital_cost(case: Case) -> float:
    if isinstance(case, NetworkCase):
        return float(case.equations.network._objective_constant)
    rows = (row for table in ("lines", *ASSET_TABLES) for row in case[table])
    return sum((row.capital_cost or 0.0) * row.existing for row in rows)


def _electric(case: Case, supply: Any, prices: Mapping[str, Any]) -> Any:
    """Each device has a row for every period, in order."""
    buses = set(power_buses(case))
    supply = supply[supply.node.isin(buses) & supply.owner.notna()].reset_index(drop=True)
    at_first = supply.node[supply.period == 1]
    return supply.assign(price=np.ravel([prices[bus] for bus in at_first]))


def _demand_figures(m: Any, found: Mapping[str, float], prices: Mapping[str, Any]) -> Any:
    """The surplus is that of the elastic loads: the area under their lines, less what they pay."""
    case, block, hours, energy = m.case, m.grid.demand, weights(m.case)[0], mwh_per_mw(m.case)
    less = [(bus, t, one.value) for (bus, t), one in block.reduction.items()]
    saved = sum(hours[t] * prices[bus][t - 1] * power for bus, t, power in less)
    lengths, forgone = np.array([*hours.values()]), pyo.value(block.forgone)
    bill = sum(lengths @ (level * prices[bus]) for bus, level in given_demand(case).items())
    unserved = m.grid.loads.unserved.items() if hasattr(m.grid, "loads") else ()
    nodes = {load.id: load.node for load in case["power_loads"]}
    for (name, t), lost in (
        one for one in unserved if (nodes[one[0][0]], one[0][1]) in block.slopes
    ):
        bill -= hours[t] * prices[nodes[name]][t - 1] * lost.value
    surplus = pyo.value(block.worth) - forgone - found["lost_load_cost"] - (bill - saved)
    return {
        "consumer_payment": found["consumer_payment"] - saved,
        "consumer_surplus": surplus,
        "demand_reduction": sum(energy[t] * power for _, t, power in less),
        "forgone_utility": forgone,
    }


@dataclass(frozen=True)
class Clearing:
    """`figures` are over all periods. What consumers pay is the sum of the owners' costs and
    profits, the congestion rent, the permits and the reserve, each of which is found on its own.

    `supply` has what each owner's devices sell and could sell at electric buses, and at what price.
    """

    tables: dict[str, "pd.DataFrame"]
    figures: dict[str, float]
    supply: "pd.DataFrame"

    @staticmethod
    def made(
        m: Any, tables: Mapping[str, Any], found: Mapping[str, float], prices: Mapping[str, Any]
    ) -> "Clearing":
        """Adds the figures that follow in the same way from tables and from a network."""
        case, supply = m.case, _electric(m.case, tables["supply"], prices)
        tables = {k: table for k, table in tables.items() if len(table) or k in _ALWAYS_WRITTEN}
        tables.pop("supply", None)
        tables["prices"] = tables["prices"].dropna(subset="price").reset_index(drop=True)
        tables["flows"] = tables["flows"].astype({"congested": bool})
        owners, grid_cost = tables["owners"], pyo.value(m.grid.cost)
        hours, existing = weights(case)[0], existing_capital_cost(case)
        found = dict(found)
        if case.settings.elasticity:
            found |= _demand_figures(m, found, prices)
        if case["contracts"]:
            agents = (*m.firm.items(), *m.leader.items())
            due = {name: pyo.value(getattr(agent, "settlement", 0.0)) for name, agent in agents}
            owners["profit"] += owners.owner.map(due)
            found["contract_payment"] = paid = sum(due.values())
            found["consumer_payment"] += paid
            if case.settings.elasticity:
                found["consumer_surplus"] -= paid
        if case.settings.design == "zonal":
            found["congestion_rent"] += round(pyo.value(m.grid.zonal.rent), 6)
            if flows := [(*at, flow.value) for at, flow in m.grid.zonal.transfer.items()]:
                tables["exchanges"] = type(owners)(flows, columns=_EXCHANGES)
        unmet = found["lost_load_cost"] + found.get("forgone_utility", 0.0)
        reserves = [(bus, t, hours[t] * one.value) for (bus, t), one in m.grid.reserve.items()]
        bought = sum(energy for _, _, energy in reserves)
        figures = {
            "total_cost": owners.cost.sum() + grid_cost - existing,
            "congestion_rent": found["congestion_rent"],
            "lowest_price": tables["prices"].price.min(),
            "highest_price": tables["prices"].price.max(),
            "mean_price": mean_price(given_demand(case), prices, hours),
            "hhi": (shares(case, supply) ** 2).sum(),
            "consumer_payment": found["consumer_payment"],
            "owners_cost": owners.cost.sum(),
            "owners_profit": owners.profit.sum(),
            "grid_cost": difference(grid_cost, unmet + bought * case.settings.price_cap),
            **found,
        }
        if case.settings.has_leaders:
            figures["energy_at_price_cap"] = bought
            figures["reserve_payment"] = sum(prices[bus][t - 1] * e for bus, t, e in reserves)
        if "built" in tables:
            figures["existing_capital_cost"] = existing
        return Clearing(
            tables, {name: float(value) + 0.0 for name, value in figures.items()}, supply
        )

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
