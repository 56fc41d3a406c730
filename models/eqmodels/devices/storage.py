"""A store of any carrier: a battery, a gas cavern, a hot water tank."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Annotated, Any

import pyomo.environ as pyo
from pydantic import Field

from eqlib import InputError
from eqlib.cases import AtMost, Power, Row
from eqmodels.devices.equations import level_balances, running_costs


class StoreColumns(Row):
    """The columns of a table of stores, for a study that adds its own. See also `rows.StoreRow`."""

    id: str
    capacity: Power = Field(ge=0)
    max_charge: Power = Field(ge=0)
    max_discharge: Power = Field(ge=0)
    charge_efficiency: float = Field(1.0, gt=0, le=1)
    discharge_efficiency: float = Field(1.0, gt=0, le=1)
    initial: Annotated[Power | None, AtMost("capacity")] = Field(None, ge=0)


@dataclass(frozen=True)
class Store:
    """A store of any carrier. Rates and costs are measured at its terminals.

    Attributes:
        name: Unique within a hub.
        carrier: What it stores, such as "power" or "heat".
        capacity: The highest level, in MWh.
        max_charge: In MW.
        max_discharge: In MW.
        charge_efficiency: The share of a charge that reaches the level.
        discharge_efficiency: The share of a fall in the level that is delivered.
        charge_cost: Per MWh charged.
        discharge_cost: Per MWh discharged.
        min_level: The lowest level, in MWh.
        initial: The level before the first period. None lets a cyclic store choose it.
        cyclic: Whether it must end where it began.
        exclusive: Whether a binary for each period forbids charging and discharging at once.
    """

    name: str
    carrier: str
    capacity: float
    max_charge: float
    max_discharge: float
    charge_efficiency: float = 1.0
    discharge_efficiency: float = 1.0
    charge_cost: float = 0.0
    discharge_cost: float = 0.0
    min_level: float = 0.0
    initial: float | None = None
    cyclic: bool = True
    exclusive: bool = False

    def __post_init__(self) -> None:
        rates = (self.max_charge, self.max_discharge)
        efficiencies = (self.charge_efficiency, self.discharge_efficiency)
        start = self.min_level if self.initial is None else self.initial
        demands = {
            "0 <= min_level <= capacity": 0 <= self.min_level <= self.capacity,
            "rates of at least 0": all(rate >= 0 for rate in rates),
            "efficiencies above 0 and at most 1": all(0 < share <= 1 for share in efficiencies),
            "finite costs": math.isfinite(self.charge_cost + self.discharge_cost),
            "an initial level between min_level and capacity": (
                self.min_level <= start <= self.capacity
            ),
            "an initial level, as it is not cyclic": self.cyclic or self.initial is not None,
            "finite rates, as it is exclusive": not self.exclusive or math.isfinite(sum(rates)),
        }
        for demand, met in demands.items():
            if not met:
                raise InputError(f"Store '{self.name}' needs {demand}.")

    @property
    def carriers(self) -> tuple[str, ...]:
        return (self.carrier,)

    def add(self, block: Any, periods: Iterable[Any], hours: float) -> None:
        add_store(block, self, periods, hours)


def add_store(block: Any, store: Store, periods: Iterable[Any], hours: float = 1.0) -> None:
    r"""Add a store, whose level $e_t$ follows its charge $c_t$ and discharge $d_t$:

    $$e_t = e_{t-1} + h \, (\eta_c c_t - d_t / \eta_d).$$

    Args:
        block: Gets `charge[t]`, `discharge[t]`, `level[t]` at the end of each period,
            `net[carrier, t]` (MW delivered) and `cost` (over all periods).
        store: The device.
        periods: Their labels, in order.
        hours: The length $h$ of a period.
    """
    periods = list(periods)
    if not (periods and 0 < hours < math.inf):
        raise InputError(f"Store '{store.name}' needs at least one period, of positive length.")
    block.charge = pyo.Var(periods, bounds=(0, store.max_charge))
    block.discharge = pyo.Var(periods, bounds=(0, store.max_discharge))
    block.level = pyo.Var(periods, bounds=(store.min_level, store.capacity))
    level, charge, discharge = (
        dict(k.items()) for k in (block.level, block.charge, block.discharge)
    )
    balances = level_balances(store, level, charge, discharge, hours, store.initial)
    block.level_balance = pyo.Constraint(periods, rule=dict(balances))
    if store.cyclic and store.initial is not None:
        block.restoration = pyo.Constraint(expr=level[periods[-1]] == store.initial)
    if store.exclusive:
        _add_never_both(block, store, periods)
    block.net = pyo.Expression(
        store.carriers, periods, rule=lambda b, _, t: b.discharge[t] - b.charge[t]
    )
    costs = running_costs(charge, hours, store.charge_cost)
    block.cost = pyo.Expression(
        expr=sum(costs + running_costs(discharge, hours, store.discharge_cost))
    )


def _add_never_both(block: Any, store: Store, periods: list[Any]) -> None:
    """charge <= max_charge charging, and discharge <= max_discharge (1 - charging)"""
    block.charging = pyo.Var(periods, domain=pyo.Binary)
    block.charge_switch = pyo.Constraint(
        periods, rule=lambda b, t: b.charge[t] <= store.max_charge * b.charging[t]
    )
    block.discharge_switch = pyo.Constraint(
        periods, rule=lambda b, t: b.discharge[t] <= store.max_discharge * (1 - b.charging[t])
    )
