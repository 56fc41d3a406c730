"""Reads the tables and accounts of a PyPSA network's market from its equations.

Payments are the rows' terms times their duals, so they hold whatever PyPSA or the user has added.
"""

from functools import cached_property
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from eqmodels.studies.nodal_market.assets import weights
from eqmodels.studies.nodal_market.clearing import COLUMNS, Clearing, difference
from eqmodels.studies.nodal_market.model import firms
from eqmodels.studies.nodal_market.owners import ASSET_TABLES, fleets
from eqmodels.studies.nodal_market.zones import power_buses


class NetworkReading:
    def __init__(self, m: Any, answer: Any) -> None:
        self.m, self.case, self.split = m, m.case, m.split
        self.equations, self.arrays = m.case.equations, m.case.equations.arrays
        self.x, self.duals = self.split.solution(answer)
        self.hours, _, self.energy_hours = (np.array([*h.values()]) for h in weights(m.case))
        is_market, known = self.equations.weights > 0, np.nan_to_num(self.duals)
        # For a unit of each column.
        self.paid = self.arrays.matrix.T @ (known * is_market)
        self.permits = -self.arrays.matrix.T @ (known * self.split.shared)
        self.consumer_payment = known[is_market] @ self.arrays.row_upper[is_market]
        self.owners = {
            (table, row.id): owner
            for owner, fleet in fleets(m.case).items()
            for table in ASSET_TABLES
            for row in getattr(fleet, table)
        }

    def _spread(self, values: Any, name: str, ids: list[str], empty: float = 0.0) -> Any:
        """The values of the columns or rows of that name, by id and period."""
        grid = np.full((len(ids), len(self.hours)), empty, np.asarray(values).dtype)
        number = {one: k for k, one in enumerate(ids)}
        families = self.arrays.constraints if name == "market" else self.arrays.variables
        for family in (family for family in families if family.name == name):
            names, periods = family.axes["name"], family.axes["period"]
            rows = np.array([number[one] for one in names.labels], int)[names.codes]
            grid[rows, periods.codes] = values[family.span]
        return grid

    def _table(self, name: str, labels: list[tuple[Any, ...]], *grids: Any) -> pd.DataFrame:
        columns, periods = COLUMNS[name].split(), self.case.periods
        first = columns.index("period")
        frame = pd.DataFrame(labels, columns=columns[:first])
        frame = frame.loc[frame.index.repeat(len(periods))].reset_index(drop=True)
        frame["period"] = np.tile(periods, len(labels))
        values = dict(zip(columns[first + 1 :], (grid.ravel() for grid in grids), strict=True))
        named = {k: np.tile(v, len(labels)) for k, v in self.case.period_labels().items()}
        return frame.assign(**values, **named)

    def _of(self, table: str, name: str, values: Any = None) -> Any:
        return self._spread(self.x if values is None else values, name, self.case.ids(table))

    def _labels(self, table: str, *ends: str) -> list[tuple[Any, ...]]:
        place = attrgetter(*ends, "id")
        return [(k.id, self.owners[table, k.id], *place(k)[:-1]) for k in self.case[table]]

    def _at_limit(self) -> Any:
        """Marks the columns that are not zero, and that a limit on a flow holds back."""
        arrays, rows = self.arrays, np.flatnonzero(self.equations.is_flow_limit)
        terms = arrays.matrix[rows]
        level, room = terms @ self.x, 1e-6 * (abs(terms) @ abs(self.x))
        slack = np.minimum(level - arrays.row_lower[rows], arrays.row_upper[rows] - level)
        return (abs(terms).T @ (slack <= room) > 0) & (abs(self.x) > 1e-6)

    def _storage(self) -> tuple[Any, Any]:
        charge, discharge = self._of("stores", "charge"), self._of("stores", "discharge")
        return charge - np.minimum(discharge, 0), np.maximum(discharge, 0)

    def _built(self) -> pd.DataFrame:
        rows = [
            (*key, self.owners.get(key), size)
            for family in self.arrays.variables
            if family.name == "built"
            for key, size in zip(family.keys(), self.x[family.span], strict=True)
        ]
        return pd.DataFrame(rows, columns=COLUMNS["built"].split())

    def clearing(self) -> Clearing:
        buses, full, ends = self.case.ids("buses"), self._at_limit(), ("from_bus", "to_bus")
        with np.errstate(all="ignore"):
            prices = self._spread(self.duals / self.equations.weights, "market", buses, np.nan)
            supply = self._supply(built := self._built())
        price = dict(zip(buses, np.nan_to_num(prices), strict=True))
        flows = (self._of("lines", "network.flow", values) for values in (self.x, full))
        intakes = (self._of("links", "intake", values) for values in (self.x, full))
        stored = *self._storage(), self._of("stores", "level")
        tables = {
            "prices": self._table("prices", [(bus,) for bus in buses], prices),
            "dispatch": self._table(
                "dispatch", self._labels("generators", "node"), self._of("generators", "output")
            ),
            "flows": self._table("flows", [(k.id, *k.buses) for k in self.case["lines"]], *flows),
            "owners": self._accounts(price),
            "storage": self._table("storage", self._labels("stores", "node"), *stored),
            "transfers": self._table("transfers", self._labels("links", *ends), *intakes),
            "built": built,
            "supply": supply,
        }
        return Clearing.made(self.m, tables, self._figures(), price)

    def _by_agent(self, values: Any) -> Any:
        """The grid operator comes first. The objective's constant is nobody's."""
        return np.bincount(self.split.owner + 1, values, len(firms(self.m)) + 2)[1:]

    def _by_firm(self, table: str, grid: Any, hours: Any) -> Any:
        number = {name: k for k, name in enumerate([None, *firms(self.m)])}
        owners = np.array([number[self.owners[table, row.id]] for row in self.case[table]], int)
        return np.bincount(owners, grid @ hours, len(number))[1:]

    def _supply(self, built: pd.DataFrame) -> pd.DataFrame:
        """A device has no variable, and so no capacity, in a period in which it is not active."""
        sizes = dict(zip(zip(built.table, built.device, strict=True), built.built, strict=True))
        costs, (charge, discharge) = (
            self.arrays.marginal_costs(self.x) + self.permits,
            self._storage(),
        )
        # A piecewise cost lies on variables of its own, and has no one slope.
        pieces = (one for one in self.arrays.variables if "cost_piecewise" in one.name)
        device, ones = self.equations.device, np.ones(len(self.x))
        costs[np.isin(device, [k for family in pieces for k in device[family.span]])] = np.nan
        efficiency, electric, frames = self._efficiencies, set(power_buses(self.case)), []
        for table, name, output, factors in (
            ("generators", "output", self._of("generators", "output"), ones),
            ("stores", "discharge", discharge - charge, ones),
            ("links", "intake", self._of("links", "intake", efficiency * self.x), efficiency),
        ):
            devices = self.case[table]
            most = [row.availability * sizes.get((table, row.id), row.size) for row in devices]
            most = np.reshape(most, output.shape) * self._of(table, name, factors)
            cost = self._of(table, name, costs) / self.hours * (1 if name == "output" else np.nan)
            labels = self._labels(table, "to_bus")
            frame = self._table("supply", labels, output, np.nan_to_num(most, posinf=np.inf), cost)
            makes_power = [table != "links" or row.from_bus not in electric for row in devices]
            frames += [frame[np.repeat(makes_power, len(self.hours))]] if devices else []
        return pd.concat(frames or [frame], ignore_index=True)

    @cached_property
    def _efficiencies(self) -> Any:
        """What a unit of each link's column brings to its second bus."""
        number = {bus: k for k, bus in enumerate(self.case.ids("buses"))}
        bus = np.full(len(self.duals), -1)
        for family in (one for one in self.arrays.constraints if one.name == "market"):
            names = family.axes["name"]
            bus[family.span] = np.array([number[one] for one in names.labels], int)[names.codes]
        outlets = {("links", row.id): number[row.to_bus] for row in self.case["links"]}
        outlet = np.array([*(outlets.get(one, -2) for one in self.equations.devices), -2])
        terms = sp.coo_array(self.arrays.matrix)
        arrives = bus[terms.row] == outlet[self.equations.device[terms.col]]
        return np.bincount(terms.col[arrives], terms.data[arrives], len(self.x))

    def _accounts(self, price: dict[str, Any]) -> pd.DataFrame:
        x, names, hours, ones = self.x, list(firms(self.m)), self.hours, np.ones(len(self.hours))
        output, released = self._of("generators", "output"), self._storage()[1]
        at_stores = np.array([price[row.node] for row in self.case["stores"]]).reshape(
            released.shape
        )
        margins = (self.paid - self.permits - self.arrays.marginal_costs(x)) * x
        sales = self._by_firm("generators", self._of("generators", "output", self.paid * x), ones)
        sales = sales + self._by_firm("stores", at_stores * released, hours)
        margin = self._by_firm("generators", self._of("generators", "output", margins), ones)
        # A piecewise cost lies on variables of its own, and has no one slope to mark up.
        for family in (one for one in self.arrays.variables if "cost_piecewise" in one.name):
            margin = np.where(
                np.isin(1 + np.arange(len(names)), self.split.owner[family.span]), np.nan, margin
            )
        generated = self._by_firm("generators", output, hours)
        sold = generated + self._by_firm("stores", released, hours)
        delivered = self._of("links", "intake", abs(self._efficiencies * x))
        grids = {"generators": output, "stores": released, "links": delivered}
        revenue, cost, permits = (
            self._by_agent(values)[1:]
            for values in (self.paid * x, self.arrays.costs(x), self.permits * x)
        )
        columns = (
            names,
            [name in self.m.strategic for name in names],
            sum(self._by_firm(table, grid, self.energy_hours) for table, grid in grids.items()),
            cost,
            difference(revenue, cost + permits),
            sales / np.where(sold > 1e-7, sold, np.nan),
            margin / np.where(generated > 1e-7, generated, np.nan),
        )
        return pd.DataFrame(dict(zip(COLUMNS["owners"].split(), columns, strict=True)))

    def _figures(self) -> dict[str, float]:
        payments, is_grid = self.paid * self.x, self.split.owner == 0
        received, spent = (payments[is_grid & side].sum() for side in (payments > 0, payments < 0))
        figures = {
            "congestion_rent": difference(received, -spent),
            "consumer_payment": self.consumer_payment,
            "lost_load_cost": 0.0,
        }
        if self.split.shared.any():
            figures["permit_payment"] = self._by_agent(self.permits * self.x)[1:].sum()
        if len(limits := np.flatnonzero(self.equations.is_emission_limit & self.split.shared)):
            duals = np.nan_to_num(self.duals[limits])
            row = limits[abs(duals).argmax()]
            figures["emissions"] = self.equations.emissions(row, self.x)
            figures["emissions_price"] = -duals[abs(duals).argmax()]
        return figures
