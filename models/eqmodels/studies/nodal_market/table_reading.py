"""Reads the tables and accounts of a market that was built from tables."""

from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import eqlib as eq
from eqmodels.networks.graph import at_limit
from eqmodels.studies.nodal_market.assets import weights
from eqmodels.studies.nodal_market.clearing import COLUMNS, Clearing, difference
from eqmodels.studies.nodal_market.model import firms
from eqmodels.studies.nodal_market.owners import Fleet, fleets
from eqmodels.studies.nodal_market.zones import power_buses


class TableReading:
    def __init__(self, result: eq.Result) -> None:
        result.load()
        m = self.m = result.model
        self.case, self.periods = m.case, m.case.periods
        self.hours, _, self.energy_hours = (np.array([*h.values()]) for h in weights(m.case))
        buses = dict.fromkeys(bus for bus, _ in m.market.price)
        # A price has no value where nothing is traded.
        self.quoted = {bus: self._values(m.market.price, bus) for bus in buses}
        self.price = {bus: np.nan_to_num(values) for bus, values in self.quoted.items()}
        self.permit_price = result.dual(m.emissions_cap) if hasattr(m, "emissions_cap") else 0.0
        self.electric, self.firms = set(power_buses(self.case)), firms(m)
        self.rows: dict[str, list[tuple[Any, ...]]] = {name: [] for name in COLUMNS}

    def _values(self, family: Any, name: str) -> Any:
        if family is None or (name, self.periods[0]) not in family:
            return np.zeros(len(self.periods))
        return np.array([family[name, t].value for t in self.periods], float)

    def _worth(self, bus: str, power: Any) -> float:
        return float(self.hours @ (self.price[bus] * power))

    def _list(self, table: str, labels: tuple[Any, ...], *columns: Any) -> None:
        values = zip(self.periods, *(np.asarray(c).tolist() for c in columns), strict=True)
        self.rows[table] += [labels + row for row in values]

    def _supply(self, table: str, row: Any, owner: Any, output: Any, cost: Any = np.nan) -> None:
        limit = row.max_discharge if table == "stores" else row.p_max
        most = _array(limit) if limit else np.where(table == "stores", 0.0, np.inf)
        if row.capital_cost is not None and limit:
            most = most * self.firms[owner].built[table, row.id].value
        most = most * _array(row.efficiency) if table == "links" else most
        labels = row.id, owner, row.to_bus if table == "links" else row.node
        self._list("supply", labels, *np.broadcast_arrays(output, most, cost))

    def clearing(self) -> Clearing:
        m, owned = self.m, fleets(self.case)
        for bus, prices in self.quoted.items():
            self._list("prices", (bus,), prices)
        permits = sum(self._owner(name, firm, owned[name]) for name, firm in firms(m).items())
        rent = self._lines() + self._links(None, m.grid, owned.get(None, Fleet()))[0]
        for owner, block in [(None, m.grid), *firms(m).items()]:
            built = block.built.items() if hasattr(block, "built") else ()
            self.rows["built"] += [
                (table, name, owner, size.value) for (table, name), size in built
            ]
        tables = {
            k: pd.DataFrame(rows, columns=COLUMNS[k].split()) for k, rows in self.rows.items()
        }
        return Clearing.made(m, tables, self._figures(rent, permits), self.price)

    def _figures(self, rent: float, permits: float) -> dict[str, float]:
        loads, paid = self.m.grid.loads, 0.0
        for load in self.case["power_loads"]:
            wanted = np.array([load.wants(t) for t in self.periods])
            paid += self._worth(load.node, wanted - self._values(loads.unserved, load.id))
        figures = {"congestion_rent": rent, "consumer_payment": paid}
        figures["lost_load_cost"] = pyo.value(loads.cost)
        if hasattr(self.m, "emissions_cap"):
            figures["emissions"] = pyo.value(self.m.emissions_cap.body)
            figures |= {"emissions_price": self.permit_price, "permit_payment": permits}
        return figures

    def _lines(self) -> float:
        rent, grid = 0.0, self.m.grid
        for line in self.case["lines"]:
            flow = self._values(grid.network.flow, line.id)
            full = np.array([at_limit(grid.network.flow[line.id, t]) for t in self.periods])
            if line.capital_cost is not None and line.limit is not None:
                most = line.limit * grid.built["lines", line.id].value * _array(line.rating)
                full |= _reaches(abs(flow), most)
            self._list("flows", (line.id, line.from_bus, line.to_bus), flow, full)
            rent += difference(self._worth(line.to_bus, flow), self._worth(line.from_bus, flow))
        return rent

    def _links(self, owner: str | None, block: Any, fleet: Fleet) -> tuple[float, float]:
        """Their revenue net of what they buy, and the energy that they deliver."""
        revenue = energy = 0.0
        for link in fleet.links:
            intake, full = self._values(block.intake, link.id), np.zeros(len(self.periods), bool)
            size = 1.0 if link.capital_cost is None else block.built["links", link.id].value
            for limit in filter(None, (link.p_min, link.p_max)):
                full |= _reaches(intake, size * _array(limit))
            self._list("transfers", (link.id, owner, link.from_bus, link.to_bus), intake, full)
            if link.from_bus not in self.electric:
                self._supply("links", link, owner, _array(link.efficiency) * intake)
            revenue += sum(self._worth(bus, _array(share) * intake) for bus, share in link.outlets)
            revenue -= self._worth(link.from_bus, intake) + self._worth(
                link.to_bus, link.loss_fixed
            )
            energy += self.hours @ abs(_array(link.efficiency) * intake)
        return revenue, energy

    def _owner(self, owner: str, firm: Any, fleet: Fleet) -> float:
        """Lists its devices and its account, and returns what it pays for permits."""
        sales = generated = margin = released = store_sales = 0.0
        for generator in fleet.generators:
            output = self._values(firm.output, generator.id)
            self._list("dispatch", (generator.id, owner, generator.node), output)
            sales += (worth := self._worth(generator.node, output))
            generated += self.hours @ output
            marginal_cost = self._marginal_cost(generator, output)
            margin += worth - self.hours @ (marginal_cost * output)
            self._supply("generators", generator, owner, output, marginal_cost)
        revenue, energy = self._links(owner, firm, fleet)
        for store in fleet.stores:
            families = map(firm.component, ("charge", "discharge", "level"))
            charge, discharge, level = (self._values(family, store.id) for family in families)
            charge, discharge = charge - np.minimum(discharge, 0), np.maximum(discharge, 0)
            self._list("storage", (store.id, owner, store.node), charge, discharge, level)
            self._supply("stores", store, owner, discharge - charge)
            revenue += self._worth(store.node, discharge - charge)
            released += self.hours @ discharge
            store_sales += self._worth(store.node, discharge)
        cost = pyo.value(firm.cost)
        permits = self.permit_price * pyo.value(getattr(firm, "emissions", 0.0))
        # A store has no marginal cost of its own to mark up.
        amounts = (sales + store_sales, generated + released), (margin, generated)
        per_unit = [money / sold if sold > 1e-7 else np.nan for money, sold in amounts]
        account = generated + released + energy, cost, difference(sales + revenue, cost + permits)
        self.rows["owners"].append((owner, owner in self.m.strategic, *account, *per_unit))
        return permits

    def _marginal_cost(self, generator: Any, output: Any) -> Any:
        rising = 2 * generator.cost_quadratic * output + 3 * generator.cost_cubic * output**2
        permits = self.permit_price * _array(generator.emissions) * self.energy_hours / self.hours
        return _array(generator.cost) + rising + permits


def _array(series: dict[int, float]) -> Any:
    return np.array([*series.values()])


def _reaches(flow: Any, limit: Any) -> Any:
    return (abs(limit) > 1e-6) & np.isclose(flow, limit, 1e-6, 0)
