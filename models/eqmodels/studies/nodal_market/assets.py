"""One agent's generators, links and stores, as variables and rows on its block."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import pyomo.environ as pyo

from eqlib.cases import Case
from eqmodels.devices.equations import changes, level_balances, running_costs
from eqmodels.devices.generator import generation_costs
from eqmodels.studies.nodal_market.owners import Fleet
from eqmodels.studies.nodal_market.tables import WEIGHTS

Hours = Mapping[int, float]


def weights(case: Case) -> tuple[Hours, ...]:
    """Each period's hours in money, in the levels of stores, and in sums of energy."""
    plain = dict.fromkeys(case.periods, case.settings.period_hours)
    return tuple(getattr(case.settings, name) or plain for name in WEIGHTS)


class Assets:
    """Adds devices to a block, and gathers the terms of their sales, costs and emissions.

    The block gets `output` for generators, `intake` for links, `charge`, `discharge`, `level` and
    `spill` for stores, all by id and period, and `built` by table and id: each only if needed.
    """

    def __init__(self, block: Any, case: Case, set_points: Mapping[Any, list[Any]]) -> None:
        self.block, self.periods, self._set_points = block, case.periods, set_points
        self.cost_hours, self.store_hours, self.energy_hours = weights(case)
        self._ramp_hours = case.settings.period_hours
        self.sales: dict[tuple[str, int], Any] = {}
        self.costs: list[Any] = []
        self.emissions: list[Any] = []
        self._rows: dict[str, dict[Any, Any]] = defaultdict(dict)

    def add(self, fleet: Fleet, lines: Sequence[Any] = ()) -> None:
        """`lines` already have their flows, on the sub-block `network`."""
        tables = {"generators": fleet.generators, "links": fleet.links, "stores": fleet.stores}
        self._add_investment(tables | {"lines": lines})
        self._add_generators(fleet.generators)
        self._add_links(fleet.links)
        self._add_stores(fleet.stores)
        for line in lines:
            high = {t: line.limit * share for t, share in line.rating.items()}
            flows = {t: self.block.network.flow[line.id, t] for t in self.periods}
            self._limit("flow", "lines", line, flows, {t: -v for t, v in high.items()}, high)
        for name, rows in self._rows.items():
            self.block.add_component(name, pyo.Constraint(list(rows), rule=rows))

    def _add_investment(self, tables: Mapping[str, Sequence[Any]]) -> None:
        """capital cost = capital_cost built"""
        rows = {(k, r.id): r for k, table in tables.items() for r in table}
        if rows := {key: row for key, row in rows.items() if row.capital_cost is not None}:
            self.block.built = pyo.Var(list(rows))
        for key, row in rows.items():
            built = self.block.built[key]
            built.bounds, built.value = (row.build_min, row.build_max), row.build_min
            self.costs.append(row.capital_cost * built)

    def _variables(self, name: str, rows: Sequence[Any]) -> dict[str, dict[int, Any]]:
        if not rows:
            return {}
        family = pyo.Var([(row.id, t) for row in rows for t in self.periods], initialize=0)
        self.block.add_component(name, family)
        members = iter(family.values())
        return {row.id: {t: next(members) for t in self.periods} for row in rows}

    def _size(self, table: str, row: Any) -> Any:
        return 1.0 if row.capital_cost is None else self.block.built[table, row.id]

    def _limit(self, name: str, table: str, row: Any, values: Any, low: Any, high: Any) -> None:
        """low size <= value <= high size, as bounds wherever the size does not count."""
        size, is_fixed = self._size(table, row), row.capital_cost is None
        for t, value in values.items():
            least, most = low and low[t], high and high[t]
            if least and not is_fixed:
                self._rows[f"{name}_min"][row.id, t], least = value >= least * size, None
            if most and not is_fixed:
                self._rows[f"{name}_max"][row.id, t], most = value <= most * size, None
            if least is not None:
                value.lower = least if value.lower is None else max(least, value.lower)
            if most is not None:
                value.upper = most if value.upper is None else min(most, value.upper)

    def _sell(self, bus: str, amounts: Mapping[int, Any]) -> None:
        for t, amount in amounts.items():
            place = bus, t
            self.sales[place] = self.sales[place] + amount if place in self.sales else amount

    def _hold(self, table: str, row: Any, **quantities: Mapping[int, Any]) -> None:
        for point in self._set_points.get((table, row.id), ()):
            if (value := quantities[point.quantity].get(point.period)) is not None:
                rows = self._rows[f"{table}_{point.quantity}_set_point"]
                rows[row.id, point.period] = value == point.value

    def _dispatch(self, name: str, table: str, row: Any, power: Mapping[int, Any]) -> None:
        """Its limits, its costs, and -ramp_down <= (p[t] - p[t-1]) / hours <= ramp_up."""
        self._limit(name, table, row, power, row.p_min, row.p_max)
        self.costs += generation_costs(row, power, self.cost_hours)
        self._hold(table, row, output=power)
        for way, sign, ramp in (("up", 1, row.ramp_up), ("down", -1, row.ramp_down)):
            if ramp := ramp or row.ramp:
                rows, size = self._rows[f"{name}_ramp_{way}"], self._size(table, row)
                for t, change in changes(power):
                    rows[row.id, t] = sign * change <= ramp[t] * self._ramp_hours * size

    def _add_generators(self, generators: Sequence[Any]) -> None:
        outputs, hours = self._variables("output", generators), self.energy_hours
        for row in generators:
            self._dispatch("output", "generators", row, output := outputs[row.id])
            self._sell(row.node, output)
            self.emissions += [hours[t] * e * output[t] for t, e in row.emissions.items() if e]
            if row.energy_min is not None or row.energy_max is not None:
                energy = sum(hours[t] * output[t] for t in output)
                self._rows["energy_limit"][row.id] = (row.energy_min, energy, row.energy_max)

    def _add_links(self, links: Sequence[Any]) -> None:
        intakes = self._variables("intake", links)
        for row in links:
            self._dispatch("intake", "links", row, intake := intakes[row.id])
            self._sell(row.from_bus, {t: -taken for t, taken in intake.items()})
            self._sell(row.to_bus, dict.fromkeys(intake, -row.loss_fixed))
            for bus, efficiency in row.outlets:
                self._sell(bus, {t: efficiency[t] * taken for t, taken in intake.items()})

    def _add_stores(self, stores: Sequence[Any]) -> None:
        set_apart = {key for key, points in self._set_points.items() if _holds_a_rate(points)}
        two_way = [s for s in stores if not _is_lossless(s) or ("stores", s.id) in set_apart]
        charges, discharges = (
            self._variables("charge", two_way),
            self._variables("discharge", stores),
        )
        levels = self._variables("level", stores)
        spills = self._variables("spill", [s for s in stores if max(s.inflow.values()) > 0])
        zero, hours = dict.fromkeys(self.periods, 0.0), self.cost_hours
        for row in stores:
            charge, discharge, level = charges.get(row.id), discharges[row.id], levels[row.id]
            self._limit("level", "stores", row, level, row.min_level, row.capacity)
            if charge:
                filling, emptying = self._whole_rates(row)
                self._limit("charge", "stores", row, charge, zero, row.max_charge or filling)
                self._limit(
                    "discharge", "stores", row, discharge, zero, row.max_discharge or emptying
                )
                self.costs += running_costs(charge, hours, row.charge_cost)
            if spill := spills.get(row.id):
                for t, spilt in spill.items():
                    spilt.bounds = 0, max(0.0, row.inflow[t])
                self.costs += running_costs(spill, hours, row.spill_cost)
            self.costs += running_costs(discharge, hours, row.discharge_cost, row.cost_quadratic)
            self.costs += running_costs(level, hours, row.level_cost)
            net = {t: discharge[t] - charge[t] for t in charge} if charge else discharge
            self._sell(row.node, net)
            self._add_level_balance(row, level, charge or zero, discharge, spill)
            self._hold(
                "stores", row, output=net, level=level, charge=charge or {}, discharge=discharge
            )
            if row.emissions and not row.cyclic:
                drawn = (row.initial or 0.0) - level[self.periods[-1]]
                self.emissions.append(row.emissions * drawn)

    def _whole_rates(self, row: Any) -> tuple[Any, Any]:
        """The rates that fill and empty the store in one period."""
        if not (row.capacity and row.min_level and all(self.store_hours.values())):
            return None, None
        span = max(row.capacity.values()) - min(row.min_level.values())
        emptying = {t: span / self.store_hours[t] for t in self.periods}
        return {t: v / (row.charge_efficiency[t] or 1.0) for t, v in emptying.items()}, emptying

    def _add_level_balance(
        self, row: Any, level: Any, charge: Any, discharge: Any, spill: Any
    ) -> None:
        if row.cyclic and row.initial is not None:
            self._rows["restoration"][row.id] = level[self.periods[-1]] == row.initial
        initial = None if row.cyclic else row.initial or 0.0
        inflow = {t: row.inflow[t] - spill[t] for t in spill} if spill else row.inflow
        for t, balance in level_balances(
            row, level, charge, discharge, self.store_hours, initial, inflow, row.standing_loss
        ):
            self._rows["level_balance"][row.id, t] = balance


def _is_lossless(store: Any) -> bool:
    """Then charging is a negative discharge, and two variables would leave both undetermined."""
    return (
        store.max_charge is None
        and store.max_discharge is None
        and {*store.charge_efficiency.values(), *store.discharge_efficiency.values()} == {1.0}
        and all(cost == -store.discharge_cost[t] for t, cost in store.charge_cost.items())
    )


def _holds_a_rate(points: list[Any]) -> bool:
    return any(point.quantity in ("charge", "discharge") for point in points)
